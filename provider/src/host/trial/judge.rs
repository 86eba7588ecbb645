//! From what an inspector saw to failures, errors and notes.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use anyhow::anyhow;
use softprov_core::{
    diagnostic::{counted, listed},
    model::Name,
    rollout::LastingError,
};

use super::{
    Inspector, Sight, Start,
    modulefiles::DirectorySwap,
    plan::{ChangedKey, DefaultCommand, ProvidedCommand, ShellChange, Swap, TrialPlan, shell_in},
};

type Sights = BTreeMap<String, Sight>;

#[derive(Default)]
pub struct Judgement {
    pub failures: Vec<String>,
    /// What could not be looked at. That says nothing about the release.
    pub errors: Vec<anyhow::Error>,
    pub notes: Vec<String>,
    /// Each command that was tried, after its key.
    pub commands: BTreeSet<(Name, String)>,
    pub directories: BTreeSet<String>,
    pub untried: BTreeMap<Name, Untried>,
    /// Every message so far, since two baselines or two environments often show the same.
    said: HashSet<String>,
}

/// Why a changed key was not tried.
#[derive(Clone, Copy, PartialEq)]
pub enum Untried {
    /// Its software, or the change to it, is not on this host.
    NotHere,
    /// Looking at its files settles nothing, or it has none. A check can still try it.
    Inconclusive,
}

/// What is wrong with one command or directory.
enum Fault {
    Failure(String),
    /// The installer is not allowed to look.
    Denied(String),
    /// Looking failed.
    Error(String),
    Note(String),
}

enum CommandState {
    Works,
    DependsOnLogin,
    Has(Fault),
}

impl Judgement {
    pub fn add(&mut self, plan: &TrialPlan, sights: &Sights, inspector: &mut dyn Inspector) {
        if let Some(change) = &plan.shell {
            self.judge_shell(change, sights);
        }
        let mut blamed = BTreeSet::new();
        for swap in &plan.swaps {
            self.judge_swap(swap, sights, &mut blamed);
        }
        self.untried.clear();
        for key in &plan.keys {
            self.judge_key(key, sights, inspector);
        }
        for command in &plan.default_commands {
            self.judge_default_command(command, sights, inspector);
        }
        if !plan.passed_over.is_empty() {
            let names = counted(plan.passed_over.len(), "changed name");
            self.note(format!("{names} not tried: resolving each would take too long"));
            let keys = plan.passed_over.iter().filter(|name| !name.is_macro());
            self.untried.extend(keys.map(|key| (key.clone(), Untried::Inconclusive)));
        }
    }

    pub fn count_as_checked(&mut self, keys: &BTreeSet<Name>) {
        self.untried.retain(|key, why| *why == Untried::NotHere || !keys.contains(key));
    }

    pub fn note(&mut self, note: String) {
        if self.said.insert(note.clone()) {
            self.notes.push(note);
        }
    }

    pub fn fail(&mut self, failure: String) {
        if self.said.insert(failure.clone()) {
            self.failures.push(failure);
        }
    }

    /// `keys` are those that would have to be optional for this to be only a note.
    fn record(&mut self, finding: Fault, keys: &str, is_optional: bool) {
        match finding {
            Fault::Note(text) => self.note(text),
            _ if is_optional => self.note(format!("{} (optional)", finding.text())),
            Fault::Failure(text) => self.fail(format!("{text}; {}", way_out(keys))),
            Fault::Denied(text) => {
                self.errors.push(LastingError(format!("{text}; {}", way_out(keys))).into())
            }
            Fault::Error(text) => self.errors.push(anyhow!(text)),
        }
    }

    fn judge_shell(&mut self, change: &ShellChange, sights: &Sights) {
        let sight_in = |directory: &str| &sights[&shell_in(directory)];
        let mut sources: Vec<_> = change.before.iter().collect();
        sources.retain(|directory| *sight_in(&directory.path) == Sight::Program);
        let has_shell = change.after.iter().any(|directory| *sight_in(directory) == Sight::Program);
        if has_shell || (sources.is_empty() && !change.kept_inherited) {
            return;
        }
        if let Some(cause) =
            change.after.iter().find_map(|directory| sight_in(directory).obstacle())
        {
            return self.errors.push(anyhow!("cannot tell whether @default has `sh`: {cause}"));
        }
        let problem = "@default no longer has `sh` in its PATH";
        match sources.iter().find(|directory| !directory.is_optional) {
            Some(source) => self.fail(format!(
                "{problem}: it had {} from {key}; put that back or, if it is meant, set \
                 `keepInherited: true` or give {key} `optional: true`",
                source.path,
                key = source.key
            )),
            None if change.kept_inherited => self.fail(format!(
                "{problem}: it came from the login's own PATH; add a key that has it, or set \
                 `keepInherited: true` (`optional: true` does not help here)"
            )),
            None => self.note(format!("{problem} (optional)")),
        }
    }

