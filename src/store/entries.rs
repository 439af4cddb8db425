//! The file format of the journal and of backups: entries, each with a checksum of its own.
//!
//! ```text
//! entry = marker (4) | length of body (4) | CRC-32 of body (4) | CRC-32 of these 12 bytes (4) | body
//! body  = kind (1) | summary (56) | rows
//! row   = length of key (4) | length of value (4; all ones for a deletion) | key | value
//! ```
//!
//! Numbers are big-endian. After damage, a reader finds the next entry by its marker.

use std::io::{self, BufRead, BufReader, Read, Seek, SeekFrom, Write};

use super::summary::{Summary, Totals};

const MARKER: [u8; 4] = *b"\xf7wxg";
const HEADER_LEN: usize = 16;
const ROWS_START: usize = 1 + Summary::LEN;
const DELETION: u32 = u32::MAX;
/// A snapshot is cut into entries of about this size, so that one damaged byte spoils few records.
const SNAPSHOT_ENTRY_SIZE: usize = 16 * 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// Some of the records that there were when the file was made. A snapshot is a run of these,
    /// ended by a `Commit` with no rows.
    Snapshot = 1,
    /// One write to the store.
    Commit = 2,
}

/// An entry that was read, and whose checksums are right.
pub(super) struct Entry {
    pub kind: Kind,
    pub summary: Summary,
    /// Where in the file the entry ends.
    pub end: u64,
    body: Vec<u8>,
}

pub(super) struct Row<'e> {
    pub key: &'e [u8],
    /// `None` if the record is deleted.
    pub value: Option<&'e [u8]>,
    /// Where in the file the value ends.
    pub end: u64,
}

impl Entry {
    pub(super) fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        let mut rest = self.body.get(ROWS_START..).unwrap_or_default();
        std::iter::from_fn(move || {
            let (key_length, after) = rest.split_first_chunk()?;
            let (value_length, after) = after.split_first_chunk()?;
            let (key, after) = after.split_at_checked(u32::from_be_bytes(*key_length) as usize)?;
            let (value, after) = match u32::from_be_bytes(*value_length) {
                DELETION => (None, after),
                length => {
                    after.split_at_checked(length as usize).map(|(value, after)| (Some(value), after))?
                }
            };
            rest = after;
            Some(Row { key, value, end: self.end - rest.len() as u64 })
        })
    }
}

/// The rows of an entry that is being made.
#[derive(Default)]
pub(super) struct EntryBuilder(Vec<u8>);

impl EntryBuilder {
    /// A length that does not fit in 4 bytes makes [`Self::finish`] fail.
    pub(super) fn push(&mut self, key: &[u8], value: Option<&[u8]>) {
        self.0.extend((key.len() as u32).to_be_bytes());
        self.0.extend(value.map_or(DELETION, |value| value.len() as u32).to_be_bytes());
        self.0.extend(key);
        self.0.extend(value.unwrap_or_default());
    }

    pub(super) fn finish(self, kind: Kind, summary: Summary) -> io::Result<Vec<u8>> {
        let body = [&[kind as u8][..], &summary.to_bytes(), &self.0].concat();
        let length = u32::try_from(body.len()).map_err(io::Error::other)?;
        let header = [MARKER, length.to_be_bytes(), crc32fast::hash(&body).to_be_bytes()].concat();
        Ok([&header[..], &crc32fast::hash(&header).to_be_bytes(), &body].concat())
    }
}

/// Writes a set of records as a snapshot.
pub(super) struct SnapshotWriter<W> {
    out: W,
    /// Each entry repeats this, so that what is left of a damaged file says how much there was.
    expected: Summary,
    entry: EntryBuilder,
    written: Totals,
}

impl<W: Write> SnapshotWriter<W> {
    pub(super) fn new(out: W, expected: Summary) -> Self {
        Self { out, expected, entry: EntryBuilder::default(), written: Totals::default() }
    }

    pub(super) fn push(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.entry.push(key, Some(value));
        self.written.add(key, value);
        if self.entry.0.len() >= SNAPSHOT_ENTRY_SIZE { self.end_entry() } else { Ok(()) }
    }

    /// Ends the snapshot, and returns the totals of the records in it.
    pub(super) fn finish(mut self) -> io::Result<Totals> {
        if !self.entry.0.is_empty() {
            self.end_entry()?;
        }
        let summary = Summary { sequence: self.expected.sequence, totals: self.written };
        self.out.write_all(&EntryBuilder::default().finish(Kind::Commit, summary)?)?;
        self.out.flush().map(|()| self.written)
    }

    /// Writes the rows that were pushed so far as one entry.
    pub(super) fn end_entry(&mut self) -> io::Result<()> {
        self.out.write_all(&std::mem::take(&mut self.entry).finish(Kind::Snapshot, self.expected)?)
    }
}

/// Reads the entries of a file, and steps over whatever is not one.
pub(super) struct EntryReader<R> {
    input: BufReader<R>,
    position: u64,
    end: u64,
    /// Where the first bytes are that had to be stepped over.
    pub first_damage: Option<u64>,
}

