//! Reading `store.url`. It takes libpq's parameters with libpq's meanings, and those that common ORMs
//! and hosts add to a `DATABASE_URL`. tokio-postgres's own parser knows too few of them.
//!
//! No message quotes a value, because a mistyped URL can put the password anywhere.

use std::net::IpAddr;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use tokio_postgres::config::{ChannelBinding, SslNegotiation};

const DEFAULT_PORT: u16 = 5432;
const DEFAULT_SOCKET_DIRECTORY: &str = "/var/run/postgresql";

/// Parameters that make no difference to the gateway's connections.
const IGNORED: [&str; 22] = [
    // libpq
    "client_encoding",
    "fallback_application_name",
    "gssdelegation",
    "gsslib",
    "krbsrvname",
    "load_balance_hosts",
    "sslcompression",
    "sslsni",
    // Prisma, Rails, node-postgres, JDBC and Supabase
    "connection_timeout",
    "encoding",
    "max_connection_lifetime",
    "max_idle_connection_lifetime",
    "pgbouncer",
    "pool",
    "pool_timeout",
    "prepareThreshold",
    "prepared_statements",
    "socket_timeout",
    "statement_cache_size",
    "statement_timeout",
    "supa",
    "uselibpqcompat",
];

/// libpq's parameters that ask for something that the gateway cannot do.
const UNSUPPORTED: [&str; 9] = [
    "passfile",
    "replication",
    "require_auth",
    "requirepeer",
    "service",
    "ssl_max_protocol_version",
    "sslcrl",
    "sslcrldir",
    "sslpassword",
];

pub(super) struct DatabaseUrl {
    /// Everything but the servers and TLS.
    pub config: tokio_postgres::Config,
    pub servers: Vec<Server>,
    pub tls: TlsSettings,
    pub schema: Option<String>,
    pub connection_limit: Option<usize>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct Server {
    /// A name, an address, or the directory of a Unix socket.
    pub host: String,
    /// Where to connect without looking `host` up.
    pub address: Option<IpAddr>,
    pub port: u16,
}

#[derive(Default)]
pub(super) struct TlsSettings {
    pub mode: TlsMode,
    /// The file of `sslrootcert`. Without one, the system's certificates are used.
    pub root_file: Option<String>,
    pub certificate_file: Option<String>,
    pub key_file: Option<String>,
    pub needs_tls13: bool,
    /// `sslnegotiation=direct`: the connection begins with the TLS handshake.
    pub is_direct: bool,
}

/// From the weakest to the strongest.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub(super) enum TlsMode {
    Disable,
    #[default]
    Prefer,
    /// Encrypts, and takes any certificate.
    Require,
    VerifyCa,
    VerifyFull,
}

/// The parameters whose meaning depends on others.
#[derive(Default)]
struct Unresolved {
    hosts: Vec<String>,
    addresses: Vec<IpAddr>,
    ports: Vec<u16>,
    sslmode: Option<String>,
    ssl: Option<bool>,
    accepts_only_valid: bool,
}

