//! The lists of recent requests that the simulator's page shows.

use std::collections::{HashMap, VecDeque};

use serde::Serialize;

/// Each list keeps this many entries.
const KEPT: usize = 100;
/// Longer URLs, reasons and bodies are cut to this many characters.
const LONGEST_TEXT: usize = 600;

/// One request, and what became of it.
#[derive(Clone, Default, Serialize)]
pub struct Entry {
    pub method: String,
    pub url: String,
    /// `None` if the connection was dropped.
    pub status: Option<u16>,
    pub instance_id: Option<String>,
    /// The caller's role, as the gateway saw it.
    pub role: Option<&'static str>,
    /// The gateway's error code, if it refused the request.
    pub error: Option<&'static str>,
    /// Why it got that answer, in a sentence or two.
    pub reason: String,
}

/// An attempt to deliver a queued webhook, or a duplicate that the queue dropped.
#[derive(Clone, Default, Serialize)]
pub struct QueueEntry {
    /// Its `status` is the app's.
    #[serde(flatten)]
    pub entry: Entry,
    /// The same in each attempt of one webhook.
    pub request_id: String,
    pub duplicate: bool,
    /// The start of the app's answer.
    pub body: String,
}

/// Recent entries, newest first.
#[derive(Default, Serialize)]
#[serde(transparent)]
pub(super) struct Recent<T = Entry>(VecDeque<Dated<T>>);

#[derive(Serialize)]
struct Dated<T> {
    /// ISO 8601.
    time: String,
    #[serde(flatten)]
    entry: T,
}

#[derive(Default, Serialize)]
pub(super) struct Activity {
    /// The requests that the gateway answered.
    pub requests: Recent,
    /// The calls to Wix's API, from the app and from the gateway.
    pub wix_calls: Recent,
    pub queue: Recent<QueueEntry>,
    /// The request id of the latest webhook to reach the queue, by its instance id and event type.
    #[serde(skip)]
    pub arrivals: HashMap<(String, String), String>,
}

impl Recent {
    pub fn add(&mut self, time: String, mut entry: Entry) {
        shorten([&mut entry.url, &mut entry.reason]);
        self.push(time, entry);
    }
}

impl Recent<QueueEntry> {
    pub fn add(&mut self, time: String, mut queued: QueueEntry) {
        shorten([&mut queued.entry.url, &mut queued.entry.reason, &mut queued.body]);
        self.push(time, queued);
    }
}

impl<T> Recent<T> {
    fn push(&mut self, time: String, entry: T) {
        self.0.truncate(KEPT - 1);
        self.0.push_front(Dated { time, entry });
    }
}

fn shorten<const N: usize>(texts: [&mut String; N]) {
    for text in texts {
        if let Some((end, _)) = text.char_indices().nth(LONGEST_TEXT) {
            text.replace_range(end.., "…");
        }
    }
}
