//! HTTP forwarding, which knows nothing of tokens. Uses `config`, `telemetry`, `web` and `types`.
//!
//! [`Upstream::send`] is the way in. It takes a connection from the `pool`, or has the `connector`
//! open one. Each `connection` is one socket under one hyper client. Every worker has an `Upstream`
//! of its own, and workers share only the backend's `availability`.

mod availability;
mod connection;
mod connector;
mod deadline;
mod drain;
mod error;
mod forward_proxy;
mod forwarded;
pub(crate) mod head;
pub(crate) mod location;
mod pool;
mod repeat;
mod response_body;
pub(crate) mod socket;
mod startup;
mod tunnel;
mod upload;
mod upstream;

pub(crate) use self::drain::end_idle_stream;
pub(crate) use self::error::ProxyError;
pub(crate) use self::forwarded::{ClientAddress, Peer, Provenance, is_forwarding, overrides_path};
pub(crate) use self::response_body::ResponseBody;
pub(crate) use self::startup::Startup;
pub(crate) use self::tunnel::Tunnel;
pub(crate) use self::upload::{TrailerFilter, Upload, UploadProgress};
pub(crate) use self::upstream::{Upstream, is_event_stream};
