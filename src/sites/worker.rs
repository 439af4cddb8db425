//! One worker's copy of the answers that it uses. With it, a warm request takes no lock and writes to
//! no memory that another thread uses.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use http::{HeaderName, HeaderValue};
use quick_cache::unsync::Cache;

use super::{Query, Sites};
use crate::config::{Config, PlanIds, PlanSet};
use crate::store::Site;
use crate::types::clock::Time;
use crate::types::id::InstanceId;
use crate::web::names;

/// How many sites one worker keeps: about 4 MiB. A miss costs a read of the shared memory.
const REMEMBERED: usize = 10_000;

pub(crate) struct WorkerSites {
    shared: Arc<Sites>,
    config: Arc<Config>,
    copies: RefCell<Cache<InstanceId, Copied>>,
}

struct Copied {
    site: Rc<KnownSite>,
    /// [`Sites::version`] when the copy was made.
    version: u32,
    due_at: Time,
}

/// Wix's answer, in the form that a request uses.
pub(crate) struct KnownSite {
    /// `None` for a free site.
    pub plan: Option<String>,
    pub asked_at: Time,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    plan_set: PlanSet,
}

impl KnownSite {
    /// A value that is not valid in a header is left out.
    fn new(site: &Site, ids: &PlanIds) -> Rc<Self> {
        let origin = site.origin.map(|id| id.to_string());
        let headers = [
            (&names::PLAN, &site.plan),
            (&names::SITE_ID, &site.site_id),
            (&names::ORIGIN_INSTANCE_ID, &origin),
        ];
        let header = |(name, value): (&HeaderName, &Option<String>)| {
            Some((name.clone(), value.as_ref()?.parse().ok()?))
        };
        Rc::new(Self {
            plan: site.plan.clone(),
            asked_at: site.asked_at,
            headers: headers.into_iter().filter_map(header).collect(),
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
            copies: Cache::new(REMEMBERED).into(),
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
        let copies = self.copies.borrow();
        let Copied { site, version, due_at } = copies.get(&query.id)?;
        let holds = *version == self.shared.version(query.id)
            && self.shared.clock.now() < *due_at
            && query.plans.is_none_or(|plans| site.has_one_of(plans))
            && !query.disputes(site.plan.as_deref(), site.asked_at);
        holds.then(|| site.clone())
    }

    async fn fetch(&self, query: &Query<'_>) -> Option<Rc<KnownSite>> {
        let settings = &self.config.sites;
        // If the entry changes from here on, the copy is out of date at once, and the next request makes another.
        let version = self.shared.version(query.id);
        let entry = self.shared.find(query, settings).await;
        let site = KnownSite::new(entry.site.as_ref()?, &settings.plan_ids);
        let copied = Copied { site: site.clone(), version, due_at: entry.due_at(settings.max_age) };
        self.copies.borrow_mut().insert(query.id, copied);
        Some(site)
    }
}
