//! Time limits for clients that do not count the time for which the server itself was held up.
//!
//! A server that is overloaded, swapped out or paused may notice that a limit has passed before it
//! notices that the client's request arrived long ago. So a limit is waited out in steps, and each
//! step counts for its own length however late it ends. Between steps the server reads what has come.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::{Duration, Instant},
};

const STEP: Duration = Duration::from_millis(500);

/// Ends once the server has been running freely for `limit`.
pub async fn wait_for_client(limit: Duration) {
    let mut left = limit;
    while !left.is_zero() {
        let step = left.min(STEP);
        tokio::time::sleep(step).await;
        left -= step;
    }
}

/// Gives [`wait_for_client`] to hyper, for its limit on reading headers.
pub struct ClientTimer;

struct Wait(Pin<Box<dyn Future<Output = ()> + Send + Sync>>);

impl Future for Wait {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<()> {
        self.0.as_mut().poll(context)
    }
}

impl hyper::rt::Sleep for Wait {}

impl hyper::rt::Timer for ClientTimer {
    fn sleep(&self, limit: Duration) -> Pin<Box<dyn hyper::rt::Sleep>> {
        Box::pin(Wait(Box::pin(wait_for_client(limit))))
    }

    fn sleep_until(&self, deadline: Instant) -> Pin<Box<dyn hyper::rt::Sleep>> {
        self.sleep(deadline.saturating_duration_since(Instant::now()))
    }
}
