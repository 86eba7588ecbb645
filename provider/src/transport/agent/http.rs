//! A store behind a URL: `serve`, or any web server over the store's folder.

use std::{
    io::{self, Read, Write},
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use flate2::{Compression, write::GzEncoder};
use reqwest::{
    StatusCode,
    blocking::{Client, RequestBuilder, Response},
    header,
};
use serde::{Deserialize, Serialize};
use softprov_core::model::{Digest, Report, Span, Stored};
use softprov_system::disk;

use super::{Network, long_poll::LongPoll};
use crate::{
    log::{STORE, timed},
    network::{self, Authorities, Failure, FailureKind, RetryAfter, Route},
    store::{Fetch, HEAD, LARGEST_HEAD, REPORTS, Signed, blob_named},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
/// Shorter than a server keeps an idle connection, so that no request goes out on one that is closing.
const LONGEST_IDLE: Duration = Duration::from_secs(4);
/// A download has stalled if less than this arrives within the timeout. With mere silence as the test,
/// a server could keep an agent for ever by sending a byte now and then.
const LEAST_PROGRESS: usize = 16 * 1024;
const MEMORY: &str = "fetched.json";

#[derive(Debug, thiserror::Error)]
#[error("the server takes no reports ({0}): name a `softprov serve` with --report")]
pub struct NoReports(StatusCode);

/// The head as last fetched. It is verified again whenever it is used.
#[derive(Serialize, Deserialize)]
struct Fetched {
    etag: String,
    head: String,
}

impl Stored for Fetched {
    const WHAT: &'static str = "fetched head";
}

enum HeadReply {
    Changed(Vec<u8>),
    Unchanged(Vec<u8>),
}

pub struct Http {
    client: Client,
    base: reqwest::Url,
    timeout: Duration,
    fetched: Option<Fetched>,
    route: Route,
    long_poll: LongPoll,
    /// Reports have their own, since a server that is short of time for them must still be read.
    retry_reads: RetryAfter,
    retry_reports: RetryAfter,
}

/// The body of a response. Reading it fails when the download stalls.
struct Download<'a> {
    response: Response,
    http: &'a Http,
    /// The bytes that have arrived since `counted_from`.
    arrived: usize,
    counted_from: Instant,
}

impl Read for Download<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.response.read(buffer);
        let length = length.map_err(|error| io::Error::other(self.http.route.explain(&error)))?;
        self.arrived += length;
        if length == 0 || self.arrived >= LEAST_PROGRESS {
            self.arrived = 0;
            self.counted_from = Instant::now();
        } else if self.counted_from.elapsed() > self.http.timeout {
            let timeout = Span::from(self.http.timeout);
            let cause = format!("timed out: only {} bytes arrived in {timeout}", self.arrived);
            let failure = Failure::new(FailureKind::Interrupted, cause);
            return Err(io::Error::other(
                failure.with_remedy("check the network, or raise --timeout"),
            ));
        }
        Ok(length)
    }
}

impl Http {
    pub fn new(url: &str, network: &Network) -> Result<Self> {
        let base: reqwest::Url =
            format!("{}/", url.trim_end_matches('/')).parse().context("the URL is not valid")?;
        let timeout = network.timeout.duration();
        // The client's timeout is for each read. That of a request is for all of it.
        let mut builder = network::client_for(&base)
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(LONGEST_IDLE)
            .timeout(timeout);
        if let Some(path) = &network.authority {
            builder = builder.tls_certs_only(Authorities::read(path)?.certificates);
        }
        let client = builder
            .build()
            .context("cannot set up HTTPS: install the system's certificates, or pass --ca")?;
        Ok(Self {
            client,
            route: Route::to(&base, "--ca"),
            base,
            timeout,
            fetched: None,
            long_poll: LongPoll::default(),
            retry_reads: RetryAfter::default(),
            retry_reports: RetryAfter::default(),
        })
    }

    /// The URL of an object without its user and password, for a message.
    fn shown(&self, name: &str) -> String {
        format!("{}{}{name}", self.base.origin().ascii_serialization(), self.base.path())
    }

