//! The two values that the gateway signs for browsers to carry: an install's `state`, and the pass.
//!
//! Each is `expiry (8) | content | HMAC-SHA256 (32)` in base64url. The keys derive from the app
//! secret, so replicas need to share nothing else, and each kind has a key of its own.

use std::time::Duration;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::config::{App, Flow};
use crate::types::clock::{HOUR, MINUTE, Time};
use crate::types::id::InstanceId;
use crate::types::secret::random;
use crate::web::reply::{Code, Refusal};

pub(crate) const PASS_LIFE: Duration = MINUTE.saturating_mul(30);
/// The app's own state rides inside ours, through a URL of Wix's.
pub(crate) const MAX_APP_STATE: usize = 1024;
const STATE_LIFE: Duration = HOUR;
const NONCE_LEN: usize = 8;
const TAG_LEN: usize = 32;

pub(crate) struct Signer {
    state: Keys,
    pass: Keys,
}

/// Lets whoever has just installed the app act as its admin, on a sign-up page.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Pass {
    pub instance: InstanceId,
    /// Only a pass that a code bought may ever be shown a token.
    pub flow: Flow,
}

#[derive(Debug, PartialEq)]
enum Invalid {
    Forged,
    Expired,
}

impl Signer {
    pub(crate) fn new(app: &App) -> Self {
        Self { state: Keys::new(app, "state"), pass: Keys::new(app, "pass") }
    }

    pub(crate) fn state(&self, app_state: &str, now: Time) -> String {
        self.state.sign(now + STATE_LIFE, &[&random::<NONCE_LEN>(), app_state.as_bytes()].concat())
    }

    /// The app's own state, which is empty if it gave none.
    pub(crate) fn read_state(&self, state: &str, now: Time) -> Result<String, Refusal> {
        match self.state.open(state, now) {
            Ok(content) => {
                Ok(String::from_utf8_lossy(content.get(NONCE_LEN..).unwrap_or_default()).into_owned())
            }
            Err(Invalid::Expired) => {
                Err(Refusal::new(Code::InvalidState, "The install was begun over an hour ago."))
            }
            Err(Invalid::Forged) => Err(Refusal::new(
                Code::InvalidState,
                "The state is missing, or is not one that the gateway signed.",
            )),
        }
    }

    pub(crate) fn pass(&self, pass: Pass, now: Time) -> String {
        self.pass.sign(
            now + PASS_LIFE,
            &[&[u8::from(pass.flow == Flow::Legacy)], &pass.instance.as_bytes()[..]].concat(),
        )
    }

    pub(crate) fn read_pass(&self, pass: &str, now: Time) -> Result<Pass, Refusal> {
        let read = |content: Vec<u8>| {
            let (legacy, id) = content.split_first()?;
            Some(Pass {
                instance: InstanceId::from_slice(id)?,
                flow: if *legacy == 1 { Flow::Legacy } else { Flow::Oauth },
            })
        };
        self.pass.open(pass, now).and_then(|content| read(content).ok_or(Invalid::Forged)).map_err(
            |invalid| match invalid {
                Invalid::Expired => {
                    Refusal::new(Code::ExpiredCredential, "The install pass is over 30 minutes old.")
                }
                Invalid::Forged => Refusal::new(
                    Code::InvalidCredential,
                    "The install pass is not one that the gateway signed.",
                ),
            },
        )
    }
}

struct Keys {
    current: hmac::Key,
    previous: Vec<hmac::Key>,
}

impl Keys {
    fn new(app: &App, kind: &str) -> Self {
        // Wix signs only base64 with the secret, so no signature of its own is one of these keys.
        let label = format!("wixgate {kind} for {}", app.id.to_ascii_lowercase());
        let derive = |secret: &crate::types::secret::Secret| {
            let root = hmac::Key::new(hmac::HMAC_SHA256, secret.expose().as_bytes());
            hmac::Key::new(hmac::HMAC_SHA256, hmac::sign(&root, label.as_bytes()).as_ref())
        };
        Self { current: derive(&app.secret), previous: app.previous_secrets.iter().map(derive).collect() }
    }

    fn sign(&self, until: Time, content: &[u8]) -> String {
        let message = [&until.as_millis().to_be_bytes(), content].concat();
        URL_SAFE_NO_PAD.encode([&message, hmac::sign(&self.current, &message).as_ref()].concat())
    }

    fn open(&self, text: &str, now: Time) -> Result<Vec<u8>, Invalid> {
        let bytes = URL_SAFE_NO_PAD.decode(text).map_err(|_| Invalid::Forged)?;
        let (message, tag) = bytes.split_last_chunk::<TAG_LEN>().ok_or(Invalid::Forged)?;
        let signed = std::iter::once(&self.current)
            .chain(&self.previous)
            .any(|key| hmac::verify(key, message, tag).is_ok());
        let (until, content) = message.split_first_chunk().filter(|_| signed).ok_or(Invalid::Forged)?;
        if now <= Time::from_millis(u64::from_be_bytes(*until)) {
            Ok(content.to_vec())
        } else {
            Err(Invalid::Expired)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::sample;

    #[test]
    fn a_signed_value_opens_only_whole_in_time_and_as_its_own_kind() {
        let (signer, now) = (Signer::new(&sample("").app), Time::from_secs(1000));
        let pass = Pass { instance: uuid::Uuid::max().into(), flow: Flow::Oauth };
        let (text, state) = (signer.pass(pass, now), signer.state("é &x", now));

        assert_eq!(signer.read_pass(&text, now + PASS_LIFE).unwrap(), pass);
        assert_eq!(signer.read_pass(&text, now + HOUR).unwrap_err().code, Code::ExpiredCredential);
        assert_eq!(signer.read_state(&state, now).unwrap(), "é &x");
        // Anyone can have a state signed, with a pass's content in it.
        assert_eq!(signer.pass.open(&signer.state("123456789", now), now), Err(Invalid::Forged));
        for at in 0..text.len() {
            let other = if &text[at..=at] == "A" { "B" } else { "A" };
            assert_eq!(
                signer.pass.open(&[&text[..at], other, &text[at + 1..]].concat(), now),
                Err(Invalid::Forged)
            );
            assert_eq!(signer.pass.open(&text[..at], now), Err(Invalid::Forged));
        }
    }
}
