//! The values that the gateway signs for browsers to carry: an install's `state`, the install pass
//! and the session.
//!
//! Each is `expiry (8) | content | HMAC-SHA256 (32)` in base64url. The keys derive from the app
//! secret, so replicas need to share nothing else, and each kind has a key of its own.

use std::time::Duration;

use aws_lc_rs::hmac;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use super::caller::{Caller, Claims};
use crate::config::{App, Flow, Role};
use crate::types::clock::{HOUR, MINUTE, Time};
use crate::types::id::InstanceId;
use crate::types::secret::random;
use crate::web::reply::{Code, Refusal};

pub(crate) const PASS_LIFE: Duration = MINUTE.saturating_mul(30);
/// The app's own state is carried inside ours, and must fit in a URL of Wix's.
pub(crate) const MAX_APP_STATE: usize = 1024;
const STATE_LIFE: Duration = HOUR;
const NONCE_LEN: usize = 8;
const SIGNATURE_LEN: usize = 32;
/// The last this many characters of a signed value hold all of its signature.
pub(super) const SIGNATURE_CHARS: usize = 44;
/// A session stores its role as an index in this list.
const SESSION_ROLES: [Role; 4] = [Role::Visitor, Role::Member, Role::Admin, Role::Owner];
/// Likewise for the sign-up that it began from.
const SIGN_UPS: [Option<Flow>; 3] = [None, Some(Flow::Legacy), Some(Flow::Oauth)];

pub(crate) struct Signer {
    state: Keys,
    pass: Keys,
    session: Keys,
}

impl Signer {
    pub(crate) fn new(app: &App) -> Self {
        Self {
            state: Keys::new(app, "state"),
            pass: Keys::new(app, "pass"),
            session: Keys::new(app, "session"),
        }
    }

    pub(crate) fn state(&self, app_state: &str, now: Time) -> String {
        self.state.sign(now + STATE_LIFE, &[&random::<NONCE_LEN>(), app_state.as_bytes()].concat())
    }

    /// Whether the gateway signed this state, however long ago.
    pub(crate) fn is_own_state(&self, state: &str) -> bool {
        self.state.open(state).is_some()
    }

    /// The app's own state, which is empty if it gave none.
    pub(crate) fn read_state(&self, state: &str, now: Time) -> Result<String, Refusal> {
        let invalid = |message: &'static str| Refusal::new(Code::InvalidState, message);
        match self.state.open(state) {
            Some((until, _)) if until < now => Err(invalid("The install was begun over an hour ago.")),
            Some((_, content)) => {
                Ok(String::from_utf8_lossy(content.get(NONCE_LEN..).unwrap_or_default()).into_owned())
            }
            None => Err(invalid(
                "The state is missing, or is not one that the gateway signed. An install must begin at install.path.",
            )),
        }
    }

    /// An install pass, which lets whoever has just installed the app act as its admin on a sign-up
    /// page. The same arguments give the same pass. `None` unless `installer` is an admin.
    pub(crate) fn pass(&self, installer: &Caller, flow: Flow, installed_at: Time) -> Option<String> {
        let id = installer.instance().filter(|_| installer.role() >= Role::Admin)?;
        let content = [&[u8::from(flow == Flow::Legacy)], &id.as_bytes()[..]].concat();
        Some(self.pass.sign(installed_at + PASS_LIFE, &content))
    }

    pub(super) fn read_pass(&self, pass: &str, now: Time) -> Result<Claims, Refusal> {
        let read = |(until, content): (Time, Vec<u8>)| {
            let (legacy, id) = content.split_first()?;
            Some(Claims {
                expires_at: Some(until),
                sign_up: Some(if *legacy == 1 { Flow::Legacy } else { Flow::Oauth }),
                ..Claims::new(Some(InstanceId::from_slice(id)?), Role::Admin)
            })
        };
        match self.pass.open(pass).and_then(read) {
            Some(claims) if Some(now) <= claims.expires_at => Ok(claims),
            Some(_) => Err(Refusal::new(Code::ExpiredCredential, "The install pass is over 30 minutes old.")),
            None => Err(Refusal::new(
                Code::InvalidCredential,
                "The install pass is not one that the gateway signed.",
            )),
        }
    }

    /// A session that says what `caller`'s credential says, and expires with it. Its content is
    /// `role (1) | sign-up (1) | instance id (16) | user id's length (1) | user id | plan`.
    /// `None` for Wix and for tags, which are not people in a browser.
    pub(crate) fn session(&self, caller: &Caller) -> Option<String> {
        let claims = caller.claims();
        let role = SESSION_ROLES.iter().position(|role| *role == claims.role)?;
        let sign_up = SIGN_UPS.iter().position(|sign_up| *sign_up == claims.sign_up)?;
        let [user, plan] =
            [&claims.user_id, &claims.plan].map(|text| text.as_deref().unwrap_or_default().as_bytes());
        let [role, sign_up, user_len] = [role, sign_up, user.len()].map(|number| u8::try_from(number).ok());
        let content =
            [&[role?, sign_up?][..], claims.instance?.as_bytes(), &[user_len?], user, plan].concat();
        Some(self.session.sign(claims.expires_at?, &content))
    }

