//! The lists of recent requests that the simulator's page shows.

use std::collections::VecDeque;

use serde::Serialize;

/// Each list keeps this many entries.
const KEPT: usize = 100;
/// Longer URLs and reasons are cut to this many characters.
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

/// Recent entries, newest first.
#[derive(Default, Serialize)]
#[serde(transparent)]
pub(super) struct Recent(VecDeque<Dated>);

#[derive(Serialize)]
struct Dated {
    /// ISO 8601.
    time: String,
    #[serde(flatten)]
    entry: Entry,
}

#[derive(Default, Serialize)]
pub(super) struct Activity {
    /// The requests that the gateway answered.
    pub requests: Recent,
    /// The calls to Wix's API, from the app and from the gateway.
    pub wix_calls: Recent,
}

impl Recent {
    pub fn add(&mut self, time: String, mut entry: Entry) {
        for text in [&mut entry.url, &mut entry.reason] {
            if let Some((end, _)) = text.char_indices().nth(LONGEST_TEXT) {
                text.replace_range(end.., "…");
            }
        }
        self.0.truncate(KEPT - 1);
        self.0.push_front(Dated { time, entry });
    }
}
