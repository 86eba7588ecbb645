//! The part of the head that version 0.1 of softprov does not know.
//!
//! Its agents ignore the annex. Its operators' commands write a head without one, and later
//! versions then restore the annex from the history.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use serde::{Deserialize, Serialize};

use super::{Change, Digest, HostName, Provenance, PublicKey, Serial, Time, is_default};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Annex {
    #[serde(flatten)]
    pub levers: Levers,
    #[serde(skip_serializing_if = "is_default")]
    pub notify: Option<Notify>,
    /// The last apply that changed the hosts.
    #[serde(skip_serializing_if = "is_default")]
    pub hosts_from: Option<Provenance>,
    /// The last apply that changed the signers.
    #[serde(skip_serializing_if = "is_default")]
    pub signers_from: Option<Provenance>,
    /// The last apply that changed the stages, the head's lifetime or `notify`.
    #[serde(skip_serializing_if = "is_default")]
    pub settings_from: Option<Provenance>,
    /// What follows each signer's key in the site, which is usually its owner's name.
    #[serde(skip_serializing_if = "is_default")]
    pub signer_comments: SignerComments,
    /// The latest rollbacks, oldest first.
    #[serde(skip_serializing_if = "is_default")]
    pub rolled_back: Vec<RolledBack>,
    /// For each recent release that has modulefile trees, the blob with what the sandbox found in them.
    #[serde(skip_serializing_if = "is_default")]
    pub tree_facts: BTreeMap<Digest, Digest>,
    /// The blob that lists the patches, by which a host can fetch less than whole files.
    #[serde(skip_serializing_if = "is_default")]
    pub patches: Option<Digest>,
    pub totals: Totals,
    #[serde(skip)]
    pub state: AnnexState,
}

pub type SignerComments = BTreeMap<PublicKey, String>;

/// Where the annex of a head in memory came from.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum AnnexState {
    /// The head was written with it.
    #[default]
    Written,
    /// Version 0.1 wrote the head, and nothing has been restored.
    Erased,
    /// It was worked out from the history. The serial is that of the last head which had one.
    Restored(Option<Serial>),
    /// The history has a gap before this serial, so whatever was set before that is unknown.
    RestoredAfterGap(Serial),
}

impl Annex {
    pub fn erased() -> Self {
        Self { state: AnnexState::Erased, ..Self::default() }
    }

    /// The rollbacks whose change the site may still have.
    pub fn guarded_rollbacks(&self) -> impl Iterator<Item = &RolledBack> {
        self.rolled_back.iter().filter(|rollback| rollback.guard.is_some())
    }

    pub fn is_erased(&self) -> bool {
        self.state == AnnexState::Erased
    }
}

/// What operators have set by `hold`, `pin` and `excuse`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Levers {
    #[serde(skip_serializing_if = "is_default")]
    pub hold: Option<Attribution>,
    /// No host is in two of these.
    #[serde(skip_serializing_if = "is_default")]
    pub pins: Vec<Pin>,
    /// No host is in two of these.
    #[serde(skip_serializing_if = "is_default")]
    pub excuses: Vec<Excuse>,
}

/// Who did something, when and why.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Attribution {
    pub who: String,
    pub time: Time,
    pub reason: Option<String>,
}

impl Attribution {
    pub fn of(change: &Change) -> Self {
        Self { who: change.who.clone(), time: change.time, reason: change.reason.clone() }
    }
}

impl fmt::Display for Attribution {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "by {} at {}", self.who, self.time.to_the_second())?;
        match &self.reason {
            Some(reason) => write!(f, ": {reason}"),
            None => Ok(()),
        }
    }
}

/// The hosts of one `pin` command, each with the release that it keeps.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Pin {
    pub hosts: BTreeMap<HostName, Digest>,
    #[serde(flatten)]
    pub made: Attribution,
}

/// The hosts of one `excuse` command.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Excuse {
    pub hosts: BTreeSet<HostName>,
    pub until: Time,
    #[serde(flatten)]
    pub made: Attribution,
}

impl Levers {
    pub fn pin_of(&self, host: &HostName) -> Option<&Pin> {
        self.pins.iter().find(|pin| pin.hosts.contains_key(host))
    }

    pub fn pinned_release(&self, host: &HostName) -> Option<Digest> {
        self.pins.iter().find_map(|pin| pin.hosts.get(host).copied())
    }

    /// Every pinned host, with its release.
    pub fn pinned(&self) -> impl Iterator<Item = (&HostName, Digest)> {
        self.pins.iter().flat_map(|pin| pin.hosts.iter().map(|(host, release)| (host, *release)))
    }

    pub fn excuse_of(&self, host: &HostName, now: Time) -> Option<&Excuse> {
        self.excuses.iter().find(|excuse| now < excuse.until && excuse.hosts.contains(host))
    }

    pub fn remove_pins(&mut self, is_removed: impl Fn(&HostName) -> bool) {
        for pin in &mut self.pins {
            pin.hosts.retain(|host, _| !is_removed(host));
        }
        self.pins.retain(|pin| !pin.hosts.is_empty());
    }

    pub fn remove_excuses(&mut self, is_removed: impl Fn(&HostName) -> bool) {
        for excuse in &mut self.excuses {
            excuse.hosts.retain(|host| !is_removed(host));
        }
        self.excuses.retain(|excuse| !excuse.hosts.is_empty());
    }

    /// The levers without the excuses that have run out.
    pub fn in_force(&self, now: Time) -> Self {
        let mut levers = self.clone();
        levers.excuses.retain(|excuse| now < excuse.until);
        levers
    }
}

/// Where events are posted.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Notify {
    /// The environment variable that has the URL. The URL is a secret, and the store is not.
    pub url_variable: String,
}

/// A rollback. The change that it took off stays in the site until someone reverts it in git.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct RolledBack {
    pub release: Digest,
    /// What the furthest stage that had the release got in its place.
    pub restored: Option<Digest>,
    /// It is `None` once the change is no longer watched for.
    pub guard: Option<Guard>,
    #[serde(flatten)]
    pub made: Attribution,
}

/// What an apply does if it brings back the whole change that a rollback took off.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Guard {
    /// It needs `--force`.
    Refuse,
    /// It prints a risk.
    Warn,
}

/// Counts over the whole history, for the metrics.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Totals {
    pub rollbacks: u64,
    pub failed_gates: u64,
}
