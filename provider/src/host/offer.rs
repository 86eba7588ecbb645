//! A head as it is offered to one host, and the host's answer.

use std::{path::Path, sync::Arc};

use anyhow::Result;
use softprov_core::{
    model::{Arch, Digest, Fleet, Head, Host, HostName, Outcome, Report, Span, Stage},
    resolve::Facts,
    rollout::{Converged, Executor, Occasion, Round},
};
use softprov_system::machine;

use super::{State, modulefiles::read_facts, unpack::read_release};
use crate::{
    root::{Root, Unpacked},
    store::{LoadedRelease, Signed, StoreReader, Trust},
};

pub struct Offer<'a> {
    pub head: &'a Signed<Head>,
    pub fleet: &'a Fleet,
    pub name: &'a HostName,
    pub host: &'a Host,
    pub store: &'a StoreReader<'a>,
    /// The folder that stands for the host's `/`. It is `None` for a directory host without `files`.
    pub files: Option<&'a Path>,
    pub is_directory_host: bool,
    /// The keys that an agent trusts. It is `None` for a push.
    pub trust: Option<&'a Trust>,
    pub occasion: Occasion,
    /// How long to wait for another installer in the same ROOT.
    pub lock_limit: Span,
}

impl Offer<'_> {
    /// Has `executor` bring the host to the head, and records its trials in `state`.
    pub fn converge(
        &self,
        state: &mut State,
        arch: &Arch,
        allows_checks: bool,
        executor: &mut impl Executor,
    ) -> Result<Converged> {
        let round = Round {
            head: self.head,
            stage: Stage::position(&self.head.stages, &self.host.stage)?,
            arch,
            pinned: state.pinned,
            inherited: state.inherited,
            ran: &state.ran(arch),
            trials: &mut state.trials,
            allows_checks,
            occasion: self.occasion,
        };
        Ok(round.run(executor))
    }

    /// What a trial knows of a login on the host.
    pub fn facts<'f>(&'f self, arch: &'f Arch) -> Facts<'f> {
        Facts { host: Some(self.name), ..Facts::on(arch) }
    }

    /// A release for a trial. What `root` has of it is not fetched.
    pub fn load(
        &self,
        release: Digest,
        arch: &Arch,
        root: Option<&Root>,
    ) -> Result<Arc<LoadedRelease>> {
        self.store.release_on(release, arch, || {
            let mut loaded = read_release(root, release, arch, self.store)?;
            if !loaded.trees.is_empty() {
                loaded.tree_facts =
                    read_facts(root, &Unpacked { release, arch: arch.clone() }, self)?;
            }
            Ok(loaded)
        })
    }

    /// A report that says only what the offer itself tells.
    pub fn report(&self, running: Option<Digest>, outcome: Outcome, notes: Vec<String>) -> Report {
        let report = Report {
            site: self.head.site.clone(),
            host: self.name.clone(),
            arch: self.host.arch.clone(),
            serial: self.head.serial,
            offered: self.head.stage(&self.host.stage).ok().and_then(Stage::release),
            running,
            since: None,
            outcome,
            notes,
            evidence: None,
            certificate: None,
            trees: Default::default(),
            time: machine::now(),
        };
        report.shortened()
    }
}
