//! The one decision on every request: who is calling, where the credential was found, whether the
//! token goes along, and how the reply may be cached. Uses `sites`, `tokens`, `wix` and what is below them.
//!
//! Start at [`Decider::decide`]. `routes` says what a path asks for, `credentials` finds who is
//! calling, and `decision` puts the two together. Only this module can build a [`Caller`], and a
//! request gets its token only through a [`Decision`] on one.

mod caller;
mod credentials;
mod decider;
mod decision;
mod frontend;
mod inspection;
mod instances;
mod plans;
mod preflight;
mod routes;
mod sessions;
mod signer;

pub(crate) use self::caller::Caller;
pub(crate) use self::credentials::{Carrier, Credentials};
pub(crate) use self::decider::Decider;
pub(crate) use self::decision::{Caching, Decision, is_reserved};
pub(crate) use self::frontend::FrontendTokens;
pub(crate) use self::inspection::{Candidate, Kind, Place};
pub(crate) use self::preflight::is_preflight;
pub(crate) use self::routes::Policy;
#[cfg(feature = "demo")]
pub(crate) use self::routes::Routes;
pub(crate) use self::signer::{MAX_APP_STATE, PASS_LIFE, Signer};