    fn get(&self, name: &str) -> RequestBuilder {
        self.client.get(format!("{}{name}", self.base)).header(header::ACCEPT_ENCODING, "identity")
    }

    fn ask(&self, request: RequestBuilder, retry_after: &RetryAfter) -> Result<Response, Failure> {
        retry_after.check()?;
        request.send().map_err(|error| self.route.explain(&error))
    }

    fn read(&self, response: Response, limit: u64) -> Result<Option<Vec<u8>>> {
        match response.status() {
            StatusCode::NOT_FOUND => Ok(None),
            StatusCode::OK => {
                let expected = response.content_length().unwrap_or(0);
                let download = Download { response, http: self, arrived: 0, counted_from: Instant::now() };
                disk::read_within(download, limit, expected).map(Some)
            }
            StatusCode::FORBIDDEN => bail!(refusal(response, &self.retry_reads).with_remedy(
                "let this host read the store there. A CDN without s3:ListBucket also answers 403 for a missing object"
            )),
            _ => bail!(refusal(response, &self.retry_reads)),
        }
    }

    /// The head: at once if it has changed, and otherwise after `patience`.
    pub fn head(&mut self, root: &Path, patience: Duration) -> Result<Vec<u8>> {
        if self.fetched.is_none() {
            self.fetched = disk::read(&root.join(MEMORY), 2 * LARGEST_HEAD)
                .and_then(|bytes| Fetched::from_bytes(&bytes))
                .ok();
        }
        let deadline = Instant::now() + patience;
        loop {
            let asked = Instant::now();
            let wait = self.long_poll.wait(deadline.saturating_duration_since(asked), asked);
            let reply = timed!(debug, STORE, self.ask_for_head(wait), "GET {}", self.shown(HEAD));
            let took = asked.elapsed();
            let was_interrupted = reply.as_ref().is_err_and(|error| {
                Failure::behind(error.as_ref())
                    .is_some_and(|failure| failure.kind == FailureKind::Interrupted)
            });
            if was_interrupted && self.long_poll.note_interruption(wait, took, Instant::now()) {
                continue;
            }
            let reply = reply.with_context(|| format!("cannot fetch {}", self.shown(HEAD)))?;
            self.long_poll.note_answer(took);
            let left = deadline.saturating_duration_since(Instant::now());
            match reply {
                HeadReply::Changed(head) => return Ok(head),
                HeadReply::Unchanged(head) if left < Duration::from_millis(10) => return Ok(head),
                HeadReply::Unchanged(_) => {}
            }
            // A static server does not wait, so the agent does.
            if wait.is_zero() || took < wait / 2 {
                std::thread::sleep(left);
            }
        }
    }

    fn ask_for_head(&mut self, wait: Duration) -> Result<HeadReply> {
        let mut request = self.get(HEAD).header(header::CACHE_CONTROL, "no-cache");
        let last = self.fetched.as_ref();
        if let Some(last) = last.filter(|last| !last.etag.is_empty()) {
            request = request
                .header(header::IF_NONE_MATCH, &last.etag)
                .header("prefer", format!("wait={}", wait.as_secs()));
        }
        let request = request.timeout(wait + self.timeout.min(Duration::from_secs(60)));
        let response = self.ask(request, &self.retry_reads)?;
        if let Some(last) = last
            && response.status() == StatusCode::NOT_MODIFIED
        {
            return Ok(HeadReply::Unchanged(last.head.clone().into()));
        }
        let etag = response
            .headers()
            .get(header::ETAG)
            .and_then(|etag| etag.to_str().ok())
            .unwrap_or_default()
            .to_owned();
        let head = self
            .read(response, LARGEST_HEAD)?
            .context("there is none: is anything published there?")?;
        let is_new = last.is_none_or(|last| last.head.as_bytes() != head);
        // The ETag of a head that was damaged in transit is not kept. With it, the server would answer
        // "not modified" for ever.
        let is_whole = Signed::<softprov_core::model::Head>::open(head.clone()).is_ok();
        self.fetched = match String::from_utf8(head.clone()) {
            Ok(head) if is_whole => Some(Fetched { etag, head }),
            _ => None,
        };
        Ok(if is_new { HeadReply::Changed(head) } else { HeadReply::Unchanged(head) })
    }

