//! Checks on a config that is already valid: which settings are risky, and which a reload cannot change.

use super::{Access, Config, Flow, Place, Role, Target, Then, certificate, mistakes};
use crate::types::clock::Clock;
use crate::types::secret::Secret;

/// 16 random characters are beyond guessing over a network.
const SHORT_KEY: usize = 16;

impl Config {
    /// Settings that work, but are probably not what the operator wants.
    pub(crate) fn warnings(&self) -> Vec<String> {
        let mut warnings =
            [self.notes.warnings.clone(), self.secret_warnings(), self.certificate_warnings()].concat();
        let mut warn = |risky: bool, warning: &str| warnings.extend(risky.then(|| warning.to_owned()));

        if let Some(platform) = self.source.platform_without_lasting_disk() {
            warn(
                matches!(self.store.place, Place::Sled { .. }) && self.server.acme.is_some(),
                "the store is on a disk that does not last, so each start orders a new certificate, and the authority \
                 will soon refuse. Set `store.url`, or let the platform end TLS",
            );
            warn(
                matches!(self.store.place, Place::Sled { .. }) && self.install.flow == Flow::Legacy,
                &format!(
                    "EVERY REFRESH TOKEN WILL BE LOST at the next restart: this looks like {platform}, which throws \
                     away its disk, and the store is a directory on that disk. Set `store.url` to a PostgreSQL database"
                ),
            );
        }
        warn(
            uuid::Uuid::try_parse(&self.app.id).is_err(),
            "`app.id` is not a GUID, as the App ID on Wix's OAuth page is. A store is bound to the id that made it",
        );
        let public_url = &self.server.public_url;
        warn(
            self.cookies_per_site
                && !public_url.tls
                && !["localhost", "127.0.0.1", "[::1]"].contains(&public_url.authority.host()),
            "`session.cookies = \"per-site\"` marks cookies Secure, and browsers keep none of those from a `server.public_url` \
             with plain http",
        );
        let tagged = &self.access.tag_networks.0;
        let proxies = &self.server.trusted_proxies.0;
        warn(
            tagged.iter().any(|tag| proxies.iter().any(|proxy| tag.contains(proxy) || proxy.contains(tag))),
            "`access.tag_networks` covers a trusted proxy: any request that the proxy sends without \
             X-Forwarded-For gets the token of any installation. Use `access.tag_keys`",
        );
        warn(
            !tagged.is_empty() && !proxies.is_empty() && self.server.client_address_header.is_none(),
            "`access.tag_networks` rests on the address that a proxy reports, and a client can add a header \
             that the proxy does not set. Name the one that it sets in `server.client_address_header`",
        );
        warn(
            tagged.iter().any(|tag| tag.prefix_len() == 0),
            "`access.tag_networks` covers every address: anyone who knows an instance id gets its token",
        );
        warn(
            !tagged.is_empty()
                && self.internal.as_ref().is_some_and(|internal| !internal.auth_keys.keys().is_empty()),
            "`access.tag_networks` is set, and a forward-auth proxy states each client's address: whoever has \
             one of `internal.auth_keys` can get the token of any installation. Use `access.tag_keys`",
        );
        let behind_unnamed_proxy = proxies.is_empty()
            && self.server.public_url.tls
            && self.server.tls.is_none()
            && self.server.acme.is_none();
        warn(
            behind_unnamed_proxy,
            "`server.public_url` is https, but neither `server.tls` nor `server.trusted_proxies` is set. Name \
             the proxy that ends TLS, or all clients share one rate limit and the backend is told \"http\"",
        );
        warn(
            behind_unnamed_proxy && !tagged.is_empty(),
            "`access.tag_networks` is set, and the proxy that ends TLS is not in `server.trusted_proxies`: \
             if its address is in those networks, every outside request counts as tagged",
        );
        warn(
            proxies.iter().any(|proxy| proxy.prefix_len() == 0),
            "`server.trusted_proxies` covers every address: any client can choose the address it is seen as",
        );
        warn(
            !self.server.public_url.tls && !self.server.public_url.loopback,
            "`server.public_url` is plain http: Wix requires https, and credentials would travel in the clear",
        );
        if let Target::Tcp { authority, tls: false } = &self.backend.target {
            let public = |ip: std::net::Ipv4Addr| !ip.is_private() && !ip.is_loopback();
            warn(
                authority.host().parse().is_ok_and(public),
                "`backend.url` is plain http to a public address: tokens would travel in the clear",
            );
        }

        let internal_keys: Vec<_> = self
            .internal
            .iter()
            .flat_map(|internal| [internal.keys.keys(), internal.auth_keys.keys()])
            .flatten()
            .collect();
        warn(
            self.access
                .tag_keys
                .keys()
                .iter()
                .chain(internal_keys.iter().copied())
                .any(|key| key.expose().len() < SHORT_KEY),
            "a key in `access.tag_keys`, `internal.keys` or `internal.auth_keys` is short enough to guess; \
             make one with `openssl rand -base64 32`",
        );
        warn(
            self.internal.as_ref().is_some_and(|internal| !internal.listen.ip().is_loopback()),
            "`internal.listen` is not on loopback: it hands out tokens over plain http, so keep it on a private network",
        );
        warn(
            self.internal.is_some() && internal_keys.is_empty(),
            "`internal.keys` is empty: only /healthz, /readyz and /metrics will answer",
        );
        warn(
            self.access.default == Access::AtLeast(Role::Visitor),
            "`access.default` is \"visitor\": every path runs with the site's token for anyone who visits the site",
        );
        if let Then::Page(page) = &self.install.then {
            let route = self.routes.iter().filter(|route| route.pattern.covers(page));
            let access = route
                .max_by_key(|route| route.pattern.specificity())
                .map_or(self.access.default, |route| route.access);
            warn(
                access == Access::Public || access > Access::AtLeast(Role::Admin),
                "the page in `install.then` is on a route that does not take an install pass; \
                 give it access = \"admin\"",
            );
        }
        warn(
            self.routes.iter().any(|route| route.pattern.has_partial_placeholder()),
            "a route's path has a placeholder inside a segment, which is matched letter for letter. \
             Only a whole segment, such as /:id, /[id] or /{id}, matches any value",
        );
        warn(
            self.install.finish.is_none(),
            "`install.finish` is not set, so the gateway will send APP_FINISHED_CONFIGURATION. After the first one, \
             Wix shows \"Setup incomplete\" on every install until it gets that event, and this cannot be turned off. \
             Set it to \"manual\" if your app has never sent the event, or to \"auto\"",
        );
        warn(
            self.install.flow == Flow::Oauth
                && self.install.auto_finish()
                && !self.routes.iter().any(|route| route.access == Access::Webhook),
            "there is no webhook route, so App Market installs stay \"Setup Incomplete\"; \
             add one (delivery = \"none\" needs no handler) and subscribe it to App Installed",
        );
        warn(
            matches!(self.store.place, Place::Sled { .. }) && self.store.keys.is_empty(),
            "`store.keys` is not set, so the key is the file store.key in the store's directory, \
             and a copy of that directory opens every token. Put the file's text in `store.keys` and delete the file. \
             A new store can take a key from `openssl rand -base64 32`",
        );
        warnings
    }

