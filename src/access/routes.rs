//! Which route a path is on.

use crate::config::{Config, Route};
use crate::web::path::{self, is_under};
use crate::web::reply::{Code, Refusal};

pub(crate) struct Routes {
    /// Longest first.
    listed: Vec<Route>,
    fallback: Route,
    /// Whether every route is its own loosest reading.
    plain: bool,
}

impl Routes {
    pub(crate) fn new(config: &Config) -> Self {
        let mut listed = config.routes.clone();
        listed.sort_by_key(|route| std::cmp::Reverse(route.loose.len()));
        let plain = listed.iter().all(|route| route.path == route.loose);
        Self { listed, fallback: Route::fallback(config.access.default), plain }
    }

    /// The strictest route that the backend could take the path to be on. A backend may be loose
    /// in one way and not in another, so every route between the literal match and the loosest counts.
    pub(crate) fn find(&self, path: &str) -> Result<&Route, Refusal> {
        let at =
            self.listed.iter().position(|route| is_under(path, &route.path)).unwrap_or(self.listed.len());
        let (longer, rest) = self.listed.split_at(at);
        let mut strictest = rest.first().unwrap_or(&self.fallback);
        if self.plain && path::is_plain(path) {
            return Ok(strictest);
        }
        let readings = path::loose_readings(path).map_err(|_| {
            Refusal::new(Code::BadPath, "The path has a dot segment, or is encoded many times over.")
        })?;
        for route in
            longer.iter().filter(|route| readings.iter().any(|reading| is_under(reading, &route.loose)))
        {
            let (weaker, stricter) =
                if route.access > strictest.access { (strictest, route) } else { (route, strictest) };
            // Wix's JWT does not stand in for a role, nor a webhook's for a plugin's.
            if stricter.access.is_for_wix()
                && weaker.access.needs_caller()
                && weaker.access != stricter.access
            {
                return Err(Refusal::new(
                    Code::BadPath,
                    "The path can be read as two routes that take different callers.",
                ));
            }
            strictest = stricter;
        }
        Ok(strictest)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;
    use crate::config::{Access, Role, sample};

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
            let (guarded, open) = (routes(&[(written, "admin")]), routes(&[(written, "public")]));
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
