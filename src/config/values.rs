//! The syntax of each kind of value. An error completes the sentence "`key` ...", gives the fix,
//! and does not quote the value.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT as BASE64;
use governor::Quota;
use http::{HeaderName, HeaderValue};
use ipnet::IpNet;
use jsonwebtoken::DecodingKey;
use percent_encoding::{CONTROLS, utf8_percent_encode};
use url::{Host, Position, Url};

use super::{BaseUrl, StoreKey, Target};
use crate::types::secret::Secret;
use crate::web::{names, path};

pub(super) type Parsed<T> = Result<T, String>;

pub(super) fn text(value: &str) -> Parsed<String> {
    match value.trim() {
        "" => Err("is empty; give it a value".into()),
        value if value.contains(char::is_control) => Err("must be one line of text".into()),
        value => Ok(value.to_owned()),
    }
}

pub(super) fn secret(value: &str) -> Parsed<Secret> {
    text(value).map(|value| Secret::new(&value))
}

pub(super) fn file_bytes(file: &Path) -> Parsed<Vec<u8>> {
    // The path is not shown: it may be a secret that was put in the wrong key.
    std::fs::read(file)
        .map_err(|error| format!("cannot be read: {error}; a relative path starts at the config file"))
}

pub(super) fn file_text(file: &Path) -> Parsed<String> {
    crate::config::text::decode(&file_bytes(file)?).map_err(|error| format!("cannot be read: {error}"))
}

pub(super) fn one_of<T: Clone>(choices: &[(&str, T)]) -> impl Fn(&str) -> Parsed<T> {
    move |value| {
        let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(value.trim()));
        found.map(|(_, choice)| choice.clone()).ok_or_else(|| {
            let names: Vec<_> = choices.iter().map(|(name, _)| *name).collect();
            format!("must be one of: {}", names.join(", "))
        })
    }
}

pub(super) fn flag(value: &str) -> Parsed<bool> {
    one_of(&[("true", true), ("false", false)])(value)
}

pub(super) fn number<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Parsed<T>
where
    T: std::str::FromStr + PartialOrd + std::fmt::Display,
{
    move |value| {
        let number = value.trim().parse().ok().filter(|number| range.contains(number));
        number.ok_or_else(|| format!("must be a whole number from {} to {}", range.start(), range.end()))
    }
}

pub(super) fn duration(value: &str) -> Parsed<Duration> {
    const DAY: u64 = 86_400_000;
    let units = [("ms", 1), ("s", 1000), ("m", 60_000), ("min", 60_000), ("h", 3_600_000), ("d", DAY)];
    let millis = quantity(value, &units).filter(|millis| (1..=3650 * DAY).contains(millis));
    let fix = "must be a time above zero with its unit (ms, s, m, h or d), such as \"30s\"";
    millis.map(Duration::from_millis).ok_or(fix.into())
}

pub(super) fn duration_or_zero(value: &str) -> Parsed<Duration> {
    match value.trim() {
        "0" | "0ms" | "0s" | "0m" => Ok(Duration::ZERO),
        other => {
            duration(other).map_err(|_| "must be a time with its unit, such as \"10s\", or \"0s\"".into())
        }
    }
}

pub(super) fn size(kib: RangeInclusive<u64>) -> impl Fn(&str) -> Parsed<usize> {
    let units = [
        ("", 1),
        ("b", 1),
        ("kib", 1 << 10),
        ("kb", 1000),
        ("mib", 1 << 20),
        ("mb", 1_000_000),
        ("gib", 1 << 30),
    ];
    move |value| {
        let bytes =
            quantity(value, &units).filter(|bytes| (kib.start() << 10..=kib.end() << 10).contains(bytes));
        bytes.and_then(|bytes| usize::try_from(bytes).ok()).ok_or_else(|| {
            format!(
                "must be a size from {}KiB to {}KiB, such as \"64KiB\" or \"1MiB\"",
                kib.start(),
                kib.end()
            )
        })
    }
}

fn quantity(value: &str, units: &[(&str, u64)]) -> Option<u64> {
    let value = value.trim();
    let (digits, unit) = value.split_at(value.find(|c: char| !c.is_ascii_digit()).unwrap_or(value.len()));
    let (_, scale) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
    digits.parse::<u64>().ok()?.checked_mul(*scale)
}

