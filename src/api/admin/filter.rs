//! Choosing the installations that a list shows.

use serde::{Deserialize, Serialize};

use crate::store::{Install, Site};
use crate::types::id::InstanceId;

/// An installation must meet every condition that is set.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Filter {
    /// A part of the site's name, URL, instance id or site id.
    pub search: Option<String>,
    pub status: Option<Status>,
    /// A plan's id, or `paid`, `free` or `unknown`.
    pub plan: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Status {
    Active,
    RemovalReported,
    Removed,
    Unreadable,
}

impl Filter {
    /// `install` is `None` if it is unreadable, and `site` if Wix has never been asked about it.
    pub(super) fn admits(&self, id: InstanceId, install: Option<&Install>, site: Option<&Site>) -> bool {
        self.status.is_none_or(|status| status == Status::of(install))
            && self.plan.as_ref().is_none_or(|wanted| has_plan(site, wanted))
            && self.search.as_ref().is_none_or(|wanted| {
                let id = id.to_string();
                let of_site = site.into_iter().flat_map(|site| [&site.name, &site.url, &site.site_id]);
                let texts = of_site.chain(install.map(|install| &install.site_id)).flatten();
                let wanted = without_case(wanted);
                texts.chain([&id]).any(|text| without_case(text).contains(&wanted))
            })
    }

    /// Reads the value of `search` or `plan`. An empty one is more likely a mistake than a wish to see everything.
    pub(crate) fn text(value: &str) -> Result<String, &'static str> {
        Some(value.trim().to_owned()).filter(|text| !text.is_empty()).ok_or("it is empty")
    }
}

impl Status {
    pub(super) fn of(install: Option<&Install>) -> Self {
        match install.map(|install| (install.state.removed_at(), install.state.reported_at())) {
            None => Self::Unreadable,
            Some((Some(_), _)) => Self::Removed,
            Some((None, Some(_))) => Self::RemovalReported,
            Some((None, None)) => Self::Active,
        }
    }

    pub(crate) fn parse(value: &str) -> Result<Self, &'static str> {
        serde_json::from_value(value.trim().to_ascii_lowercase().replace('-', "_").into())
            .map_err(|_| "it must be active, removal_reported, removed or unreadable")
    }
}

fn has_plan(site: Option<&Site>, wanted: &str) -> bool {
    let is = |name: &str| wanted.eq_ignore_ascii_case(name);
    match site.map(|site| &site.plan) {
        None => is("unknown"),
        Some(None) => is("free"),
        Some(Some(plan)) => is("paid") || is(plan),
    }
}

/// Going through both cases also makes ß equal ss, and the two forms of the Greek sigma equal.
fn without_case(text: &str) -> String {
    text.to_lowercase().to_uppercase()
}