impl DatabaseUrl {
    pub(super) fn parse(url: &str) -> Result<Self, String> {
        let rest = url.trim().split_once("://").ok_or("it must start with postgres://")?.1;
        let (credentials, rest) = split_credentials(rest);
        let (location, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (hosts, database) = location.split_once('/').unwrap_or((location, ""));

        let config = tokio_postgres::Config::new();
        let mut parsed = Self {
            config,
            servers: Vec::new(),
            tls: TlsSettings::default(),
            schema: None,
            connection_limit: None,
        };
        parsed.config.application_name("wixgate");
        let (user, password) = credentials
            .split_once(':')
            .map_or((credentials, None), |(user, password)| (user, Some(password)));
        if !user.is_empty() {
            parsed.config.user(decode(user)?);
        }
        if let Some(password) = password {
            parsed.config.password(percent_decode_str(password).collect::<Vec<_>>());
        }
        if !database.is_empty() {
            parsed.config.dbname(decode(database)?);
        }
        let mut unresolved = Unresolved::default();
        (unresolved.hosts, unresolved.ports) = parse_hosts(hosts).ok_or(BAD_HOST)?;

        let mut unknown = Vec::new();
        let mut misplaced_mode = location.contains("sslmode=");
        for pair in query.split('&').filter(|pair| !pair.is_empty()) {
            let (name, value) = pair.split_once('=').ok_or(BAD_PARAMETER)?;
            misplaced_mode |= value.contains("sslmode=") || value.contains("?ssl");
            let name = decode(name)?;
            if !parsed.set(&name, &decode(value)?, &mut unresolved)? {
                unknown.push(name);
            }
        }
        if !unknown.is_empty() {
            let is_plain = |name: &String| {
                name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
            };
            // An @ further on means that these may be pieces of the password.
            let can_be_named = unknown.iter().all(is_plain) && !rest.contains('@');
            return Err(if can_be_named {
                format!("wixgate does not know the parameter {}", unknown.join(", nor "))
            } else {
                BAD_PARAMETER.into()
            });
        }
        if misplaced_mode || (credentials.contains("sslmode=") && unresolved.sslmode.is_none()) {
            return Err("an ssl parameter is not where it takes effect; write one ? before the parameters, and & between them".into());
        }
        parsed.tls.mode = unresolved.tls_mode(parsed.tls.root_file.as_deref())?;
        parsed.tls.root_file.take_if(|file| file == "system");
        parsed.servers = unresolved.servers()?;
        Ok(parsed)
    }

    /// Returns false for a parameter that it does not know.
    fn set(&mut self, name: &str, value: &str, unresolved: &mut Unresolved) -> Result<bool, String> {
        let must_be = |what: &str| format!("{name} must be {what}");
        let number = || {
            value
                .parse::<i64>()
                .map(|number| u32::try_from(number).ok().filter(|number| *number > 0))
                .map_err(|_| must_be("a whole number"))
        };
        let seconds = || number().map(|number| number.map(|number| Duration::from_secs(number.into())));
        let text = || (!value.is_empty()).then(|| value.to_owned());
        let config = &mut self.config;
        match (name, value) {
            ("host", _) => unresolved.hosts = value.split(',').map(str::to_owned).collect(),
            ("hostaddr", _) => {
                unresolved.addresses = value
                    .split(',')
                    .map(str::parse)
                    .collect::<Result<_, _>>()
                    .map_err(|_| must_be("IP addresses"))?
            }
            ("port", _) => {
                unresolved.ports = value
                    .split(',')
                    .map(parse_port)
                    .collect::<Option<_>>()
                    .ok_or_else(|| must_be("port numbers"))?
            }
            ("user", _) => _ = config.user(value),
            ("password", _) => _ = config.password(value),
            ("dbname", _) => _ = config.dbname(value),
            ("options", _) => _ = config.options(value),
            ("application_name", _) => _ = config.application_name(value),
            ("schema" | "currentSchema", _) => self.schema = text(),
            ("connection_limit", _) => self.connection_limit = number()?.map(|limit| limit as usize),

            ("connect_timeout", _) => _ = seconds()?.map(|time| config.connect_timeout(time)),
            ("tcp_user_timeout", _) => {
                _ = number()?.map(|millis| config.tcp_user_timeout(Duration::from_millis(millis.into())))
            }
            ("keepalives", _) => _ = config.keepalives(number()?.is_some()),
            ("keepalives_idle", _) => _ = seconds()?.map(|time| config.keepalives_idle(time)),
            ("keepalives_interval", _) => _ = seconds()?.map(|time| config.keepalives_interval(time)),
            ("keepalives_count" | "keepalives_retries", _) => {
                _ = number()?.map(|count| config.keepalives_retries(count))
            }
            // The gateway writes, so it always looks for the primary.
            ("target_session_attrs", "any" | "primary" | "read-write" | "prefer-standby") => {}
            ("target_session_attrs", _) => {
                return Err(must_be("primary, read-write or any, because wixgate writes"));
            }

            ("sslmode", _) if unresolved.sslmode.as_ref().is_some_and(|earlier| earlier != value) => {
                return Err("sslmode is given twice, with different values".into());
            }
            ("sslmode", _) => unresolved.sslmode = Some(value.into()),
            ("ssl" | "requiressl", "true" | "1" | "require" | "no-verify") => unresolved.ssl = Some(true),
            ("ssl" | "requiressl", "false" | "0") => unresolved.ssl = unresolved.ssl.or(Some(false)),
            ("ssl" | "requiressl", _) => return Err(must_be("true or false")),
            ("sslaccept", "strict" | "accept_invalid_certs") => {
                unresolved.accepts_only_valid |= value == "strict"
            }
            ("sslaccept", _) => return Err(must_be("strict or accept_invalid_certs")),
            ("sslrootcert", _) => self.tls.root_file = text(),
            ("sslcert", _) => self.tls.certificate_file = text(),
            ("sslkey", _) => self.tls.key_file = text(),
            ("ssl_min_protocol_version", _) => self.tls.needs_tls13 = value.eq_ignore_ascii_case("TLSv1.3"),
            ("sslnegotiation", "postgres") => {}
            ("sslnegotiation", "direct") => {
                config.ssl_negotiation(SslNegotiation::Direct);
                self.tls.is_direct = true;
            }
            ("sslnegotiation", _) => return Err(must_be("postgres or direct")),
            ("channel_binding", "disable") => _ = config.channel_binding(ChannelBinding::Disable),
            ("channel_binding", "prefer") => {}
            ("channel_binding", "require") => _ = config.channel_binding(ChannelBinding::Require),
            ("channel_binding", _) => return Err(must_be("disable, prefer or require")),
            ("gssencmode", "disable" | "prefer") => {}
            ("gssencmode", _) => {
                return Err(must_be("disable or prefer, because wixgate does not speak GSSAPI"));
            }

            _ if UNSUPPORTED.contains(&name) => {
                return Err(format!("wixgate does not support the parameter {name}"));
            }
            _ => return Ok(IGNORED.contains(&name)),
        }
        Ok(true)
    }
}

const BAD_HOST: &str = "it has a host or port that is not valid. In a password, write @ as %40 and / as %2F";
const BAD_PARAMETER: &str =
    "it has a parameter that wixgate does not know, or that is not name=value. In a password, write @ as %40";

impl Unresolved {
    fn tls_mode(&self, root_file: Option<&str>) -> Result<TlsMode, String> {
        let names_system_roots = root_file == Some("system");
        let implied = match self.ssl {
            _ if names_system_roots => "verify-full",
            Some(true) => "require",
            Some(false) => "disable",
            None => "prefer",
        };
        let mode =
            match self.sslmode.as_deref().unwrap_or(implied) {
                "disable" => TlsMode::Disable,
                "allow" | "prefer" | "require" if self.accepts_only_valid => TlsMode::VerifyFull,
                // Anyone can get a public authority's certificate for a name of their own, so with the
                // system's roots only the name proves anything. libpq takes them only with `verify-full`.
                "allow" | "prefer" | "require" | "verify-ca" if names_system_roots => TlsMode::VerifyFull,
                "verify-ca" if root_file.is_none() => TlsMode::VerifyFull,
                "allow" | "prefer" => TlsMode::Prefer,
                // As in libpq, a file of roots makes `require` check the certificate.
                "require" if root_file.is_some() => TlsMode::VerifyCa,
                "require" | "no-verify" => TlsMode::Require,
                "verify-ca" => TlsMode::VerifyCa,
                "verify-full" => TlsMode::VerifyFull,
                _ => return Err(
                    "sslmode must be disable, allow, prefer, require, no-verify, verify-ca or verify-full"
                        .into(),
                ),
            };
        if self.ssl == Some(true) && mode < TlsMode::Require {
            return Err("ssl=true asks for encryption, but sslmode does not; drop one of them".into());
        }
        Ok(mode)
    }

