//! What all the connections on one worker thread share, for as long as that thread runs.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use tokio_rustls::TlsAcceptor;

use super::activity::Watchdog;
use super::counts::ConnectionCounts;
use super::malformed::MalformedLog;
use crate::api::Api;
use crate::config::Config;
use crate::gateway::{Gateway, ProcessState};
use crate::telemetry::{Listener, Recorder};

pub(super) struct Worker {
    process: Arc<ProcessState>,
    /// Answers the public listener. A reload replaces it.
    gateway: RefCell<Rc<Gateway>>,
    /// Answers the internal listener, if there is one. A reload replaces it.
    api: RefCell<Option<Rc<Api>>>,
    pub recorder: Rc<Recorder>,
    pub watchdog: Rc<Watchdog>,
    pub malformed: MalformedLog,
    pub tls: Option<TlsAcceptor>,
    pub counts: Arc<ConnectionCounts>,
}

impl Worker {
    pub(super) fn new(
        process: Arc<ProcessState>,
        tls: Option<TlsAcceptor>,
        counts: Arc<ConnectionCounts>,
    ) -> Result<Rc<Self>, rustls::Error> {
        let gateway = Rc::new(Gateway::new(process.clone(), process.services.config().for_worker())?);
        Ok(Rc::new(Self {
            api: api_for(&gateway)?.into(),
            recorder: Recorder::new(&process.services.metrics, gateway.config.log),
            watchdog: Watchdog::new(&gateway.config.limits),
            malformed: MalformedLog::default(),
            gateway: gateway.into(),
            process,
            tls,
            counts,
        }))
    }

    pub(super) fn gateway(&self) -> Rc<Gateway> {
        self.gateway.borrow().clone()
    }

    /// The internal API, if `listener` is the one that serves it.
    pub(super) fn api_on(&self, listener: Listener) -> Option<Rc<Api>> {
        match listener {
            Listener::Internal => self.api.borrow().clone(),
            Listener::Public => None,
        }
    }

    pub(super) fn config(&self) -> Arc<Config> {
        self.gateway.borrow().config.clone()
    }

    /// Switches to the config that is now in force. Requests in flight keep the old one.
    pub(super) fn reconfigure(&self) -> Result<(), rustls::Error> {
        let gateway =
            Rc::new(Gateway::new(self.process.clone(), self.process.services.config().for_worker())?);
        self.api.replace(api_for(&gateway)?);
        self.recorder.configure(gateway.config.log);
        self.watchdog.configure(&gateway.config.limits);
        self.gateway.replace(gateway);
        Ok(())
    }
}

fn api_for(gateway: &Rc<Gateway>) -> Result<Option<Rc<Api>>, rustls::Error> {
    gateway.config.internal.as_ref().map(|_| Api::new(gateway.clone()).map(Rc::new)).transpose()
}