    fn secret_warnings(&self) -> Vec<String> {
        let names = std::iter::once("`app.secret`").chain(std::iter::repeat("one of `app.previous_secrets`"));
        let mistake = |(name, secret): (_, &Secret)| {
            Some(format!("{name} {}", mistakes::in_secret(secret.expose(), &self.app.id)?))
        };
        names.zip(self.app.secrets()).filter_map(mistake).collect()
    }

    fn certificate_warnings(&self) -> Vec<String> {
        let now = Clock::default().now();
        let own =
            self.server.tls.as_ref().and_then(|tls| certificate::chain(&std::fs::read(&tls.cert).ok()?).ok());
        let own = own.and_then(|chain| mistakes::in_dates(chain.first()?, now));
        // A bundle of authorities works for as long as the right one in it is in date.
        let trusted: Option<Vec<_>> =
            self.backend.roots.listed.iter().map(|listed| mistakes::in_dates(listed, now)).collect();
        let trusted = trusted.and_then(|mut problems| problems.pop());
        let problems = [("server.tls.cert", own), ("backend.ca_file", trusted)];
        problems
            .into_iter()
            .filter_map(|(key, problem)| Some(format!("the certificate in `{key}` {}", problem?)))
            .collect()
    }

    /// Puts back the settings of `running` that only a restart can change, and names those that differed.
    pub(crate) fn keep_fixed_settings(&mut self, running: &Self) -> Vec<&'static str> {
        let mut named = Vec::new();
        macro_rules! keep {
            ($($name:literal => $($field:ident).+,)*) => {$(
                if self.$($field).+ != running.$($field).+ {
                    named.push($name);
                    self.$($field).+ = running.$($field).+.clone();
                }
            )*};
        }
        if self.app.id != running.app.id {
            // Another app's secret is of no use with this app's id.
            named.push("app.id");
            self.app = running.app.clone();
        }
        if self.store.place != running.store.place {
            named.push("store.path, store.url or store.cache_size");
            self.store = running.store.clone();
        }
        keep! {
            "server.listen" => server.listen,
            "server.workers" => server.workers,
            "server.acme" => server.acme,
            "tokens.prefix" => tokens.prefix,
            "tokens.lifetime" => tokens.lifetime,
            "tokens.min_life" => tokens.min_life,
            "tokens.cache_entries" => tokens.cache_entries,
            "log.format" => log.json,
            "wix.api_url" => wix.api_url,
            "wix.proxy" => wix.proxy,
        }
        if self.server.tls.is_some() != running.server.tls.is_some() {
            named.push("server.tls");
            self.server.tls = running.server.tls.clone();
        }
        let listen = |config: &Self| config.internal.as_ref().map(|internal| internal.listen);
        if listen(self) != listen(running) {
            named.push("internal.listen");
            // Keys that are gone from the file stop working even so.
            let (keys, auth_keys) =
                self.internal.take().map(|new| (new.keys, new.auth_keys)).unwrap_or_default();
            self.internal = listen(running).map(|listen| super::Internal { listen, keys, auth_keys });
        }
        named
    }
}

