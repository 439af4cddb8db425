//! Every key of the config file, with its default. config.toml.example gives the reasons.
//!
//! Each function reads all its keys before the first `?`, so that one problem hides no other.

use std::collections::HashSet;
use std::net::Ipv4Addr;

use tracing::level_filters::LevelFilter;

use super::document::Document;
use super::section::Section;
use super::values::{self as v, duration, flag, number, one_of, rate, secret, size};
use super::*;
use crate::web::names;
use crate::web::pattern::Pattern;

pub(super) fn document(document: &Document<'_>) -> Result<Config, ConfigError> {
    let (config, notes) = document.read(|table| config(&Section::root(document, table)))?;
    Ok(Config { notes, ..config })
}

fn config(root: &Section<'_>) -> Option<Config> {
    let mut plan_ids = PlanIds::default();
    let routes = routes(root, &mut plan_ids);
    let app_table = root.table("app");
    let app = app(&app_table, routes.iter().any(|route| route.access.is_for_wix()));
    let backend_table = root.table("backend");
    // A `PORT` that is meant for the app must not move a gateway that runs beside it.
    let has_child = matches!(root.source().backend, BackendSource::Child { .. }) || !backend_table.has("url");
    let server = server(&root.table("server"), has_child || root.source().without_file);
    let tokens = tokens(&root.table("tokens"));
    let backend = backend(&backend_table, tokens.as_ref());
    let install = install(&root.table("install"));
    let access = access(&root.table("access"));
    let session_table = root.table("session");
    let sessions = session_table.or("enabled", "false", flag);
    let cookies_per_site = cookies_per_site(&session_table, sessions);
    let sites = sites(&root.table("sites"), &routes, plan_ids);
    let webhooks = webhooks(&root.table("webhooks"));
    let store = store(&root.table("store"));
    let internal = internal(&root.table("internal"));
    let log = log(&root.table("log"));
    let limits = limits(&root.table("limits"));
    let wix = wix(&root.table("wix"));
    Some(Config {
        app: app?,
        server: server?,
        backend: backend?,
        install: install?,
        tokens: tokens?,
        access: access?,
        sessions: sessions?,
        cookies_per_site: cookies_per_site?,
        routes,
        sites: sites?,
        webhooks: webhooks?,
        store: store?,
        internal,
        log: log?,
        limits: limits?,
        wix: wix?,
        source: root.source().clone().into(),
        notes: Notes::default(),
    })
}

fn cookies_per_site(t: &Section<'_>, sessions: Option<bool>) -> Option<bool> {
    let per_site = t.or("cookies", "unchanged", one_of(&[("unchanged", false), ("per-site", true)]))?;
    if per_site && sessions == Some(false) {
        t.problem(
            "cookies",
            "needs `session.enabled = true`, or no page after the first would have its cookies",
        );
    }
    Some(per_site)
}

fn app(t: &Section<'_>, needs_key: bool) -> Option<App> {
    let id = t.required("id", "\"<the App ID on the OAuth page of Wix's dashboard>\"", mistakes::name);
    let current = t.inline_or_file("secret", secret);
    if !t.has("secret") && !t.has("secret_file") {
        t.missing("secret", "\"${WIX_APP_SECRET}\"");
    }
    let previous_secrets = t.list("previous_secrets", secret);
    let public_key = t.inline_or_file("public_key", v::public_key);
    if needs_key && !t.has("public_key") && !t.has("public_key_file") {
        t.problem("public_key", "is needed by webhook and plugin routes; copy it from Wix's Webhooks page");
    }
    let branding = Branding { name: t.get("name", v::text), support_url: t.get("support_url", v::link) };
    Some(App {
        id: mistakes::canonical_app_id(&id?),
        secret: current?,
        previous_secrets,
        public_key,
        branding,
    })
}

