//! `limits.wix_per_instance`: an installation's calls to Wix wait in a queue of their own, and leave it in
//! order at that rate.

use std::collections::HashMap;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use governor::Quota;
use parking_lot::Mutex;
use tokio::sync::OwnedMutexGuard;

use super::keyed::Limit;
use crate::types::clock::{Clock, Time};
use crate::types::id::InstanceId;

/// Long enough to sit out the minute that Wix asks for after a 429, and then a minute's worth of calls.
const LONGEST_WAIT: Duration = Duration::from_secs(120);
/// Each waiting call holds a connection, so their number is bounded for one installation and for all.
const MOST_WAITING: u32 = 500;
const MOST_WAITING_OVERALL: u32 = 2000;

pub(crate) struct Pacer {
    clock: Clock,
    limit: Limit<InstanceId>,
    queues: Mutex<Queues>,
}

#[derive(Default)]
struct Queues {
    by_installation: HashMap<InstanceId, Queue>,
    waiting: u32,
}

#[derive(Default)]
struct Queue {
    /// Held by the call at the front. Tokio's mutex is fair, so the others get it in order of arrival.
    front: Arc<tokio::sync::Mutex<()>>,
    waiting: u32,
    paused_until: Time,
}

/// A call's place in its queue. The calls behind it wait until it is dropped.
pub(crate) struct Turn<'a> {
    pacer: &'a Pacer,
    id: InstanceId,
    front: Option<OwnedMutexGuard<()>>,
}

impl Pacer {
    pub(super) fn new(clock: Clock) -> Self {
        Self { clock, limit: Limit::off(), queues: Mutex::default() }
    }

    pub(super) fn configure(&self, rate: Option<Quota>) {
        self.limit.set(rate.and_then(within_any_period), &self.clock);
    }

    /// Waits until the call may be sent. Returns `None` at once if the limit is off. An `Err` means that
    /// the wait or the queue would be too long, and holds when to try again.
    pub(crate) async fn wait(&self, id: InstanceId) -> Result<Option<Turn<'_>>, Duration> {
        let Some(quota) = self.limit.quota() else { return Ok(None) };
        let deadline = self.clock.now() + LONGEST_WAIT;
        let front = self.join(id, quota.replenish_interval())?;
        let mut turn = Turn { pacer: self, id, front: None };
        // The call at the front may be held up by something else than the rate, such as a slow token.
        tokio::select! {
            biased;
            front = front.lock_owned() => turn.front = Some(front),
            () = self.clock.reaches(deadline) => return Err(quota.replenish_interval()),
        }
        while let Err(wait) = self.try_to_leave(id) {
            let now = self.clock.now();
            if deadline < now + wait {
                return Err(wait);
            }
            // The clock counts whole milliseconds, so a shorter wait must be rounded up.
            self.clock.reaches(now + wait + Duration::from_millis(1)).await;
        }
        Ok(Some(turn))
    }

    /// Holds the installation's calls for as long as Wix has asked, if the limit is on.
    pub(crate) fn pause(&self, id: InstanceId, pause: Duration) {
        if self.limit.quota().is_some() {
            let mut queues = self.queues.lock();
            let queue = queues.by_installation.entry(id).or_default();
            queue.paused_until = queue.paused_until.max(self.clock.now() + pause);
        }
    }

    /// Forgets the idle installations, and returns how many entries are left.
    pub(super) fn evict(&self) -> usize {
        let now = self.clock.now();
        let queues = &mut self.queues.lock().by_installation;
        queues.retain(|_, queue| queue.waiting > 0 || now < queue.paused_until);
        queues.shrink_to_fit();
        queues.len() + self.limit.evict()
    }

    fn join(&self, id: InstanceId, interval: Duration) -> Result<Arc<tokio::sync::Mutex<()>>, Duration> {
        let Queues { by_installation, waiting } = &mut *self.queues.lock();
        let queue = by_installation.entry(id).or_default();
        let expected_wait = self.clock.now().until(queue.paused_until) + interval * queue.waiting;
        // An installation with an empty queue is never refused because of the others.
        let is_full =
            queue.waiting >= MOST_WAITING || (queue.waiting > 0 && *waiting >= MOST_WAITING_OVERALL);
        if is_full || expected_wait >= LONGEST_WAIT {
            return Err(expected_wait);
        }
        queue.waiting += 1;
        *waiting += 1;
        Ok(queue.front.clone())
    }

    fn try_to_leave(&self, id: InstanceId) -> Result<(), Duration> {
        let paused_until = self.queues.lock().by_installation.get(&id).map(|queue| queue.paused_until);
        match self.clock.now().until(paused_until.unwrap_or_default()) {
            Duration::ZERO => self.limit.check(&id),
            pause => Err(pause),
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let Queues { by_installation, waiting } = &mut *self.pacer.queues.lock();
        *waiting -= 1;
        by_installation.entry(self.id).and_modify(|queue| queue.waiting -= 1);
    }
}