#[cfg(test)]
mod tests {
    use crate::config::sample;

    const KEY: &str = "[store]\nkeys = ['AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=']\n";

    #[test]
    fn risky_settings_are_named_and_safe_ones_are_not() {
        let mut safe = sample(KEY);
        safe.app.id = uuid::Uuid::max().to_string();
        safe.install.finish = Some(crate::config::Finish::Auto);
        safe.server.trusted_proxies.0.push("10.0.0.1/32".parse().unwrap());
        assert_eq!(safe.warnings(), [""; 0]);
        let mut tagged = safe.clone();
        tagged.access.tag_networks.0.push("192.168.0.0/16".parse().unwrap());
        assert!(tagged.warnings()[0].contains("server.client_address_header"));
        tagged.server.client_address_header = Some(http::header::FORWARDED);
        assert_eq!(tagged.warnings(), [""; 0]);
        let mut with_cookies = safe.clone();
        with_cookies.cookies_per_site = true;
        assert_eq!(with_cookies.warnings(), [""; 0]);
        with_cookies.server.public_url.tls = false;
        assert!(with_cookies.warnings().join("\n").contains("marks cookies Secure"));
        safe.app.id = "YOUR-APP-ID".into();
        assert!(safe.warnings()[0].contains("not a GUID"));
        for (more, expected) in [
            ("", "the proxy that ends TLS"),
            ("[access]\ntag_networks = ['0.0.0.0/0']", "covers every address"),
            (
                "[access]\ntag_networks = ['10.0.0.0/8']\n[internal]\nlisten = '127.0.0.1:1'\nauth_keys = ['a-key-for-forward-auth']",
                "states each client's address",
            ),
            ("[access]\ntag_keys = ['short']", "short enough to guess"),
            ("[access]\ndefault = 'public'\n[install]\nthen = '/signup'", "does not take an install pass"),
            ("[internal]\nlisten = '0.0.0.0:1'", "not on loopback"),
            ("[install]\nflow = 'oauth'", "no webhook route"),
            ("[install]\nflow = 'oauth'", "cannot be turned off"),
            ("[install]\nflow = 'legacy'", "cannot be turned off"),
            ("[[route]]\npath = '/user-{id}'\naccess = 'admin'", "inside a segment"),
        ] {
            let warnings = sample(&format!("{KEY}{more}")).warnings().join("\n");
            assert!(warnings.contains(expected), "no {expected:?} in {warnings}");
        }
    }
}
