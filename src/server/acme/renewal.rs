//! Following the stored certificate, and ordering a new one when it is due.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use instant_acme::ChallengeType;

use super::challenge::Challenge;
use super::order::{self, AskedWait, Error, LONGEST_WAIT, ORDER_TIMEOUT};
use super::record::{Issued, Record, Stored};
use crate::config::{Acme, certificate};
use crate::server::tls::{self, Certificates};
use crate::services::Services;
use crate::types::clock::{HOUR, Time};

/// How often the stored record is read.
const POLL: Duration = Duration::from_secs(1);
/// How long other replicas are given to read a new challenge, before the authority is told to check it.
const REPLICA_DELAY: Duration = POLL.saturating_mul(3);
/// The wait after the first failure. It grows fourfold up to an hour, which keeps within the five failed
/// validations an hour that Let's Encrypt allows.
const FIRST_RETRY: Duration = Duration::from_secs(15);

pub(in crate::server) struct Renewal {
    services: Arc<Services>,
    certificates: Arc<Certificates>,
    settings: Acme,
    stored: Stored,
    /// What this replica serves now.
    certificate: RefCell<Option<Issued>>,
    pub(super) challenge: RefCell<Option<Challenge>>,
    /// The time of the next order that the log last gave, so that it is given once.
    logged_retry_at: Cell<Option<Time>>,
}

impl Renewal {
    /// Takes up the stored certificate, if there is one, before the first client connects.
    pub(in crate::server) async fn start(
        services: Arc<Services>,
        certificates: Arc<Certificates>,
        settings: Acme,
    ) -> Rc<Self> {
        let stored = Stored::new(services.store.clone(), &settings.directory, &settings.host);
        let renewal = Self {
            services,
            certificates,
            settings,
            stored,
            certificate: None.into(),
            challenge: None.into(),
            logged_retry_at: None.into(),
        };
        renewal.follow_store().await;
        Rc::new(renewal)
    }

    pub(in crate::server) async fn run(self: Rc<Self>) {
        loop {
            self.follow_store().await;
            if let Some(record) = self.claim_order().await {
                self.renew(record).await;
            }
            tokio::time::sleep(POLL).await;
        }
    }

    /// While the store is down, what is served stays as it is. The store logs its own failures.
    async fn follow_store(&self) {
        if let Ok((record, _)) = self.stored.read().await {
            self.serve_challenge(record.challenge);
            if let Some(issued) = record.certificate
                && let Err(error) = self.serve_certificate(issued)
            {
                tracing::debug!("the stored certificate cannot be used: {error}");
            }
        }
    }

    /// Returns the record if a certificate is due and this replica is the one to order it.
    async fn claim_order(&self) -> Option<Record> {
        let now = self.services.clock.now();
        let is_due = |issued: Option<&Issued>| issued.is_none_or(|issued| now >= issued.renew_at);
        if !is_due(self.certificate.borrow().as_ref()) {
            return None;
        }
        let (mut record, version) = self.stored.read().await.ok()?;
        // On a store that is not shared, such a mark was left by an earlier run of this very gateway.
        let other_is_ordering =
            self.services.store.is_shared() && record.ordering_until.is_some_and(|until| now < until);
        if other_is_ordering || !is_due(record.certificate.as_ref()) {
            return None;
        }
        // A time beyond the longest wait was stored while the clock was wrong.
        if let Some(retry_at) = record.retry_at.filter(|at| now < *at && *at <= now + LONGEST_WAIT) {
            if self.logged_retry_at.replace(Some(retry_at)) != Some(retry_at) {
                tracing::warn!("the last order for a certificate did not succeed; the next is at {retry_at}");
            }
            return None;
        }
        // The attempt is stored as failed before it begins, so that a crash loop waits too.
        record.attempts = record.attempts.saturating_add(1);
        record.retry_at = Some(now + wait_after(record.attempts));
        record.ordering_until = Some(now + ORDER_TIMEOUT);
        self.stored.replace(&record, &version).await.ok()?.then_some(record)
    }

