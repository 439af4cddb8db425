//! The path of a route: literal segments, and placeholders such as `:id` that stand for any one segment.

use super::path::{self, LooseReading};

/// A pattern covers the paths that begin with its segments. The root's pattern has none.
#[derive(Clone, Debug, Default)]
pub(crate) struct Pattern(Vec<Segment>);

#[derive(Clone, Debug)]
enum Segment {
    Placeholder,
    Literal {
        exact: String,
        /// `exact` as read loosely (see `path`). That is one segment, unless it holds something like `%2F`.
        loose: Vec<String>,
    },
}

impl Pattern {
    /// `path` is written as a browser would send it. `None` if it has a dot segment.
    pub(crate) fn new(path: &str) -> Option<Self> {
        // An optional catch-all, as Next.js writes it, also matches its parent.
        let written = path.split('/').skip(1).take_while(|text| !text.starts_with("[[..."));
        let segment = |text: &str| {
            if is_placeholder(text) {
                return Some(Segment::Placeholder);
            }
            let [reading, _] = path::loose_readings(text).ok()?;
            Some(Segment::Literal { exact: text.to_owned(), loose: reading.segments })
        };
        written.filter(|text| !text.is_empty()).map(segment).collect::<Option<_>>().map(Self)
    }

    /// Whether the pattern covers `path`, read byte for byte.
    pub(crate) fn covers(&self, path: &str) -> bool {
        let mut given = path.as_bytes().split(|byte| *byte == b'/').skip(1);
        self.0.iter().all(|segment| match (segment, given.next()) {
            (Segment::Placeholder, Some(text)) => !text.is_empty(),
            (Segment::Literal { exact, .. }, Some(text)) => text == exact.as_bytes(),
            (_, None) => false,
        })
    }

    /// Whether the pattern covers a loose reading of a path. Where backends disagree on where the
    /// path's segments end, a placeholder stands for any number of them.
    pub(crate) fn covers_loosely(&self, reading: &LooseReading) -> bool {
        let mut rest = &reading.segments[..];
        for (index, literals) in self.0.split(|segment| matches!(segment, Segment::Placeholder)).enumerate() {
            let wanted = || literals.iter().flat_map(Segment::loose);
            let length = wanted().count();
            let mut starts = match (index, reading.unclear_segments) {
                (0, _) => 0..=0,
                (_, false) => 1..=1,
                (_, true) => 0..=rest.len(),
            };
            let found = |start: &usize| rest.get(*start..start + length).is_some_and(|run| wanted().eq(run));
            let Some(start) = starts.find(found) else { return false };
            rest = rest.get(start + length..).unwrap_or_default();
        }
        true
    }

    /// Whether this pattern covers only paths that `other` covers too, and fewer of them.
    pub(crate) fn is_narrower_than(&self, other: &Self) -> bool {
        let within = |(ours, theirs): (&Segment, &Segment)| match (ours, theirs) {
            (_, Segment::Placeholder) => true,
            (Segment::Placeholder, _) => false,
            _ => ours.loose() == theirs.loose(),
        };
        self.specificity() > other.specificity()
            && self.0.len() >= other.0.len()
            && self.0.iter().zip(&other.0).all(within)
    }

    /// Orders patterns so that a narrower one is always greater.
    pub(crate) fn specificity(&self) -> (usize, usize) {
        (self.0.len(), self.0.iter().filter(|segment| !matches!(segment, Segment::Placeholder)).count())
    }

    /// Whether reading the pattern loosely leaves every literal segment unchanged.
    pub(crate) fn is_plain(&self) -> bool {
        self.0.iter().all(|segment| match segment {
            Segment::Placeholder => true,
            Segment::Literal { exact, loose } => loose[..] == *std::slice::from_ref(exact),
        })
    }

    /// A key that is equal for two patterns that a backend could not tell apart. `None` is a placeholder.
    pub(crate) fn loose_key(&self) -> Vec<Option<String>> {
        let key = |segment: &Segment| match segment {
            Segment::Placeholder => vec![None],
            Segment::Literal { loose, .. } => loose.iter().cloned().map(Some).collect(),
        };
        self.0.iter().flat_map(key).collect()
    }

    /// Whether a segment looks like a placeholder with text around it, such as `user-{id}`.
    pub(crate) fn has_partial_placeholder(&self) -> bool {
        let partial = |text: &str| text.contains(['{', '[']) || text.contains("%3C") || text.contains("-:");
        self.0.iter().any(|segment| matches!(segment, Segment::Literal { exact, .. } if partial(exact)))
    }
}

impl Segment {
    fn loose(&self) -> &[String] {
        match self {
            Self::Placeholder => &[],
            Self::Literal { loose, .. } => loose,
        }
    }
}

/// As Express (`:id`), Next.js (`[id]`), FastAPI and Laravel (`{id}`) or Flask (`<id>`, encoded) write one.
fn is_placeholder(text: &str) -> bool {
    let between = |open, close| text.starts_with(open) && text.ends_with(close);
    (text.starts_with(':') && text.len() > 1)
        || between("[", "]")
        || between("{", "}")
        || between("%3C", "%3E")
}