fn server(t: &Section<'_>, obeys_port: bool) -> Option<Server> {
    let public_url = t.required("public_url", "\"https://app.example.com\"", v::base_url);
    let listen = listen(t, obeys_port);
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    let workers = t.get("workers", number(1..=1024)).unwrap_or_else(cores);
    let trusted_proxies = Networks(t.list("trusted_proxies", v::network));
    let proxy_protocol = t.or("proxy_protocol", "false", flag)?;
    if proxy_protocol && trusted_proxies.0.is_empty() {
        t.problem(
            "proxy_protocol",
            "is believed only from `server.trusted_proxies`; name the load balancer there",
        );
    }
    let client_address_header = t.get("client_address_header", v::header_name);
    let shutdown_delay = t.or("shutdown_delay", "0s", v::duration_or_zero);
    let tls = tls(&t.table("tls"));
    let acme = acme(&t.table("acme"), t, public_url.as_ref());
    if tls.is_some() && acme.is_some() {
        t.problem("acme", "and `server.tls` are both set; keep one source of certificates");
    }
    Some(Server {
        public_url: public_url?,
        listen: listen?,
        workers,
        trusted_proxies,
        proxy_protocol,
        client_address_header,
        shutdown_delay: shutdown_delay?,
        tls,
        acme,
    })
}

fn listen(t: &Section<'_>, obeys_port: bool) -> Option<SocketAddr> {
    let address = v::address(Ipv4Addr::UNSPECIFIED);
    let platform_port = t.source().variable("PORT").filter(|_| obeys_port);
    if platform_port.is_some() && !t.has("listen") {
        return t.get_from_variable("listen", "PORT", address);
    }
    let listen = t.or("listen", "0.0.0.0:8080", address)?;
    if platform_port.is_some_and(|port| port.trim().parse() != Ok(listen.port())) {
        t.warn(
            "PORT is set, but `server.listen` names another port and wins; remove that key to obey PORT"
                .into(),
        );
    }
    Some(listen)
}

fn tls(t: &Section<'_>) -> Option<Tls> {
    let file = |key| t.get(key, |name| t.path(name).and_then(|file| v::file_bytes(&file).map(|_| file)));
    let cert = file("cert");
    let key = file("key");
    for key in ["cert", "key"].into_iter().filter(|key| t.is_present() && !t.has(key)) {
        t.missing(key, &format!("\"{key}.pem\""));
    }
    Some(Tls { cert: cert?, key: key? })
}

fn acme(t: &Section<'_>, server: &Section<'_>, public_url: Option<&BaseUrl>) -> Option<Acme> {
    let email = t.get("email", v::email);
    let directory = t.or("directory", "https://acme-v02.api.letsencrypt.org/directory", v::secure_url)?;
    let roots = roots(t);
    let http_listen = t.get("http_listen", v::address(Ipv4Addr::UNSPECIFIED));
    let public_url = public_url.filter(|_| t.is_present())?;
    let host = public_url.authority.host();
    if !public_url.tls || host.starts_with('[') || host.parse::<Ipv4Addr>().is_ok() {
        server.problem(
            "public_url",
            "must be https:// and a domain name, for `server.acme` to get its certificate",
        );
    }
    let proxy = proxy_from_environment(t, &directory);
    Some(Acme { host: host.to_owned(), email, directory: directory.base, roots, proxy, http_listen })
}

fn roots(t: &Section<'_>) -> Roots {
    t.get("ca_file", |name| Roots::from_pem(&v::file_bytes(&t.path(name)?)?)).unwrap_or_default()
}

fn backend_target(t: &Section<'_>) -> Option<Target> {
    let target = |url: &str| v::target(url, |socket| t.path(socket));
    let port = match t.source().backend {
        _ if t.has("url") => return t.get("url", target),
        BackendSource::Required => {
            t.missing("url", "\"http://127.0.0.1:3000\"");
            return None;
        }
        BackendSource::Unused => 0,
        BackendSource::Child { port, .. } => port,
    };
    target(&format!("http://127.0.0.1:{port}")).ok()
}

fn backend(t: &Section<'_>, tokens: Option<&Tokens>) -> Option<Backend> {
    let target = backend_target(t);
    let roots = roots(t);
    let timeout = t.or("timeout", "60s", duration)?;
    let connect_timeout = t.or("connect_timeout", "5s", duration)?;
    let idle_timeout = t.or("idle_timeout", "1s", duration)?;
    let own_host = t.or("host", "client", one_of(&[("client", false), ("backend", true)]))?;
    let headers = t.map("headers", |name, value| match v::header_name(name)? {
        name if tokens.is_some_and(|tokens| tokens.header == name) => {
            Err("is the header that carries the token; choose another, or change `tokens.header`".into())
        }
        name => Ok((name, v::header_value(value)?)),
    });
    Some(Backend { target: target?, roots, timeout, connect_timeout, idle_timeout, own_host, headers })
}

