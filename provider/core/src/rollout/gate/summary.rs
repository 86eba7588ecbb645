//! The clauses of a verdict that say how the hosts stand and what they tried.

use super::Case;
use crate::{
    diagnostic::{counted, listed},
    model::{Conclusion, HostName, Name, Span, Tried, TriedModulefiles},
    rollout::Standing,
};

impl Case<'_> {
    pub(super) fn tally(&self) -> Vec<String> {
        let mut clauses = Vec::new();
        if self.total() > 0 {
            let healthy = self.with(Standing::Healthy).len();
            clauses.push(format!("{healthy} of {} healthy", counted(self.total(), "host")));
        }
        let with_problem = |name: &&HostName| match self.observations.reports.problems.get(*name) {
            Some(problem) => format!("{name} ({problem})"),
            None => name.to_string(),
        };
        for (standing, label) in [
            (Standing::Failed, "failed checks"),
            (Standing::Error, "had an error"),
            (Standing::Silent, "silent"),
        ] {
            if !self.with(standing).is_empty() {
                clauses.push(format!(
                    "{label}: {}",
                    listed(self.with(standing).iter().map(with_problem))
                ));
            }
        }
        let with_failure = |name: &&HostName| {
            let trial = self
                .observations
                .reports
                .valid
                .get(*name)
                .and_then(|report| report.trial_of(self.deployment));
            let has_failed = trial.is_some_and(|trial| trial.conclusion == Conclusion::Failed);
            format!("{name}{}", if has_failed { " (its trial failed)" } else { "" })
        };
        for (hosts, label) in [(&self.pinned, "pinned"), (&self.excused, "excused")] {
            if !hosts.is_empty() {
                clauses.push(format!("{label}: {}", listed(hosts.iter().map(with_failure))));
            }
        }
        clauses
    }

    pub(super) fn what_was_tried(&self, untried: &[Name]) -> Vec<String> {
        let mut clauses = Vec::new();
        let failed = self
            .with(Standing::Failed)
            .iter()
            .filter_map(|name| self.observations.reports.valid[*name].trial_of(self.deployment));
        let trials =
            || self.witnesses.iter().filter_map(|witness| witness.trial).chain(failed.clone());
        let on_pusher = trials().filter(|trial| trial.tried.on_pushing_machine).count();
        if trials().next().is_some() {
            let total = Tried {
                commands: trials().map(|trial| trial.tried.commands).sum(),
                directories: trials().map(|trial| trial.tried.directories).sum(),
                checks: trials().map(|trial| trial.tried.checks).sum(),
                on_pushing_machine: on_pusher == trials().count(),
                ..Tried::default()
            };
            clauses.push(if on_pusher == 0 || total.on_pushing_machine {
                total.to_string()
            } else {
                format!(
                    "{total} (for {} on the pushing machine)",
                    counted(on_pusher, "directory host")
                )
            });
        }
        // Hosts of one architecture try the same files, so a sum would count each many times.
        let most = |count: fn(&TriedModulefiles) -> usize| {
            trials().map(|trial| count(&trial.tried.modulefiles)).max().unwrap_or(0)
        };
        let modulefiles = TriedModulefiles {
            changed: most(|tried| tried.changed),
            not_evaluated: most(|tried| tried.not_evaluated),
            loaded: most(|tried| tried.loaded),
        };
        if modulefiles.changed > 0 {
            clauses.push(modulefiles.to_string());
        }

        let older = listed(
            self.witnesses
                .iter()
                .filter(|witness| witness.trial.is_none())
                .map(|witness| witness.name),
        );
        if !untried.is_empty() && !self.witnesses.is_empty() {
            let start = if !older.is_empty() || trials().any(|trial| trial.tried.more_untried > 0) {
                "no report shows a trial of"
            } else if self.witnesses.len() < self.total() {
                "no healthy host could try"
            } else {
                "no host could try"
            };
            clauses.push(format!("{start} {}", listed(untried)));
        }

        let failed_before = listed(self.witnesses.iter().filter_map(|witness| {
            let failures = witness.trial?.failures;
            (failures > 0)
                .then(|| format!("{} ({})", witness.name, counted(failures as usize, "time")))
        }));
        if !failed_before.is_empty() {
            clauses.push(format!("the trial failed before it passed on {failed_before}"));
        }

        if !older.is_empty() {
            let has_soak = self.gate.soak > Span::default();
            let soak =
                if has_soak { ", and its trial was not repeated during the soak" } else { "" };
            clauses
                .push(format!("the older softprov on {older} does not report what it tried{soak}"));
        }
        clauses
    }
}
