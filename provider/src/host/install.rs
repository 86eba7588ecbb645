//! The installer: it carries out in a host's ROOT what [`rollout`] decides, and returns the report.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use softprov_core::{
    model::{Arch, Digest, Manifest, Outcome, Report, Stage, StageName, Time},
    resolve::Facts,
    rollout::{Attempt, Baseline, Converged, Executor, Move, Running},
};
use softprov_products::{
    catalog::{Refused, Switch},
    packages::Product,
};
use softprov_system::{disk, lock, machine};

use super::{
    Machine, Offer, State, access,
    configuration::configuration,
    deliver::{Delivery, Downloads, ReleaseProducts, StageProduct, read_products},
    modulefiles::{self, Building, Modulefiles},
    reserve,
    trial::{self, LocalInspector},
    unpack::{date_files, read_manifest, unpack},
};
use crate::{
    login::{Hooks, Profile},
    root::{CURRENT, FILES, RELEASES, Root, STAGES, Unpacked, view_folder},
    store::unless_lost,
};

/// A host keeps this many of the releases that it has run, so that a rollback needs no download.
const KEPT_RELEASES: usize = 4;
/// The folder, in that of a release, for the product files of a release that the host has not taken.
const DOWNLOADS: &str = "downloads";

/// Brings the host at `root` up to date with the offered head. Any error is in the report, and
/// leaves the host with a complete release.
pub fn install(root: &Path, offer: &Offer) -> Report {
    let root = Root(root.to_owned());
    let mut found_arch = None;
    let converged = take_offer(&root, offer, &mut found_arch);
    let current = root.current();
    let (outcome, notes, evidence) = match (converged, &current) {
        (Ok(Converged { notes, evidence, .. }), Err(error)) => {
            (Outcome::Error(format!("{error:#}")), notes, Some(evidence))
        }
        (Ok(Converged { outcome, notes, evidence }), _) => (outcome, notes, Some(evidence)),
        (Err(error), _) => {
            (Outcome::Error(format!("{error:#}")), Vec::new(), State::evidence(&root, offer.head))
        }
    };
    let current = current.ok().flatten();
    let report = offer.report(current.as_ref().map(|current| current.release), outcome, notes);
    let trees = current.as_ref().map(|current| modulefiles::report(&root, current, offer.files));
    Report {
        trees: trees.unwrap_or_default(),
        arch: found_arch.or(report.arch.clone()).or(current.map(|current| current.arch)),
        since: root.since(),
        evidence,
        ..report
    }
}

/// Whether the head takes off the release that the host runs.
fn is_rolled_back(current: Option<&Unpacked>, offer: &Offer) -> bool {
    let Some(current) = current else { return false };
    let stage = offer.head.stage(&offer.host.stage).ok();
    let deployment = stage.and_then(|stage| stage.deployment.as_ref());
    offer.head.rejected.contains(&current.release)
        || deployment
            .is_some_and(|deployment| deployment.restored && deployment.release != current.release)
}

