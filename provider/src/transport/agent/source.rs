//! Where an agent gets heads and blobs, and leaves reports: a URL, or a store that it can open.

use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use softprov_core::model::{Report, Span};
use softprov_system::machine;

use super::http::Http;
use crate::{
    host,
    status::{Filing, Survey},
    store::{Fetch, HEAD, LARGEST_HEAD, Signed, Store},
};

/// How often a directory is looked at. A bucket is read once in each round.
const LOOK_EVERY: Duration = Duration::from_secs(1);

pub struct Network {
    /// A file of certificates to trust, in place of the system's.
    pub authority: Option<PathBuf>,
    /// How long a download may stall.
    pub timeout: Span,
}

pub enum Upstream {
    Http(Box<Http>),
    Store { store: Store, seen: Option<Vec<u8>> },
}

impl Upstream {
    pub fn open(location: &str, network: &Network) -> Result<Self> {
        if location.starts_with("http://") || location.starts_with("https://") {
            return Ok(Self::Http(Box::new(Http::new(location, network)?)));
        }
        let location = location.strip_prefix("file://").unwrap_or(location);
        ensure!(
            !location.contains("://") || location.starts_with("s3://"),
            "`{location}` is no http, https or s3 URL, and no path"
        );
        Ok(Self::Store { store: Store::at(location, Path::new(""))?, seen: None })
    }

    pub fn objects(&self) -> &dyn Fetch {
        match self {
            Self::Http(http) => &**http,
            Self::Store { store, .. } => store.source(),
        }
    }

    /// The head after `patience`, or as soon as it is new if the source is not a bucket.
    pub fn head(&mut self, root: &Path, patience: Duration) -> Result<Vec<u8>> {
        let (store, seen) = match self {
            Self::Http(http) => return http.head(root, patience),
            Self::Store { store, seen } => (store, seen),
        };
        let deadline = Instant::now() + patience;
        if store.is_bucket() {
            std::thread::sleep(patience);
        }
        loop {
            let head = store
                .source()
                .fetch(HEAD, LARGEST_HEAD)?
                .context("the source has no head: is anything published there? It was taken for a store's path; a URL starts with http")?;
            let left = deadline.saturating_duration_since(Instant::now());
            if seen.replace(head.clone()).as_ref() != Some(&head) || left.is_zero() {
                return Ok(head);
            }
            std::thread::sleep(left.min(LOOK_EVERY));
        }
    }

    /// Saves what lets the next run find out that the head is unchanged without downloading it.
    pub fn remember(&self, root: &Path) {
        if let Self::Http(http) = self {
            http.remember(root);
        }
    }

    /// Sends the report of the host at `root`.
    pub fn send(&self, root: &Path, report: &Signed<Report>) -> Result<()> {
        let store = match self {
            Self::Http(http) => return http.send(report),
            Self::Store { store, .. } => store,
        };
        let head = store.reader().head()?.context("the store has no head")?;
        let survey = match host::saved_hosts(root, &head, &report.host) {
            Some(fleet) => Survey::of_fleet(fleet, head),
            None => Survey::new(store, head)?,
        };
        survey.vet(report)?;
        ensure!(
            survey.file_sent(store, report, machine::now())? == Filing::Filed,
            Filing::OUTDATED
        );
        Ok(())
    }
}