    /// `blamed` has the missing directories that were named, so that each macro does not repeat its key.
    fn judge_swap<'p>(&mut self, swap: &'p Swap, sights: &Sights, blamed: &mut BTreeSet<&'p str>) {
        let gained: Vec<&str> = swap.gained.iter().map(|directory| &*directory.path).collect();
        self.directories.extend(gained.iter().map(|&path| path.to_owned()));
        if gained.iter().all(|path| blamed.contains(path)) {
            return;
        }
        let Some(finding) = Fault::of_swap(&swap.name, "PATH", &swap.lost, &gained, sights) else {
            return;
        };
        let keys =
            listed(swap.gained.iter().map(|directory| &directory.key).collect::<BTreeSet<_>>());
        self.record(finding, &keys, swap.is_optional);
        if !swap.is_optional {
            blamed.extend(gained);
        }
    }

    /// A modulefile cannot be optional, so its faults have no way out but to correct them.
    pub fn add_modulefile_swaps(&mut self, swaps: &[DirectorySwap], sights: &Sights) {
        for DirectorySwap { name, lists, lost, gained } in swaps {
            self.directories.extend(gained.iter().cloned());
            let gained: Vec<_> = gained.iter().map(String::as_str).collect();
            match Fault::of_swap(name, lists, lost, &gained, sights) {
                Some(Fault::Failure(text)) => self.fail(text),
                // Sites close the folders of licensed software, often to root over NFS too.
                Some(Fault::Denied(text) | Fault::Note(text)) => self.note(text),
                Some(Fault::Error(text)) => self.errors.push(anyhow!(text)),
                None => {}
            }
        }
    }

    fn judge_key(&mut self, key: &ChangedKey, sights: &Sights, inspector: &mut dyn Inspector) {
        for directory in &key.directories {
            self.directories.insert(directory.path.clone());
            let sight = &sights[&directory.path];
            if let Some(finding) = Fault::of_obstacle(&key.name, sight) {
                self.record(finding, &directory.key, key.is_optional || directory.is_optional);
            } else if let Sight::RestrictedDirectory(why) = sight
                && key.commands.is_empty()
            {
                self.note(format!("users cannot enter {} of {}: {why}", directory.path, key.name));
            }
        }
        // A command that fails the release was tried. One that only earns a note was not.
        let mut decided = 0;
        let mut excused = 0;
        for command in &key.commands {
            match self.try_command(command, sights, inspector) {
                CommandState::Works => decided += 1,
                CommandState::DependsOnLogin => {}
                CommandState::Has(finding) => {
                    if matches!(finding, Fault::Failure(_)) && !key.is_optional {
                        decided += 1;
                    } else {
                        excused += 1;
                    }
                    self.record(finding, &key.name, key.is_optional);
                }
            }
        }
        let has_directory =
            key.telling_directories.iter().any(|path| sights[path] == Sight::Directory);
        let lacks_conditional =
            key.conditional_directories.iter().any(|path| !sights[path].is_directory());
        let untried = if !key.applies_here || lacks_conditional {
            Some(Untried::NotHere)
        } else if excused == 0 && (decided > 0 || has_directory) {
            None
        } else if has_directory || key.telling_directories.is_empty() {
            Some(Untried::Inconclusive)
        } else {
            Some(Untried::NotHere)
        };
        self.untried.extend(untried.map(|why| (key.name.clone(), why)));
    }

    fn judge_default_command(
        &mut self,
        DefaultCommand { command, before }: &DefaultCommand,
        sights: &Sights,
        inspector: &mut dyn Inspector,
    ) {
        let CommandState::Has(mut finding) = self.try_command(command, sights, inspector) else {
            return;
        };
        if let (Some(before), Fault::Failure(text) | Fault::Denied(text)) = (before, &finding)
            && matches!(state_of(before, sights, inspector), CommandState::Has(_))
        {
            finding = Fault::Note(format!("{text} (as before this release)"));
        }
        self.record(finding, &command.key, command.is_optional);
    }

    fn try_command(
        &mut self,
        command: &ProvidedCommand,
        sights: &Sights,
        inspector: &mut dyn Inspector,
    ) -> CommandState {
        let state = state_of(command, sights, inspector);
        if !matches!(state, CommandState::DependsOnLogin) {
            self.commands.insert((command.key.clone(), command.name.clone()));
        }
        state
    }
}