/// Sets `found_arch` as soon as the architecture is known, so that the report has it even after an error.
fn take_offer(root: &Root, offer: &Offer, found_arch: &mut Option<Arch>) -> Result<Converged> {
    let Offer { head, name, host, fleet, store, trust, .. } = offer;
    let link = root.join(CURRENT);
    let is_in_the_way = link.symlink_metadata().is_ok() && root.current()?.is_none();
    ensure!(!is_in_the_way, "{} is not softprov's: move it away", link.display());
    for folder in [RELEASES, STAGES] {
        disk::create_public_dir(&root.join(folder))?;
    }
    let _lock = lock::folder(&root.0, offer.lock_limit)?;
    for folder in ["", RELEASES, STAGES] {
        disk::sweep(&root.join(folder))?;
    }

    let file = State::path(root).display().to_string();
    let before = State::read(root)?;
    let is_first_head = before.is_none();
    let mut state = State::admit(before, &file, name, head, store, *trust)?;
    state.claim(&file, name, fleet)?;
    let current = root.current()?;
    if is_first_head {
        state.inherited = current.as_ref().map(|current| current.release);
    }
    state.note_running(current.as_ref(), head);
    if is_rolled_back(current.as_ref(), offer) && state.pinned.is_none() {
        // Not even a full disk may keep users on a bad release. The state is saved again below.
        reserve::release(root);
        let _ = state.save(root);
    } else {
        state.save(root)?;
    }

    let arch = match &host.arch {
        Some(arch) => arch.clone(),
        None => Machine::this().arch(&fleet.matches)?,
    };
    *found_arch = Some(arch.clone());
    let mut installer = Installer { root, offer, arch: &arch, current, notes: Vec::new() };
    let allows_checks = configuration(root).is_ok_and(|host| host.allow_checks == Some(true));
    let mut converged = offer.converge(&mut state, &arch, allows_checks, &mut installer)?;
    state.note_running(installer.current.as_ref(), head);
    let saved = state.save(root);

    // The host may have switched by now, so no later error may discard the evidence of its trial.
    for stage in &head.stages {
        if let Err(error) = installer.link_stage(stage) {
            installer.notes.push(format!(
                "the release of {} is not available on this host: {error:#}",
                stage.name
            ));
        }
    }
    let hooks_installed = installer.install_hooks().context("cannot write the login hooks");
    if let Err(error) = saved.and_then(|()| installer.tidy(state)) {
        installer.notes.push(format!("{error:#}"));
    }
    reserve::keep(root);
    converged.notes.extend(installer.notes);
    match hooks_installed {
        Err(error) if converged.outcome == Outcome::Healthy => {
            converged.outcome = Outcome::Error(format!("{error:#}"))
        }
        Err(error) => converged.notes.push(format!("{error:#}")),
        Ok(()) => {}
    }
    Ok(converged)
}

struct Installer<'a> {
    root: &'a Root,
    offer: &'a Offer<'a>,
    arch: &'a Arch,
    /// What the link `current` led to when it was last read.
    current: Option<Unpacked>,
    notes: Vec<String>,
}

impl Executor for Installer<'_> {
    fn now(&self) -> Time {
        machine::now()
    }

    fn running(&self) -> Option<Running> {
        let current = self.current.as_ref()?;
        Some(Running {
            release: current.release,
            is_for_this_architecture: current.arch == *self.arch,
        })
    }

    fn has_architecture(&mut self, release: Digest) -> Result<bool> {
        let manifest = read_manifest(Some(self.root), &self.unpacked(release), self.offer.store)?;
        Ok(manifest.architectures.contains_key(self.arch))
    }

    fn carry_out(&mut self, next: &Move) -> Result<Attempt> {
        let deployment = &self.offer.head.stage(&self.offer.host.stage)?.deployment;
        let is_restored = deployment.as_ref().is_some_and(|deployment| deployment.restored);
        let keep = if is_restored { SwitchMode::Rollback } else { SwitchMode::Keep };
        match next {
            Move::Stay => Ok(Attempt::default()),
            Move::Keep(release) => self.switch(Some(*release), keep),
            Move::Drop => self.switch(None, SwitchMode::Rollback),
            Move::Switch(release) => self.switch(Some(*release), SwitchMode::Rollback),
            Move::Try(release, baselines) => {
                self.switch(Some(*release), SwitchMode::Try(baselines))
            }
            Move::TryAgain(release, baselines) => {
                let kept = self.switch(Some(*release), keep)?;
                if kept.failures.is_empty() { self.trial(*release, baselines) } else { Ok(kept) }
            }
        }
    }
}

/// What may stop a host from taking a release.
#[derive(Clone, Copy)]
enum SwitchMode<'a> {
    /// The release must pass a trial against these baselines, once its products are in place.
    Try(&'a [Baseline]),
    /// There is no trial, because the host runs the release already.
    Keep,
    /// There is no trial, and failing scripts and unmet requisites are only warnings.
    Rollback,
}

