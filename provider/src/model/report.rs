//! Which release a host runs, and how its checks went.

use serde::{Deserialize, Serialize};

use super::{Arch, Digest, HostName, Serial, SiteName, Stored, Time};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub site: SiteName,
    pub host: HostName,
    pub arch: Option<Arch>,
    /// The head that this answers.
    pub serial: Serial,
    /// The release that the head has for the host's own stage.
    pub offered: Option<Digest>,
    /// The release in `current/`.
    pub running: Option<Digest>,
    /// When the host switched to it.
    pub since: Option<Time>,
    pub outcome: Outcome,
    /// What an operator should know that is not the outcome, such as a file that was repaired.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub notes: Vec<String>,
    pub time: Time,
}

impl Stored for Report {
    const WHAT: &'static str = "report";
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// The host runs what it was offered.
    Healthy,
    /// Its checks said no, which counts against the release.
    Failed(Vec<String>),
    /// It could not install or check, which says nothing of the release.
    Error(String),
}

impl Report {
    /// Whether nobody would learn anything from having this report in place of `other`.
    pub fn repeats(&self, other: &Report) -> bool {
        *other == Report { time: other.time, ..self.clone() }
    }
}