impl<R: Read + Seek> EntryReader<R> {
    /// Reads the part of `input` from `start` to `end`.
    pub(super) fn new(mut input: R, start: u64, end: u64) -> io::Result<Self> {
        input.seek(SeekFrom::Start(start))?;
        Ok(Self {
            input: BufReader::with_capacity(64 * 1024, input),
            position: start,
            end,
            first_damage: None,
        })
    }

    pub(super) fn next_entry(&mut self) -> io::Result<Option<Entry>> {
        while self.position < self.end {
            if let Some(entry) = self.entry_here()? {
                self.position = entry.end;
                return Ok(Some(entry));
            }
            self.first_damage.get_or_insert(self.position);
            self.skip_to_next_marker()?;
        }
        Ok(None)
    }

    fn entry_here(&mut self) -> io::Result<Option<Entry>> {
        let Some(available) = (self.end - self.position).checked_sub(HEADER_LEN as u64) else {
            return Ok(None);
        };
        let mut header = [[0; 4]; 4];
        self.input.read_exact(header.as_flattened_mut())?;
        let [marker, length, body_crc, header_crc] = header;
        let is_header = marker == MARKER
            && crc32fast::hash([marker, length, body_crc].as_flattened()).to_be_bytes() == header_crc;
        let length = u32::from_be_bytes(length);
        if !is_header || u64::from(length) > available {
            return Ok(None);
        }
        let mut body = vec![0; length as usize];
        self.input.read_exact(&mut body)?;
        if crc32fast::hash(&body).to_be_bytes() != body_crc {
            return Ok(None);
        }
        let kind =
            [Kind::Snapshot, Kind::Commit].into_iter().find(|kind| body.first() == Some(&(*kind as u8)));
        let summary = body.get(1..ROWS_START).and_then(Summary::from_bytes);
        let end = self.position + HEADER_LEN as u64 + u64::from(length);
        Ok(kind.zip(summary).map(|(kind, summary)| Entry { kind, summary, end, body }))
    }

    /// Moves to the next byte at which a marker could start.
    fn skip_to_next_marker(&mut self) -> io::Result<()> {
        self.position += 1;
        let read_so_far = self.input.stream_position()?;
        self.input.seek_relative(self.position.cast_signed() - read_so_far.cast_signed())?;
        loop {
            let buffer = self.input.fill_buf()?;
            if buffer.is_empty() {
                self.position = self.end;
                return Ok(());
            }
            let found = buffer.iter().position(|byte| *byte == MARKER[0]);
            let skipped = found.unwrap_or(buffer.len());
            self.input.consume(skipped);
            self.position += skipped as u64;
            if found.is_some() {
                return Ok(());
            }
        }
    }
}

/// Whatever the bytes, reading ends, stays inside them, and finds an entry that follows them.
#[cfg(feature = "demo")]
#[allow(clippy::unwrap_used)]
pub(super) fn fuzz(bytes: &[u8]) {
    let mut builder = EntryBuilder::default();
    builder.push(b"key", Some(b"value"));
    // The same bytes as the rows of an entry whose checksums are right.
    let arbitrary_rows = EntryBuilder(bytes.to_vec()).finish(Kind::Snapshot, Summary::default()).unwrap();
    let file = [bytes, &arbitrary_rows, &builder.finish(Kind::Commit, Summary::default()).unwrap()].concat();
    let mut reader = EntryReader::new(io::Cursor::new(&file), 0, file.len() as u64).unwrap();
    let mut last_key = Vec::new();
    while let Some(entry) = reader.next_entry().unwrap() {
        for row in entry.rows() {
            assert!(file[..row.end as usize].ends_with(row.value.unwrap_or_default()));
            last_key = row.key.to_vec();
        }
    }
    assert_eq!(last_key, b"key");
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(file: &[u8]) -> (Vec<u64>, Option<u64>) {
        let mut reader = EntryReader::new(io::Cursor::new(file), 0, file.len() as u64).unwrap();
        let entries = std::iter::from_fn(|| reader.next_entry().unwrap());
        (entries.map(|entry| entry.summary.sequence).collect(), reader.first_damage)
    }

    #[test]
    fn any_flipped_bit_or_cut_is_noticed_and_spoils_only_its_own_entry() {
        let entries = [0, 1, 2].map(|sequence| {
            let mut builder = EntryBuilder::default();
            builder.push(b"kept", Some(&MARKER));
            builder.push(b"deleted", None);
            builder.finish(Kind::Commit, Summary { sequence, ..Summary::default() }).unwrap()
        });
        let size = entries[0].len();
        let file = entries.concat();
        assert_eq!(read(&file), (vec![0, 1, 2], None));
        for at in 0..file.len() {
            let spoiled = (at / size) as u64;
            let start = (at - at % size) as u64;
            for bit in 0..8 {
                let mut flipped = file.clone();
                flipped[at] ^= 1 << bit;
                assert_eq!(read(&flipped), ((0..3).filter(|n| *n != spoiled).collect(), Some(start)));
            }
            assert_eq!(read(&file[..at]), ((0..spoiled).collect(), (at % size > 0).then_some(start)));
        }
    }
}
