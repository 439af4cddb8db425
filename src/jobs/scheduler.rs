//! Which due job runs next. Installations take turns, and each may fill only a few of the slots,
//! so one whose deliveries hang holds up no other.

use std::collections::{HashMap, HashSet, VecDeque};

use crate::store::{Due, JobId};
use crate::types::id::InstanceId;

const SLOTS: usize = 64;
const SLOTS_PER_INSTALLATION: usize = 4;

/// Webhooks wait on the backend and other jobs on Wix, so each kind has a pool of slots.
#[derive(Default)]
pub(super) struct Scheduler {
    pools: [Pool; 2],
    /// The jobs that are waiting or running, so that a job never runs twice at once.
    held: HashSet<JobId>,
}

#[derive(Default)]
struct Pool {
    queues: HashMap<Option<InstanceId>, InstallationQueue>,
    /// The installations that have a job waiting and a slot free, each once.
    turns: VecDeque<Option<InstanceId>>,
    running: usize,
}

#[derive(Default)]
struct InstallationQueue {
    waiting: VecDeque<Due>,
    running: usize,
}

impl InstallationQueue {
    fn is_ready(&self) -> bool {
        !self.waiting.is_empty() && self.running < SLOTS_PER_INSTALLATION
    }
}

impl Scheduler {
    pub(super) fn add(&mut self, due: Due) {
        if self.held.insert(due.id) {
            self.pools[usize::from(due.is_event)].edit(due.instance, |queue| queue.waiting.push_back(due));
        }
    }

    pub(super) fn next(&mut self) -> Option<Due> {
        self.pools.iter_mut().filter(|pool| pool.running < SLOTS).find_map(|pool| {
            let instance = pool.turns.pop_front()?;
            let queue = pool.queues.get_mut(&instance)?;
            let due = queue.waiting.pop_front()?;
            queue.running += 1;
            pool.running += 1;
            pool.turns.extend(queue.is_ready().then_some(instance));
            Some(due)
        })
    }

    pub(super) fn finished(&mut self, due: &Due) {
        self.held.remove(&due.id);
        let pool = &mut self.pools[usize::from(due.is_event)];
        pool.running -= 1;
        pool.edit(due.instance, |queue| queue.running -= 1);
    }
}

impl Pool {
    fn edit(&mut self, instance: Option<InstanceId>, edit: impl FnOnce(&mut InstallationQueue)) {
        let queue = self.queues.entry(instance).or_default();
        let was_ready = queue.is_ready();
        edit(queue);
        if queue.is_ready() && !was_ready {
            self.turns.push_back(instance);
        } else if queue.running == 0 && queue.waiting.is_empty() {
            self.queues.remove(&instance);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::types::clock::Time;

    fn due(site: u128, is_event: bool) -> Due {
        Due {
            at: Time::default(),
            id: JobId::at(Time::default()),
            is_event,
            instance: Some(uuid::Uuid::from_u128(site).into()),
        }
    }

    fn start_all(scheduler: &mut Scheduler) -> Vec<Due> {
        std::iter::from_fn(|| scheduler.next()).collect()
    }

    #[test]
    fn an_installation_with_a_backlog_holds_up_no_other() {
        let mut scheduler = Scheduler::default();
        let other = due(2, true);
        (0..100).for_each(|_| scheduler.add(due(1, true)));
        scheduler.add(other);
        let running = start_all(&mut scheduler);
        assert_eq!((running.len(), running[1]), (SLOTS_PER_INSTALLATION + 1, other));
        scheduler.finished(&running[0]);
        assert_eq!(start_all(&mut scheduler).len(), 1);
    }

    #[test]
    fn webhooks_leave_other_jobs_their_slots_and_no_job_runs_twice_at_once() {
        let mut scheduler = Scheduler::default();
        let job = due(0, false);
        (0..200).for_each(|site| scheduler.add(due(site, true)));
        assert_eq!(start_all(&mut scheduler).len(), SLOTS);
        for expected in [&[job][..], &[]] {
            scheduler.add(job);
            assert_eq!(start_all(&mut scheduler), expected);
        }
    }
}
