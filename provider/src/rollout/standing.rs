//! Where a host stands, by its latest report.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::model::{Gate, Host, HostName, Outcome, Report, Stage, Time};

/// The latest report of each host, with its signature verified.
pub type Reports = BTreeMap<HostName, Report>;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Standing {
    /// Its checks said no to its stage's release.
    Failed,
    /// It could not install or check that release.
    Error,
    /// It has said nothing of that release, or nothing lately.
    Silent,
    /// It runs that release.
    Healthy,
    /// Its stage has no release, and it runs none.
    Idle,
}

impl Standing {
    pub const ALL: [Self; 5] = [Self::Failed, Self::Error, Self::Silent, Self::Healthy, Self::Idle];

    pub fn of(stage: &Stage, host: &Host, report: Option<&Report>, now: Time) -> Self {
        // A pushed host speaks only when spoken to, so `promote` asks it again instead.
        let max_age =
            stage.gate.as_ref().map_or_else(|| Gate::default().max_age, |gate| gate.max_age);
        let report = report.filter(|report| host.is_pushed() || now.since(report.time) <= max_age);
        let since =
            stage.deployment.as_ref().map(|deployment| deployment.serial).unwrap_or_default();
        let Some(report) = report.filter(|report| report.serial >= since) else {
            return if stage.deployment.is_some() { Self::Silent } else { Self::Idle };
        };
        let (release, is_answer) = (stage.release(), report.offered == stage.release());
        match report.outcome {
            // A host that cannot be reached, or refuses the head, may run anything.
            Outcome::Error(_) => Self::Error,
            _ if release.is_none() && report.running.is_none() => Self::Idle,
            Outcome::Healthy if is_answer && report.running == release => Self::Healthy,
            Outcome::Failed(_) if is_answer => Self::Failed,
            _ => Self::Silent,
        }
    }

    pub fn is_converged(self) -> bool {
        matches!(self, Self::Healthy | Self::Idle)
    }
}

impl std::fmt::Display for Standing {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}