    async fn renew(&self, record: Record) {
        let own_wait = wait_after(record.attempts);
        let asked_wait = AskedWait::default();
        let ordered = tokio::time::timeout(ORDER_TIMEOUT, self.order(record, asked_wait.clone())).await;
        let ordered = ordered.unwrap_or_else(|_| Err("the authority took too long".into()));
        let wait = own_wait.max(*asked_wait.lock());
        let retry_at = self.services.clock.now() + wait;
        let saved = self.stored.edit(|record| match &ordered {
            Ok(issued) => {
                let account = record.account.take();
                *record = Record { account, certificate: Some(issued.clone()), ..Record::default() };
            }
            Err(error) => {
                record.ordering_until = None;
                record.challenge = None;
                record.retry_at = Some(retry_at);
                record.account.take_if(|_| order::is_account_gone(error));
            }
        });
        let saved = saved.await;
        self.serve_challenge(None);
        if let Err(error) = ordered.and_then(|issued| self.serve_certificate(issued)) {
            self.logged_retry_at.set(Some(retry_at));
            return self.report_failure(&error, wait);
        }
        self.services.metrics.certificate_orders.get_or_create(&[("outcome", "ok")]).inc();
        if let Err(error) = saved {
            tracing::error!("the new certificate is in use, but could not be stored: {error}");
        }
    }

    async fn order(&self, record: Record, asked_wait: AskedWait) -> Result<Issued, Error> {
        let (account, new_credentials) = order::account(&self.settings, asked_wait, record.account).await?;
        if new_credentials.is_some() {
            self.stored.edit(|record| record.account = new_credentials.clone()).await?;
        }
        // With both ports open, the two kinds take turns, in case a firewall or a CDN blocks one.
        let use_http = self.settings.http_listen.is_some() && record.attempts % 2 == 1;
        let kind = if use_http { ChallengeType::Http01 } else { ChallengeType::TlsAlpn01 };
        let publish = async |challenge: Challenge| {
            self.stored.edit(|record| record.challenge = Some(challenge.clone())).await?;
            self.serve_challenge(Some(challenge));
            if self.services.store.is_shared() {
                tokio::time::sleep(REPLICA_DELAY).await;
            }
            Ok(())
        };
        let (chain_pem, key_pem) = order::certificate(&account, &self.settings.host, kind, publish).await?;

        let usable = tls::parse(chain_pem.as_bytes(), key_pem.as_bytes())?;
        let validity =
            certificate::validity(usable.end_entity_cert()?).ok_or("the certificate has no dates")?;
        // Let's Encrypt advises renewing when a third of the lifetime is left.
        let renew_at = self.services.clock.now() + validity.start.until(validity.end) * 2 / 3;
        Ok(Issued { chain_pem, key_pem, expires_at: validity.end, renew_at })
    }

    /// An older certificate never replaces a newer one, which may have failed to reach the store.
    fn serve_certificate(&self, issued: Issued) -> Result<(), Error> {
        if self.certificate.borrow().as_ref().is_none_or(|served| served.renew_at < issued.renew_at) {
            self.certificates.set(tls::parse(issued.chain_pem.as_bytes(), issued.key_pem.as_bytes())?);
            let expiry = i64::try_from(issued.expires_at.as_secs()).unwrap_or(i64::MAX);
            self.services.metrics.certificate_expiry.set(expiry);
            self.certificate.replace(Some(issued));
        }
        Ok(())
    }

    fn serve_challenge(&self, challenge: Option<Challenge>) {
        if *self.challenge.borrow() != challenge {
            match challenge.as_ref().map(|challenge| challenge.tls_answer(&self.settings.host)).transpose() {
                Ok(answer) => self.certificates.set_challenge(answer),
                Err(error) => tracing::error!("cannot answer the tls-alpn-01 challenge: {error}"),
            }
            self.challenge.replace(challenge);
        }
    }

    fn report_failure(&self, error: &Error, retry_in: Duration) {
        self.services.metrics.certificate_orders.get_or_create(&[("outcome", "failed")]).inc();
        let consequence = match &*self.certificate.borrow() {
            Some(old) => format!("the old one stays, and expires at {}", old.expires_at),
            None => "HTTPS fails until there is one".to_owned(),
        };
        // The text comes from another server, and must stay on one line.
        let error = error.to_string().replace(char::is_control, " ");
        let host = &self.settings.host;
        tracing::error!(
            retry_in_s = retry_in.as_secs(),
            "cannot get a certificate for {host}; {consequence}: {error}"
        );
    }
}

/// The wait after this many attempts in a row have failed.
fn wait_after(attempts: u32) -> Duration {
    HOUR.min(FIRST_RETRY.saturating_mul(4_u32.saturating_pow(attempts.saturating_sub(1))))
}
