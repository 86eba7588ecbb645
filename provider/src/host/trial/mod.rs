//! A trial: all that a host does to find out whether a release works there.
//!
//! It has three steps, which are the same for every kind of host. [`plan`] compares the release with
//! a baseline and lists the directories and commands to look for. An [`Inspector`] looks for them, on
//! this machine or through a shell over SSH. [`judge`] turns what it saw into failures and notes.
//! If nothing has failed, the site's own checks follow.
//!
//! A trial reads nothing from the environment of the process that runs it.

mod checks;
mod judge;
mod local;
mod modulefiles;
mod paths;
mod plan;
pub mod start;
#[cfg(test)]
mod tests;
mod view;

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Instant,
};

use anyhow::Result;
use softprov_core::{
    diagnostic::counted,
    model::{Arch, Check, Digest, Name, Tried, TriedModulefiles},
    resolve::{Facts, Request, Resolver, Statement},
    rollout::{Attempt, Baseline},
};

use crate::{
    host::modulefiles::tool::ModuleTool,
    log::{TRIAL, timed},
    store::{LoadedRelease, MissingBlob},
};
use judge::Judgement;
pub use local::{FileCache, LocalInspector};
use modulefiles::{ChangedTrees, TIME_FOR_LOADS};
pub use paths::{FileKind, FileStatus, Probe, Sight, Walker};
use plan::TrialPlan;
pub use view::Surroundings;

/// How a trial reaches a host.
pub trait Inspector {
    /// What is at each of these absolute paths.
    fn look(&mut self, paths: &BTreeSet<String>) -> Result<BTreeMap<String, Sight>>;

    /// Whether `command`, which was seen at `program`, could start in these surroundings.
    fn can_start(
        &mut self,
        command: &str,
        program: &str,
        surroundings: &Surroundings,
    ) -> Result<Start>;

    fn run_checks(&mut self, checks: &[(&String, &Check)], resolver: Resolver) -> Result<Checked>;

    /// The tool with which to load the site's own modulefiles, if the host has one and allows that.
    fn module_tool(&mut self) -> Result<Option<ModuleTool>> {
        Ok(None)
    }

    /// Whether the inspector looks at the pushing machine in place of the host.
    fn is_on_pushing_machine(&self) -> bool;
}

#[derive(Debug, Clone, PartialEq)]
pub enum Start {
    /// Nothing was found that would stop it.
    Possible,
    Impossible(String),
    /// The installer could not tell, for this reason.
    Unknown(String),
}

pub enum Checked {
    /// They all ran. These are the messages of those that failed.
    Ran(Vec<String>),
    /// None ran, for this reason.
    NotRun(String),
}

/// Gives a release, as the host's architecture needs it.
pub type Load<'a> = &'a dyn Fn(Digest) -> Result<Arc<LoadedRelease>>;