    /// Saves the head and its ETag, so that the next run need not download it again.
    pub fn remember(&self, root: &Path) {
        let Some(fetched) = &self.fetched else { return };
        let path = root.join(MEMORY);
        let bytes = fetched.to_bytes();
        if !disk::holds(&path, &bytes) {
            // If this fails, the head is only fetched again.
            let _ = disk::replace_unsynced(&path, &bytes, disk::Readers::Usual);
        }
    }

    pub fn send(&self, report: &Signed<Report>) -> Result<()> {
        timed!(info, STORE, self.post(report), "POST {}", self.shown(REPORTS))
    }

    fn post(&self, report: &Signed<Report>) -> Result<()> {
        let request =
            self.client.post(format!("{}{REPORTS}", self.base)).body(report.bytes.clone());
        let request = request.timeout(self.timeout.min(Duration::from_secs(60)));
        let sent = self.ask(request, &self.retry_reports);
        let response = sent.with_context(|| format!("cannot post to {}", self.shown(REPORTS)))?;
        let is_ours = response.headers().contains_key("softprov");
        match response.status() {
            StatusCode::NO_CONTENT => Ok(()),
            status if !is_ours && matches!(status.as_u16(), 200 | 301 | 404 | 405 | 501) => {
                bail!(NoReports(status))
            }
            StatusCode::FORBIDDEN if !is_ours => {
                let remedy = format!(
                    "that is a proxy or CDN and not softprov: let it pass POST {}, or name a `softprov serve` with --report",
                    self.shown(REPORTS)
                );
                bail!(refusal(response, &self.retry_reports).with_remedy(remedy))
            }
            _ => bail!(refusal(response, &self.retry_reports)),
        }
    }
}

/// Explains an unwanted response, and notes its `Retry-After`.
fn refusal(response: Response, retry_after: &RetryAfter) -> Failure {
    if let Some(to) = response.headers().get(header::LOCATION).and_then(|to| to.to_str().ok()) {
        let cause = format!("the server redirects to {to}: use that place as the URL");
        return Failure::new(FailureKind::Lasting, cause);
    }
    let status = response.status();
    let headers = response.headers().clone();
    // `serve` ends its explanation with the root cause, which must not be cut off.
    let longest = if headers.contains_key("softprov") { 2000 } else { 300 };
    let mut body = Vec::new();
    let _ = response.take(longest).read_to_end(&mut body);
    let body = String::from_utf8_lossy(&body);
    let said = if body.trim().starts_with('<') { "" } else { body.trim() };
    let failure = Failure::of_response(status, &headers, said);
    retry_after.note(&failure);
    if status == StatusCode::UNAUTHORIZED {
        return failure.with_remedy("put the user and password into the URL");
    }
    failure
}

/// Some proxies unpack whatever is gzipped. This restores the form that a blob has in the store.
fn as_stored(name: &str, bytes: Vec<u8>) -> Result<Vec<u8>> {
    if blob_named(name) != Some(Digest::of(&bytes)) {
        return Ok(bytes);
    }
    let mut packed = GzEncoder::new(Vec::new(), Compression::none());
    packed.write_all(&bytes)?;
    Ok(packed.finish()?)
}

impl Fetch for Http {
    fn fetch(&self, name: &str, limit: u64) -> Result<Option<Vec<u8>>> {
        let download = || {
            let response = self.ask(self.get(name), &self.retry_reads)?;
            self.read(response, limit)?.map(|bytes| as_stored(name, bytes)).transpose()
        };
        timed!(debug, STORE, download(), "GET {}", self.shown(name))
            .with_context(|| format!("cannot fetch {}", self.shown(name)))
    }
}
