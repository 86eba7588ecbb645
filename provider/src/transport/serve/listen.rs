//! Accepting connections, with limits on their number and on how slow a client may be.

use std::{io, sync::Arc, time::Duration};

use anyhow::Result;
use axum::extract::ConnectInfo;
use hyper::{
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{rt::TokioIo, service::TowerToHyperService};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    net::{TcpListener, TcpSocket},
    signal::unix::{SignalKind, signal},
    sync::Semaphore,
};

use super::{
    Shared,
    limits::{LARGEST_HEADERS, MOST_CONNECTIONS, READ_TIMEOUT, WRITE_TIMEOUT},
    routes,
    timer::ClientTimer,
};

/// File descriptors that are reserved for the store, however many clients there are.
const SPARE_FILES: u64 = 128;

pub fn bind(address: &str) -> io::Result<TcpListener> {
    let address = crate::network::socket_address(address)?;
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    // A whole fleet may connect at once.
    socket.listen(8192)
}

/// Raises the limit on open files as far as possible, and returns how many connections it allows.
fn most_connections() -> usize {
    let files = getrlimit(Resource::Nofile);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    files.saturating_sub(SPARE_FILES).clamp(1, MOST_CONNECTIONS as u64) as usize
}

pub async fn accept(listener: TcpListener, shared: Arc<Shared>) -> Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let permits = Arc::new(Semaphore::new(most_connections()));
    let router = TowerToHyperService::new(routes::router(shared.clone()));
    loop {
        let next = async {
            anyhow::Ok((permits.clone().acquire_owned().await?, listener.accept().await?))
        };
        let next = tokio::select! {
            next = next => next,
            _ = terminate.recv() => return Ok(()),
            _ = interrupt.recv() => return Ok(()),
        };
        let (permit, (stream, peer)) = match next {
            Ok(accepted) => accepted,
            Err(error) => {
                shared.failures.log(format!("cannot accept a connection: {error}"));
                // The cause, such as a lack of file descriptors, may pass.
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            }
        };
        let _ = stream.set_nodelay(true);
        #[cfg(target_os = "linux")]
        let _ =
            rustix::net::sockopt::set_tcp_user_timeout(&stream, WRITE_TIMEOUT.as_millis() as u32);
        let router = router.clone();
        let service = service_fn(move |mut request: hyper::Request<hyper::body::Incoming>| {
            request.extensions_mut().insert(ConnectInfo(peer));
            router.call(request)
        });
        tokio::spawn(async move {
            let mut http = http1::Builder::new();
            http.timer(ClientTimer).header_read_timeout(READ_TIMEOUT).max_buf_size(LARGEST_HEADERS);
            // A client that goes away is no fault of the server's.
            let _ = http.serve_connection(TokioIo::new(stream), service).await;
            drop(permit);
        });
    }
}
