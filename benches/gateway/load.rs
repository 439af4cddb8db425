//! The two ways of sending: as fast as replies come, and by the clock.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinSet;

use crate::Result;
use crate::client::Client;
use crate::process::{Cores, stolen};
use crate::report::Row;
use crate::work::Work;

pub struct Load {
    pub work: Arc<Work>,
    pub clients: Vec<Client>,
    pub errors: u64,
}

enum Pace {
    Full {
        until: Instant,
        most: u64,
        begun: AtomicU64,
    },
    /// When each request was due.
    Fixed(Mutex<mpsc::UnboundedReceiver<Instant>>),
}

impl Load {
    pub fn new(work: Work, clients: Vec<Client>) -> Self {
        Self { work: work.into(), clients, errors: 0 }
    }

    /// Sends each request once. A failure here leaves nothing worth measuring.
    pub async fn once(&mut self) -> Result {
        self.full_speed(Duration::from_secs(3600), self.work.requests.len() as u64).await?;
        if self.errors == 0 { Ok(()) } else { Err(format!("{} requests failed", self.errors).into()) }
    }

    /// Returns how many requests succeeded.
    pub async fn full_speed(&mut self, span: Duration, most: u64) -> Result<u64> {
        Ok(self.run(Pace::Full { until: Instant::now() + span, most, begun: 0.into() }).await?.len() as u64)
    }

    /// A run at a fixed rate, noted in `row`. Returns how many requests succeeded.
    pub async fn time(&mut self, cores: &Cores, rate: f64, count: u64, row: &mut Row) -> Result<u64> {
        let _busy_loops = cores.keep_awake();
        let stolen_before = stolen()?;
        let latencies = self.fixed_rate(rate, count).await?;
        row.note("stolen_s", (stolen()? - stolen_before).as_secs_f64());
        row.set_latency(rate, &latencies);
        row.errors = self.errors;
        Ok(latencies.len() as u64)
    }

    /// Returns the latencies in order. Each counts from when its request was due, however late that
    /// could be sent, so a stall shows in every request that it held up.
    async fn fixed_rate(&mut self, rate: f64, count: u64) -> Result<Vec<Duration>> {
        let (sender, due) = mpsc::unbounded_channel();
        // A thread, because tokio's timer is good only to a millisecond.
        std::thread::spawn(move || {
            let start = Instant::now();
            (0..count).try_for_each(|n| {
                let at = start + Duration::from_secs_f64(n as f64 / rate);
                std::thread::sleep(at.saturating_duration_since(Instant::now()));
                sender.send(at)
            })
        });
        let mut latencies = self.run(Pace::Fixed(due.into())).await?;
        latencies.sort();
        Ok(latencies)
    }

    async fn run(&mut self, pace: Pace) -> Result<Vec<Duration>> {
        let pace = Arc::new(pace);
        let mut tasks = JoinSet::new();
        let mut all = Vec::new();
        for mut client in self.clients.drain(..) {
            let pace = pace.clone();
            let work = self.work.clone();
            tasks.spawn(async move {
                let mut latencies = Vec::new();
                let mut errors = 0;
                let mut first_error = None;
                while let Some(due) = pace.next().await {
                    match work.perform(&mut client).await {
                        Ok(()) => latencies.push(due.elapsed()),
                        Err(error) => (errors, first_error) = (errors + 1, first_error.or(Some(error))),
                    }
                }
                (client, latencies, errors, first_error)
            });
        }
        while let Some(ended) = tasks.join_next().await {
            let (client, latencies, errors, first_error) = ended?;
            first_error.filter(|_| self.errors == 0).inspect(|error| eprintln!("a request failed: {error}"));
            self.errors += errors;
            self.clients.push(client);
            all.extend(latencies);
        }
        Ok(all)
    }
}

impl Pace {
    async fn next(&self) -> Option<Instant> {
        match self {
            Self::Full { until, most, begun } => {
                Some(Instant::now()).filter(|now| now < until && begun.fetch_add(1, Relaxed) < *most)
            }
            Self::Fixed(due) => due.lock().await.recv().await,
        }
    }
}
