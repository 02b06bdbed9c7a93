//! The API's connections: TLS, the guard, and the bounds on what a caller can hold.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::http::{HeaderValue, Request, StatusCode, header};
use axum::response::{IntoResponse, Response};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::{Guard, Problem, method_override};

/// The request line and headers.
const MAX_HEAD_BYTES: usize = 32 << 10;
/// Four times the longest SDP, which leaves room for JSON's escapes.
const MAX_BODY_BYTES: usize = 128 << 10;
/// What the kernel holds for a reader that has stalled. By itself it would take megabytes.
const MAX_UNSENT_BYTES: u32 = 64 << 10;
/// How long a caller has to take its last reply, when its connection closes or the node stops.
const GRACE: Duration = Duration::from_secs(1);
/// The wait after a failure to accept, which mostly means that descriptors have run out.
const ACCEPT_RETRY: Duration = Duration::from_millis(50);

/// One of the limited places for connections that have passed the guard, held until it closes.
type Slot = Arc<OnceLock<OwnedSemaphorePermit>>;

/// A connection that may not have passed the guard yet.
type Newcomer = (AbortHandle, Weak<OnceLock<OwnedSemaphorePermit>>);

/// How the API is offered.
pub(crate) struct Access {
    pub guard: Guard,
    pub tls: Option<TlsAcceptor>,
    pub max_connections: usize,
    /// For each of a handshake, a request's head, its body, an idle connection and an unread reply.
    pub patience: Duration,
}

/// How far the API is from its end.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    Serving,
    /// New connections wait for the node's next run, and each reply ends its own.
    Closing,
    Stopping,
}

struct Server {
    access: Access,
    router: TowerToHyperService<Router>,
    slots: Arc<Semaphore>,
    phase: watch::Receiver<Phase>,
}

/// Prepares the API thread's body, so that whatever can fail does so before the thread starts.
pub(crate) fn serve(
    listener: std::net::TcpListener,
    access: Access,
    router: Router,
    phase: watch::Receiver<Phase>,
) -> std::io::Result<impl FnOnce() + Send + 'static> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    listener.set_nonblocking(true)?;
    let listener = {
        let _inside = runtime.enter();
        TcpListener::from_std(listener)?
    };
    let slots = Arc::new(Semaphore::new(access.max_connections));
    let server =
        Arc::new(Server { access, router: TowerToHyperService::new(router), slots, phase });
    Ok(move || runtime.block_on(server.accept(listener)))
}

impl Server {
    async fn accept(self: Arc<Self>, listener: TcpListener) {
        let mut connections = JoinSet::new();
        let mut newcomers = VecDeque::new();
        loop {
            tokio::select! {
                accepted = listener.accept() => match accepted {
                    Ok((stream, _)) => {
                        self.make_room(&mut newcomers);
                        let slot = Slot::default();
                        let task = connections.spawn(Arc::clone(&self).greet(stream, slot.clone()));
                        newcomers.push_back((task, Arc::downgrade(&slot)));
                    }
                    Err(_) => sleep(ACCEPT_RETRY).await,
                },
                Some(_) = connections.join_next() => {}
                () = self.reach(Phase::Closing) => break,
            }
        }
        drop(listener);
        self.reach(Phase::Stopping).await;
        let _ = timeout(GRACE, async { while connections.join_next().await.is_some() {} }).await;
    }

    /// Connections that have not passed the guard are bounded apart from the others, and the oldest
    /// makes way. So callers without the token cannot fill the node against those with it.
    fn make_room(&self, newcomers: &mut VecDeque<Newcomer>) {
        if newcomers.len() < self.access.max_connections {
            return;
        }
        newcomers.retain(|(_, slot)| slot.upgrade().is_some_and(|slot| slot.get().is_none()));
        if newcomers.len() == self.access.max_connections
            && let Some((oldest, _)) = newcomers.pop_front()
        {
            oldest.abort();
        }
    }

    async fn reach(&self, phase: Phase) {
        let _ = self.phase.clone().wait_for(|&now| now >= phase).await;
    }

