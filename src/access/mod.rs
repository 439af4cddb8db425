//! Routes and credentials, giving a [`Caller`]. Uses the services and what is below them.
//!
//! Only this module can build a `Caller`, and a request gets its token only through one. `routes`
//! says what a path asks for, `credentials` finds who is calling, and `admission` judges the two
//! and tells the backend.

mod admission;
mod caller;
mod credentials;
mod frontend;
mod instances;
mod routes;
mod signer;

pub(crate) use self::admission::{Admission, is_reserved};
pub(crate) use self::caller::Caller;
pub(crate) use self::credentials::{Credentials, is_preflight};
pub(crate) use self::frontend::FrontendTokens;
pub(crate) use self::routes::Routes;
pub(crate) use self::signer::{MAX_APP_STATE, PASS_LIFE, Pass, Signer};
