//! A jar's *marker* is a cookie of the gateway's own. It says when the jar was last used, and whether its
//! caller sees the open cookies. The browser keeps it, so the gateway stores nothing.

use super::names::Name;
use crate::web::cookies;

/// nginx and others refuse a header over 8 KiB, and browsers keep about 180 cookies for a host.
const MOST_BYTES: usize = 6 * 1024;
const MOST_COOKIES: usize = 120;
const HAS_OPEN_COOKIES: &str = "+";

#[derive(Clone, Copy, Default)]
pub(super) struct Marker {
    /// When this caller last loaded a page, in seconds since 1970.
    pub used_at: u64,
    /// Whether this caller has been shown the cookies that were set with no caller.
    pub has_open_cookies: bool,
}

impl Marker {
    /// Each jar that has a marker among the cookies in `sent`.
    pub(super) fn all(sent: &[u8]) -> impl Iterator<Item = (&[u8], Self)> {
        cookies::pairs(sent).filter_map(|(name, value)| {
            let Name::Marker { jar } = Name::read(name) else { return None };
            let value = str::from_utf8(value).ok()?;
            let used_at = value.trim_end_matches(HAS_OPEN_COOKIES).parse().ok()?;
            Some((jar, Self { used_at, has_open_cookies: value.ends_with(HAS_OPEN_COOKIES) }))
        })
    }

    pub(super) fn of(jar: &[u8], sent: &[u8]) -> Option<Self> {
        Self::all(sent).find(|(found, _)| *found == jar).map(|(_, marker)| marker)
    }

    pub(super) fn value(self) -> String {
        format!("{}{}", self.used_at, if self.has_open_cookies { HAS_OPEN_COOKIES } else { "" })
    }
}

/// If the browser sends too much, the names of the cookies in the jar that has gone unused the longest.
/// One jar besides `own_jar` is always left, so that two sites can be open whatever their cookies' size.
pub(super) fn names_to_evict<'s>(sent: &'s [u8], own_jar: &str) -> Vec<&'s [u8]> {
    if sent.len() <= MOST_BYTES && cookies::pairs(sent).count() <= MOST_COOKIES {
        return Vec::new();
    }
    let markers: std::collections::HashMap<_, _> = Marker::all(sent).collect();
    let marker = |jar: &[u8]| markers.get(jar).copied().unwrap_or_default();
    let others = cookies::pairs(sent).filter_map(|(name, _)| {
        let jar = Name::read(name).jar().filter(|jar| *jar != own_jar.as_bytes())?;
        // Without this marker, the open cookies would pass to another caller.
        let must_stay = name == jar && marker(jar).has_open_cookies;
        (!must_stay).then_some((jar, name))
    });
    let oldest = others.clone().map(|(jar, _)| jar).min_by_key(|jar| marker(jar).used_at);
    if others.clone().all(|(jar, _)| Some(jar) == oldest) {
        return Vec::new();
    }
    others.filter(|(jar, _)| Some(*jar) == oldest).map(|(_, name)| name).collect()
}
