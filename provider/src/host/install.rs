//! The installer: verify, check, switch in one step, report.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::{
    Machine,
    check::{Provided, Subject},
    login::{Hooks, Profile},
    root::{CURRENT, FILES, RELEASES, Root, STAGES, State, Unpacked},
    site_checks,
    unpack::{NoSuchArchitecture, date_files, unpack},
};
use crate::{
    disk,
    formats::database,
    model::{
        Arch, Deployment, Digest, Fleet, Head, Host, HostName, Manifest, Outcome, Report, Stage,
        Time,
    },
    store::{Reader, Signed, Trust},
};

/// How many releases that a host has run it keeps, so that a rollback needs no download.
const KEPT_RELEASES: usize = 4;

/// A head, as offered to one host.
pub struct Offer<'a> {
    pub head: &'a Signed<Head>,
    pub fleet: &'a Fleet,
    pub name: &'a HostName,
    pub host: &'a Host,
    pub store: &'a Reader<'a>,
    /// None for a push.
    pub trust: Option<&'a Trust>,
}

/// Brings the host at `root` to the head. Whatever goes wrong is in the report, and leaves the host
/// with a whole release.
pub fn install(root: &Path, offer: &Offer) -> Report {
    let mut installer =
        Installer { root: Root(root.to_owned()), offer, arch: None, notes: Vec::new() };
    let outcome = installer.run().unwrap_or_else(|error| Outcome::Error(format!("{error:#}")));
    let report = offer.report(
        installer.root.current().map(|current| current.release),
        outcome,
        installer.notes,
    );
    Report { arch: installer.arch.or(report.arch.clone()), since: installer.root.since(), ..report }
}

impl Offer<'_> {
    /// The host's answer to this offer.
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
            time: Time::now(),
        };
        report.shortened()
    }
}

struct Installer<'a> {
    root: Root,
    offer: &'a Offer<'a>,
    arch: Option<Arch>,
    notes: Vec<String>,
}

