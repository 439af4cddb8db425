//! What `import` says about a file that it can read but that is probably not what the user meant.

use serde_json::json;

use super::{has_store, import};
use crate::harness::*;

#[tokio::test]
async fn values_that_are_no_tokens_are_refused_if_certain_and_otherwise_counted() {
    let rig = Rig::stopped(Store::Sled, "").await;
    let [(a, token), (b, _), (c, _)] = [0, 1, 2].map(|n| rig.sim.bulk_site(n));
    let certain = format!("instance_id,refresh_token\n{a},b'{token}'\n{b},\\x4f41555448\n");
    let output = import(&rig, &certain, &["--skip-invalid"]).await.expect(1);
    assert!(!output.says("byte string").says("hexadecimal").stderr.contains(&token) && !has_store(&rig));

    let doubtful = format!("instance_id,refresh_token\n{a},{token}\n{b},premium\n{c},k3Jx9+Qm/A==\n");
    let output = import(&rig, &doubtful, &[]).await.expect(0).says("3 added");
    assert!(
        !output.says("2 tokens that Wix may not have issued, first on line 3").stderr.contains("premium")
    );

    let clean = import(&rig, &format!("instance_id,refresh_token\n{a},{token}\n"), &[]).await.expect(0);
    assert!(!clean.stderr.contains("warning") && !clean.stdout.contains("no refresh token"));
}

#[tokio::test]
async fn rows_without_a_token_are_counted_and_a_partial_export_is_named() {
    let rig = Rig::stopped(Store::Sled, "").await;
    let [(a, token_a), (b, token_b)] = [0, 1].map(|n| rig.sim.bulk_site(n));
    let nulls = format!("instance_id,refresh_token\n{a},NULL\n{b},NULL\n");
    let output = import(&rig, &nulls, &[]).await.expect(0);
    output.says("2 rows with no refresh token").says("warning: no row has a refresh token");
    assert!(!import(&rig, &nulls, &["--token-column", "none"]).await.expect(0).stderr.contains("warning"));

    let two_names = json!([{"instanceId": a, "refreshToken": token_a}, {"instanceId": b, "token": token_b}]);
    let output = import(&rig, &two_names.to_string(), &[]).await.expect(0);
    output.says("1 row with no refresh token").says("is missing from 1 of the records");
    import(&rig, &two_names.to_string(), &["--token-column", "token"]).await.expect(0).says("1 updated");

    let item = json!({"instanceId": {"S": a}, "refreshToken": {"S": token_a}});
    let page = json!({"Items": [item], "Count": 1, "LastEvaluatedKey": {"instanceId": {"S": a}}});
    import(&rig, &page.to_string(), &[]).await.expect(0).says("warning: this looks like one page");
}
