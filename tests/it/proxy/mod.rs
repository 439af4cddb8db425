//! Forwarding: that any app works behind the gateway unchanged, and that no client can knock it over.

mod backends;
mod headers;
mod http2;
mod interop;
mod isolation;
mod limits;
mod shutdown;
mod streams;
mod transparency;
pub mod wire;