fn install(t: &Section<'_>) -> Option<Install> {
    let flow = t.or("flow", "legacy", one_of(&[("legacy", Flow::Legacy), ("oauth", Flow::Oauth)]))?;
    let path = t.or("path", "/_wix/install", v::url_path)?;
    let callback_path = t.or("callback_path", "/_wix/callback", v::url_path)?;
    let done_path = t.or("done_path", "/_wix/done", v::url_path)?;
    // The App URL and the Redirect URL may be one path, because their queries differ.
    let own_paths = [
        (names::HEALTH_PATH, "the gateway's health check"),
        (&path, "`install.path`"),
        (&callback_path, "`install.callback_path`"),
        (&done_path, "`install.done_path`"),
    ];
    let user_of = |wanted: &str, among: usize| {
        own_paths[..among].iter().find(|(own, _)| *own == wanted).map(|(_, user)| user)
    };
    for (key, own, among) in
        [("path", &path, 1), ("callback_path", &callback_path, 1), ("done_path", &done_path, 3)]
    {
        if let Some(other) = user_of(own, among) {
            t.problem(key, &format!("is the same path as {other}; give each its own"));
        }
    }
    let default = if flow == Flow::Oauth { "dashboard" } else { "close-window" };
    let then = t.or("then", default, |value| match value.trim().to_ascii_lowercase().as_str() {
        "close-window" if flow == Flow::Oauth => {
            Err("cannot be \"close-window\" under the oauth flow, which shows no token; use \"dashboard\""
                .into())
        }
        "close-window" => Ok(Then::CloseWindow),
        "dashboard" => Ok(Then::Dashboard),
        _ => match v::url_path(value) {
            Ok(page) => match user_of(&page, own_paths.len()) {
                Some(other) => Err(format!(
                    "is the same path as {other}, which the gateway answers itself; name another page of your app"
                )),
                None => Ok(Then::Page(page)),
            },
            Err(_) => Err("must be \"close-window\", \"dashboard\", or a path such as \"/signup\"".into()),
        },
    })?;
    let finish = t.get("finish", one_of(&[("auto", Finish::Auto), ("manual", Finish::Manual)]));
    let share_url_id = t.get("share_url_id", v::text);
    Some(Install { flow, path, callback_path, done_path, then, finish, share_url_id })
}

fn tokens(t: &Section<'_>) -> Option<Tokens> {
    let prefix = |value: &str| match value.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()) {
        true => Ok(value.trim_start().to_owned()),
        false => Err("must be plain ASCII, such as \"Bearer \"".to_owned()),
    };
    let tokens = Tokens {
        header: t.or("header", "Authorization", v::header_name)?,
        prefix: t.or("prefix", "", prefix)?,
        lifetime: t.or("lifetime", "5m", duration)?,
        min_life: t.or("min_life", "60s", duration)?,
        cache_entries: t.or("cache_entries", "100000", number(100..=100_000_000))?,
    };
    if tokens.min_life >= tokens.lifetime {
        t.problem("min_life", "must be shorter than `tokens.lifetime`, or no token is ever fresh");
    }
    Some(tokens)
}

fn access(t: &Section<'_>) -> Option<AccessSettings> {
    Some(AccessSettings {
        default: t.or("default", "optional", one_of(&Access::NAMES[..6]))?,
        tag_keys: KeySet::new(t.list("tag_keys", secret)),
        tag_networks: Networks(t.list("tag_networks", v::network)),
        instance_max_age: t.get("instance_max_age", duration),
        headers: t.list("headers", v::header_name),
        parameters: t.list("parameters", v::parameter_name),
        token_prefixes: match t.has("token_prefixes") {
            true => t.list("token_prefixes", v::token_prefix),
            // Wix promises no prefix. These are the ones that have been seen.
            false => vec!["OauthNG.JWS.".into(), "OAUTH2.".into()],
        },
    })
}

