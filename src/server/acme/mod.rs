//! Getting and renewing the public listener's certificate by ACME, the protocol of Let's Encrypt.
//!
//! Everything passes through one sealed `record` in the store, which each replica reads every second.
//! So replicas share the certificate, only one of them places an `order`, and any of them can answer
//! its `challenge`. `renewal` is the loop that does this, and `redirect` is the plain HTTP listener.

mod challenge;
mod order;
mod record;
mod redirect;
mod renewal;

pub(super) use self::redirect::serve as serve_redirects;
pub(super) use self::renewal::Renewal;
