//! A host that fetches releases itself: pull, install, report, wait.

mod http;
mod long_poll;
mod source;

use std::{
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use softprov_core::{
    diagnostic::Findings,
    formats::text,
    model::{HostName, Outcome, Report, Span},
    rollout::Occasion,
};
use softprov_system::{
    disk::{self, MIB},
    machine,
};

use crate::{
    host,
    store::{Signed, SigningKey, Trust},
};
pub use http::NoReports;
pub use source::{Network, Upstream};

/// The wait after a failure starts here and doubles.
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(300);
/// No fault can make the agent spin.
const SHORTEST_ROUND: Duration = Duration::from_millis(50);
const HOST_KEY: &str = "/etc/ssh/ssh_host_ed25519_key";

pub struct Agent {
    pub source: Upstream,
    /// Where reports go, if not to the source.
    pub report_to: Option<Upstream>,
    pub root: PathBuf,
    pub name: HostName,
    /// Both files are read anew for each round, so that replacing them needs no restart.
    pub trust: PathBuf,
    pub identity: Option<PathBuf>,
    pub interval: Span,
    pub occasion: Occasion,
}

pub struct RoundResult {
    pub report: Report,
    pub delivery: ReportDelivery,
}

/// What became of a round's report.
pub enum ReportDelivery {
    Sent,
    /// It says the same as the last one, and no heartbeat is due.
    NotNeeded,
    Failed(anyhow::Error),
}

impl RoundResult {
    /// Whether there is anything to retry soon. A source that takes no reports is no such thing.
    fn needs_retry(&self) -> bool {
        let is_undelivered =
            matches!(&self.delivery, ReportDelivery::Failed(error) if !error.is::<NoReports>());
        is_undelivered || self.report.is_error()
    }
}

pub fn read_trust(path: &Path) -> Result<Trust> {
    let mut findings = Findings::default();
    let source = text::decode(&path.to_string_lossy(), disk::read(path, MIB)?, &mut findings);
    let trust = source.map(|source| Trust::parse(&source, &mut findings));
    findings.refuse_errors()?;
    trust.context("the trust file is not text")
}

impl Agent {
    /// Waits up to `patience` for a new head, brings the host to whichever there is, and reports
    /// unless that would repeat `last`.
    pub fn round(&mut self, patience: Duration, last: Option<&Report>) -> Result<RoundResult> {
        let trust = read_trust(&self.trust)?;
        let mut head = self.source.head(&self.root, patience)?;
        // A host without a key still takes releases. Only its report fails.
        let key = SigningKey::read(self.identity());
        let public = key.as_ref().ok().map(SigningKey::public);
        let report = loop {
            let signed = Signed::open(head.clone())?;
            let report = host::take(
                &self.root,
                host::Claim { name: &self.name, key: public.as_ref() },
                &signed,
                self.source.objects(),
                Some(&trust),
                self.occasion,
            );
            // The head may have moved during the download.
            let is_news = last.is_none_or(|last| last.serial != report.serial);
            if is_news
                && let Ok(newer) = self.source.head(&self.root, Duration::ZERO)
                && newer != head
                && report.serial == signed.serial
            {
                head = newer;
            } else {
                break report;
            }
        };
        self.source.remember(&self.root);
        // A note, such as that of a repair, stands until the next heartbeat.
        let repeats = |last: &Report| {
            let notes =
                if report.notes.is_empty() { last.notes.clone() } else { report.notes.clone() };
            // A trial that fails in every round is no news, although its time and count go up.
            let evidence =
                if report.outcome == Outcome::Healthy { &report.evidence } else { &last.evidence };
            Report { notes, evidence: evidence.clone(), ..report.clone() }.repeats(last)
                && machine::now().since(last.time) < Report::HEARTBEAT
        };
        let delivery = if last.is_some_and(repeats) {
            ReportDelivery::NotNeeded
        } else {
            self.send(&report, key).map_or_else(ReportDelivery::Failed, |()| ReportDelivery::Sent)
        };
        Ok(RoundResult { report, delivery })
    }

    fn identity(&self) -> &Path {
        self.identity.as_deref().unwrap_or(Path::new(HOST_KEY))
    }

    /// The certificate of the host key, from where `ssh-keygen -s` puts it.
    fn certificate(&self) -> Result<Option<String>> {
        const LARGEST: u64 = 16 * 1024;
        let mut path = self.identity().as_os_str().to_owned();
        path.push("-cert.pub");
        let line = disk::read_if_present(Path::new(&path), LARGEST)?;
        Ok(line.and_then(|line| {
            Some(String::from_utf8_lossy(&line).split_whitespace().nth(1)?.to_owned())
        }))
    }

    fn send(&self, report: &Report, key: Result<SigningKey>) -> Result<()> {
        let key = key.context("there is no key to sign it with: see --identity")?;
        let report = key.sign(Report { certificate: self.certificate()?, ..report.clone() })?;
        self.report_to.as_ref().unwrap_or(&self.source).send(&self.root, &report)
    }

    /// Runs rounds for ever, and passes the result of each to `tell`.
    pub fn run(&mut self, mut tell: impl FnMut(&Result<RoundResult>)) -> ! {
        let mut last_sent = None;
        let mut retry = FIRST_RETRY;
        let mut patience = Duration::ZERO;
        loop {
            let started = Instant::now();
            let round = self.round(patience, last_sent.as_ref());
            tell(&round);
            match &round {
                Ok(round) if !round.needs_retry() => {
                    patience = with_jitter(self.interval.min(Report::HEARTBEAT).duration());
                    let evidence = round.report.evidence.as_ref();
                    if let Some(due) = evidence.and_then(|evidence| evidence.next_trial) {
                        patience = patience.min(due.since(machine::now()).duration());
                    }
                    retry = FIRST_RETRY;
                }
                _ => {
                    patience = with_jitter(retry);
                    let longest = self.interval.duration().clamp(FIRST_RETRY, LONGEST_RETRY);
                    retry = (retry * 2).min(longest);
                }
            }
            // Normally the next round does the waiting, at the source, so that a new head ends it. A
            // source that has just failed would only fail again at once.
            match round {
                Ok(RoundResult { report, delivery: ReportDelivery::Sent }) => {
                    last_sent = Some(report)
                }
                Ok(RoundResult { delivery: ReportDelivery::Failed(_), .. }) => last_sent = None,
                Ok(RoundResult { delivery: ReportDelivery::NotNeeded, .. }) => {}
                Err(_) => std::thread::sleep(std::mem::take(&mut patience)),
            }
            std::thread::sleep(SHORTEST_ROUND.saturating_sub(started.elapsed()));
        }
    }
}

/// Keeps the agents of a fleet that started together from asking together.
fn with_jitter(wait: Duration) -> Duration {
    wait.mul_f64(0.75 + fastrand::f64() / 2.0)
}