fn routes(root: &Section<'_>, plan_ids: &mut PlanIds) -> Vec<Route> {
    let mut routes: Vec<Route> = Vec::new();
    let mut seen = HashSet::new();
    root.tables("route", |t| match route(t, plan_ids) {
        Some(route) if !seen.insert(route.pattern.loose_key()) => {
            t.problem("path", "is the path of an earlier route, letter case aside; keep one of them");
        }
        Some(route) if routes.iter().any(|earlier| earlier.shares_an_event_with(&route)) => {
            t.problem("events", "has an event of an earlier route; Wix sends each event to one URL");
        }
        route => routes.extend(route),
    });
    routes
}

fn route(t: &Section<'_>, plan_ids: &mut PlanIds) -> Option<Route> {
    for (key, example) in [("path", "\"/dashboard\""), ("access", "\"admin\"")] {
        if t.is_present() && !t.has(key) {
            t.missing(key, example);
        }
    }
    let path = t.get("path", v::url_path);
    let access = t.get("access", one_of(&Access::NAMES));
    let plans = plans(t, access, plan_ids);
    let token = t.or("token", "true", flag)?;
    let decode = t.or("decode", "false", flag)?;
    let deliveries = [("direct", Delivery::Direct), ("queue", Delivery::Queue), ("none", Delivery::None)];
    let delivery = t.or("delivery", "direct", one_of(&deliveries))?;
    let events = t.list("events", v::event_type);
    let allow_wix_frames = t.or("allow_wix_frames", "false", flag)?;
    let timeout = t.get("timeout", duration);
    let access = access?;
    if decode && !access.is_for_wix() {
        t.problem("decode", "applies only where access is \"webhook\" or \"plugin\"; remove it");
    }
    if delivery != Delivery::Direct && access != Access::Webhook {
        t.problem("delivery", "applies only where access is \"webhook\"; remove it");
    }
    if !events.is_empty() && access != Access::Webhook {
        t.problem("events", "applies only where access is \"webhook\"; remove it");
    }
    let written_path = path?;
    let path = written_path.trim_end_matches('/').to_owned();
    Some(Route {
        pattern: Pattern::new(&path)?,
        path,
        written_path,
        access,
        plans,
        token,
        decode,
        delivery,
        events,
        allow_wix_frames,
        timeout,
    })
}

fn plans(t: &Section<'_>, access: Option<Access>, plan_ids: &mut PlanIds) -> Option<PlanSet> {
    let ids = t.list("plans", |id| match id.contains(',') {
        true => Err("must be a list with each id in its own quotes, such as [\"pro\", \"business\"]".into()),
        false => v::text(id),
    });
    if !t.has("plans") {
        return None;
    }
    if ids.iter().any(|id| id.eq_ignore_ascii_case("free")) {
        t.warn(
            "`route.plans` lists \"free\", but a free site has no plan id. To let it in, remove `plans`"
                .into(),
        );
    }
    let plans = ids.iter().try_fold(PlanSet::EMPTY, |plans, id| Some(plans.union(plan_ids.add(id)?)));
    let problem = match (access?, plans) {
        (Access::Public | Access::Optional, _) => {
            "applies only to a route that needs a caller; set access to \"visitor\" or higher"
        }
        (Access::Webhook, _) => {
            "cannot be on a webhook route, since Wix retries a refused event; read X-Wixgate-Plan in the handler"
        }
        _ if t.is_empty_list("plans") => "is empty, so no site could pass; list plan ids, or write \"paid\"",
        (_, None) => "brings the routes to more than 63 different plan ids; write \"paid\" for any paid plan",
        (_, Some(_)) => return plans,
    };
    t.problem("plans", problem);
    None
}

fn sites(t: &Section<'_>, routes: &[Route], plan_ids: PlanIds) -> Option<Sites> {
    Some(Sites {
        lookup: t.or("lookup", "false", flag)? || routes.iter().any(|route| route.plans.is_some()),
        max_age: t.or("max_age", "10m", duration)?,
        plan_ids,
    })
}

fn webhooks(t: &Section<'_>) -> Option<Webhooks> {
    Some(Webhooks {
        queue_size: t.or("queue_size", "100000", number(1..=10_000_000))?,
        max_attempts: t.or("max_attempts", "200", number(1..=100_000))?,
        keep_failed: t.get("keep_failed", duration),
    })
}