    async fn greet(self: Arc<Self>, stream: TcpStream, slot: Slot) {
        // An event is a small write that must not wait for the next.
        let _ = stream.set_nodelay(true);
        let socket = socket2::SockRef::from(&stream);
        let _ = socket.set_tcp_notsent_lowat(MAX_UNSENT_BYTES);
        // The kernel ends a connection whose reader takes nothing for this long.
        let _ = socket.set_tcp_user_timeout(Some(self.access.patience));
        let Some(tls) = &self.access.tls else { return self.converse(stream, &slot).await };
        if let Ok(Ok(stream)) = timeout(self.access.patience, tls.accept(stream)).await {
            self.converse(stream, &slot).await;
        }
    }

    async fn converse(&self, mut stream: impl AsyncRead + AsyncWrite + Unpin, slot: &Slot) {
        let service = service_fn(|request| async {
            let mut response = self.answer(request, slot).await.unwrap_or_else(turn_away);
            let no_sniffing = HeaderValue::from_static("nosniff");
            response.headers_mut().insert(header::X_CONTENT_TYPE_OPTIONS, no_sniffing);
            if *self.phase.borrow() > Phase::Serving {
                response
                    .headers_mut()
                    .insert(header::CONNECTION, HeaderValue::from_static("close"));
            }
            Ok::<Response, Infallible>(response)
        });
        let connection = http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(self.access.patience)
            .max_buf_size(MAX_HEAD_BYTES)
            .serve_connection(TokioIo::new(&mut stream), service);
        {
            let mut connection = std::pin::pin!(connection);
            tokio::select! {
                _ = &mut connection => {}
                () = self.reach(Phase::Stopping) => {
                    connection.as_mut().graceful_shutdown();
                    let _ = connection.await;
                    return;
                }
            }
        }
        // Closing with unread input would send a reset, which can destroy the refusal before it.
        let _ = timeout(GRACE, tokio::io::copy(&mut stream, &mut tokio::io::sink())).await;
    }

    async fn answer(&self, request: Request<Incoming>, slot: &Slot) -> Result<Response, Problem> {
        let (mut head, body) = request.into_parts();
        method_override::apply(&mut head)?;
        let body = if self.access.guard.is_public(head.uri.path()) {
            Body::empty()
        } else {
            self.access.guard.check(&head.headers)?;
            self.take_slot(slot)?;
            self.read_body(body).await?
        };
        let Ok(response) = self.router.call(Request::from_parts(head, body)).await;
        Ok(response)
    }

    fn take_slot(&self, slot: &Slot) -> Result<(), Problem> {
        if slot.get().is_none() {
            let permit = Arc::clone(&self.slots).try_acquire_owned().map_err(|_| {
                let most = self.access.max_connections;
                let detail = format!("the API has its {most} connections; see --api-connections");
                Problem::new(StatusCode::SERVICE_UNAVAILABLE, detail)
            })?;
            slot.get_or_init(|| permit);
        }
        Ok(())
    }

    async fn read_body(&self, body: Incoming) -> Result<Body, Problem> {
        let too_long = || {
            let detail = format!("a body must be whole, and at most {MAX_BODY_BYTES} octets");
            Problem::new(StatusCode::PAYLOAD_TOO_LARGE, detail)
        };
        if body.size_hint().lower() > MAX_BODY_BYTES as u64 {
            return Err(too_long());
        }
        let read = axum::body::to_bytes(Body::new(body), MAX_BODY_BYTES);
        let read = timeout(self.access.patience, read).await.map_err(|_| {
            Problem::new(StatusCode::REQUEST_TIMEOUT, "the body took longer than --api-timeout")
        })?;
        read.map(Body::from).map_err(|_| too_long())
    }
}

/// A refusal that also ends the connection.
fn turn_away(problem: Problem) -> Response {
    let challenge = (problem.status == StatusCode::UNAUTHORIZED)
        .then_some([(header::WWW_AUTHENTICATE, "Bearer")]);
    ([(header::CONNECTION, "close")], challenge, problem).into_response()
}
