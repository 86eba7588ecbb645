//! Lets a waiting command outlast an outage of the store.
//!
//! Each request is repeated on its own. The code above therefore never sees an outage that ends in
//! time, and cannot take it for an unreadable report or for a host that had an error.

use std::{
    io,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use anyhow::Result;
use rustix::io::Errno;
use softprov_core::{diagnostic::printable, model::Span};
use softprov_system::machine;

use super::{
    HEAD,
    objects::{Fetch, Listed, Objects, Put, Wanted},
};
use crate::{log::STORE, network::Failure};

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// The errors with which NFS and Lustre say that their server is away.
const SERVER_IS_AWAY: [Errno; 6] = [
    Errno::STALE,
    Errno::TIMEDOUT,
    Errno::NOTCONN,
    Errno::HOSTDOWN,
    Errno::HOSTUNREACH,
    Errno::SHUTDOWN,
];

/// How long requests are repeated. By default they are not.
#[derive(Default)]
pub struct Patience(Mutex<State>);

#[derive(Default)]
struct State {
    longest_outage: Option<Duration>,
    deadline: Option<Instant>,
    /// When the first request failed, if none has succeeded since.
    outage_began: Option<Instant>,
}

/// While this lives, requests outlast outages.
pub struct Outlasting<'a>(&'a Patience);

impl Drop for Outlasting<'_> {
    fn drop(&mut self) {
        *self.0.state() = State::default();
    }
}

/// What the caller can do if an object cannot be read.
#[derive(Clone, Copy, PartialEq)]
enum Need {
    /// Nothing, so even an error that may be a bad disk is worth waiting out.
    Essential,
    /// It may be able to go on, as a gate can without one host's report.
    Ordinary,
}

impl Patience {
    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn outlast_outages(&self, longest: Span) -> Outlasting<'_> {
        self.state().longest_outage = Some(longest.duration());
        Outlasting(self)
    }

    /// While there is a deadline, it takes the place of the limit on each outage.
    pub fn set_deadline(&self, deadline: Option<Instant>) {
        self.state().deadline = deadline;
    }

    fn repeat<T>(&self, need: Need, request: impl Fn() -> Result<T>) -> Result<T> {
        let mut pause = FIRST_PAUSE;
        let mut first_failure = None;
        loop {
            let error = match request() {
                Err(error) if is_outage(&error, need) => error,
                result => {
                    self.state().outage_began = None;
                    return result;
                }
            };
            let now = Instant::now();
            let mut state = self.state();
            let Some(longest) = state.longest_outage else { return Err(error) };
            let is_news = state.outage_began.is_none() && first_failure.is_none();
            let began = *first_failure.get_or_insert(*state.outage_began.get_or_insert(now));
            let left = state.deadline.unwrap_or(began + longest).saturating_duration_since(now);
            drop(state);
            if left.is_zero() {
                return Err(error.context("the store was still unavailable at the timeout"));
            }
            if is_news {
                let until = (machine::now() + Span::from(left)).to_the_second();
                let cause = printable(&format!("{error:#}"));
                tracing::warn!(target: STORE, "waiting for the store until {until} at most: {cause}");
            }
            let asked = Failure::behind(error.as_ref()).and_then(|failure| failure.retry_after);
            std::thread::sleep(pause.max(asked.unwrap_or_default()).min(left));
            pause = (pause * 2).min(LONGEST_PAUSE);
        }
    }
}

fn is_outage(error: &anyhow::Error, need: Need) -> bool {
    if let Some(failure) = Failure::behind(error.as_ref()) {
        return failure.is_transient();
    }
    let system = error.chain().find_map(|cause| cause.downcast_ref::<io::Error>());
    system.and_then(Errno::from_io_error).is_some_and(|errno| {
        SERVER_IS_AWAY.contains(&errno) || (errno == Errno::IO && need == Need::Essential)
    })
}

pub struct Patient<T> {
    pub objects: T,
    pub patience: Arc<Patience>,
}

impl<T: Fetch> Fetch for Patient<T> {
    fn fetch(&self, name: &str, limit: u64) -> Result<Option<Vec<u8>>> {
        let need = if name == HEAD { Need::Essential } else { Need::Ordinary };
        self.patience.repeat(need, || self.objects.fetch(name, limit))
    }
}

impl<T: Objects> Objects for Patient<T> {
    fn exists(&self, name: &str) -> Result<bool> {
        self.patience.repeat(Need::Ordinary, || self.objects.exists(name))
    }

    fn put(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.patience.repeat(Need::Ordinary, || self.objects.put(name, bytes))
    }

    fn put_all(&self, objects: &[(String, Vec<u8>)]) -> Result<()> {
        self.patience.repeat(Need::Ordinary, || self.objects.put_all(objects))
    }

    fn put_if(&self, name: &str, bytes: &[u8], wanted: Wanted) -> Result<Put> {
        self.patience.repeat(Need::Ordinary, || self.objects.put_if(name, bytes, wanted))
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        self.patience.repeat(Need::Essential, || self.objects.list(folder))
    }

    fn delete(&self, name: &str) -> Result<()> {
        self.patience.repeat(Need::Ordinary, || self.objects.delete(name))
    }

    fn at_once(&self) -> usize {
        self.objects.at_once()
    }

    fn probe_writing(&self, name: &str) -> Result<Duration> {
        self.objects.probe_writing(name)
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use super::*;

    /// How often a request is made that fails once with this error.
    fn tries(patience: &Patience, need: Need, errno: Errno) -> usize {
        let count = Cell::new(0);
        let _ = patience.repeat(need, || match count.replace(count.get() + 1) {
            0 => Err(anyhow::Error::from(io::Error::from(errno)).context("cannot read")),
            _ => Ok(()),
        });
        count.get()
    }

    #[test]
    fn only_an_outage_is_waited_out_and_only_by_a_waiting_command() {
        let patience = Patience::default();
        let outlasting = patience.outlast_outages(Duration::from_millis(5).into());
        assert_eq!(tries(&patience, Need::Ordinary, Errno::STALE), 2);
        assert_eq!(tries(&patience, Need::Essential, Errno::IO), 2);
        assert_eq!(tries(&patience, Need::Ordinary, Errno::IO), 1);
        assert_eq!(tries(&patience, Need::Essential, Errno::ACCESS), 1);
        patience.set_deadline(Some(Instant::now()));
        assert_eq!(tries(&patience, Need::Ordinary, Errno::STALE), 1);
        drop(outlasting);
        assert_eq!(tries(&patience, Need::Ordinary, Errno::STALE), 1);
    }
}
