//! Which routes a path is on, and what they ask for together.

use std::time::Duration;

use crate::config::{Access, Config, Delivery, PlanSet, Role, Route};
use crate::web::path;
use crate::web::reply::{Code, Refusal};

pub(crate) struct Routes {
    /// A route comes before every route that is wider than it.
    listed: Vec<Route>,
    fallback: Route,
    /// Whether no route's path changes when it is read loosely: none has a capital, a `%` escape or the like.
    /// If the request's path has none either, comparing bytes is enough, and `find` skips the loose readings.
    all_plain: bool,
}

/// The rules of all the routes that a path could be on, merged. [`Route`] says what each rule means.
///
/// It holds no `Route`, so no rule can be read from one route alone. A field that is added to `Route`
/// does not compile until [`Policy::of`] takes it and [`Policy::and`] merges it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Policy<'r> {
    /// The strictest route's path, which names the policy in messages and in the webhook queue.
    pub path: &'r str,
    pub access: Access,
    pub plans: Option<PlanSet>,
    /// The lowest role that gets the token, or `None` if no role does.
    pub token_from: Option<Role>,
    pub decode: bool,
    pub delivery: Delivery,
    pub allow_wix_frames: bool,
    pub timeout: Option<Duration>,
}

impl Routes {
    pub(crate) fn new(config: &Config) -> Self {
        let mut listed = config.routes_to_match();
        listed.sort_by_key(|route| std::cmp::Reverse(route.pattern.specificity()));
        let all_plain = listed.iter().all(|route| route.pattern.is_plain());
        Self { listed, fallback: Route::fallback(config.access.default), all_plain }
    }

    /// Backends differ in which spellings they take for one path, such as `/ADMIN` or `/%61dmin` for
    /// `/admin`. So every route that covers any such reading applies, unless a narrower route covers
    /// the path byte for byte.
    pub(crate) fn find(&self, path: &str) -> Result<Policy<'_>, Refusal> {
        let readings =
            (!self.all_plain || !path::is_plain(path)).then(|| path::loose_readings(path)).transpose();
        let readings = readings.map_err(|_| {
            Refusal::new(Code::BadPath, "The path has a dot segment, or is encoded many times over.")
        })?;
        let exact = || self.listed.iter().filter(|route| route.pattern.covers(path));
        let mut policy = Policy::of(exact().next().unwrap_or(&self.fallback));
        for route in &self.listed {
            let covers = route.pattern.covers(path)
                || readings.iter().flatten().any(|reading| route.pattern.covers_loosely(reading));
            if covers && !exact().any(|other| other.pattern.is_narrower_than(&route.pattern)) {
                policy = policy.and(Policy::of(route))?;
            }
        }
        Ok(policy)
    }
}

impl<'r> Policy<'r> {
    fn of(route: &'r Route) -> Self {
        let Route {
            ref path,
            written_path: _,
            pattern: _,
            events: _,
            access,
            plans,
            token,
            decode,
            delivery,
            allow_wix_frames,
            timeout,
        } = *route;
        let token_from = access.token_from().filter(|_| token);
        Self { path, access, plans, token_from, decode, delivery, allow_wix_frames, timeout }
    }

