//! One worker's copies of the answers that it uses, in the form that a request needs.

use std::rc::Rc;
use std::sync::Arc;

use super::{Query, Sites};
use crate::config::{Config, PlanIds, PlanSet};
use crate::limits::copies::Copies;
use crate::store::Site;
use crate::types::clock::Time;
use crate::web::fixed_headers::{FixedHeaders, fixed_headers};
use crate::web::names;

pub(crate) struct WorkerSites {
    shared: Arc<Sites>,
    config: Arc<Config>,
    copies: Copies<Rc<KnownSite>>,
}

/// Wix's answer, in the form that a request uses.
pub(crate) struct KnownSite {
    /// `None` for a free site.
    pub plan: Option<String>,
    pub asked_at: Time,
    pub headers: FixedHeaders,
    plan_set: PlanSet,
}

impl KnownSite {
    fn new(site: &Site, ids: &PlanIds) -> Rc<Self> {
        let origin = site.origin.map(|id| id.to_string());
        let headers = fixed_headers([
            (&names::PLAN, site.plan.as_deref()),
            (&names::SITE_ID, site.site_id.as_deref()),
            (&names::ORIGIN_INSTANCE_ID, origin.as_deref()),
        ]);
        Rc::new(Self {
            plan: site.plan.clone(),
            asked_at: site.asked_at,
            headers,
            plan_set: ids.set_of(site.plan.as_deref()),
        })
    }

    pub(crate) fn has_one_of(&self, plans: PlanSet) -> bool {
        plans.overlaps(self.plan_set)
    }
}

impl WorkerSites {
    /// `None` if the lookup is off.
    pub(crate) fn new(shared: &Arc<Sites>, config: &Arc<Config>) -> Option<Self> {
        config.sites.lookup.then(|| Self {
            shared: shared.clone(),
            config: config.clone(),
            copies: Copies::new(config.tokens.cache_entries),
        })
    }

    /// `None` if Wix has never answered for this site, and does not answer in time now.
    pub(crate) async fn get(&self, query: &Query<'_>) -> Option<Rc<KnownSite>> {
        match self.copy_for(query) {
            Some(site) => Some(site),
            None => Box::pin(self.fetch(query)).await,
        }
    }

    /// The worker's copy, if it is current and gives this request no reason to ask Wix.
    fn copy_for(&self, query: &Query<'_>) -> Option<Rc<KnownSite>> {
        let key = query.id.as_bytes();
        let site = self.copies.get(key, self.shared.versions.of(key), self.shared.clock.now())?;
        let holds = query.plans.is_none_or(|plans| site.has_one_of(plans))
            && !query.disputes(site.plan.as_deref(), site.asked_at);
        holds.then_some(site)
    }

    async fn fetch(&self, query: &Query<'_>) -> Option<Rc<KnownSite>> {
        let settings = &self.config.sites;
        // If the entry changes from here on, the copy is out of date at once, and the next request makes another.
        let version = self.shared.versions.of(query.id.as_bytes());
        let entry = self.shared.find(query, settings).await;
        let site = KnownSite::new(entry.site.as_ref()?, &settings.plan_ids);
        let now = self.shared.clock.now();
        self.copies.insert(query.id.as_bytes(), version, now, entry.due_at(settings.max_age), site.clone());
        Some(site)
    }
}
