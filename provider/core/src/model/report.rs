//! Which release a host runs, and what its trial tried and found.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::{
    Arch, Deployment, Digest, Evidence, HostName, Serial, SiteName, Span, Stored, Time, TreeName,
    Trial,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Report {
    pub site: SiteName,
    pub host: HostName,
    pub arch: Option<Arch>,
    /// The serial of the head that the host was offered.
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
    /// `None` in a report of the first release of softprov.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub evidence: Option<Evidence>,
    /// The OpenSSH certificate of the key that signs an agent's report, in base64.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub certificate: Option<String>,
    /// The site's own modulefile trees that the running release has.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub trees: BTreeMap<TreeName, TreeReport>,
    pub time: Time,
}

/// Whether users get a modulefile tree that a host has.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct TreeReport {
    pub at: String,
    /// Where the host has the tree, and so where `at` has to lead.
    pub target: String,
    pub is_linked: bool,
    /// All the architectures for which the release has the tree.
    pub architectures: BTreeSet<Arch>,
}

impl Stored for Report {
    const WHAT: &'static str = "report";
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    /// The host runs what it was offered.
    Healthy,
    /// Its trial failed, which counts against the release.
    Failed(Vec<String>),
    /// It could not install or try the release, which says nothing of the release.
    Error(String),
}

/// Limits the number and the length of messages, and adds one that counts those left out.
pub fn shorten_messages(messages: &mut Vec<String>) {
    const MOST: usize = 10;
    if messages.len() > MOST + 1 {
        let more = messages.drain(MOST..).count();
        messages.push(format!("and {more} more"));
    }
    for message in messages {
        *message = crate::diagnostic::printable(message);
        message.truncate(message.floor_char_boundary(1000));
    }
}

impl Report {
    /// How far a host's clock may be off before that is worth saying.
    pub const CLOCK_TOLERANCE: Span = Span::minutes(10);
    /// How often a host with nothing new says so, well within a gate's usual `maxAge`.
    pub const HEARTBEAT: Span = Span::minutes(10);

    pub fn is_error(&self) -> bool {
        matches!(self.outcome, Outcome::Error(_))
    }

    /// The host's latest trial since its stage got this release.
    pub fn trial_of(&self, deployment: &Deployment) -> Option<&Trial> {
        self.evidence.as_ref()?.trials.iter().find(|trial| trial.is_of(deployment))
    }

    /// Copies into the report of an error what the previous report knew. A host that goes down
    /// still has its architecture, and a trial that failed has still failed; a gate must not pass
    /// because those are forgotten.
    pub fn keep_knowledge_of(&mut self, previous: Report) {
        self.arch = self.arch.take().or(previous.arch);
        if self.trees.is_empty() && self.running.is_none_or(|own| Some(own) == previous.running) {
            self.trees = previous.trees;
        }
        if self.evidence.is_some() {
            return;
        }
        self.evidence =
            previous.evidence.map(|evidence| Evidence { has_lasting_error: false, ..evidence });
        // The first release of softprov records a failure only in the outcome, so that has to stay.
        if let (Outcome::Error(error), Outcome::Failed(_)) = (&self.outcome, &previous.outcome)
            && self.evidence.is_none()
            && self.offered == previous.offered
        {
            self.notes.push(error.clone());
            self.outcome = previous.outcome;
        }
    }

    /// The report, small enough for a store however much is wrong.
    pub fn shortened(mut self) -> Self {
        shorten_messages(&mut self.notes);
        match &mut self.outcome {
            Outcome::Healthy => {}
            Outcome::Failed(failures) => shorten_messages(failures),
            Outcome::Error(error) => error.truncate(error.floor_char_boundary(2000)),
        }
        self
    }

    /// Whether this report is the same as `other`, apart from its time.
    pub fn repeats(&self, other: &Report) -> bool {
        *other == Report { time: other.time, ..self.clone() }
    }
}