pub(super) fn rate(value: &str) -> Parsed<Option<Quota>> {
    let value = value.trim().to_ascii_lowercase();
    let (count, period) = value.split_once('/').unwrap_or((&value, ""));
    let count = count.trim().parse::<NonZeroU32>().ok().filter(|count| count.get() <= 100_000_000);
    match (count, period.trim()) {
        (Some(count), "s") => Ok(Some(Quota::per_second(count))),
        (Some(count), "m") => Ok(Some(Quota::per_minute(count))),
        _ if value == "off" => Ok(None),
        _ => Err("must be a rate such as \"100/s\" or \"600/m\", or \"off\"".into()),
    }
}

/// `:8080` means every interface. A port with no colon, such as `8080`, is on `usual_host`.
pub(super) fn address(usual_host: Ipv4Addr) -> impl Fn(&str) -> Parsed<SocketAddr> {
    move |value| {
        let whole = match value.trim().split_once(':') {
            None => format!("{usual_host}:{}", value.trim()),
            Some(("", port)) => format!("0.0.0.0:{port}"),
            Some(("localhost", port)) => format!("127.0.0.1:{port}"),
            Some(_) => value.trim().to_owned(),
        };
        let fix = "must be a port, or an IP address and a port, such as \"0.0.0.0:8080\" or \"[::]:8080\"";
        whole.parse().map_err(|_| fix.into())
    }
}

pub(super) fn network(value: &str) -> Parsed<IpNet> {
    let value = value.trim();
    let network = value.parse().or_else(|_| value.parse().map(|one: IpAddr| one.to_canonical().into()));
    network.map_err(|_| "must hold addresses or networks, such as \"10.0.0.0/8\"".into())
}

pub(super) fn base_url(value: &str) -> Parsed<BaseUrl> {
    let fix = "must be an http:// or https:// URL with no user name, query or fragment";
    let url = Url::parse(value.trim()).map_err(|_| fix)?;
    let bare = url.username().is_empty() && url.password().is_none() && url[Position::AfterPath..].is_empty();
    if !bare || !matches!(url.scheme(), "http" | "https") {
        return Err(fix.into());
    }
    Ok(BaseUrl {
        base: url.as_str().trim_end_matches('/').to_owned(),
        origin: url[..Position::AfterPort].to_owned(),
        authority: url[Position::BeforeHost..Position::AfterPort].parse().map_err(|_| fix)?,
        tls: url.scheme() == "https",
        loopback: match url.host() {
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            other => other == Some(Host::Domain("localhost")),
        },
    })
}

pub(super) fn secure_url(value: &str) -> Parsed<BaseUrl> {
    let url = base_url(value)?;
    let fix = "would carry secrets in the clear; use https://, or plain http only on loopback";
    if url.tls || url.loopback { Ok(url) } else { Err(fix.into()) }
}

pub(super) fn target(value: &str, resolve: impl Fn(&str) -> Parsed<PathBuf>) -> Parsed<Target> {
    if let Some(socket) = value.trim().strip_prefix("unix:") {
        return resolve(socket).map(Target::Unix);
    }
    let url = base_url(value).map_err(|problem| problem + ", or unix:/path/to/socket")?;
    if url.base != url.origin {
        return Err("cannot have a path, because paths are forwarded unchanged; end it at the port".into());
    }
    Ok(Target::Tcp { authority: url.authority, tls: url.tls })
}

/// A shorter prefix would now and then match a signed instance, which starts with random characters.
pub(super) fn token_prefix(value: &str) -> Parsed<String> {
    let value = value.trim();
    match value.len() >= 4 && value.bytes().all(|byte| byte.is_ascii_graphic()) {
        true => Ok(value.to_owned()),
        false => Err("must be at least 4 ASCII characters with no space, such as \"OAUTH2.\"".into()),
    }
}

pub(super) fn event_type(value: &str) -> Parsed<String> {
    let value = value.trim();
    match !value.is_empty()
        && value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
    {
        true => Ok(value.to_owned()),
        false => {
            Err("must be event types, such as \"AppRemoved\" or \"wix.contacts.v4.contact_created\"".into())
        }
    }
}

