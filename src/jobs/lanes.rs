//! Which due job runs next. Installations take turns, and each may fill only a few of the slots,
//! so one whose deliveries hang holds up no other.

use std::collections::{HashMap, HashSet, VecDeque};

use crate::store::{Due, JobId};
use crate::types::id::InstanceId;

const SLOTS: usize = 64;
const SLOTS_PER_INSTALLATION: usize = 4;

/// Webhooks wait on the backend and other jobs on Wix, so each kind has its own slots.
#[derive(Default)]
pub(super) struct Lanes {
    kinds: [Kind; 2],
    /// Waiting or running. A job never runs twice at once.
    held: HashSet<JobId>,
}

#[derive(Default)]
struct Kind {
    lanes: HashMap<Option<InstanceId>, Lane>,
    /// The lanes that have a job waiting and a slot free, each once.
    turns: VecDeque<Option<InstanceId>>,
    running: usize,
}

#[derive(Default)]
struct Lane {
    waiting: VecDeque<Due>,
    running: usize,
}

impl Lane {
    fn is_ready(&self) -> bool {
        !self.waiting.is_empty() && self.running < SLOTS_PER_INSTALLATION
    }
}

impl Lanes {
    pub(super) fn add(&mut self, due: Due) {
        if self.held.insert(due.id) {
            self.kinds[usize::from(due.is_event)].edit(due.instance, |lane| lane.waiting.push_back(due));
        }
    }

    pub(super) fn next(&mut self) -> Option<Due> {
        self.kinds.iter_mut().filter(|kind| kind.running < SLOTS).find_map(|kind| {
            let instance = kind.turns.pop_front()?;
            let lane = kind.lanes.get_mut(&instance)?;
            let due = lane.waiting.pop_front()?;
            lane.running += 1;
            kind.running += 1;
            kind.turns.extend(lane.is_ready().then_some(instance));
            Some(due)
        })
    }

    pub(super) fn finished(&mut self, due: &Due) {
        self.held.remove(&due.id);
        let kind = &mut self.kinds[usize::from(due.is_event)];
        kind.running -= 1;
        kind.edit(due.instance, |lane| lane.running -= 1);
    }
}

impl Kind {
    fn edit(&mut self, instance: Option<InstanceId>, edit: impl FnOnce(&mut Lane)) {
        let lane = self.lanes.entry(instance).or_default();
        let was_ready = lane.is_ready();
        edit(lane);
        if lane.is_ready() && !was_ready {
            self.turns.push_back(instance);
        } else if lane.running == 0 && lane.waiting.is_empty() {
            self.lanes.remove(&instance);
        }
    }
}
