//! Collects a file's records, resolves instance ids that occur more than once, and orders the
//! result for writing. Only a small index is in memory; the tokens are in the [`Spool`].

use std::io;

use super::exported;
use super::read::Record;
use super::spool::{Location, Spool};
use crate::api::admin::ExportLine;
use crate::store::{Install, Source};
use crate::types::clock::{Clock, Time};
use crate::types::id::InstanceId;
use crate::types::secret::RefreshToken;

/// How many bad rows are kept to be shown. The rest are only counted.
pub(crate) const MAX_LISTED: usize = 50;

/// How Wix's refresh tokens are known to start. Wix does not promise it, so it only causes a warning.
pub(crate) const USUAL_PREFIX: &str = crate::wix::REFRESH_TOKEN_PREFIX;

/// What an import would write. Call [`Plan::add`] for every record, and then [`Plan::finish`].
pub(crate) struct Plan {
    pub entries: Vec<Entry>,
    pub bad: BadRows,
    /// How many rows were dropped because another row says the same.
    pub repeated: u64,
    spool: Spool,
    app_id: String,
    now: Time,
}

/// A good record.
#[derive(Clone, Copy)]
pub(crate) struct Entry {
    pub line: u64,
    /// `None` for an exported line that is not an installation, such as a job.
    pub id: Option<InstanceId>,
    pub token: TokenKind,
    /// If true, the spool holds the JSON that `wixgate export` wrote. If false, it holds the token.
    pub is_exported: bool,
    location: Location,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum TokenKind {
    Absent,
    Usual,
    /// The token does not start with [`USUAL_PREFIX`].
    Unusual,
}

#[derive(Debug, Default)]
pub(crate) struct BadRows {
    pub count: u64,
    /// The earliest [`MAX_LISTED`] of them, in the order of the file.
    pub listed: Vec<BadRow>,
}

#[derive(Debug)]
pub(crate) struct BadRow {
    pub line: u64,
    pub reason: String,
}

impl Plan {
    pub(crate) fn new(app_id: &str) -> io::Result<Self> {
        let spool = Spool::new()?;
        let app_id = app_id.to_owned();
        let now = Clock::default().now();
        Ok(Self { entries: Vec::new(), bad: BadRows::default(), repeated: 0, spool, app_id, now })
    }

    pub(crate) fn add(&mut self, line: u64, record: Record<'_>) -> io::Result<()> {
        match record {
            Record::Row(id, token) => {
                let location = self.spool.push(token.as_deref().unwrap_or_default())?;
                let token = TokenKind::of(token.as_deref());
                self.entries.push(Entry { line, id: Some(id.into()), token, is_exported: false, location });
            }
            Record::Exported(json) => match exported::parse(json, &self.app_id) {
                Ok(parsed) => {
                    let (id, token) = installation(parsed).unzip();
                    let token = TokenKind::of(token.flatten().as_ref().map(RefreshToken::expose));
                    let location = self.spool.push(json)?;
                    self.entries.push(Entry { line, id, token, is_exported: true, location });
                }
                Err(reason) => self.bad.add(line, &reason),
            },
            Record::Bad(reason) => self.bad.add(line, reason),
        }
        Ok(())
    }

    /// Leaves one entry for each instance id, sorted by id, which is the order in which the store
    /// writes fastest. All other lines go last, because a running server starts a job at once and
    /// needs the job's installation.
    pub(crate) fn finish(&mut self) -> io::Result<()> {
        let mut entries = std::mem::take(&mut self.entries);
        entries.sort_unstable_by_key(|entry| (entry.id.is_none(), entry.id, entry.is_exported, entry.line));
        let mut keep = vec![false; entries.len()];
        let mut start = 0;
        for group in entries.chunk_by(|one, other| one.id.is_some() && one.id == other.id) {
            if let Some(index) = self.choose(group)? {
                keep[start + index] = true;
            }
            start += group.len();
        }
        let mut keep = keep.into_iter();
        entries.retain(|_| keep.next() == Some(true));
        self.entries = entries;
        Ok(())
    }

    /// What to write for an entry.
    pub(crate) fn load(&mut self, entry: Entry) -> io::Result<ExportLine> {
        let text = self.spool.get(entry.location)?;
        let Some(instance_id) = entry.id.filter(|_| !entry.is_exported) else {
            return exported::parse(&text, &self.app_id).map_err(io::Error::other);
        };
        let refresh_token = (entry.token != TokenKind::Absent).then(|| RefreshToken::try_from(text));
        let refresh_token = refresh_token.transpose().map_err(io::Error::other)?;
        Ok(ExportLine::Install {
            instance_id,
            install: Install { refresh_token, ..Install::new(Source::Import, self.now) },
        })
    }

    pub(crate) fn token(&mut self, entry: Entry) -> io::Result<Option<RefreshToken>> {
        Ok(installation(self.load(entry)?).and_then(|(_, token)| token))
    }

    /// Picks the entry to keep among those of one instance id, in which rows precede exported lines.
    fn choose(&mut self, group: &[Entry]) -> io::Result<Option<usize>> {
        if group.len() == 1 {
            return Ok(Some(0));
        }
        let (rows, exported) = group.split_at(group.partition_point(|entry| !entry.is_exported));
        let Some(chosen) = self.choose_row(rows)?.or((!exported.is_empty()).then_some(rows.len())) else {
            return Ok(None);
        };
        let token = self.token(group[chosen])?;
        for &later in &group[rows.len().max(chosen + 1)..] {
            if self.token(later)? != token {
                let first = group[chosen].line;
                self.bad.add(later.line, &format!("line {first} has the same instance id and another token"));
            }
        }
        Ok(Some(chosen))
    }

    /// A row with a token wins over rows without one. If two tokens differ, nothing says which is
    /// the current one, so all the rows are bad.
    fn choose_row(&mut self, rows: &[Entry]) -> io::Result<Option<usize>> {
        let chosen = rows.iter().position(|row| row.token != TokenKind::Absent).unwrap_or(0);
        let Some(&first) = rows.get(chosen) else { return Ok(None) };
        let token = self.token(first)?;
        for &other in rows.iter().filter(|row| row.token != TokenKind::Absent) {
            if self.token(other)? != token {
                let reason = format!(
                    "lines {} and {} give this instance id different refresh tokens",
                    first.line, other.line
                );
                rows.iter().for_each(|row| self.bad.add(row.line, &reason));
                return Ok(None);
            }
        }
        self.repeated += rows.len() as u64 - 1;
        Ok(Some(chosen))
    }
}

impl TokenKind {
    fn of(token: Option<&str>) -> Self {
        match token {
            None => Self::Absent,
            Some(token) if token.starts_with(USUAL_PREFIX) => Self::Usual,
            Some(_) => Self::Unusual,
        }
    }
}

impl BadRows {
    fn add(&mut self, line: u64, reason: &str) {
        self.count += 1;
        let index = self.listed.partition_point(|row| row.line <= line);
        if index < MAX_LISTED {
            self.listed.insert(index, BadRow { line, reason: reason.to_owned() });
            self.listed.truncate(MAX_LISTED);
        }
    }
}

/// The id and the token of a line, if it is an installation.
fn installation(line: ExportLine) -> Option<(InstanceId, Option<RefreshToken>)> {
    if let ExportLine::Install { instance_id, install } = line {
        Some((instance_id, install.refresh_token))
    } else {
        None
    }
}