/// A path as a browser would send it.
pub(super) fn url_path(value: &str) -> Parsed<String> {
    let value = value.trim();
    if value.contains('*') {
        return Err("takes no wildcard; a route already covers every path below its own".into());
    }
    let odd =
        value.contains(['?', '#', '\\', ';']) || value.contains("//") || path::loose_readings(value).is_err();
    if odd || !value.starts_with('/') {
        return Err("must be a plain path that starts with /, such as \"/dashboard\"".into());
    }
    const ESCAPED: &percent_encoding::AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');
    let composed = icu_normalizer::ComposingNormalizerBorrowed::new_nfc().normalize(value);
    Ok(utf8_percent_encode(&composed, ESCAPED).to_string())
}

/// The name of a header that the config may have the gateway set.
pub(super) fn header_name(value: &str) -> Parsed<HeaderName> {
    const FRAMING: [&str; 8] =
        ["host", "content-length", "transfer-encoding", "connection", "upgrade", "te", "trailer", "expect"];
    let name: HeaderName =
        value.trim().parse().map_err(|_| "must be a header name: letters, digits and -")?;
    if FRAMING.contains(&name.as_str()) || names::is_identity(name.as_str()) {
        return Err("names a header that the gateway manages itself; choose another".into());
    }
    Ok(name)
}

pub(super) fn parameter_name(value: &str) -> Parsed<String> {
    match text(value)? {
        name if name.contains(['?', '&', '=', '#']) => {
            Err("must hold only a parameter's name, such as \"accessToken\"".into())
        }
        name if name.starts_with("wixgate_") => {
            Err("names one of the gateway's own parameters; remove it".into())
        }
        name => Ok(name),
    }
}

pub(super) fn email(value: &str) -> Parsed<String> {
    let address = value.trim().trim_start_matches("mailto:");
    let is_plain =
        |part: &str| !part.is_empty() && part.chars().all(|c| c.is_ascii_graphic() && !"@,?<>".contains(c));
    match address.split_once('@') {
        Some((user, domain)) if is_plain(user) && is_plain(domain) => Ok(address.to_owned()),
        _ => Err("must be one email address, such as \"ops@example.com\"".into()),
    }
}

/// Where a link on one of the gateway's pages may lead.
pub(super) fn link(value: &str) -> Parsed<String> {
    let url = Url::parse(value.trim()).ok().filter(|url| matches!(url.scheme(), "http" | "https" | "mailto"));
    url.map(String::from).ok_or("must be an https:// or mailto: URL".into())
}

pub(super) fn header_value(value: &str) -> Parsed<HeaderValue> {
    let mut value = HeaderValue::from_str(&text(value)?).map_err(|_| "must be one line of text")?;
    value.set_sensitive(true);
    Ok(value)
}

/// Takes the schemes that frameworks use too, so that an app's own `DATABASE_URL` will do. The store
/// reads the rest of the URL.
pub(super) fn database_url(value: &str) -> Parsed<Secret> {
    let scheme = value.trim().split_once("://").unwrap_or_default().0.to_ascii_lowercase();
    let without_driver = scheme.split_once('+').map_or(&*scheme, |(database, _)| database);
    match without_driver {
        "postgres" | "postgresql" | "postgis" | "pgsql" | "jdbc:postgresql" => secret(value),
        _ => Err("must be a URL such as postgres://user:password@host/database".into()),
    }
}

pub(super) fn store_key(value: &str) -> Parsed<StoreKey> {
    let bytes = BASE64.decode(value.trim().replace('-', "+").replace('_', "/")).ok();
    let key = bytes.and_then(|bytes| bytes.try_into().ok());
    key.map(StoreKey).ok_or("must hold 32 bytes in base64; make a key with `openssl rand -base64 32`".into())
}

/// PEM, PEM on one line with `\n` written out, or the whole PEM in base64.
pub(super) fn public_key(value: &str) -> Parsed<DecodingKey> {
    let fix = "must be the RSA public key from Wix's dashboard, from -----BEGIN PUBLIC KEY----- to its end";
    let pem = if value.contains("-----") {
        value.to_owned()
    } else {
        let bytes = BASE64.decode(value.split_whitespace().collect::<String>()).map_err(|_| fix)?;
        String::from_utf8(bytes).map_err(|_| fix)?
    };
    if !pem.contains("PUBLIC KEY-----") {
        return Err(fix.into());
    }
    let pem = pem.replace("\\r", "").replace("\\n", "\n");
    DecodingKey::from_rsa_pem(pem.trim().as_bytes()).map_err(|_| fix.into())
}
