//! What `wixgate dev` changes in the app's pages, and that `wixgate run` changes none of it.

use http::Response;

use super::*;

const SCRIPT: &str = "/_wix/simulator.js";

fn send_pages_with(backend: &Backend, policy: &'static str) {
    let page = move || Response::builder().header("content-type", "text/html");
    backend.set_rule(move |_| Some(page().header("content-security-policy", policy)));
}

#[tokio::test]
async fn a_policy_allows_the_simulator_exactly_where_it_allows_wix() {
    let project = Project::new("").await;
    let dev = project.start().await;
    for (policy, widened) in [
        ("frame-ancestors https://manage.wix.com", "frame-ancestors https://manage.wix.com SIM"),
        (
            "Frame-Ancestors *.WIX.com:443 ; img-src *.wix.com",
            "Frame-Ancestors *.WIX.com:443 SIM ; img-src *.wix.com",
        ),
        ("connect-src https:, frame-ancestors 'self'", "connect-src https: SIM, frame-ancestors 'self'"),
        ("default-src 'self' www.wixapis.com/v1/", "default-src 'self' www.wixapis.com/v1/ SIM"),
        (
            "frame-ancestors notwix.com; connect-src *.wix.com",
            "frame-ancestors notwix.com; connect-src *.wix.com",
        ),
    ] {
        send_pages_with(&project.backend, policy);
        let page = dev.http.get(&dev.gateway).header("sec-fetch-dest", "iframe").fetch().await;
        assert_eq!(page.header("content-security-policy").unwrap(), widened.replace("SIM", &dev.simulator));
        assert!(page.text().starts_with(&format!("<script src=\"{SCRIPT}\"")), "{}", page.text());
    }
    assert!(!dev.get(&dev.gateway).await.text().contains(SCRIPT), "HTML that a script fetches is left alone");
}

#[tokio::test]
async fn a_gateway_in_production_has_no_script_and_changes_no_policy() {
    let mut rig = Rig::stopped(Store::Sled, "").await;
    rig.run_binary().await;
    let policy = "frame-ancestors https://manage.wix.com";
    send_pages_with(&rig.backend, policy);
    let page = rig.request("GET", SCRIPT).header("sec-fetch-dest", "iframe").fetch().await;
    assert_eq!(page.header("content-security-policy"), Some(policy));
    assert_eq!(page.seen().target, SCRIPT);
}

#[tokio::test]
async fn only_the_apps_own_pages_may_read_the_simulated_api() {
    let project = Project::new("").await;
    let dev = project.start().await;
    let allowed = async |method: &str, path: &str, origin: &str| {
        let request = dev.http.request(method.parse().unwrap(), format!("{}{path}", dev.simulator));
        let reply =
            request.header("origin", origin).header("access-control-request-method", "GET").fetch().await;
        reply.header("access-control-allow-origin").map(str::to_owned)
    };
    for method in ["OPTIONS", "GET"] {
        assert_eq!(allowed(method, "/apps/v1/instance", &dev.gateway).await, Some(dev.gateway.clone()));
        assert_eq!(allowed(method, "/apps/v1/instance", "http://localhost:1").await, None);
        assert_eq!(allowed(method, "/_sim/app", &dev.gateway).await, None);
    }
}