fn way_out(keys: &str) -> String {
    format!("if only some hosts or users have it, give {keys} `optional: true`")
}

impl Fault {
    /// The rule against swapping something for nothing: if a lost directory exists, one of those
    /// that are gained must exist too.
    fn of_swap(
        name: &str,
        lists: &str,
        lost: &[String],
        gained: &[&str],
        sights: &Sights,
    ) -> Option<Self> {
        let may_be_lost =
            |path: &&String| sights[*path].is_directory() || sights[*path].obstacle().is_some();
        let lost: Vec<_> = lost.iter().filter(may_be_lost).collect();
        if lost.is_empty() || gained.iter().any(|path| sights[*path].is_directory()) {
            return None;
        }
        let existing = listed(lost.iter().filter(|path| sights[**path].is_directory()));
        let mut unseen = gained.to_vec();
        if existing.is_empty() {
            unseen.extend(lost.iter().map(|path| path.as_str()));
        }
        let obstacle = unseen.into_iter().find_map(|path| Self::of_obstacle(name, &sights[path]));
        Some(obstacle.unwrap_or_else(|| {
            let verb = if gained.len() == 1 { "does" } else { "do" };
            Self::Failure(format!(
                "{name} replaces {existing} in {lists} with {}, which {verb} not exist",
                listed(gained)
            ))
        }))
    }

    fn of_obstacle(name: &str, sight: &Sight) -> Option<Self> {
        let text = format!("cannot try {name}: {}", sight.obstacle()?);
        Some(if matches!(sight, Sight::Denied(_)) { Self::Denied(text) } else { Self::Error(text) })
    }

    fn text(&self) -> &str {
        let (Self::Failure(text) | Self::Denied(text) | Self::Error(text) | Self::Note(text)) =
            self;
        text
    }
}

fn state_of(
    command: &ProvidedCommand,
    sights: &Sights,
    inspector: &mut dyn Inspector,
) -> CommandState {
    let provides = format!("{} provides `{}`", command.key, command.name);
    let candidates = command.candidates();
    if let Some(program) = candidates.iter().find(|path| sights[*path] == Sight::Program) {
        let finding = match inspector.can_start(&command.name, program, &command.surroundings) {
            Ok(Start::Possible) => return CommandState::Works,
            Ok(Start::Impossible(why)) if !command.surroundings.depends_on_commands => {
                Fault::Failure(format!("{provides}, which cannot start: {why}"))
            }
            Ok(Start::Impossible(why)) => Fault::Note(format!(
                "{provides}, which cannot start unless the commands at login fix this: {why}"
            )),
            Ok(Start::Unknown(why)) => {
                Fault::Note(format!("{provides}, which may not start: {why}"))
            }
            Err(error) => Fault::Error(format!("cannot try {}: {error:#}", command.key)),
        };
        return CommandState::Has(finding);
    }
    if let Some(finding) =
        candidates.iter().find_map(|path| Fault::of_obstacle(&command.key, &sights[path]))
    {
        return CommandState::Has(finding);
    }
    let restriction = candidates.iter().find_map(|path| match &sights[path] {
        Sight::RestrictedProgram(why) => Some(why),
        _ => None,
    });
    let problem = match restriction {
        Some(why) => format!("which users cannot run: {why}"),
        None if command.depends_on_login => return CommandState::DependsOnLogin,
        None if command.name.starts_with('/') || command.directories.is_empty() => {
            "which is not there".into()
        }
        None => format!("which is not in {}", shortened_path(&command.directories)),
    };
    CommandState::Has(Fault::Failure(format!("{provides}, {problem}")))
}

/// A long PATH would push the rest of a message out of the report.
fn shortened_path(directories: &[String]) -> String {
    const SHOWN: usize = 8;
    match directories.split_at_checked(SHOWN) {
        Some((shown, more)) if !more.is_empty() => {
            format!("{} or {} more", shown.join(":"), more.len())
        }
        _ => directories.join(":"),
    }
}
