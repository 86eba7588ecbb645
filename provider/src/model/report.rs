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

/// Cuts messages short, and says how many are left out.
fn shorten(messages: &mut Vec<String>) {
    const MOST: usize = 10;
    if messages.len() > MOST + 1 {
        let more = messages.drain(MOST..).count();
        messages.push(format!("and {more} more"));
    }
    messages.iter_mut().for_each(|message| {
        *message = crate::diagnostic::printable(message);
        message.truncate(message.floor_char_boundary(1000));
    });
}

impl Report {
    /// The report, small enough for a store however much is wrong.
    pub fn shortened(mut self) -> Self {
        shorten(&mut self.notes);
        match &mut self.outcome {
            Outcome::Healthy => {}
            Outcome::Failed(failures) => shorten(failures),
            Outcome::Error(error) => error.truncate(error.floor_char_boundary(2000)),
        }
        self
    }

    /// Whether nobody would learn anything from having this report in place of `other`.
    pub fn repeats(&self, other: &Report) -> bool {
        *other == Report { time: other.time, ..self.clone() }
    }
}