impl Installer<'_> {
    fn unpacked(&self, release: Digest) -> Unpacked {
        Unpacked { release, arch: self.arch.clone() }
    }

    fn install_hooks(&mut self) -> Result<()> {
        let Offer { head, name, host, fleet, .. } = self.offer;
        let stages =
            head.stages.iter().map(|stage| (stage.name.clone(), stage.opt_in.clone())).collect();
        let profile = Profile {
            site: head.site.clone(),
            host: (*name).clone(),
            arch: self.arch.clone(),
            own_stage: host.stage.clone(),
            stages,
            user_files: fleet.user_files.clone(),
        };
        let binary = access::binary_for_logins(self.root, self.offer)?;
        let has_view = |stage: &Stage| {
            self.root.join(STAGES).join(&*stage.name).join(view_folder(&stage.name)).is_dir()
        };
        let has_modulefiles = head.stages.iter().any(has_view);
        Hooks {
            profile,
            binary: &binary,
            legacy_hook: fleet.legacy_hook.as_deref(),
            has_modulefiles,
        }
        .install(self.root)?;
        self.notes.extend(access::repair_modes(self.root)?);
        if !self.offer.is_directory_host {
            self.notes.extend(access::closed_folder_note(self.root)?);
        }
        Ok(())
    }

    fn unpack(&mut self, unpacked: &Unpacked) -> Result<()> {
        let repaired = unpack(self.root, unpacked, self.offer.store)?;
        let release = unpacked.release.short();
        self.notes
            .extend(repaired.iter().map(|file| format!("repaired {file} of release {release}")));
        Ok(())
    }

    /// Delivers a release's products and makes it current. With `None`, the host is left without a
    /// release. A refusal is returned as a failed attempt, and not as an error.
    fn switch(&mut self, release: Option<Digest>, mode: SwitchMode) -> Result<Attempt> {
        let link = self.root.join(CURRENT);
        let current = self.root.current()?;
        let next = release.map(|release| self.unpacked(release));
        if let Some(next) = &next {
            self.unpack(next)?;
        }
        let products = self.gather_products(current.as_ref(), next.as_ref())?;
        let downloads = next.as_ref().map(|next| self.root.folder(next).join(DOWNLOADS));
        let keeps_downloads = matches!(mode, SwitchMode::Try(_)) && !self.offer.is_directory_host;
        // An agent obeys its own `host.yaml`, whatever the site says about its host.
        let delivery = Delivery {
            root: self.root,
            store: self.offer.store,
            files: self.offer.files,
            is_directory_host: self.offer.is_directory_host,
            is_rollback: matches!(mode, SwitchMode::Rollback),
            downloads: downloads
                .as_deref()
                .filter(|_| keeps_downloads)
                .map(|folder| Downloads::at(folder, &products.next)),
        };
        let mut notes = Vec::new();
        let mut modulefile_notes = Vec::new();
        let mut attempt = Attempt::default();
        let delivered = delivery.run(products, &mut notes, || {
            let Some(next) = &next else {
                disk::remove(&link)?;
                return Ok(None);
            };
            if Some(next) == current.as_ref() {
                return Ok(None);
            }
            if let SwitchMode::Try(baselines) = mode {
                attempt = self.trial(next.release, baselines)?;
                Refused::if_any(attempt.failures.clone())?;
            }
            let is_rollback = matches!(mode, SwitchMode::Rollback);
            let building = if is_rollback { Building::Later } else { Building::Now };
            match self.prepare_modulefiles(next, &self.offer.host.stage, current.as_ref(), building)
            {
                Ok(note) => modulefile_notes.extend(note),
                // The trees are there from when the host last ran it, and nothing may block the way back.
                Err(error)
                    if is_rollback
                        && self.root.folder(next).join(FILES).join(Manifest::TREES).is_dir() =>
                {
                    modulefile_notes.push(format!("{error:#}"));
                }
                Err(error) => return Err(error),
            }
            date_files(self.root, current.as_ref(), next)?;
            let target = [RELEASES, &next.folder(), FILES].iter().collect();
            Ok(Some(Switch { link: link.clone(), target }))
        });
        self.notes.extend(notes.into_iter().chain(modulefile_notes));
        self.current = self.root.current()?;
        let lacking = match delivered {
            Ok(lacking) => lacking,
            Err(error) => {
                let Refused(failures) = error.downcast()?;
                return Ok(Attempt { failures, ..attempt });
            }
        };
        let lacking: Vec<_> = lacking
            .into_iter()
            .map(|StageProduct { stage, product }| (stage, product.tag().to_owned()))
            .collect();
        if let Some(downloads) = &downloads {
            disk::remove(downloads)?;
        }
        self.root.save_missing_products(&lacking)?;
        Ok(attempt)
    }

    /// Lays out a release's modulefiles for the users of a stage, who had `previous` until now.
    /// Returns a note if only the spider cache could not be built.
    fn prepare_modulefiles(
        &self,
        unpacked: &Unpacked,
        stage: &StageName,
        previous: Option<&Unpacked>,
        building: Building,
    ) -> Result<Option<String>> {
        let Some(modulefiles) = Modulefiles::open(self.root, unpacked, self.offer)? else {
            return Ok(None);
        };
        // A damaged release must not keep the host from leaving it. That only costs the stand-ins.
        let previous = previous.filter(|previous| *previous != unpacked);
        let previous = previous
            .and_then(|previous| Modulefiles::open(self.root, previous, self.offer).ok()?);
        let is_own_stage = *stage == self.offer.host.stage;
        modulefiles.lay_out(stage, is_own_stage, previous.as_ref())?;
        Ok(modulefiles
            .update_spider_cache(stage, is_own_stage, building)
            .err()
            .map(|error| format!("{error:#}")))
    }

    fn trial(&self, release: Digest, baselines: &[Baseline]) -> Result<Attempt> {
        let machine_name = machine::name();
        let mut facts = self.offer.facts(self.arch);
        let mut inspector = if self.offer.is_directory_host {
            LocalInspector::of_directory_host(self.root, self.offer.files)?
        } else {
            facts = Facts { machine_name: Some(&machine_name), ..facts };
            LocalInspector::of_this_machine(self.root)?
        };
        let load = |release| self.offer.load(release, self.arch, Some(self.root));
        trial::run(release, baselines, facts, &load, &mut inspector)
    }

    fn gather_products(
        &mut self,
        current: Option<&Unpacked>,
        next: Option<&Unpacked>,
    ) -> Result<ReleaseProducts> {
        let head = self.offer.head;
        let next_products = match next {
            Some(next) => read_products(self.root, next)?,
            None => Vec::new(),
        };
        let running = if current == next {
            next_products.clone()
        } else {
            // The catalog knows them too, and a damaged release must not keep the host from leaving it.
            let read = current.map_or(Ok(Vec::new()), |current| read_products(self.root, current));
            read.unwrap_or_else(|error| {
                self.notes
                    .push(format!("cannot list the products of the running release: {error:#}"));
                Vec::new()
            })
        };
        // If `host.yaml` cannot be read, this is the answer that removes nothing.
        let serves_every_stage =
            configuration(self.root).map_or(true, |host| host.every_stage == Some(true));

        let mut other_stages = Vec::new();
        for stage in &head.stages {
            let Some(release) = stage.release() else { continue };
            let unpacked = self.unpacked(release);
            if Some(&unpacked) == next {
                continue;
            }
            let products = match self.fetch_products(&unpacked) {
                Ok(products) => products,
                // Going on would remove that stage's products from the storage that this host serves.
                Err(error) if serves_every_stage => return Err(error),
                Err(_) => continue,
            };
            for product in products {
                if !next_products.contains(&product) {
                    other_stages.push(StageProduct { stage: stage.name.to_string(), product });
                }
            }
        }

        // Hosts that share this one's storage run the previous release until they have switched,
        // and again after a rollback.
        let mut previous_release = Vec::new();
        let sitewide = head.last_stage().release();
        if serves_every_stage
            && let Some(previous) = head.earlier.iter().rfind(|release| Some(**release) != sitewide)
        {
            previous_release =
                unless_lost(self.fetch_products(&self.unpacked(*previous)))?.unwrap_or_default();
            previous_release.retain(|product| {
                let of_stages = other_stages.iter().map(|other| &other.product);
                !next_products.iter().chain(of_stages).any(|other| other.is_same_as(product))
            });
        }
        Ok(ReleaseProducts { next: next_products, running, other_stages, previous_release })
    }

    /// Returns a release's products. The release is unpacked only if it has any.
    fn fetch_products(&mut self, unpacked: &Unpacked) -> Result<Vec<Product>> {
        let manifest = read_manifest(Some(self.root), unpacked, self.offer.store)?;
        if !manifest.has_products(&unpacked.arch) {
            return Ok(Vec::new());
        }
        self.unpack(unpacked)?;
        read_products(self.root, unpacked)
    }

    /// Points a stage's link at its release, for the users who opt in to that stage. The link of the
    /// host's own stage follows `current`.
    fn link_stage(&mut self, stage: &Stage) -> Result<()> {
        let link = self.root.join(STAGES).join(&*stage.name);
        // A host may run a release although its stage has none, as when it is pinned.
        let has_release = stage.release().is_some() || self.current.is_some();
        if stage.name == self.offer.host.stage && has_release {
            disk::relink(&link, &["..", CURRENT, ".."].iter().collect::<PathBuf>())?;
            if let Some(current) = self.current.clone() {
                // This repairs the trees, and removes the stand-ins that have expired.
                let note = self.prepare_modulefiles(&current, &stage.name, None, Building::Now)?;
                self.notes.extend(note);
            }
            return Ok(());
        }
        let Some(release) = stage.release() else { return disk::remove(&link) };
        let unpacked = self.unpacked(release);
        let previous = self.root.linked(&link)?;
        let prepared = self.unpack(&unpacked).and_then(|()| {
            self.prepare_modulefiles(&unpacked, &stage.name, previous.as_ref(), Building::Now)
        });
        match prepared {
            Ok(note) => self.notes.extend(note),
            Err(error) => {
                // The old link could point to a release that was rolled back.
                disk::remove(&link)?;
                return Err(error);
            }
        }
        disk::relink(&link, &["..", RELEASES, &unpacked.folder()].iter().collect::<PathBuf>())
    }

    /// Removes the links of stages that no longer exist, and the releases that nothing needs.
    fn tidy(&self, state: State) -> Result<()> {
        let root = self.root;
        let head = self.offer.head;
        let mut needed = state.recent;
        needed.truncate(KEPT_RELEASES);
        needed.extend(root.current()?.map(|current| current.folder()));
        for name in disk::list(&root.join(STAGES))? {
            let link = root.join(STAGES).join(&name);
            match head.stage(&name) {
                Ok(_) => needed.extend(root.linked(&link)?.map(|linked| linked.folder())),
                Err(_) if link.is_symlink() => disk::remove(&link)?,
                Err(_) => {}
            }
        }
        // The offered release stays even if it failed its trial, so that a retry needs no download.
        let offered = head.stage(&self.offer.host.stage)?.release();
        for folder in disk::list(&root.join(RELEASES))? {
            let Some(unpacked) = Unpacked::in_folder(&folder) else { continue };
            if !needed.contains(&folder) && Some(unpacked.release) != offered {
                disk::remove(&root.join(RELEASES).join(folder))?;
            }
        }
        Ok(())
    }
}
