//! A head with its hosts and their reports: all that is needed to say where a rollout stands.

use std::collections::BTreeSet;

use anyhow::Result;
use serde::Serialize;

use super::{Signed, Store};
use crate::{
    diff,
    model::{
        Arch, Digest, Fleet, Head, HostName, Outcome, Report, Serial, SiteName, StageName, Time,
    },
    rollout::{self, Evidence, Reports, Standing, Verdict},
};

pub struct Survey {
    pub head: Signed<Head>,
    pub fleet: Fleet,
    pub reports: Reports,
}

#[derive(Debug, Serialize)]
pub struct Status {
    pub site: SiteName,
    pub serial: Serial,
    pub expires: Time,
    pub stages: Vec<StageState>,
    pub hosts: Vec<HostState>,
    pub rejected: Vec<Digest>,
    pub warnings: Vec<String>,
}

#[derive(Debug, Serialize)]
pub struct StageState {
    pub name: StageName,
    pub release: Option<Digest>,
    pub since: Option<Time>,
    pub hosts: usize,
    pub converged: usize,
    /// The verdict, while a release is waiting to leave the stage.
    pub gate: Option<Verdict>,
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct HostState {
    pub name: HostName,
    pub stage: StageName,
    pub arch: Option<Arch>,
    pub state: Standing,
    pub release: Option<Digest>,
    pub reported: Option<Time>,
    /// Its failed checks, its error, and its notes.
    pub messages: Vec<String>,
}

impl Survey {
    /// A survey that has no reports yet.
    pub fn new(store: &Store, head: Signed<Head>) -> Result<Self> {
        Ok(Self { fleet: store.reader().fleet(&head)?, head, reports: Reports::new() })
    }

    pub fn with_reports(mut self, store: &Store) -> Self {
        self.reports = store.reports(self.fleet.hosts.keys(), |report| self.is_valid(report));
        self
    }

    /// Whether a report is of this site, and signed by someone who may speak for its host.
    pub fn is_valid(&self, report: &Signed<Report>) -> bool {
        let by_a_signer =
            self.head.signers.contains(&report.signer) || self.head.signer == report.signer;
        report.site == self.head.site && self.fleet.hosts.contains_key(&report.host) && by_a_signer
    }

    /// The verdict of a stage's gate, if it has one and a release.
    pub fn verdict(&self, store: &Store, stage: usize, now: Time) -> Result<Option<Verdict>> {
        let reader = store.reader();
        let changed = match &self.head.stages[stage..] {
            [here, next, ..] if here.gate.is_some() => diff::changed_architectures(
                &reader.manifest(next.release())?,
                &reader.manifest(here.release())?,
            ),
            _ => BTreeSet::new(),
        };
        let evidence =
            Evidence { fleet: &self.fleet, reports: &self.reports, changed: &changed, now };
        Ok(rollout::verdict(&self.head, stage, &evidence))
    }

    /// The hosts, in the order of their stages.
    pub fn hosts(&self) -> impl Iterator<Item = HostState> {
        let stages = self.head.stages.iter();
        let hosts = stages
            .flat_map(|stage| self.fleet.of_stage(&stage.name).map(move |host| (stage, host)));
        hosts.map(|(stage, (name, host))| {
            let report = self.reports.get(name);
            let mut messages = match report.map(|report| &report.outcome) {
                Some(Outcome::Failed(failures)) => failures.clone(),
                Some(Outcome::Error(error)) => vec![error.clone()],
                _ => Vec::new(),
            };
            messages.extend(report.iter().flat_map(|report| report.notes.clone()));
            HostState {
                name: name.clone(),
                stage: stage.name.clone(),
                arch: host.arch.clone().or_else(|| report?.arch.clone()),
                state: Standing::of(stage, report),
                release: report.and_then(|report| report.running),
                reported: report.map(|report| report.time),
                messages,
            }
        })
    }

    pub fn status(&self, store: &Store, now: Time) -> Result<Status> {
        let (head, hosts) = (&self.head, self.hosts().collect::<Vec<_>>());
        let mut stages = Vec::new();
        for (index, stage) in head.stages.iter().enumerate() {
            let own = || hosts.iter().filter(|host| host.stage == stage.name);
            let is_waiting =
                head.stages.get(index + 1).is_some_and(|next| next.release() != stage.release());
            stages.push(StageState {
                name: stage.name.clone(),
                release: stage.release(),
                since: stage.deployment.as_ref().map(|deployment| deployment.time),
                hosts: own().count(),
                converged: own().filter(|host| host.state.is_converged()).count(),
                gate: if is_waiting { self.verdict(store, index, now)? } else { None },
            });
        }
        Ok(Status {
            site: head.site.clone(),
            serial: head.serial,
            expires: head.expires(),
            stages,
            hosts,
            rejected: head.rejected.clone(),
            warnings: rollout::expiry_warning(head, now).into_iter().collect(),
        })
    }
}