    /// The policy for a path that is on both routes. It admits only callers whom both admit.
    fn and(self, other: Self) -> Result<Self, Refusal> {
        // With equal access `self` counts as the stricter, and `find` passes the more specific route as `self`.
        let (weaker, stricter) = if other.access > self.access { (self, other) } else { (other, self) };
        // Wix's JWT does not stand in for a role, nor a webhook's for a plugin's.
        if stricter.access.is_for_wix() && weaker.access.needs_caller() && weaker.access != stricter.access {
            let message = "The path can be read as two routes that take different callers.";
            return Err(Refusal::new(Code::BadPath, message));
        }
        Ok(Self {
            path: stricter.path,
            access: stricter.access,
            plans: PlanSet::both(self.plans, other.plans),
            token_from: self.token_from.zip(other.token_from).map(|(one, other)| one.max(other)),
            // These two describe one handler of Wix's calls, so they come from one route.
            decode: stricter.decode,
            delivery: stricter.delivery,
            allow_wix_frames: self.allow_wix_frames && other.allow_wix_frames,
            // The longest that is set, so that neither route's handler is cut short.
            timeout: self.timeout.max(other.timeout),
        })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::config::sample;

    fn routes(table: &[(&str, &str)]) -> Routes {
        let toml: String = table
            .iter()
            .map(|(path, access)| format!("[[route]]\npath = '{path}'\naccess = '{access}'\n"))
            .collect();
        Routes::new(&sample(&toml))
    }

    #[test]
    fn the_longest_whole_segment_match_wins_and_loose_spellings_get_the_stricter_route() {
        let routes = routes(&[
            ("/admin", "admin"),
            ("/admin/open", "public"),
            ("/Files", "member"),
            ("/assets", "public"),
        ]);
        for (path, access) in [
            ("/", "optional"),
            ("/admin", "admin"),
            ("/admin/", "admin"),
            ("/administrator", "optional"),
            ("/admin/open/x", "public"),
            ("/admin/OPEN", "admin"),
            ("/ADMIN/%6fpen", "admin"),
            ("//admin", "admin"),
            ("/%61dmin", "admin"),
            ("/%2561dmin", "admin"),
            ("/admin;x=1/users", "admin"),
            ("/admin%2fusers", "admin"),
            ("/admin\\users", "admin"),
            ("/files/a", "member"),
            ("/assets/Logo%20Big.png", "public"),
            ("/ASSETS", "optional"),
        ] {
            assert_eq!(routes.find(path).unwrap().access.to_string(), access, "{path}");
        }
    }

    #[test]
    fn an_accented_route_holds_in_either_unicode_form() {
        for written in ["/caf\u{e9}", "/cafe\u{301}"] {
            let guarded = routes(&[(written, "admin")]);
            let open = routes(&[(written, "public")]);
            for path in ["/caf%C3%A9", "/cafe%CC%81", "/CAF%C3%89", "/%EF%BD%83af%C3%A9"] {
                assert_eq!(guarded.find(path).unwrap().access, Access::AtLeast(Role::Admin), "{path}");
            }
            assert_eq!(open.find("/caf%C3%A9").unwrap().access, Access::Public);
        }
    }

    #[test]
    fn a_path_that_reads_as_both_a_role_and_a_webhook_is_refused() {
        let mut config = sample(
            "[[route]]\npath = '/api'\naccess = 'admin'\n[[route]]\npath = '/api/hook'\naccess = 'public'",
        );
        config.routes[1].access = Access::Webhook;
        let routes = Routes::new(&config);
        assert_eq!(routes.find("/api/hook").unwrap().access, Access::Webhook);
        assert_eq!(routes.find("/api/HOOK").unwrap_err().code, Code::BadPath);
    }

    #[test]
    fn a_placeholder_matches_any_one_segment_however_it_is_written_or_disguised() {
        for written in [":id", "[id]", "{id}", "<int:id>"] {
            let routes = routes(&[(&format!("/sites/{written}/admin"), "owner")]);
            let access = |path: &str| routes.find(path).unwrap().access.to_string();
            for path in [
                "/sites/7/admin",
                "/sites/7/admin/users",
                "/SITES/7/Admin",
                "/Sites/a%2Fb/admin",
                "//sites/a%5Cb/admin",
                "/sites//admin",
                "/sites/%20/ADMIN",
                "/sites/;x/ADMIN",
            ] {
                assert_eq!(access(path), "owner", "{written} {path}");
            }
            for path in
                ["/sites/7", "/sites/admin", "/sites/7/8/admin", "/sites/A/B/admin", "/sites/7/administer"]
            {
                assert_eq!(access(path), "optional", "{written} {path}");
            }
        }
    }

    #[test]
    fn only_a_route_inside_another_overrides_it() {
        let routes = routes(&[
            ("/admin", "admin"),
            ("/:language/assets", "public"),
            ("/sites/:id", "owner"),
            ("/sites/demo", "public"),
            ("/docs/[[...page]]", "member"),
        ]);
        for (path, access) in [
            ("/en/assets/a.js", "public"),
            ("/admin/assets", "admin"),
            ("/sites/demo", "public"),
            ("/sites/DEMO", "owner"),
            ("/docs", "member"),
        ] {
            assert_eq!(routes.find(path).unwrap().access.to_string(), access, "{path}");
        }
    }

    #[test]
    fn routes_hold_with_and_without_the_path_of_public_url() {
        let mut config = sample(
            "[access]\ndefault = 'member'\n[[route]]\npath = '/admin'\naccess = 'admin'\n\
             [[route]]\npath = '/:language/assets'\naccess = 'public'\n\
             [[route]]\npath = '/app/old'\naccess = 'owner'\n[[route]]\npath = '/old/help'\naccess = 'public'",
        );
        config.server.public_url.base += "/app";
        let routes = Routes::new(&config);
        for (path, access) in [
            ("/admin", "admin"),
            ("/app/admin/users", "admin"),
            ("/APP//%61dmin", "admin"),
            ("/en/assets", "public"),
            ("/app/en/assets", "public"),
            ("/app/assets", "member"),
            ("/app", "member"),
            ("/application/admin", "member"),
            ("/app/old/help", "owner"),
        ] {
            assert_eq!(routes.find(path).unwrap().access.to_string(), access, "{path}");
        }
    }

    #[test]
    fn overlapping_routes_merge_each_rule_whichever_is_stricter_or_comes_first() {
        for (poll_access, admin_access) in [("admin", "admin"), ("member", "admin"), ("admin", "member")] {
            let poll = format!(
                "[[route]]\npath = '/:area/poll'\naccess = '{poll_access}'\ntimeout = '5m'\nallow_wix_frames = true\n"
            );
            for timeout in ["", "timeout = '5s'"] {
                let admin = format!(
                    "[[route]]\npath = '/admin'\naccess = '{admin_access}'\ntoken = false\n{timeout}\n"
                );
                for toml in [format!("{poll}{admin}"), format!("{admin}{poll}")] {
                    let routes = Routes::new(&sample(&toml));
                    let policy = routes.find("/admin/poll").unwrap();
                    assert_eq!(policy.access, Access::AtLeast(Role::Admin), "{toml}");
                    assert_eq!(policy.timeout, Some(Duration::from_secs(300)), "{toml}");
                    assert!(policy.token_from.is_none() && !policy.allow_wix_frames, "{toml}");
                }
            }
        }
    }

    fn disguised(segment: &'static str) -> impl Strategy<Value = String> {
        let letters: Vec<_> = segment
            .chars()
            .map(|c| {
                let upper = c.to_ascii_uppercase();
                prop::sample::select(vec![
                    c.into(),
                    upper.into(),
                    format!("%{:x}", c as u8),
                    format!("%25{:X}", upper as u8),
                ])
            })
            .collect();
        ("/(/|\\\\|%2[fF]|%5c){0,2}", letters, "(;[a-z=]{0,3})?")
            .prop_map(|(slashes, letters, parameter)| slashes + &letters.concat() + &parameter)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), cases: 1000, ..Default::default() })]

        #[test]
        fn no_disguise_weakens_a_route(first in disguised("api"), second in disguised("admin"), rest in "(/[a-zA-Z]{0,4}){0,2}") {
            let routes = routes(&[("/api", "public"), ("/api/admin", "owner")]);
            prop_assert_eq!(routes.find(&format!("{first}{second}{rest}")).unwrap().access, Access::AtLeast(Role::Owner));
        }
    }
}