fn store(t: &Section<'_>) -> Option<Store> {
    let keys = t.list("keys", v::store_key);
    let path = t.or("path", "wixgate-data", |name| t.path(name))?;
    let cache_size = t.or("cache_size", "16MiB", size(1024..=64 << 20))?;
    let url = t.get("url", v::database_url);
    if t.has("url") && t.has("path") {
        t.problem("url", "and `path` are both set; keep `path` for sled or `url` for PostgreSQL");
    }
    if t.has("url") && keys.is_empty() {
        t.problem("keys", "must hold a key under PostgreSQL; make one with `openssl rand -base64 32`");
    }
    Some(Store { place: url.map_or(Place::Sled { path, cache_size }, |url| Place::Postgres { url }), keys })
}

fn internal(t: &Section<'_>) -> Option<Internal> {
    let listen = t.or("listen", "127.0.0.1:8081", v::address(Ipv4Addr::LOCALHOST))?;
    let mut keys = t.list("keys", secret);
    if let BackendSource::Child { key, .. } = &t.source().backend {
        keys.push(key.clone());
    }
    let keys = KeySet::new(keys);
    let auth_keys = KeySet::new(t.list("auth_keys", secret));
    t.is_present().then_some(Internal { listen, keys, auth_keys })
}

fn log(t: &Section<'_>) -> Option<Log> {
    let levels = [
        ("error", LevelFilter::ERROR),
        ("warn", LevelFilter::WARN),
        ("info", LevelFilter::INFO),
        ("debug", LevelFilter::DEBUG),
        ("trace", LevelFilter::TRACE),
    ];
    Some(Log {
        level: t.or("level", "info", one_of(&levels))?,
        json: t.or("format", "text", one_of(&[("text", false), ("json", true)]))?,
        access: t.or("access", "true", flag)?,
    })
}

fn limits(t: &Section<'_>) -> Option<Limits> {
    Some(Limits {
        per_client: t.or("per_client", "off", rate)?,
        per_instance: t.or("per_instance", "off", rate)?,
        wix_per_client: t.or("wix_per_client", "120/m", rate)?,
        wix_overall: t.or("wix_overall", "200/s", rate)?,
        wix_per_instance: t.or("wix_per_instance", "off", rate)?,
        header_size: t.or("header_size", "64KiB", size(1..=1024))?,
        // hyper takes no URL of 64 KiB or more.
        url_size: t.or("url_size", "32KiB", size(1..=63))?,
        body_size: t.or("body_size", "1MiB", size(1..=64 << 10))?,
        header_timeout: t.or("header_timeout", "10s", duration)?,
        handshake_timeout: t.or("handshake_timeout", "10s", duration)?,
        stall_timeout: t.or("stall_timeout", "60s", duration)?,
        idle_timeout: t.or("idle_timeout", "75s", duration)?,
        stream_idle_timeout: t.or("stream_idle_timeout", "1h", duration)?,
        drain_timeout: t.or("drain_timeout", "30s", duration)?,
        connections: t.or("connections", "20000", number(1..=10_000_000))?,
    })
}

fn wix(t: &Section<'_>) -> Option<Wix> {
    let api_url = t.or("api_url", "https://www.wixapis.com", v::secure_url)?;
    let named_proxy = t.get("proxy", |value| match value.trim().eq_ignore_ascii_case("off") {
        true => Ok(None),
        false => ForwardProxy::parse(value).map(Some),
    });
    Some(Wix {
        proxy: named_proxy.unwrap_or_else(|| proxy_from_environment(t, &api_url)),
        api_url,
        site_url: t.or("site_url", "https://www.wix.com", v::secure_url)?,
        timeout: t.or("timeout", "10s", duration)?,
    })
}

/// A value that cannot be used is only warned of, because it may be meant for other programs.
fn proxy_from_environment(t: &Section<'_>, server: &BaseUrl) -> Option<ForwardProxy> {
    let (variable, proxy) = ForwardProxy::from_environment(server, t.source())?;
    match &proxy {
        Ok(_) => t.note_origin("proxy", variable),
        Err(problem) => {
            t.warn(format!("{} is called directly, because {variable} {problem}", server.authority))
        }
    }
    proxy.ok()
}

#[cfg(test)]
pub(super) mod tests;