/// Tries a release against each baseline. The untried keys are those of the last baseline.
pub fn run(
    release: Digest,
    baselines: &[Baseline],
    facts: Facts,
    load: Load,
    inspector: &mut dyn Inspector,
) -> Result<Attempt> {
    let loaded = timed!(info, TRIAL, load(release), "load release {}", release.short())?;
    let mut judgement = Judgement::default();
    let mut befores = Vec::new();
    for baseline in baselines {
        let mut is_first_install = matches!(baseline, Baseline::FirstInstall(_));
        let before = match baseline.release().map(load).transpose() {
            Ok(before) => before.unwrap_or_default(),
            // gc keeps what any stage has, but may have taken a release that only this host runs.
            Err(error) if error.is::<MissingBlob>() && Some(baseline) == baselines.first() => {
                judgement.note(format!("it was tried as a first install, since {error}"));
                is_first_install = true;
                loaded.clone()
            }
            Err(error) => return Err(error),
        };
        let plan = timed!(
            info,
            TRIAL,
            TrialPlan::new(before.version(), loaded.version(), facts, is_first_install),
            "compare with {}",
            baseline.release().map_or("no release".into(), |release| release.short())
        )?;
        let paths = plan.paths();
        let count = counted(paths.len(), "path");
        let sights = timed!(info, TRIAL, inspector.look(&paths), "look at {count}")?;
        let started = Instant::now();
        judgement.add(&plan, &sights, inspector);
        tracing::info!(
            target: TRIAL,
            failures = judgement.failures.len(),
            took = format_args!("{:.1?}", started.elapsed()),
            "judge the directories and commands"
        );
        befores.push(before);
    }
    let modulefiles = try_trees(&befores, &loaded, facts.arch, inspector, &mut judgement)?;
    // A failure is a verdict on the release, whatever else could not be seen.
    if judgement.failures.is_empty() && !judgement.errors.is_empty() {
        return Err(judgement.errors.swap_remove(0));
    }

    let mut tried = Tried {
        commands: judgement.commands.len(),
        directories: judgement.directories.len(),
        on_pushing_machine: inspector.is_on_pushing_machine(),
        modulefiles,
        ..Tried::default()
    };
    let checks = loaded.manifest.checks.iter().filter(|(_, check)| check.is_for(facts.arch));
    let checks: Vec<_> = checks.collect();
    if judgement.failures.is_empty() && !checks.is_empty() {
        let resolver = Resolver::new(&loaded.database, facts);
        match inspector.run_checks(&checks, resolver)? {
            Checked::Ran(failures) => {
                tried.checks = checks.len();
                judgement.failures = failures;
                judgement.count_as_checked(&keys_named_by(&checks, resolver)?);
            }
            Checked::NotRun(why) => {
                tried.checks_not_run = checks.len();
                // It comes first, so that it is not among the notes that a report has no room for.
                let note = format!("{} of the site not run: {why}", counted(checks.len(), "check"));
                judgement.notes.insert(0, note);
            }
        }
    }
    tried.set_untried(judgement.untried.into_keys().collect());
    tried.notes = judgement.notes;
    Ok(Attempt { failures: judgement.failures, tried })
}

/// Tries the modulefiles that have changed since each baseline. The counts are those of the last.
fn try_trees(
    baselines: &[Arc<LoadedRelease>],
    release: &LoadedRelease,
    arch: &Arch,
    inspector: &mut dyn Inspector,
    judgement: &mut Judgement,
) -> Result<TriedModulefiles> {
    let mut tried = TriedModulefiles::default();
    let deadline = Instant::now() + TIME_FOR_LOADS;
    let mut done = BTreeMap::new();
    for before in baselines.iter().filter(|_| release.trees.contains_key(arch)) {
        let changed = ChangedTrees::new(before, release, arch);
        tried = changed.counts();
        let paths = changed.swaps.iter().flat_map(|swap| swap.lost.iter().chain(&swap.gained));
        let sights = inspector.look(&paths.cloned().collect())?;
        judgement.add_modulefile_swaps(&changed.swaps, &sights);
        judgement.failures.extend(changed.branch_failures());
        if tried.changed > 0
            && judgement.failures.is_empty()
            && let Some(tool) = inspector.module_tool()?
        {
            let loads = timed!(
                info,
                TRIAL,
                changed.load(&tool, deadline, &mut done),
                "load the changed modulefiles"
            )?;
            tried.loaded = loads.count;
            loads.failures.into_iter().for_each(|failure| judgement.fail(failure));
            loads.notes.into_iter().for_each(|note| judgement.note(note));
        }
    }
    Ok(tried)
}

/// The keys that the checks list in their `keys`, and those that these bring.
fn keys_named_by(checks: &[(&String, &Check)], resolver: Resolver) -> Result<BTreeSet<Name>> {
    let mut keys = BTreeSet::new();
    for (_, check) in checks {
        let statements: Vec<_> = check.keys.iter().cloned().map(Statement::Use).collect();
        keys.extend(resolver.resolve(Request::Exactly(&statements))?.selection.keys);
    }
    Ok(keys)
}
