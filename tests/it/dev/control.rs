//! The control API's commands that reach the app, and the lists of recent requests.

use super::*;

/// The request that the recording backend echoed in its answer.
fn seen_in(answer: &Value) -> Seen {
    assert_eq!(answer["status"], 200, "{answer}");
    serde_json::from_str(answer["body"].as_str().unwrap()).unwrap()
}

#[tokio::test]
async fn webhooks_and_plugin_calls_pass_the_gateway_with_the_given_body() {
    let project = Project::new(ROUTES).await;
    let dev = project.start().await;
    let site = dev.install().await;
    let data = json!({"note": "é <b> \"quoted\""});
    let body_of = |seen: &Seen| serde_json::from_str::<Value>(&seen.body).unwrap();

    let event = json!({"instance_id": site, "event_type": "my.event", "data": data, "path": "/hooks/a?b=1"});
    let seen = seen_in(&dev.control("send-webhook", event).await);
    assert_eq!((seen.target.as_str(), seen.header("x-wixgate-event")), ("/hooks/a?b=1", Some("my.event")));
    assert_eq!(body_of(&seen)["data"], data);

    let call =
        json!({"instance_id": site, "request": data, "path": "/plugins/fees", "extension_type": "FEES"});
    let body = body_of(&seen_in(&dev.control("send-plugin-call", call).await));
    assert_eq!((&body["request"], &body["metadata"]["appExtensionType"]), (&data, &json!("FEES")));

    let seen = seen_in(&dev.control("send-payment-call", json!({"request": data, "path": "/plugins"})).await);
    assert_eq!((body_of(&seen), seen.header("x-wixgate-role")), (data, Some("wix")));

    let token = dev.text("frontend-token", json!({"instance_id": site, "subject": "USER"}), "token").await;
    let request = dev.http.get(format!("{}/admin", dev.gateway)).header("authorization", token);
    assert_eq!(request.fetch().await.seen().header("x-wix-instance-id"), Some(site.as_str()));
}

#[tokio::test]
async fn the_oauth_flow_installs_too() {
    let project = Project::new("[install]\nflow = 'oauth'").await;
    let dev = project.start().await;
    assert!(dev.token(&dev.install().await).await.starts_with("OauthNG."));
}

#[tokio::test]
async fn each_request_is_listed_with_the_decision_and_its_reason_and_no_credential() {
    let routes = "[[route]]\npath = '/open'\naccess = 'public'\n[[route]]\npath = '/who'\naccess = 'member'\ntoken = false";
    let project = Project::new(&format!("[log]\naccess = false\n{ROUTES}{routes}")).await;
    let dev = project.start().await;
    let site = dev.install().await;
    for (role, path, error, reason) in [
        ("owner", "/admin/1", None, "with the site's token. The route /admin has access admin"),
        ("member", "/admin/2", Some("role_too_low"), "the caller's is member"),
        ("visitor", "/other", None, "without a token, which needs the role admin"),
        ("owner", "/open", None, "so no credential is read"),
        ("owner", "/who", None, "which this route never gets"),
    ] {
        dev.open(&site, role, path).await;
        let entry = dev.listed("requests", path).await;
        assert!(entry["reason"].as_str().unwrap().contains(reason), "{entry}");
        assert!(entry["url"].as_str().unwrap().contains("instance=[redacted]"), "{entry}");
        assert_eq!(entry["error"].as_str(), error);
    }
    let entry = dev.listed("requests", "/admin/2").await;
    assert_eq!(
        (&entry["instance_id"], &entry["role"], &entry["status"]),
        (&json!(site), &json!("member"), &json!(403))
    );

    for _ in 0..101 {
        dev.call_wix("GET", &format!("/{}", "long".repeat(500)), "").await.expect(401);
    }
    let calls = dev.control("activity", json!({})).await["wix_calls"].as_array().unwrap().clone();
    assert!(calls.len() == 100 && calls.iter().all(|call| call["url"].as_str().unwrap().len() < 700));
}

#[tokio::test]
async fn the_manual_lists_every_command() {
    let project = Project::new("").await;
    let refusal = project.start().await.try_control("unheard-of", json!({})).await.expect(400).json();
    let known = refusal["message"].as_str().unwrap().split_once("expected one of").unwrap().1;
    let mut commands: Vec<_> = known.split('`').skip(1).step_by(2).collect();
    let page = std::fs::read_to_string(format!("{ROOT}/docs/development.md")).unwrap();
    let tables = page.split("\n| Command |").skip(1).map(|rest| rest.split("\n\n").next().unwrap());
    let rows = tables.flat_map(|table| table.lines().skip(2));
    let mut documented: Vec<_> = rows.map(|row| row.split('`').nth(1).unwrap()).collect();
    commands.sort();
    documented.sort();
    assert_eq!(documented, commands);
}

#[tokio::test]
async fn explain_reads_the_simulators_credentials_only_with_dev() {
    let project = Project::new(ROUTES).await;
    project.run(&["explain", "--dev", "/admin"]).await.expect(2).says("run `wixgate dev` first");
    let dev = project.start().await;
    let site = dev.install().await;
    let url = dev.open(&site, "owner", "/admin").await.seen().target;
    project.run(&["explain", &url]).await.expect(2).says("add --dev");
    project
        .run(&["explain", "--dev", &url])
        .await
        .expect(0)
        .says(&format!("role owner of installation {site}"));
}
