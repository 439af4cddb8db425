//! The simulator serves its own pages and local programs, and no other site.

use super::*;

#[tokio::test]
async fn other_origins_and_foreign_hosts_get_nothing() {
    let project = Project::new("").await;
    let dev = project.start().await;
    let site = dev.install().await;
    let app = dev.text("app", json!({}), "app_id").await;
    let send = async |method: &str, path: &str, headers: &[(&str, &str)]| {
        let mut request = dev.http.request(method.parse().unwrap(), format!("{}{path}", dev.simulator));
        for (name, value) in headers {
            request = request.header(*name, *value);
        }
        request.json(&json!({})).fetch().await
    };
    let dashboard = format!("/my-account/app/{app}/{site}");
    let market = format!("/market/{site}");
    let chosen_path = format!("{dashboard}?path=/delete-everything");
    let link = [("sec-fetch-site", "cross-site"), ("sec-fetch-mode", "navigate")];
    let targets = [
        ("GET", "/", true),
        ("GET", &dashboard, true),
        ("GET", &chosen_path, false),
        ("GET", &market, false),
        ("GET", "/_sim/app", false),
        ("POST", "/_sim/new-site", false),
        ("POST", "/installer/install", false),
    ];
    for (method, path, may_be_linked) in targets {
        for header in [
            ("host", "rebound.invalid"),
            ("host", "localhost.invalid:8481"),
            ("origin", "http://other.invalid"),
            ("origin", &dev.gateway),
            ("origin", "null"),
            ("sec-fetch-site", "cross-site"),
            ("sec-fetch-site", "same-site"),
        ] {
            send(method, path, &[header]).await.expect(403);
        }
        send(method, path, &link).await.expect(if may_be_linked { 200 } else { 403 });
    }
    assert_eq!(dev.control("state", json!({})).await["sites"].as_array().unwrap().len(), 2);

    let own_page = [("origin", dev.simulator.as_str()), ("sec-fetch-site", "same-origin")];
    send("POST", "/_sim/new-site", &own_page).await.expect(200);
    let page = send("GET", &chosen_path, &[("host", "localhost:1")]).await.expect(200);
    assert!(page.header("content-security-policy").unwrap().contains("frame-ancestors 'self'"));
}

#[tokio::test]
async fn a_path_stays_on_the_gateway() {
    let project = Project::new("").await;
    let dev = project.start().await;
    let fields = |path: &str| json!({"instance_id": "any", "role": "owner", "path": path});
    for path in ["http://other.invalid/", "@other.invalid", ".invalid", "javascript:1"] {
        dev.try_control("page-url", fields(path)).await.expect(400);
    }
    for path in ["//other.invalid/", "/\\other.invalid", "/a?b=1#c"] {
        let url = dev.text("page-url", fields(path), "url").await;
        assert!(url.starts_with(&format!("{}/", dev.gateway)), "{url}");
        assert!(url.split('#').next().unwrap().contains("instance="), "{url}");
    }
}
