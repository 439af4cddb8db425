//! Reading any bytes as what one client sends, and when.

/// Every body is made of this, so that a body which is taken for a request reaches the backend as one.
const FILLER: &str = "GET /smuggled HTTP/1.1\r\nHost: a\r\n\r\n";
const MOST_REQUESTS: usize = 12;

pub(super) struct Script {
    pub requests: Vec<Request>,
    /// All that the client sends.
    pub bytes: Vec<u8>,
    /// The offsets in `bytes` at which one write ends, in order.
    pub cuts: Vec<(usize, Gap)>,
    /// Whether the client waits for its replies before it closes its sending side.
    pub waits: bool,
}

pub(super) struct Request {
    pub kind: Kind,
    pub path: String,
    /// For an upgrade, what is sent through the tunnel.
    pub body: String,
    /// How many of the script's bytes must be sent before the reply can come.
    pub answerable_at: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    /// The backend reads the body, and then answers.
    Plain,
    /// The backend answers, and then reads the body.
    Early,
    /// The gateway answers 401. If there is a body, that ends the connection.
    Refused,
    /// Asks for an upgrade, and gets a 200.
    Declined,
    Upgrade,
    /// Has `Connection: close`.
    Last,
}

/// What happens between two writes.
#[derive(Clone, Copy)]
pub(super) struct Gap {
    /// The client waits for every reply that can come.
    pub awaits_replies: bool,
    /// Then more than the quiet period passes.
    pub pauses: bool,
}

impl Script {
    /// The first byte chooses the ending, and each further five make one request. `run` goes in each path.
    pub(super) fn parse(input: &[u8], run: u64) -> Self {
        let (ending, input) = input.split_first().unwrap_or((&0, &[]));
        let mut script = Self { requests: vec![], bytes: vec![], cuts: vec![], waits: ending % 4 != 0 };
        for &[kind, form, size, first_cut, second_cut] in input.as_chunks().0.iter().take(MOST_REQUESTS) {
            let kind = match kind % 16 {
                0 => Kind::Last,
                1 => Kind::Upgrade,
                2 | 3 => Kind::Refused,
                4 | 5 => Kind::Declined,
                6..=9 => Kind::Early,
                _ => Kind::Plain,
            };
            let start = script.bytes.len();
            script.push(kind, form, usize::from(size).pow(2) / 4, run);
            let length = script.bytes.len() - start;
            // One cut is counted from the request's start, and one back from its end.
            let offsets = [usize::from(first_cut) % length, length - usize::from(second_cut) % length];
            for (offset, choice) in offsets.into_iter().zip([form >> 3, form >> 5]) {
                let gap = Gap { awaits_replies: choice % 4 == 3, pauses: choice % 4 >= 2 };
                script.cuts.extend((choice % 4 != 0).then_some((start + offset, gap)));
            }
            if kind == Kind::Upgrade {
                break;
            }
        }
        script.cuts.sort_by_key(|(offset, _)| *offset);
        script
    }

    fn push(&mut self, kind: Kind, form: u8, size: usize, run: u64) {
        let has_body = form & 1 != 0 && size > 0;
        let body: String = FILLER.chars().cycle().take(if has_body { size } else { 0 }).collect();
        let path = format!("/{kind:?}/{run}/{}", self.requests.len());
        let connection = match kind {
            Kind::Upgrade | Kind::Declined => "Connection: Upgrade\r\nUpgrade: websocket\r\n",
            Kind::Last => "Connection: close\r\n",
            _ => "",
        };
        let (method, framing, sent) = if !has_body || kind == Kind::Upgrade {
            ("GET", String::new(), body.clone())
        } else if form & 2 == 0 {
            ("PUT", format!("Content-Length: {size}\r\n"), body.clone())
        } else {
            ("PUT", "Transfer-Encoding: chunked\r\n".into(), format!("{size:x}\r\n{body}\r\n0\r\n\r\n"))
        };
        self.bytes
            .extend(format!("{method} {path} HTTP/1.1\r\nHost: a\r\n{connection}{framing}\r\n").bytes());
        let needs_body = !matches!(kind, Kind::Early | Kind::Refused | Kind::Upgrade);
        let answerable_at = self.bytes.len() + if needs_body { sent.len() } else { 0 };
        self.bytes.extend(sent.bytes());
        // Some clients send a spare line break behind a request.
        if form & 4 != 0 && kind != Kind::Upgrade {
            self.bytes.extend(b"\r\n");
        }
        self.requests.push(Request { kind, path, body, answerable_at });
    }

    /// The requests up to the first that ends the connection. No later one may be served.
    pub(super) fn served(&self) -> &[Request] {
        let ends = |request: &Request| {
            request.kind == Kind::Last || (request.kind == Kind::Refused && !request.body.is_empty())
        };
        &self.requests[..self.requests.iter().position(ends).map_or(self.requests.len(), |last| last + 1)]
    }
}