/// To governor, "200/m" is 200 calls at once and then 200 a minute, which makes 400 in the first minute.
/// This quota lets a tenth go at once and spreads the rest, so that no minute has more than 200. The
/// period is taken to be 2% longer, because calls do not all take equally long to reach Wix.
fn within_any_period(rate: Quota) -> Option<Quota> {
    let calls = rate.burst_size().get();
    let burst = NonZeroU32::new(calls / 10).unwrap_or(NonZeroU32::MIN);
    let period = rate.burst_size_replenished_in() * 51 / 50;
    let interval = period / (calls - burst.get() + 1);
    Some(Quota::with_period(interval)?.allow_burst(burst))
}

#[cfg(test)]
mod tests {
    use std::pin::Pin;
    use std::task::{Context, Poll, Waker};

    use super::*;
    use crate::types::clock::MINUTE;

    type Call<'a> = Pin<Box<dyn Future<Output = Result<(), Duration>> + 'a>>;

    fn pacer(per_minute: u32) -> Pacer {
        let pacer = Pacer::new(Clock::default());
        pacer.configure(NonZeroU32::new(per_minute).map(Quota::per_minute));
        pacer
    }

    fn site(n: u128) -> InstanceId {
        uuid::Uuid::from_u128(n).into()
    }

    fn call(pacer: &Pacer, n: u128) -> Call<'_> {
        Box::pin(tokio::task::unconstrained(async move { pacer.wait(site(n)).await.map(drop) }))
    }

    fn poll(call: &mut Call<'_>) -> Poll<Result<(), Duration>> {
        call.as_mut().poll(&mut Context::from_waker(Waker::noop()))
    }

    /// Polls `count` new calls once, and returns those that wait.
    fn waiting(pacer: &Pacer, n: u128, count: usize) -> Vec<Call<'_>> {
        let mut calls: Vec<_> = (0..count).map(|_| call(pacer, n)).collect();
        calls.retain_mut(|call| poll(call).is_pending());
        calls
    }

    #[tokio::test]
    async fn all_260_calls_of_a_job_are_sent_and_no_minute_has_more_than_200() {
        let pacer = pacer(200);
        let mut calls: Vec<_> = (0..260).map(|_| call(&pacer, 1)).collect();
        let mut sent = Vec::new();
        while !calls.is_empty() {
            calls.retain_mut(|call| {
                poll(call).map(|result| sent.push(result.map(|()| pacer.clock.now()).unwrap())).is_pending()
            });
            pacer.clock.advance(Duration::from_millis(400));
        }
        assert!(sent.windows(201).all(|times| times[0].until(times[200]) >= MINUTE));
    }

    #[tokio::test]
    async fn calls_leave_in_order_and_one_that_gives_up_frees_its_place() {
        let pacer = pacer(2);
        let mut calls = waiting(&pacer, 1, 4);
        assert_eq!(calls.len(), 3);
        assert_eq!(poll(&mut call(&pacer, 2)), Poll::Ready(Ok(())), "another installation does not wait");
        drop(calls.remove(0));
        while !calls.is_empty() {
            pacer.clock.advance(MINUTE / 2 + Duration::from_secs(1));
            assert!(calls[1..].iter_mut().rev().all(|later| poll(later).is_pending()));
            assert_eq!(poll(&mut calls.remove(0)), Poll::Ready(Ok(())));
        }
        pacer.clock.advance(3 * MINUTE);
        assert_eq!((pacer.evict(), pacer.queues.lock().waiting), (0, 0));
    }

    #[tokio::test]
    async fn a_call_is_refused_if_the_one_ahead_keeps_its_turn_too_long() {
        let pacer = pacer(200);
        let _ahead = pacer.wait(site(1)).await.unwrap();
        let mut calls = waiting(&pacer, 1, 1);
        pacer.clock.advance(LONGEST_WAIT);
        assert!(matches!(poll(&mut calls[0]), Poll::Ready(Err(_))));
    }

    #[tokio::test]
    async fn a_pause_holds_calls_and_refuses_those_that_it_would_hold_too_long() {
        let pacer = pacer(200);
        pacer.pause(site(1), MINUTE);
        let mut calls = waiting(&pacer, 1, 1);
        pacer.clock.advance(MINUTE + Duration::from_secs(1));
        assert_eq!(poll(&mut calls[0]), Poll::Ready(Ok(())));

        pacer.pause(site(1), MINUTE);
        let mut calls = waiting(&pacer, 1, 1);
        pacer.pause(site(1), 10 * MINUTE);
        pacer.clock.advance(MINUTE + Duration::from_secs(1));
        assert!(matches!(poll(&mut calls[0]), Poll::Ready(Err(wait)) if wait > 8 * MINUTE));
    }

    #[tokio::test]
    async fn the_number_that_wait_is_bounded_but_an_idle_installation_still_passes() {
        let pacer = pacer(60_000);
        (1..=5).for_each(|n| pacer.pause(site(n), MINUTE));
        let queues: Vec<_> = (1..=5).map(|n| waiting(&pacer, n, 600)).collect();
        assert_eq!(queues.iter().map(Vec::len).collect::<Vec<_>>(), [500, 500, 500, 500, 1]);
        assert_eq!(poll(&mut call(&pacer, 6)), Poll::Ready(Ok(())));
    }
}
