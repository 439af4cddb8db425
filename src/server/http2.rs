//! An HTTP/2 connection. hyper has no idle or stall limit for one, so both are kept here.

use std::cell::Cell;
use std::convert::Infallible;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::Poll;
use std::time::{Duration, Instant};

use http::Request;
use hyper::body::Incoming;
use hyper::server::conn::http2::Builder;
use hyper_util::rt::TokioIo;

use super::activity::{Activity, Overdue};
use super::client::{Client, HEAD_SLACK};
use super::transport::Transport;
use crate::proxy::Upload;

/// As in nginx.
const STREAMS: u32 = 128;
/// What one client can make us hold of its uploads: for one stream, and for all.
const STREAM_WINDOW: u32 = 512 * 1024;
const CONNECTION_WINDOW: u32 = 2 * 1024 * 1024;
const SEND_BUFFER: usize = 64 * 1024;
/// How long an idle client has to answer GOAWAY.
const FAREWELL: Duration = Duration::from_secs(2);

pub(super) async fn serve(client: Rc<Client>, transport: Transport) {
    let streams = Streams::default();
    let service = hyper::service::service_fn(|request: Request<Incoming>| {
        let (client, stream) = (client.clone(), client.worker.watchdog.register());
        stream.request_began(None);
        streams.newest.set(Some(stream.clone()));
        let mut request = request.map(Upload::from_client);
        async move {
            let mut response = client.respond(&mut request).await;
            response.body_mut().stream = Some(stream);
            Ok::<_, Infallible>(response)
        }
    });
    let mut connection = Builder::new(streams.clone())
        .max_concurrent_streams(STREAMS)
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW)
        .max_send_buf_size(SEND_BUFFER)
        .max_header_list_size(
            u32::try_from(client.config().limits.header_size + HEAD_SLACK).unwrap_or(u32::MAX),
        )
        .serve_connection(TokioIo::new(transport), service);

    // A busy client is told of a drain when it is next heard from.
    let served = client.activity.during(|cx| match Pin::new(&mut connection).poll(cx) {
        Poll::Pending if client.worker.is_draining() => Poll::Ready(false),
        polled => polled.map(|_| true),
    });
    if matches!(served.await, Ok(true) | Err(Overdue::Stalled)) {
        return;
    }
    Pin::new(&mut connection).graceful_shutdown();
    client.activity.responsive.set(false);
    // If a client answers and the connection stays open, it is still reading the end of a reply.
    let (since, stall) = (Instant::now(), client.config().limits.stall_timeout);
    let patience = || if client.activity.responsive.get() { stall.max(FAREWELL) } else { FAREWELL };
    while let Err(Overdue::Idle) = client.activity.during(|cx| Pin::new(&mut connection).poll(cx)).await
        && since.elapsed() < patience()
    {}
}

/// Runs each stream as a task, which ends, and so resets the stream, if its client stops reading it.
#[derive(Clone, Default)]
struct Streams {
    /// hyper calls the service and then at once the executor, which finds the stream's activity here.
    newest: Rc<Cell<Option<Rc<Activity>>>>,
}

impl<F: Future<Output = ()> + 'static> hyper::rt::Executor<F> for Streams {
    fn execute(&self, stream: F) {
        let activity = self.newest.take();
        tokio::task::spawn_local(async move {
            let Some(activity) = activity else { return stream.await };
            activity.claim().await;
            let mut stream = pin!(stream);
            let _ = activity.during(|cx| stream.as_mut().poll(cx)).await;
        });
    }
}
