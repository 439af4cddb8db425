//! An HTTP/2 connection. hyper has no idle or stall limit for HTTP/2, so this file enforces both.

use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

use http::Request;
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper_util::rt::TokioIo;

use super::activity::{Activity, Overdue, Protocol, Watchdog};
use super::client::{Client, HEAD_SLACK};
use super::transport::Transport;
use crate::proxy::Upload;

/// The most streams at once on one connection, as in nginx.
const STREAMS: u32 = 128;
/// How many bytes of uploads a client can make the gateway hold: for one stream, and for all of them.
const STREAM_WINDOW: u32 = 512 * 1024;
const CONNECTION_WINDOW: u32 = 2 * 1024 * 1024;
const SEND_BUFFER: usize = 64 * 1024;
/// How long an idle client has to answer GOAWAY.
const GOAWAY_GRACE: Duration = Duration::from_secs(2);

pub(super) async fn serve(client: Rc<Client>, transport: Transport) {
    let service = hyper::service::service_fn(|request: Request<Incoming>| {
        let client = client.clone();
        let mut request = request.map(Upload::from_client);
        async move {
            let mut response = client.respond(&mut request).await;
            response.body_mut().stream = STREAM_ACTIVITY.try_with(Rc::clone).ok();
            Ok::<_, Infallible>(response)
        }
    });
    let mut connection = Builder::new(StreamExecutor(client.worker.watchdog.clone()))
        .max_concurrent_streams(STREAMS)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buf_size(SEND_BUFFER)
        .max_header_list_size(
            u32::try_from(client.worker.config().limits.header_size + HEAD_SLACK).unwrap_or(u32::MAX),
        )
        .serve_connection(TokioIo::new(transport), service);

    // A drain does not wake this task. It is noticed at the client's next frame, or by the watchdog.
    let served = client.activity.during(|cx| match Pin::new(&mut connection).poll(cx) {
        Poll::Pending if client.worker.counts.is_draining() => Poll::Ready(false),
        polled => polled.map(|_| true),
    });
    if matches!(served.await, Ok(true) | Err(Overdue::Stalled)) {
        return;
    }
    Pin::new(&mut connection).graceful_shutdown();
    // GOAWAY has been queued. A client that sends nothing more gets a short time to close. One that
    // does send may still be reading the end of a reply, and gets `limits.stall_timeout`.
    let silent = Protocol::Http2 { has_sent: false };
    client.activity.protocol.set(silent);
    let since = Instant::now();
    let stall = client.worker.config().limits.stall_timeout;
    let time_allowed =
        || if client.activity.protocol.get() == silent { GOAWAY_GRACE } else { stall.max(GOAWAY_GRACE) };
    while let Err(Overdue::Idle) = client.activity.during(|cx| Pin::new(&mut connection).poll(cx)).await
        && since.elapsed() < time_allowed()
    {}
}

tokio::task_local! {
    /// The activity of the task that is running now, if [`StreamExecutor`] started it.
    static STREAM_ACTIVITY: Rc<Activity>;
}

/// Runs hyper's futures as tasks. A task is ended if the client stops reading the reply that it sends,
/// and that resets the stream.
#[derive(Clone)]
struct StreamExecutor(Rc<Watchdog>);

impl<F: Future<Output = ()> + 'static> hyper::rt::Executor<F> for StreamExecutor {
    fn execute(&self, future: F) {
        let activity = self.0.register();
        tokio::task::spawn_local(STREAM_ACTIVITY.scope(activity.clone(), async move {
            // While a request is in flight, only the stall limit applies.
            let _busy = activity.begin_request();
            let mut future = pin!(future);
            let _ = activity.during(|cx| future.as_mut().poll(cx)).await;
        }));
    }
}
