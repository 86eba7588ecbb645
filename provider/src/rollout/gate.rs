//! Whether a release may leave a stage: passed, failed, or not enough evidence.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::{Reports, Standing};
use crate::{
    diagnostic::{counted, listed},
    model::{Arch, Deployment, Fleet, Gate, Head, HostName, Span, StageName, Time},
};

pub struct Evidence<'a> {
    pub fleet: &'a Fleet,
    pub reports: &'a Reports,
    /// The architectures on which the release differs from the next stage's.
    pub changed: &'a BTreeSet<Arch>,
    pub now: Time,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Answer {
    Passed,
    Failed,
    NotEnoughEvidence,
}

impl std::fmt::Display for Answer {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(match self {
            Self::Passed => "passed",
            Self::Failed => "failed",
            Self::NotEnoughEvidence => "not enough evidence",
        })
    }
}

#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Verdict {
    pub stage: StageName,
    pub answer: Answer,
    pub why: String,
    /// Whether time or a further report can change the answer.
    #[serde(skip)]
    pub worth_waiting: bool,
}

/// The verdict of a stage's gate on its release, if it has both.
pub fn verdict(head: &Head, index: usize, evidence: &Evidence) -> Option<Verdict> {
    let stage = &head.stages[index];
    let mut hosts: BTreeMap<Standing, Vec<&HostName>> = BTreeMap::new();
    for (name, host) in evidence.fleet.of_stage(&stage.name) {
        hosts
            .entry(Standing::of(stage, host, evidence.reports.get(name), evidence.now))
            .or_default()
            .push(name);
    }
    let (gate, deployment) = (stage.gate.as_ref()?, stage.deployment.as_ref()?);
    let (answer, why, worth_waiting) =
        Case { head, index, gate, deployment, evidence, hosts }.judge();
    Some(Verdict { stage: stage.name.clone(), answer, why, worth_waiting })
}

struct Case<'a> {
    head: &'a Head,
    index: usize,
    gate: &'a Gate,
    deployment: &'a Deployment,
    evidence: &'a Evidence<'a>,
    hosts: BTreeMap<Standing, Vec<&'a HostName>>,
}

impl Case<'_> {
    fn with(&self, standing: Standing) -> &[&HostName] {
        self.hosts.get(&standing).map_or(&[], Vec::as_slice)
    }

    fn judge(&self) -> (Answer, String, bool) {
        let wait = |why| (Answer::NotEnoughEvidence, why, true);
        let hopeless = |why| (Answer::NotEnoughEvidence, why, false);
        let total = self.hosts.values().map(Vec::len).sum();
        let (needed, healthy) = (self.gate.needed(total), self.with(Standing::Healthy));
        if total == 0 {
            return hopeless(
                "the stage has no hosts: give it some, and apply that with --force".into(),
            );
        }
        if self.with(Standing::Failed).len() > self.gate.tolerated(total) {
            return (Answer::Failed, self.tally(total), false);
        }
        if needed > total {
            return hopeless(format!("it needs {needed} healthy hosts, and the stage has {total}"));
        }
        if needed > total - self.with(Standing::Failed).len() {
            return hopeless(format!("{}; it needs {needed} healthy", self.tally(total)));
        }
        let untried = self.untried(self.hosts.values().flatten().copied());
        if !untried.is_empty() {
            let remedy = "add such a host to the stage, or give its gate `everyArch: false`, and apply that with --force";
            return hopeless(format!(
                "the release changes {}, and no host up to this stage has that architecture: {remedy}",
                listed(untried)
            ));
        }
        if healthy.len() < needed {
            return wait(format!("{}; it needs {needed} healthy", self.tally(total)));
        }
        let untried = self.untried(healthy.iter().copied());
        if !untried.is_empty() {
            return wait(format!("{}; no healthy host has {}", self.tally(total), listed(untried)));
        }
        let soaked: Vec<_> =
            healthy.iter().copied().filter(|host| self.has_run(host) >= self.gate.soak).collect();
        if soaked.len() < needed || !self.untried(soaked.iter().copied()).is_empty() {
            return wait(format!(
                "{}; the soak of {} is not over",
                self.tally(total),
                self.gate.soak
            ));
        }
        (Answer::Passed, self.tally(total), false)
    }

    fn tally(&self, total: usize) -> String {
        let mut tally =
            format!("{} of {} healthy", self.with(Standing::Healthy).len(), counted(total, "host"));
        let others = [
            (Standing::Failed, "failed checks"),
            (Standing::Error, "had an error"),
            (Standing::Silent, "silent"),
        ];
        for (standing, how) in
            others.into_iter().filter(|(standing, _)| !self.with(*standing).is_empty())
        {
            tally += &format!("; {how}: {}", listed(self.with(standing)));
        }
        tally
    }

    /// A host's clock may be slow, so it cannot have started before the stage got the release.
    fn has_run(&self, host: &HostName) -> Span {
        let since = self.evidence.reports.get(host).and_then(|report| report.since);
        self.evidence.now.since(since.unwrap_or(self.evidence.now).max(self.deployment.time))
    }

    /// The changed architectures that later hosts have, and neither `witnesses` nor earlier hosts.
    fn untried<'h>(&self, witnesses: impl Iterator<Item = &'h HostName>) -> BTreeSet<&Arch> {
        let Evidence { fleet, reports, changed, .. } = self.evidence;
        let arch_of = |name: &HostName| {
            fleet.hosts[name].arch.as_ref().or_else(|| reports.get(name)?.arch.as_ref())
        };
        let archs_of = |stages: &'_ [crate::model::Stage]| -> BTreeSet<&Arch> {
            stages
                .iter()
                .flat_map(|stage| fleet.of_stage(&stage.name))
                .filter_map(|(name, _)| arch_of(name))
                .collect()
        };
        let mut tried = archs_of(&self.head.stages[..self.index]);
        tried.extend(witnesses.filter_map(arch_of));
        let mut at_risk = archs_of(&self.head.stages[self.index + 1..]);
        at_risk.retain(|arch| {
            self.gate.every_arch && changed.contains(*arch) && !tried.contains(arch)
        });
        at_risk
    }
}
