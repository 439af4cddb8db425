//! Every credential against every value of `access`.

use serde_json::json;
use wixgate::sim::{Role, Subject};

use super::{TAG_KEY, every_route};
use crate::harness::*;

/// `T`: forwarded with the token. `I`: forwarded with identity headers only. `-`: forwarded with
/// neither. A number: refused with that status, and the backend sees nothing.
const EXPECTED: &str = "
    credential        public optional visitor member admin owner webhook plugin
    none              -      -        401     401    401   401   401     401
    apps-own-bearer   -      -        401     401    401   401   401     401
    apps-own-instance -      -        401     401    401   401   401     401
    instance-visitor  -      I        T       403    403   403   401     401
    instance-member   -      I        T       T      403   403   401     401
    instance-admin    -      T        T       T      T     403   401     401
    instance-owner    -      T        T       T      T     T     401     401
    header-owner      -      T        T       T      T     T     401     401
    bearer-owner      -      T        T       T      T     T     401     401
    referer-owner     -      -        T       T      T     T     401     401
    instance-forged   -      401      401     401    401   401   401     401
    instance-foreign  -      401      401     401    401   401   401     401
    instance-expired  -      401      401     401    401   401   401     401
    token-visitor     -      I        T       403    403   403   401     401
    token-member      -      I        T       T      403   403   401     401
    token-user        -      T        T       T      T     403   401     401
    token-app         -      T        T       T      T     403   401     401
    token-in-query    -      T        T       T      T     403   401     401
    token-unknown     -      401      401     401    401   401   401     401
    token-foreign     -      401      401     401    401   401   401     401
    tag-header        -      T        T       T      T     T     401     401
    tag-query         -      T        T       T      T     T     401     401
    tag-wrong-key     -      401      401     401    401   401   401     401
    tag-internal-key  -      401      401     401    401   401   401     401
    bare-id-header    -      401      401     401    401   401   401     401
    bare-id-query     -      -        401     401    401   401   401     401
    pass              -      T        T       T      T     403   401     401
    webhook-jwt       -      -        401     401    401   401   T       401
    plugin-jwt        -      -        401     401    401   401   401     T
    payment-digest    -      -        401     401    401   401   401     I
    preflight         -      -        -       -      -     -     401     401
";

#[tokio::test]
async fn every_credential_gets_its_status_and_token_on_every_route() {
    let rig = Rig::start(&format!("[install]\nthen = '/signup'\n{}", every_route())).await;
    let site = rig.sim.new_site();
    let expired = rig.sim.signed_instance(&site, Role::Owner);
    rig.advance(5 * HOUR);
    let pass = parameter(rig.get(&rig.consent(&site).await).await.location(), "wixgate_pass").unwrap();

    let mut rows = EXPECTED.trim().lines().map(|row| row.split_whitespace().collect::<Vec<_>>());
    let routes = rows.next().unwrap();
    for row in rows {
        let mut actual = vec![row[0].to_owned()];
        for route in &routes[1..] {
            let before = rig.backend.seen().len();
            let reply = request(&rig, &site, row[0], route, &pass, &expired).fetch().await;
            actual.push(match rig.backend.seen().get(before) {
                None => reply.status.to_string(),
                Some(seen) if seen.header("x-wixgate-token-expires").is_some() => {
                    rig.assert_token(seen, &site);
                    "T".into()
                }
                Some(seen) if seen.header("x-wixgate-role").is_some() => {
                    assert_eq!(seen.header("authorization"), None);
                    "I".into()
                }
                Some(seen) => {
                    assert_eq!(seen.header("x-wix-instance-id"), None);
                    let sent = request(&rig, &site, row[0], route, &pass, &expired).build().unwrap();
                    assert_eq!(
                        seen.header("authorization").is_some(),
                        sent.headers().contains_key("authorization")
                    );
                    "-".into()
                }
            });
        }
        assert_eq!(actual, row);
    }
}

fn request(
    rig: &Rig,
    site: &str,
    credential: &str,
    route: &str,
    pass: &str,
    expired: &str,
) -> reqwest::RequestBuilder {
    let sim = &rig.sim;
    let post = |query: &str| rig.request("POST", &format!("/{route}{query}"));
    let instance = |value: &str| post(&format!("?instance={value}"));
    let authorized = |value: String| post("").header("authorization", value);
    let tagged = |key: &str| post("").header("x-wix-instance-id", site).header("x-wixgate-key", key);
    let owner = sim.signed_instance(site, Role::Owner);
    let mut claims = sim.instance_claims(site, Role::Owner);
    match credential {
        "none" => post(""),
        "apps-own-bearer" => authorized("Bearer eyJhbGciOiJIUzI1NiJ9.eyJzdWIiOiI3In0.c2ln".into()),
        "apps-own-instance" => instance("3.1"),
        "instance-visitor" => instance(&sim.signed_instance(site, Role::Visitor)),
        "instance-member" => instance(&sim.signed_instance(site, Role::Member)),
        "instance-admin" => instance(&sim.signed_instance(site, Role::Admin)),
        "instance-owner" => instance(&owner),
        "header-owner" => authorized(owner),
        "bearer-owner" => authorized(format!("bearer {owner}")),
        "referer-owner" => post("").header("referer", format!("{PUBLIC_URL}/page?instance={owner}")),
        "instance-forged" => instance(&sim.sign_instance(&claims, "another secret")),
        "instance-foreign" => {
            claims["appDefId"] = "11111111-2222-4333-8444-555555555555".into();
            instance(&sim.sign_instance(&claims, sim.app_secret()))
        }
        "instance-expired" => instance(expired),
        "token-visitor" => authorized(sim.frontend_token(site, Subject::Visitor)),
        "token-member" => authorized(sim.frontend_token(site, Subject::Member)),
        "token-user" => authorized(sim.frontend_token(site, Subject::User)),
        "token-app" => authorized(format!("Bearer {}", sim.frontend_token(site, Subject::App))),
        "token-in-query" => instance(&sim.frontend_token(site, Subject::User)),
        "token-unknown" => authorized(sim.frontend_token(site, Subject::Unknown)),
        "token-foreign" => authorized(sim.foreign_token(site, Subject::User)),
        "tag-header" => tagged(TAG_KEY),
        "tag-query" => post(&format!("?instanceId={site}")).header("x-wixgate-key", TAG_KEY),
        "tag-wrong-key" => tagged(&TAG_KEY[1..]),
        "tag-internal-key" => tagged(INTERNAL_KEY),
        "bare-id-header" => post("").header("x-wix-instance-id", site),
        "bare-id-query" => post(&format!("?instanceId={site}")),
        "pass" => post(&format!("?wixgate_pass={pass}")),
        "webhook-jwt" => post("").body(sim.webhook_jwt(site, "PaidPlanPurchased", &json!({}))),
        "plugin-jwt" => post("").body(sim.plugin_jwt(site, &json!({}))),
        "payment-digest" => post("").header("digest", sim.payment_digest(b"{}")).body("{}"),
        "preflight" => {
            let request = rig.request("OPTIONS", &format!("/{route}?instance={owner}"));
            request.header("origin", "https://site.example").header("access-control-request-method", "POST")
        }
        other => panic!("no credential {other}"),
    }
}