    fn servers(self) -> Result<Vec<Server>, String> {
        let count = self.hosts.len().max(self.addresses.len()).max(1);
        let fits = |length: usize| length == 0 || length == count;
        if !fits(self.hosts.len())
            || !fits(self.addresses.len())
            || !(fits(self.ports.len()) || self.ports.len() == 1)
        {
            return Err("host, hostaddr and port must list the same number of servers".into());
        }
        let server = |n: usize| {
            let address = self.addresses.get(n).copied();
            let host = self.hosts.get(n).filter(|host| !host.is_empty()).cloned();
            Server {
                host: host
                    .or(address.map(|address| address.to_string()))
                    .unwrap_or(DEFAULT_SOCKET_DIRECTORY.into()),
                address,
                port: self.ports.get(n).or(self.ports.first()).copied().unwrap_or(DEFAULT_PORT),
            }
        };
        Ok((0..count).map(server).collect())
    }
}

/// Splits `user:password@` off. People paste passwords that hold `?`, `/` or `@` without escaping them,
/// and a parameter's value can hold an `@` too.
fn split_credentials(text: &str) -> (&str, &str) {
    let Some((before, after)) = text.split_once('@') else { return ("", text) };
    let is_in_a_parameter =
        before.split_once('?').is_some_and(|(location, _)| match location.split_once('/') {
            Some((hosts, _)) => parse_hosts(hosts).is_some(),
            None => !location.contains(':'),
        });
    if is_in_a_parameter {
        return ("", text);
    }
    let hosts = after.split(['/', '?']).next().unwrap_or_default();
    let end = before.len() + hosts.rfind('@').map_or(0, |at| at + 1);
    (&text[..end], &text[end + 1..])
}

/// Reads `host:port,[::1]:port,host`.
fn parse_hosts(list: &str) -> Option<(Vec<String>, Vec<u16>)> {
    let parse = |server: &str| {
        let (host, port) = match server.strip_prefix('[') {
            Some(rest) => rest.split_once(']').and_then(|(host, rest)| {
                Some((host, rest.strip_prefix(':').or(rest.is_empty().then_some(""))?))
            })?,
            None => server.split_once(':').unwrap_or((server, "")),
        };
        Some((decode(host).ok()?, parse_port(port)?))
    };
    list.split(',').filter(|_| !list.is_empty()).map(parse).collect()
}

fn parse_port(port: &str) -> Option<u16> {
    if port.is_empty() { Some(DEFAULT_PORT) } else { port.parse().ok() }
}

fn decode(text: &str) -> Result<String, &'static str> {
    percent_decode_str(text).decode_utf8().map(Into::into).map_err(|_| "it has a %-escape that is not UTF-8")
}

