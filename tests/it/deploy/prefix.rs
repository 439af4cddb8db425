//! A `public_url` with a path, behind an ingress that strips that path and behind one that keeps it.

use serde_json::json;
use wixgate::sim::Role;

use crate::harness::*;

/// What is left of the prefix when a request reaches the gateway.
const INGRESSES: [&str; 2] = ["", "/app"];

async fn start() -> Rig {
    Rig::start(&format!(
        "[server]\npublic_url = '{PUBLIC_URL}/app'\n[session]\nenabled = true\n\
         [[route]]\npath = '/admin'\naccess = 'admin'\n[[route]]\npath = '/hook'\naccess = 'webhook'\ndelivery = 'queue'"
    ))
    .await
}

/// The target with which a public URL reaches the gateway.
#[track_caller]
fn through(left: &str, url: &str) -> String {
    format!("{left}{}", url.strip_prefix(&format!("{PUBLIC_URL}/app")).unwrap())
}

#[tokio::test]
async fn installs_routes_and_webhooks_work_and_paths_pass_as_they_came() {
    for left in INGRESSES {
        let rig = start().await;
        let site = rig.sim.new_site();
        let installer = rig.get(&format!("{left}/_wix/install")).await.expect(302);
        rig.get(&through(left, &rig.sim.consent(installer.location(), &site).unwrap())).await.expect(302);
        rig.get(&format!("{left}/_wix/health")).await.expect(200);
        for guarded in [format!("{left}/admin"), format!("{left}/ADMIN").to_uppercase()] {
            rig.get(&guarded).await.refused(401, "missing_credential");
        }
        assert_eq!(rig.backend.seen().len(), 0);

        rig.webhook(&format!("{left}/hook"), &site, "x", &json!({})).await.expect(200);
        let delivered = rig.backend.until(|seen| seen.len() == 1).await.remove(0);
        assert_eq!(delivered.target, format!("{left}/hook"));
        rig.assert_token(&delivered, &site);
        let page = rig.signed(&format!("{left}/admin"), &site, Role::Admin);
        assert_eq!(rig.get(&page).await.seen().target, page);
    }
}

#[tokio::test]
async fn a_session_keeps_the_path_once_and_its_script_is_served() {
    for left in INGRESSES {
        let rig = start().await;
        let site = rig.import(1).await.remove(0);
        let first_page = format!("{PUBLIC_URL}{}", rig.signed("/app/", &site, Role::Owner));
        let navigate = |target: &str| {
            let request = rig.request("GET", target).header("referer", &first_page);
            request.header("sec-fetch-dest", "iframe").header("sec-fetch-site", "same-origin").fetch()
        };
        let redirect = navigate(&format!("{left}/admin?a=1")).await.expect(307);
        assert!(redirect.location().starts_with(&format!("{PUBLIC_URL}/app/admin?a=1&wixgate_session=")));

        rig.backend.set_rule(|_| Some(http::Response::builder().header("content-type", "text/html")));
        let page = navigate(&through(left, redirect.location())).await.expect(200).text();
        let script = page.split_once("<script src=\"").unwrap().1.split('"').next().unwrap();
        let script = rig.get(&through(left, &format!("{PUBLIC_URL}{script}"))).await.expect(200);
        assert!(script.header("content-type").unwrap().starts_with("text/javascript"));

        rig.backend.set_rule(|_| Some(http::Response::builder().status(302).header("location", "#top")));
        let again = navigate(&through(left, redirect.location())).await.expect(302);
        assert_eq!(again.location(), format!("{}#top", redirect.location()));
    }
}
