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
        // A pushed host speaks only when spoken to, so its report does not age.
        let max_age =
            stage.gate.as_ref().map_or_else(|| Gate::default().max_age, |gate| gate.max_age);
        let report = report.filter(|report| host.is_pushed() || now.since(report.time) <= max_age);
        let Some(deployment) = &stage.deployment else {
            return match report
                .filter(|report| report.running.is_some())
                .map(|report| &report.outcome)
            {
                None => Self::Idle,
                Some(Outcome::Error(_)) => Self::Error,
                Some(_) => Self::Silent,
            };
        };
        let release = Some(deployment.release);
        let report =
            report.filter(|report| report.serial >= deployment.serial && report.offered == release);
        match report.map(|report| (&report.outcome, report.running)) {
            Some((Outcome::Healthy, running)) if running == release => Self::Healthy,
            Some((Outcome::Failed(_), _)) => Self::Failed,
            Some((Outcome::Error(_), _)) => Self::Error,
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