/// Whatever a URL holds before a final `sslmode=require`, it is refused or it is encrypted.
#[cfg(feature = "demo")]
pub(crate) fn fuzz(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    for url in [
        format!("postgres://{text}?sslmode=require"),
        format!("postgres://{text}&sslmode=require"),
        format!("postgres://u:{text}@h/d?sslmode=require"),
    ] {
        if let Ok(parsed) = DatabaseUrl::parse(&url) {
            assert!(parsed.tls.mode >= TlsMode::Require && !parsed.servers.is_empty(), "{url}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(rest: &str) -> Result<DatabaseUrl, String> {
        DatabaseUrl::parse(&format!("postgres://{rest}"))
    }

    #[test]
    fn a_password_may_hold_any_sign_and_sslmode_still_counts() {
        for password in
            ["a?b", "?", "a?sslmode=disable", "a#b", "a/b", "a@b", "a?b@c", "a/b?c=d", "a:b&c+d", "100%"]
        {
            let url = parse(&format!("user:{password}@db:6432/app?sslmode=require")).unwrap();
            assert_eq!(url.config.get_password(), Some(password.as_bytes()));
            assert_eq!(
                (url.tls.mode, url.config.get_dbname()),
                (TlsMode::Require, Some("app")),
                "{password}"
            );
            assert_eq!(url.servers, [Server { host: "db".into(), address: None, port: 6432 }]);
        }
        let url = parse("db:1/app?sslmode=require&user=me@corp&password=a%26b?c").unwrap();
        assert_eq!(
            (url.config.get_user(), url.config.get_password()),
            (Some("me@corp"), Some(&b"a&b?c"[..]))
        );
    }

    #[test]
    fn each_way_of_asking_for_tls_has_its_meaning() {
        for (query, mode) in [
            ("", TlsMode::Prefer),
            ("ssl=true", TlsMode::Require),
            ("ssl=false", TlsMode::Disable),
            ("ssl=true&sslmode=verify-full", TlsMode::VerifyFull),
            ("sslmode=no-verify&sslrootcert=a", TlsMode::Require),
            ("sslmode=require&sslrootcert=a", TlsMode::VerifyCa),
            ("sslrootcert=system", TlsMode::VerifyFull),
            ("sslmode=verify-ca", TlsMode::VerifyFull),
            ("sslmode=verify-ca&sslrootcert=", TlsMode::VerifyFull),
            ("sslmode=verify-ca&sslrootcert=a", TlsMode::VerifyCa),
            ("sslmode=prefer&sslrootcert=system", TlsMode::VerifyFull),
            ("sslaccept=strict", TlsMode::VerifyFull),
            ("ssl%6dode=require", TlsMode::Require),
        ] {
            assert_eq!(parse(&format!("db/app?{query}")).unwrap().tls.mode, mode, "{query}");
        }
    }

    #[test]
    fn servers_are_read_as_libpq_reads_them() {
        for (rest, expected) in [
            ("a,b:2,[::1]:3/app", "a:5432 b:2 ::1:3"),
            ("/app?host=a,b&port=7", "a:7 b:7"),
            ("localhost/app?host=/cloud/sql", "/cloud/sql:5432"),
            ("%2Ftmp:9/app", "/tmp:9"),
            ("me@/app", "/var/run/postgresql:5432"),
            ("?hostaddr=127.0.0.1", "127.0.0.1:5432"),
        ] {
            let servers = parse(rest).unwrap().servers;
            let found: Vec<_> =
                servers.iter().map(|server| format!("{}:{}", server.host, server.port)).collect();
            assert_eq!(found.join(" "), expected);
        }
    }

    #[test]
    fn a_url_that_is_refused_gets_a_reason_without_its_password() {
        for (rest, reason) in [
            ("u:hush@db/app?colour=red&size=9", "colour, nor size"),
            ("u:hush@db/app?SSLMODE=require", "SSLMODE"),
            ("u:a@b?hush=1&c@db/app?sslmode=require", "write @ as %40"),
            ("u:hush@db/app&sslmode=require", "one ?"),
            ("u:hush@db/app?schema=a?sslmode=require", "one ?"),
            ("db:5432?sslmode=require&user=hush@corp", "one ?"),
            ("u:hush@db/app?sslmode=require&sslmode=prefer", "twice"),
            ("u:hush@db/app?ssl=true&sslmode=prefer", "drop one"),
            ("u:hush@db/app?sslmode=requird", "sslmode must be"),
            ("u:hush@db/app?gssencmode=require", "GSSAPI"),
            ("u:hush@db/app?sslcrl=a", "does not support the parameter sslcrl"),
            ("u:hush@db/app?target_session_attrs=standby", "wixgate writes"),
            ("u:hush/app", "host or port"),
        ] {
            let problem = parse(rest).err().unwrap();
            assert!(problem.contains(reason) && !problem.contains("hush"), "{rest}: {problem}");
        }
    }

    #[cfg(feature = "demo")]
    #[test]
    fn no_mix_of_signs_weakens_sslmode() {
        let pieces =
            ["?", "/", "@", ":", "&", "=", "%", "#", ",", "[", "1", "a", "user=", "ssl=0", "sslmode=prefer"];
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let text: String = (0..random.usize(..9)).map(|_| pieces[random.usize(..pieces.len())]).collect();
            fuzz(text.as_bytes());
        }
    }
}