impl Installer<'_> {
    fn run(&mut self) -> Result<Outcome> {
        let (root, Offer { head, name, host, fleet, store, trust }) =
            (self.root.clone(), self.offer);
        let current = root.join(CURRENT);
        let in_the_way = current.symlink_metadata().is_ok() && root.current().is_none();
        ensure!(!in_the_way, "{} is not softprov's: move it away", current.display());
        [RELEASES, STAGES]
            .iter()
            .try_for_each(|folder| disk::create_public_dir(&root.join(folder)))?;
        let _lock = disk::lock(&root.0)?;
        ["", RELEASES, STAGES].iter().try_for_each(|folder| disk::sweep(&root.join(folder)))?;

        let mut state = State::admit(root.state()?, name, head, store, *trust)?;
        state.claim(name, fleet)?;
        root.save(&state)?;

        let arch = host.arch.clone().map_or_else(|| Machine::this().arch(&fleet.matches), Ok)?;
        self.arch = Some(arch.clone());
        let outcome = self.switch(head.stage(&host.stage)?.deployment.as_ref(), &arch);
        for stage in &head.stages {
            if let Err(error) = self.link_stage(stage, &arch) {
                self.notes.push(format!("the release of {} is not here: {error:#}", stage.name));
            }
        }
        let hooked = self.hooks(arch).install(&root).context("cannot write the login hooks");
        if let Err(error) = self.tidy(state) {
            self.notes.push(format!("{error:#}"));
        }
        outcome.and_then(|outcome| hooked.map(|()| outcome))
    }

    fn hooks(&self, arch: Arch) -> Hooks<'_> {
        let Offer { head, name, host, fleet, .. } = self.offer;
        let stages =
            head.stages.iter().map(|stage| (stage.name.clone(), stage.opt_in.clone())).collect();
        let profile = Profile {
            site: head.site.clone(),
            host: (*name).clone(),
            arch,
            own_stage: host.stage.clone(),
            stages,
            soft_file: fleet.soft_file.clone(),
        };
        Hooks { profile, binary: host.binary.as_deref(), legacy_hook: fleet.legacy_hook.as_deref() }
    }

    fn unpack(&mut self, unpacked: &Unpacked) -> Result<()> {
        let repaired = unpack(&self.root, unpacked, self.offer.store)?;
        let release = unpacked.release.short();
        self.notes
            .extend(repaired.iter().map(|file| format!("repaired {file} of release {release}")));
        Ok(())
    }

    /// Makes the release of the host's own stage current, if its checks allow.
    fn switch(&mut self, deployment: Option<&Deployment>, arch: &Arch) -> Result<Outcome> {
        let link = self.root.join(CURRENT);
        let Some(deployment) = deployment else {
            return disk::remove(&link).map(|()| Outcome::Healthy);
        };
        let (current, next) =
            (self.root.current(), Unpacked { release: deployment.release, arch: arch.clone() });
        if let Err(error) = self.unpack(&next) {
            // A rollback may go to a release from before this architecture, which for it is none.
            let is_rejected =
                current.is_some_and(|current| self.offer.head.rejected.contains(&current.release));
            if is_rejected && error.is::<NoSuchArchitecture>() {
                disk::remove(&link)?;
            }
            return Err(error);
        }
        if current.as_ref() == Some(&next) {
            return Ok(Outcome::Healthy);
        }
        if !deployment.restored || current.is_none() {
            let failures = self.check(current.as_ref(), &next)?;
            if !failures.is_empty() {
                return Ok(Outcome::Failed(failures));
            }
        }
        date_files(&self.root, current.as_ref(), &next)?;
        disk::relink(&link, &[RELEASES, &next.folder(), FILES].iter().collect::<PathBuf>())?;
        Ok(Outcome::Healthy)
    }

    fn check(&mut self, current: Option<&Unpacked>, next: &Unpacked) -> Result<Vec<String>> {
        let open = |unpacked| {
            database::Reader::open(disk::read(
                &self.root.file(unpacked, Manifest::DATABASE),
                u32::MAX.into(),
            )?)
        };
        let present = current
            .filter(|current| current.arch == next.arch)
            .and_then(|current| open(current).ok());
        let subject = Subject {
            database: &open(next)?,
            arch: &next.arch,
            host: self.offer.name,
            inherited: &|name| std::env::var(name).ok(),
        };
        let provided = subject.provided(present.as_ref())?;
        let failures = provided
            .iter()
            .filter(|it| !it.candidates().any(|path| disk::is_program(Path::new(&path))));
        let failures: Vec<_> = failures.map(Provided::failure).collect();
        if !failures.is_empty() {
            return Ok(failures);
        }
        let checks =
            self.root.parsed_manifest(next).context("the release's manifest is damaged")?.checks;
        site_checks::failures(&self.root, &checks, &subject, &mut self.notes)
    }

    /// Gives the users who ask for a stage its release. The host's own follows `current`.
    fn link_stage(&mut self, stage: &Stage, arch: &Arch) -> Result<()> {
        let link = self.root.join(STAGES).join(&*stage.name);
        let Some(release) = stage.release() else { return disk::remove(&link) };
        if stage.name == self.offer.host.stage {
            return disk::relink(&link, &["..", CURRENT, ".."].iter().collect::<PathBuf>());
        }
        let unpacked = Unpacked { release, arch: arch.clone() };
        // Left alone, the link could lead to a release that was rolled back.
        self.unpack(&unpacked).or_else(|error| disk::remove(&link).and(Err(error)))?;
        disk::relink(&link, &["..", RELEASES, &unpacked.folder()].iter().collect::<PathBuf>())
    }

    /// Removes the stages that are no more, and the releases that nothing needs.
    fn tidy(&self, mut state: State) -> Result<()> {
        let (root, head) = (&self.root, self.offer.head);
        let current = root.current().map(|current| current.folder());
        let is_rejected = |folder: &str| {
            Unpacked::in_folder(folder).is_none_or(|it| head.rejected.contains(&it.release))
        };
        state.recent.retain(|folder| Some(folder) != current.as_ref() && !is_rejected(folder));
        state.recent.splice(..0, current);
        state.recent.truncate(KEPT_RELEASES);
        root.save(&state)?;

        let mut needed = state.recent;
        for name in disk::list(&root.join(STAGES))? {
            let link = root.join(STAGES).join(&name);
            match head.stage(&name) {
                Ok(_) => needed.extend(root.linked(&link).map(|linked| linked.folder())),
                Err(_) if link.is_symlink() => disk::remove(&link)?,
                Err(_) => {}
            }
        }
        // One that failed its checks stays, so that checking it again needs no download.
        let offered = head.stage(&self.offer.host.stage)?.release();
        for folder in
            disk::list(&root.join(RELEASES))?.iter().filter(|folder| !needed.contains(folder))
        {
            if Unpacked::in_folder(folder).is_some_and(|unpacked| Some(unpacked.release) != offered)
            {
                disk::remove(&root.join(RELEASES).join(folder))?;
            }
        }
        Ok(())
    }
}