    /// What a session says, whether or not it has expired.
    pub(super) fn read_session(&self, session: &str) -> Result<Claims, Refusal> {
        let read = |(until, content): (Time, Vec<u8>)| {
            let ([role, sign_up], rest) = content.split_first_chunk()?;
            let (id, rest) = rest.split_at_checked(16)?;
            let (user_len, rest) = rest.split_first()?;
            let (user, plan) = rest.split_at_checked(usize::from(*user_len))?;
            let text = |bytes: &[u8]| String::from_utf8(bytes.to_vec()).ok().filter(|text| !text.is_empty());
            Some(Claims {
                instance: Some(InstanceId::from_slice(id)?),
                role: *SESSION_ROLES.get(usize::from(*role))?,
                user_id: text(user),
                plan: text(plan),
                plan_signed_at: None,
                expires_at: Some(until),
                issued_at: None,
                sign_up: *SIGN_UPS.get(usize::from(*sign_up))?,
            })
        };
        let forged =
            || Refusal::new(Code::InvalidCredential, "The session is not one that the gateway signed.");
        self.session.open(session).and_then(read).ok_or_else(forged)
    }

    /// For the fuzzer: whether `text` is taken for a pass or for a session.
    #[cfg(feature = "demo")]
    pub(crate) fn names_a_caller(&self, text: &str) -> bool {
        self.read_pass(text, Time::default()).is_ok() || self.read_session(text).is_ok()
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

    /// The expiry and the content, if one of the keys signed them.
    fn open(&self, text: &str) -> Option<(Time, Vec<u8>)> {
        let bytes = URL_SAFE_NO_PAD.decode(text).ok()?;
        let (message, signature) = bytes.split_last_chunk::<SIGNATURE_LEN>()?;
        let mut keys = std::iter::once(&self.current).chain(&self.previous);
        keys.find(|key| hmac::verify(key, message, signature).is_ok())?;
        let (until, content) = message.split_first_chunk()?;
        Some((Time::from_millis(u64::from_be_bytes(*until)), content.to_vec()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::sample;

    #[test]
    fn a_signed_value_opens_only_whole_in_time_and_as_its_own_kind() {
        let signer = Signer::new(&sample("").app);
        let now = Time::from_secs(1000);
        let admin = Claims::new(Some(uuid::Uuid::max().into()), Role::Admin);
        let pass = signer.pass(&Caller::new(admin.clone()), Flow::Oauth, now).unwrap();
        let of_pass = Claims { expires_at: Some(now + PASS_LIFE), sign_up: Some(Flow::Oauth), ..admin };
        assert_eq!(signer.read_pass(&pass, now + PASS_LIFE).unwrap(), of_pass);
        assert_eq!(signer.read_pass(&pass, now + HOUR).unwrap_err().code, Code::ExpiredCredential);
        assert_eq!(signer.read_state(&signer.state("é &x", now), now).unwrap(), "é &x");

        let claims = Claims { user_id: Some("é".into()), plan: Some("gold".into()), ..of_pass };
        let session = signer.session(&Caller::new(claims.clone())).unwrap();
        assert_eq!(signer.read_session(&session).unwrap(), claims);

        // Anyone can have a state signed, with a pass's content in it.
        assert!(!signer.names_a_caller(&signer.state("123456789", now)));
        assert!(signer.read_pass(&session, now).is_err() && signer.read_session(&pass).is_err());
        for text in [pass, session] {
            for at in 0..text.len() {
                let other = if &text[at..=at] == "A" { "B" } else { "A" };
                assert!(!signer.names_a_caller(&[&text[..at], other, &text[at + 1..]].concat()));
                assert!(!signer.names_a_caller(&text[..at]));
            }
        }
    }

    #[test]
    fn a_state_that_the_first_release_signed_opens_under_every_spelling_of_the_app_id() {
        const STATE: &str = "AAAAAAA27oAAAAAAAAAAAG1pbmVlvH_bSPntOite772YQCz6mKm0fRxTPsn11xkf2swsDA";
        for id in ["0f3a7c52-9b1e-4d6a-8c27-5e4f1a2b3c4d", "{0F3A7C529B1E4D6A8C275E4F1A2B3C4D}"] {
            let text = format!(
                "app = {{ id = '{id}', secret = 'hush' }}\nserver.public_url = 'http://a'\nbackend.url = 'http://b'"
            );
            let config = crate::config::Config::draft("".as_ref(), &text).unwrap();
            assert_eq!(Signer::new(&config.app).read_state(STATE, Time::default()).unwrap(), "mine");
        }
    }

    #[test]
    fn a_member_gets_no_pass_and_a_service_no_session() {
        let signer = Signer::new(&sample("").app);
        let now = Time::default();
        let caller = |role| {
            Caller::new(Claims { expires_at: Some(now), ..Claims::new(Some(uuid::Uuid::max().into()), role) })
        };
        assert_eq!(signer.pass(&caller(Role::Member), Flow::Legacy, now), None);
        assert_eq!(signer.session(&caller(Role::Service)), None);
    }
}
