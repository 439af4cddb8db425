//! `import --verify`.

use wixgate::sim::{Endpoint, Fault};

use super::{has_store, import};
use crate::harness::*;

fn csv(sites: &[(String, String)]) -> String {
    let rows: String = sites.iter().map(|(id, token)| format!("{id},{token}\n")).collect();
    format!("instance_id,refresh_token\n{rows}")
}

#[tokio::test]
async fn a_sample_is_tried_and_only_when_asked() {
    let rig = Rig::stopped(Store::Sled, "").await;
    let file = csv(&(0..50).map(|n| rig.sim.bulk_site(n)).collect::<Vec<_>>());
    import(&rig, &file, &["--dry-run"]).await.expect(0);
    assert_eq!(rig.sim.calls(Endpoint::RefreshGrant), 0);
    import(&rig, &file, &["--verify", "--dry-run"]).await.expect(0).says("accepted 20 of the 20 tokens");
    assert!(rig.sim.calls(Endpoint::RefreshGrant) == 20 && !has_store(&rig));
}

#[tokio::test]
async fn an_uninstalled_site_is_named_and_does_not_stop_the_import() {
    let rig = Rig::stopped(Store::Sled, "").await;
    let sites = [0, 1, 2].map(|n| rig.sim.bulk_site(n));
    rig.sim.uninstall(&sites[1].0);
    let output = import(&rig, &csv(&sites), &["--verify"]).await.expect(0);
    output.says("line 3: the token was refused").says("accepted 2 of the 3").says("3 added");
}

#[tokio::test]
async fn nothing_is_written_unless_wix_confirms_the_tokens() {
    let mut rig = Rig::stopped(Store::Sled, "").await;
    let [(a, token_a), (b, token_b)] = [0, 1].map(|n| rig.sim.bulk_site(n));
    let assert_stops = async |rig: &Rig, sites: [(&str, &str); 2], cause: &str| {
        let file = csv(&sites.map(|(id, token)| (id.to_owned(), token.to_owned())));
        let output =
            import(rig, &file, &["--verify"]).await.expect(1).says(cause).says("nothing was written");
        assert!(!has_store(rig) && !output.stderr.contains(&token_a[..60]));
    };
    assert_stops(&rig, [(&a, &token_a[..60]), (&b, &token_b[..60])], "accepted none of the 2 tokens").await;
    assert_stops(&rig, [(&a, &token_b), (&b, &token_a)], "line 2 belongs to another installation").await;
    assert_stops(&rig, [(&a, ""), (&b, "")], "no refresh token to try").await;

    rig.sim.on(Endpoint::RefreshGrant).fail(Fault::Status(503));
    assert_stops(&rig, [(&a, &token_a), (&b, &token_b)], "Wix answered 503").await;
    rig.sim.clear_faults();
    rig.configure("[app]\nsecret = 'not-the-secret-of-this-app'");
    assert_stops(&rig, [(&a, &token_a), (&b, &token_b)], "app.secret").await;
}
