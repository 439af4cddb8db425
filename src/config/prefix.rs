//! A `public_url` with a path, such as `https://example.com/app`. That path is called the prefix here.
//!
//! The ingress in front of the gateway may strip the prefix from a request or keep it, and nothing tells
//! the gateway which. So paths are matched both ways, and are forwarded as they came.

use super::{Config, PlanSet, Route};
use crate::web::path::is_under;
use crate::web::pattern::Pattern;

impl Config {
    /// The path to compare with the gateway's own paths, such as the install callback.
    pub(crate) fn without_prefix<'p>(&self, path: &'p str) -> &'p str {
        let prefix = self.server.public_url.path();
        let install = &self.install;
        // An install path that itself begins with the prefix is matched whole.
        let is_own =
            || [&install.path, &install.callback_path, &install.done_path].iter().any(|own| *own == path);
        if prefix.is_empty() || !is_under(path, prefix) || is_own() { path } else { &path[prefix.len()..] }
    }

    /// Every route, and a copy of each under the prefix. Stripping the prefix from a request instead
    /// would leave other spellings of it, such as `/APP/admin`, unguarded.
    pub(crate) fn routes_to_match(&self) -> Vec<Route> {
        let prefix = self.server.public_url.path();
        if prefix.is_empty() {
            return self.routes.clone();
        }
        // A route that is written with the prefix keeps its meaning: no copy replaces or loosens it.
        let written: Vec<_> = self.routes.iter().filter(|route| is_under(&route.path, prefix)).collect();
        let copy = |route: &Route| {
            let path = format!("{prefix}{}", route.path);
            if written.iter().any(|other| other.path == path) {
                return None;
            }
            let around = || written.iter().copied().filter(|other| other.pattern.covers(&path));
            let stricter =
                around().filter(|other| other.access > route.access).max_by_key(|other| other.access);
            if stricter.is_some() && route.plans.is_none() {
                return None;
            }
            let plans = around().map(|other| other.plans).fold(route.plans, PlanSet::both);
            Some(Route { pattern: Pattern::new(&path)?, plans, ..stricter.unwrap_or(route).clone() })
        };
        let fallback = self.fallback_under(prefix);
        self.routes.iter().cloned().chain(self.routes.iter().chain(&fallback).filter_map(copy)).collect()
    }

    /// A route such as `/:language/assets` would take the prefix for its placeholder. So `access.default`
    /// gets a route under the prefix too, unless a route for the root or a stricter one covers that.
    fn fallback_under(&self, prefix: &str) -> Option<Route> {
        let replaces_it = |route: &Route| {
            route.path.is_empty() || (route.access > self.access.default && route.pattern.covers(prefix))
        };
        (!self.routes.iter().any(replaces_it)).then(|| Route::fallback(self.access.default))
    }
}
