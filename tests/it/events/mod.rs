//! Webhooks, the queue, lifecycle events and service plugins.

mod lifecycle;
mod plugins;
mod queue;
mod webhooks;

use serde_json::{Value, json};

use crate::harness::Rig;

/// A route at /hook, with `options`.
fn hook(options: &str) -> String {
    format!("[[route]]\npath = '/hook'\naccess = 'webhook'\n{options}")
}

/// A JWT with the claims of `jwt`, but for `changes`.
fn resigned(rig: &Rig, jwt: &str, changes: &Value) -> String {
    let mut claims: Value = jsonwebtoken::dangerous::insecure_decode(jwt).unwrap().claims;
    claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
    rig.sim.sign_jwt(&claims)
}

fn entity_event(id: impl ToString) -> Value {
    json!({"id": id.to_string(), "slug": "created"})
}
