//! Serves the store over HTTP. A server has no signing key and no state except caches, so several
//! can serve one store.

mod failures;
mod health;
mod limits;
mod listen;
mod metrics;
mod packing;
mod page;
mod routes;
mod timer;
mod view;

use std::{net::SocketAddr, sync::Arc};

use anyhow::{Context, Result};

use crate::store::Store;
pub use limits::REQUESTS_PER_SECOND;

/// What the requests share.
struct Shared {
    view: Arc<view::StoreView>,
    counters: metrics::Counters,
    failures: failures::FailureLog,
    health: health::Health,
    /// Comparing two releases takes much time and memory, so one page does it at a time.
    comparing: tokio::sync::Mutex<()>,
    /// Limits the requests from each address.
    addresses: limits::RateLimiter<std::net::IpAddr>,
    /// Limits the reports from each host.
    hosts: limits::RateLimiter<softprov_core::model::HostName>,
}

/// Serves until SIGTERM or SIGINT. `listening` is called with the bound address, which has the
/// real port if port 0 was asked for.
pub fn serve(
    store: Store,
    address: &str,
    rate: u32,
    listening: impl FnOnce(SocketAddr),
) -> Result<()> {
    // An S3 store has a runtime of its own, which must not be dropped inside this one.
    let store = Arc::new(store);
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .max_blocking_threads(32)
        .enable_all()
        .build()?;
    let shared = Arc::new(Shared {
        view: view::StoreView::new(store.clone()),
        counters: metrics::Counters::default(),
        failures: failures::FailureLog::default(),
        health: health::Health::default(),
        comparing: tokio::sync::Mutex::default(),
        addresses: limits::RateLimiter::new(rate, rate.saturating_mul(10)),
        hosts: limits::RateLimiter::new(1, limits::REPORTS_AT_ONCE),
    });
    let served = runtime.block_on(async {
        let listener =
            listen::bind(address).with_context(|| format!("cannot listen on {address}"))?;
        listening(listener.local_addr()?);
        tokio::spawn(shared.view.clone().watch_the_store());
        if store.is_bucket() {
            tokio::spawn(packing::keep_reports_packed(shared.clone()));
        }
        listen::accept(listener, shared).await
    });
    runtime.shutdown_timeout(std::time::Duration::from_secs(2));
    served
}
