//! The paid plans that routes ask for.

use std::time::Duration;

/// In a route's `plans`, this stands for every paid plan.
pub(crate) const ANY_PAID_PLAN: &str = "paid";

/// The `[sites]` table.
#[derive(Clone, Debug)]
pub(crate) struct Sites {
    /// Also true if a route has `plans`.
    pub lookup: bool,
    pub max_age: Duration,
    pub plan_ids: PlanIds,
}

/// Every plan id that some route names. Ids are compared in any letter case.
#[derive(Clone, Debug, Default)]
pub(crate) struct PlanIds(Vec<String>);

/// A set of paid plans. Bit `n` is the `n`th id in [`PlanIds`], and the last bit is every other paid plan.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct PlanSet(u64);

impl PlanSet {
    pub(super) const EMPTY: Self = Self(0);
    const PAID: Self = Self(u64::MAX);
    const LAST_BIT: usize = 63;

    pub(super) fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(crate) fn overlaps(self, other: Self) -> bool {
        self.0 & other.0 != 0
    }

    /// What two routes ask for together. `None` asks for no plan.
    pub(crate) fn both(one: Option<Self>, other: Option<Self>) -> Option<Self> {
        one.zip(other).map(|(one, other)| Self(one.0 & other.0)).or(one).or(other)
    }
}

impl PlanIds {
    /// Notes one value of a route's `plans`, and returns the plans that it stands for. `None` if
    /// there are too many different ids.
    pub(super) fn add(&mut self, id: &str) -> Option<PlanSet> {
        if id.eq_ignore_ascii_case(ANY_PAID_PLAN) {
            return Some(PlanSet::PAID);
        }
        if self.position(id).is_none() && self.0.len() < PlanSet::LAST_BIT {
            self.0.push(id.to_owned());
        }
        self.position(id).map(|bit| PlanSet(1 << bit))
    }

    /// The set that holds a site's plan. It is empty for a free site.
    pub(crate) fn set_of(&self, plan: Option<&str>) -> PlanSet {
        plan.map_or(PlanSet::EMPTY, |id| PlanSet(1 << self.position(id).unwrap_or(PlanSet::LAST_BIT)))
    }

    /// Completes the sentence "This path needs …".
    pub(crate) fn describe(&self, set: PlanSet) -> String {
        let ids = self.0.iter().map(String::as_str).filter(|id| set.overlaps(self.set_of(Some(id))));
        match set {
            PlanSet::PAID => "a paid plan".into(),
            PlanSet::EMPTY => "a plan that two overlapping routes both list (they share none)".into(),
            _ => format!("the plan {}", ids.collect::<Vec<_>>().join(" or ")),
        }
    }

    fn position(&self, id: &str) -> Option<usize> {
        self.0.iter().position(|known| known.eq_ignore_ascii_case(id))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plan_that_no_route_names_is_only_paid_even_when_every_bit_is_taken() {
        let mut ids = PlanIds::default();
        let sets: Vec<_> = (0..64).filter_map(|n| ids.add(&format!("plan-{n}"))).collect();
        assert_eq!(sets.len(), 63);
        assert_eq!(ids.add("PLAN-62"), Some(sets[62]));
        let paid = ids.add("Paid").unwrap();
        let unnamed = ids.set_of(Some("plan-63"));
        assert!(paid.overlaps(unnamed) && !sets.iter().any(|set| set.overlaps(unnamed)));
        assert!(!paid.overlaps(ids.set_of(None)));
    }
}
