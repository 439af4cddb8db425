//! Which route gets each webhook, and what the page says of the queue.

use super::outside::run;
use super::*;

const BY_EVENT: &str = "
[[route]]
path = '/removed/'
access = 'webhook'
events = ['AppRemoved', 'my.event']
";
const FOR_THE_REST: &str = "[[route]]\npath = '/rest'\naccess = 'webhook'\n";

fn event(site: &str, event_type: &str) -> Value {
    json!({"instance_id": site, "event_type": event_type, "data": {}})
}

#[tokio::test]
async fn an_event_goes_to_the_route_that_names_it_or_else_to_the_one_that_names_none() {
    let project = Project::new(&format!("{BY_EVENT}{FOR_THE_REST}")).await;
    let dev = project.start().await;
    let site = dev.install().await;
    project.backend.until(|seen| seen.len() == 1).await;
    for event_type in ["my.event", "other.event"] {
        dev.control("send-webhook", event(&site, event_type)).await;
    }
    // The gateway itself refuses no event on any route.
    let mut misdirected = event(&site, "other.event");
    misdirected["path"] = "/removed/".into();
    assert_eq!(dev.control("send-webhook", misdirected).await["status"], 200);
    let targets: Vec<_> = project.backend.seen().into_iter().map(|seen| seen.target).collect();
    assert_eq!(targets, ["/rest", "/removed/", "/rest", "/removed/"]);
}

#[tokio::test]
async fn an_event_that_no_route_takes_is_not_sent() {
    let project = Project::new(BY_EVENT).await;
    let dev = project.start().await;
    let refusal = dev.try_control("send-webhook", event(&dev.install().await, "AppInstalled")).await;
    assert!(refusal.expect(400).text().contains("no webhook route for AppInstalled"));
    assert!(project.backend.seen().is_empty());
}

#[tokio::test]
async fn check_prints_the_url_of_each_event_and_names_a_mistake() {
    let project = Project::new("").await;
    drop(project.start().await);
    let key = project.path(".wixgate-dev/public-key.pem");
    let check = async |routes: &str| {
        let app = format!("[app]\nid = 'a'\nsecret = 's'\npublic_key_file = '{}'", key.display());
        project.save_config(&format!("{app}\n[server]\npublic_url = '{PUBLIC_URL}'\n{routes}"));
        project.run(&["check"]).await
    };
    let printed = check(&format!("{FOR_THE_REST}{BY_EVENT}")).await.stdout;
    for (events, path) in [("AppRemoved", "/removed/"), ("my.event", "/removed/"), ("other events", "/rest")]
    {
        let row = printed.lines().find(|line| line.contains(&format!("URL for {events} ")));
        assert!(row.is_some_and(|row| row.ends_with(&format!("{PUBLIC_URL}{path}"))), "{printed}");
    }
    for (routes, problem) in [
        (format!("{BY_EVENT}{FOR_THE_REST}events = ['appremoved']"), "an event of an earlier route"),
        (format!("{FOR_THE_REST}events = ['App Removed']"), "such as \"AppRemoved\""),
        (BY_EVENT.replace("'webhook'", "'plugin'"), "applies only where"),
    ] {
        let output = check(&routes).await;
        assert!(output.code != Some(0) && output.stderr.contains(problem), "{}", output.stderr);
    }
}

#[tokio::test]
#[ignore = "needs Node.js and Chromium"]
async fn the_page_routes_webhooks_and_shows_each_attempt_and_duplicate() {
    let mut node = Command::new("node");
    node.arg(format!("{ROOT}/tests/outside/dev/webhooks.js")).arg(Process::BINARY);
    run(node).await;
}
