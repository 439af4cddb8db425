//! The names under which a browser holds each caller's cookies. `session/browser/cookies.js` has the same rule.

use crate::access::Caller;
use crate::types::secret::{fingerprint, hex};

/// Browsers enforce rules on a cookie whose name starts with one of these, so they stay first.
const BROWSER_PREFIXES: [&[u8]; 4] = [b"__Host-Http-", b"__Host-", b"__Http-", b"__Secure-"];
const JAR_START: &str = "wg";
const JAR_DIGITS: usize = 12;

/// What a name in a request's `Cookie` header stands for.
pub(super) enum Name<'n> {
    /// A cookie that was set with no caller.
    Open,
    /// A jar's marker cookie, which has the same name as the jar.
    Marker { jar: &'n [u8] },
    /// One of the app's cookies in a jar. The app knows it as `browser_prefix` and then `rest`.
    InJar { jar: &'n [u8], browser_prefix: &'n [u8], rest: &'n [u8] },
}

/// The name of the jar that holds this caller's cookies: the same for one user of one site, in every session.
pub(super) fn jar_of(caller: &Caller) -> Option<String> {
    // A visitor has no user id, and neither has the admin who holds an install pass.
    let user = caller.user_id().unwrap_or(caller.role().name());
    let digest = fingerprint(&[caller.instance()?.as_bytes(), user.as_bytes()]);
    Some(format!("{JAR_START}{}", hex(digest.get(..JAR_DIGITS / 2)?)))
}

/// The browser's name for the cookie that the app calls `name`.
pub(super) fn in_jar(jar: &str, name: &[u8]) -> Vec<u8> {
    let (browser_prefix, rest) = split_browser_prefix(name);
    [browser_prefix, jar.as_bytes(), b"_", rest].concat()
}

impl<'n> Name<'n> {
    pub(super) fn read(name: &'n [u8]) -> Self {
        let (browser_prefix, rest) = split_browser_prefix(name);
        let is_jar = |jar: &[u8]| {
            jar.strip_prefix(JAR_START.as_bytes())
                .is_some_and(|digits| digits.iter().all(u8::is_ascii_hexdigit))
        };
        match rest.split_at_checked(JAR_START.len() + JAR_DIGITS) {
            Some((jar, [])) if is_jar(jar) && browser_prefix.is_empty() => Self::Marker { jar },
            Some((jar, [b'_', rest @ ..])) if is_jar(jar) => Self::InJar { jar, browser_prefix, rest },
            _ => Self::Open,
        }
    }

    pub(super) fn jar(&self) -> Option<&'n [u8]> {
        match self {
            Self::Open => None,
            Self::Marker { jar } | Self::InJar { jar, .. } => Some(jar),
        }
    }

    /// The app's name for this cookie, or `None` unless it is in `own_jar`. A name such as `<jar>___Host-id`
    /// also gives `None`: the app would read `__Host-id`, though the browser never enforced that prefix's
    /// rules.
    pub(super) fn for_app(&self, own_jar: &str) -> Option<Vec<u8>> {
        let Self::InJar { jar, browser_prefix, rest } = *self else { return None };
        let name = [browser_prefix, rest].concat();
        (jar == own_jar.as_bytes() && split_browser_prefix(&name).0 == browser_prefix).then_some(name)
    }
}

fn split_browser_prefix(name: &[u8]) -> (&[u8], &[u8]) {
    let split = |prefix: &[u8]| {
        name.split_at_checked(prefix.len()).filter(|(start, _)| start.eq_ignore_ascii_case(prefix))
    };
    BROWSER_PREFIXES.into_iter().find_map(split).unwrap_or((&[], name))
}
