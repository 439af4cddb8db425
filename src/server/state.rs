//! What all the connections on one worker thread share.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use tokio_rustls::TlsAcceptor;

use super::activity::Watchdog;
use super::counts::ConnectionCounts;
use super::malformed::MalformedLog;
use crate::api::Api;
use crate::config::Config;
use crate::gateway::{Gateway, Shared};
use crate::telemetry::Recorder;

pub(super) struct WorkerState {
    handlers: RefCell<Rc<Handlers>>,
    pub recorder: Rc<Recorder>,
    pub watchdog: Rc<Watchdog>,
    pub malformed: MalformedLog,
    pub tls: Option<TlsAcceptor>,
    pub counts: Arc<ConnectionCounts>,
}

/// The request handlers of the two listeners. A reload replaces them.
pub(super) struct Handlers {
    pub gateway: Rc<Gateway>,
    pub api: Option<Api>,
}

impl WorkerState {
    pub(super) fn new(
        shared: &Arc<Shared>,
        tls: Option<TlsAcceptor>,
        counts: Arc<ConnectionCounts>,
    ) -> Result<Rc<Self>, rustls::Error> {
        let config = shared.services.config();
        Ok(Rc::new(Self {
            handlers: Handlers::new(shared)?.into(),
            recorder: Recorder::new(&shared.services.metrics, config.log),
            watchdog: Watchdog::new(&config.limits),
            malformed: MalformedLog::default(),
            tls,
            counts,
        }))
    }

    pub(super) fn handlers(&self) -> Rc<Handlers> {
        self.handlers.borrow().clone()
    }

    pub(super) fn config(&self) -> Arc<Config> {
        self.handlers.borrow().gateway.config.clone()
    }

    /// Switches to the config that is now in force. Requests in flight keep the old handlers.
    pub(super) fn reconfigure(&self, shared: &Arc<Shared>) -> Result<(), rustls::Error> {
        let handlers = Handlers::new(shared)?;
        self.recorder.configure(handlers.gateway.config.log);
        self.watchdog.configure(&handlers.gateway.config.limits);
        self.handlers.replace(handlers);
        Ok(())
    }
}

impl Handlers {
    fn new(shared: &Arc<Shared>) -> Result<Rc<Self>, rustls::Error> {
        let gateway = Rc::new(Gateway::new(shared.clone(), shared.services.config())?);
        let api = gateway.config.internal.as_ref().map(|_| Api::new(gateway.clone())).transpose()?;
        Ok(Rc::new(Self { gateway, api }))
    }
}
