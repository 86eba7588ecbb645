//! What a host remembers of its trials, and passes on in its reports.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Deployment, Digest, Name, Serial, Time, is_default};
use crate::diagnostic::counted;

/// The part of a report that shows what the host has done to find out whether a release works.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Evidence {
    /// The latest trial of each release that some stage has, if the host has tried it.
    pub trials: Vec<Trial>,
    /// When the trial of the running release is to be repeated.
    #[serde(default, skip_serializing_if = "is_default")]
    pub next_trial: Option<Time>,
    /// Whether the report's error will last until someone fixes it, so that waiting is of no use.
    #[serde(default, skip_serializing_if = "is_default")]
    pub has_lasting_error: bool,
    /// Whether the softprov that installs on the host stays on a release when it is pinned.
    #[serde(default, skip_serializing_if = "is_default")]
    pub honours_pins: bool,
    /// The host has no target, and keeps the release that it had from an earlier store.
    #[serde(default, skip_serializing_if = "is_default")]
    pub keeps_inherited_release: bool,
}

/// A host's latest trial of one release.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Trial {
    pub release: Digest,
    /// The serial at which the host's stage got the release.
    pub serial: Serial,
    /// For a trial that failed, the serial of the head at that time.
    #[serde(default, skip_serializing_if = "is_default")]
    pub head_serial: Serial,
    /// The release that it was compared with last: the next stage's, unless that was the same.
    pub against: Option<Digest>,
    /// When the trial started.
    pub time: Time,
    pub conclusion: Conclusion,
    /// Why it failed. A report has only the first few reasons.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reasons: Vec<String>,
    /// Since when the host has run the release and no trial has failed: the start of its soak.
    #[serde(default, skip_serializing_if = "is_default")]
    pub passing_since: Option<Time>,
    /// How many trials of this release have failed on the host.
    pub failures: u32,
    pub tried: Tried,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Conclusion {
    Passed,
    Failed,
    /// An error ended the trial, which says nothing about the release.
    Interrupted,
}

/// How much a trial covered.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Tried {
    pub commands: usize,
    pub directories: usize,
    pub checks: usize,
    /// The site's checks that apply to the host, and that it may not or cannot run.
    #[serde(skip_serializing_if = "is_default")]
    pub checks_not_run: usize,
    /// The changed keys that could not be tried on the host, in order.
    #[serde(skip_serializing_if = "is_default")]
    pub untried: Vec<Name>,
    /// How many more such keys there are, for which a report has no room.
    #[serde(skip_serializing_if = "is_default")]
    pub more_untried: usize,
    /// True for a directory host, whose trial runs on the machine that pushes to it.
    #[serde(skip_serializing_if = "is_default")]
    pub on_pushing_machine: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub modulefiles: TriedModulefiles,
    /// Findings that do not fail the release.
    #[serde(skip_serializing_if = "is_default")]
    pub notes: Vec<String>,
}

/// What a trial did with the files that changed in the site's own modulefile trees.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct TriedModulefiles {
    pub changed: usize,
    /// Those whose directories are not known, because the sandbox could not evaluate them.
    pub not_evaluated: usize,
    /// Those that the host's own Lmod or Environment Modules was asked to load.
    pub loaded: usize,
}

impl fmt::Display for TriedModulefiles {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self { changed, not_evaluated, loaded } = self;
        let changed = counted(*changed, "changed modulefile");
        write!(f, "of {changed}, {not_evaluated} not evaluated and {loaded} loaded")
    }
}

impl Evidence {
    pub fn trial_of(&self, release: Digest) -> Option<&Trial> {
        self.trials.iter().find(|trial| trial.release == release)
    }

    /// Converts the times from a clock that showed `theirs` to one that showed `ours` at that moment.
    pub fn convert_clock(&mut self, theirs: Time, ours: Time) {
        let of_trials = self
            .trials
            .iter_mut()
            .flat_map(|trial| std::iter::once(&mut trial.time).chain(&mut trial.passing_since));
        for time in of_trials.chain(&mut self.next_trial) {
            *time = time.on_other_clock(theirs, ours);
        }
    }
}

impl Trial {
    /// Whether the trial was made since the stage last got this release.
    pub fn is_of(&self, deployment: &Deployment) -> bool {
        self.release == deployment.release && self.serial == deployment.serial
    }
}

impl Tried {
    /// Lists as many of the keys as fit in a report, and counts the rest. They must be in order.
    pub fn set_untried(&mut self, mut keys: Vec<Name>) {
        const ROOM: usize = 20 * 1024;
        /// The indentation and punctuation around a name in a report's JSON.
        const PER_NAME: usize = 16;
        let mut used = 0;
        let fits = |key: &&Name| {
            used += key.len() + PER_NAME;
            used <= ROOM
        };
        let listed = keys.iter().take_while(fits).count();
        self.more_untried = keys.len() - listed;
        keys.truncate(listed);
        self.untried = keys;
    }

    /// Whether this shows that a changed key was tried. Past the end of a list that was cut
    /// short, it shows nothing.
    pub fn covers(&self, key: &Name) -> bool {
        match self.untried.binary_search(key) {
            Ok(_) => false,
            Err(place) => self.more_untried == 0 || place < self.untried.len(),
        }
    }
}

impl fmt::Display for Tried {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let commands = counted(self.commands, "command");
        let noun = if self.directories == 1 { "directory" } else { "directories" };
        let checks = counted(self.checks, "check");
        write!(f, "tried {commands}, {} {noun} and {checks}", self.directories)?;
        if self.on_pushing_machine {
            f.write_str(" on the pushing machine")?;
        }
        if self.modulefiles.changed > 0 {
            write!(f, "; {}", self.modulefiles)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_that_was_cut_short_vouches_for_no_key_past_its_end() {
        let key = |number: usize| format!("key-{number:05}").parse::<Name>().unwrap();
        let mut tried = Tried::default();
        tried.set_untried((0..5000).step_by(2).map(key).collect());
        assert_eq!((tried.untried.len(), tried.more_untried), (819, 1681));
        assert_eq!(
            [0, 1, 4998, 4999].map(|number| tried.covers(&key(number))),
            [false, true, false, false]
        );
    }
}
