//! Where a login meets Lmod or Environment Modules: giving `module` the trees of the stage that the
//! user has opted in to, and keeping what modules have added to lists.

use std::{path::Path, process::Stdio};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use softprov_core::{
    model::{Span, StageName, Stored, Value, VarName},
    resolve::is_system,
};
use softprov_modulefiles::Move;
use softprov_system::{
    disk::{self, MIB},
    machine,
    process::run_within,
};

use super::{
    ProcessEnvironment, Reply, Session,
    records::{MODULE_STAGE, Variables},
};
use crate::root::{STAGES, view_folder};

/// Lmod loads each module again when MODULEPATH changes.
const LMOD_LIMIT: Span = Span::seconds(20);

/// Where the users of one stage find the modulefile trees. The installer writes it into the stage's view.
#[derive(Default, Serialize, Deserialize)]
pub struct ModuleView {
    /// From the paths of the host's own stage to those of this one.
    pub moves: Vec<Move>,
    /// What a login's MODULEPATH has, by the paths of the host's own stage.
    pub roots: Vec<String>,
    /// The branches that modulefiles add to MODULEPATH, by the same paths.
    pub opened: Vec<String>,
}

impl Stored for ModuleView {
    const WHAT: &'static str = "list of a stage's modulefile trees";
}

impl ModuleView {
    /// These are in the folder of a view. No tree has such a name.
    pub const FILE: &str = ".view.json";
    pub const LMOD_RC: &str = ".lmod/rc.lua";

    /// The path under which Lmod finds the spider caches of a stage.
    pub fn lmod_rc(root: &Path, stage: &StageName) -> String {
        root.join(STAGES)
            .join(&**stage)
            .join(view_folder(stage))
            .join(Self::LMOD_RC)
            .display()
            .to_string()
    }
}

pub fn has_loaded_modules(variables: &Variables) -> bool {
    variables.get("LOADEDMODULES").is_some_and(|loaded| !loaded.is_empty())
}

/// Splits an inherited list into what modules may have put in front, the rest, and what they may
/// have put behind. The module tools do not say which elements are theirs, so that is taken to be
/// all but the system's own directories.
pub fn split_by_origin(list: &str, separator: char) -> [Vec<&str>; 3] {
    const SYSTEM_MANUALS: [&str; 4] = ["", "/usr/local/share/man", "/usr/man", "/usr/share/man"];
    let mut parts = [Vec::new(), Vec::new(), Vec::new()];
    for element in list.split(separator) {
        let part = if is_system(&Value::text(element)) || SYSTEM_MANUALS.contains(&element) {
            1
        } else if parts[1].is_empty() {
            0
        } else {
            2
        };
        parts[part].push(element);
    }
    parts
}

impl Session {
    /// Returns an empty view for the host's own stage, and for a stage without modulefiles.
    fn module_view(&self, stage: &StageName) -> Result<ModuleView> {
        if *stage == self.profile.own_stage {
            return Ok(ModuleView::default());
        }
        let path =
            self.root.join(STAGES).join(&**stage).join(view_folder(stage)).join(ModuleView::FILE);
        let bytes = disk::read_if_present(&path, 16 * MIB)?;
        Ok(bytes.map(|bytes| ModuleView::from_bytes(&bytes)).transpose()?.unwrap_or_default())
    }

    /// Returns the script that points MODULEPATH and `LMOD_RC` at this session's stage.
    pub fn switch_module_trees(&self) -> Result<Reply> {
        let current = &self.process.variables;
        let own_stage = &self.profile.own_stage;
        let earlier_stage = current
            .get(MODULE_STAGE)
            .and_then(|name| name.parse().ok())
            .unwrap_or(own_stage.clone());
        let earlier = self.module_view(&earlier_stage)?;
        let back: Vec<_> = earlier
            .moves
            .into_iter()
            .map(|Move { from, to }| Move { from: to, to: from })
            .collect();
        let view = self.module_view(&self.stage)?;

        let entries_of = |name: &str| {
            Vec::from_iter(
                current.get(name).into_iter().flat_map(|list| list.split_terminator(':')),
            )
        };
        let old_entries = entries_of("MODULEPATH");
        let mut entries = Vec::new();
        let mut uses_a_tree = false;
        for &entry in &old_entries {
            let own = Move::apply(&back, entry).unwrap_or(entry.into());
            let moved = Move::apply(&view.moves, &own);
            uses_a_tree |= moved.is_some();
            // A branch that a loaded module has opened goes with that module.
            let is_opened = has_loaded_modules(current)
                && [&earlier.opened, &view.opened].iter().any(|opened| opened.contains(&own));
            entries.push(if is_opened { entry.into() } else { moved.unwrap_or(own) });
        }
        if !uses_a_tree {
            entries
                .splice(..0, view.roots.iter().filter_map(|root| Move::apply(&view.moves, root)));
        }

        let mut next = current.clone();
        let mut set = |name: &str, entries: Vec<String>| match entries.is_empty() {
            true => next.remove(name),
            false => next.insert(VarName::own(name), entries.join(":")),
        };
        let mut rc_files: Vec<String> = entries_of("LMOD_RC").into_iter().map(Into::into).collect();
        rc_files.retain(|file| *file != ModuleView::lmod_rc(&self.root.0, &earlier_stage));
        rc_files.push(ModuleView::lmod_rc(&self.root.0, &self.stage));
        set("LMOD_RC", rc_files);
        set(
            MODULE_STAGE,
            if self.stage == *own_stage { Vec::new() } else { vec![self.stage.to_string()] },
        );
        // Lmod takes the first MODULEPATH that it sees for the site's, and restores only collections
        // that were saved with that one. So it has to see the old entries, even with nothing loaded.
        let lmod = current.get("LMOD_CMD").filter(|_| entries != old_entries);
        if let Some(lmod) = lmod {
            next = self.after_lmod_switches(lmod, &next, &old_entries, &entries)?;
        }
        // Unless loaded modules have branches in MODULEPATH, each entry can keep its position.
        if (lmod.is_none() || !has_loaded_modules(current)) && entries != old_entries {
            next.insert(VarName::own("MODULEPATH"), entries.join(":"));
        }
        let changes = softprov_core::change::differing(current, &next);
        let changes: Vec<_> =
            changes.map(|(name, _, value)| (name.clone(), value.cloned())).collect();
        Ok(Reply { script: self.script(&changes, ""), notices: Vec::new() })
    }

    /// Has Lmod change MODULEPATH, so that it loads the loaded modules again from the other trees.
    /// It runs in a shell of its own, whose variables are returned, so the login cannot hang on it.
    fn after_lmod_switches(
        &self,
        lmod: &str,
        variables: &Variables,
        old: &[&str],
        new: &[String],
    ) -> Result<Variables> {
        const SCRIPT: &str = r#"eval "$("$0" sh use "$1")" >&2; eval "$("$0" sh unuse "$2")" >&2; exec /usr/bin/env -0"#;
        let added: Vec<_> =
            new.iter().map(String::as_str).filter(|entry| !old.contains(entry)).collect();
        let removed: Vec<_> =
            old.iter().copied().filter(|entry| new.iter().all(|new| new != entry)).collect();
        let mut command = ProcessEnvironment::command(machine::best_shell());
        command
            .args(["-c", SCRIPT, lmod, &added.join(":"), &removed.join(":")])
            .stderr(Stdio::null());
        command.env_remove(MODULE_STAGE).envs(
            variables.iter().map(|(name, value)| (&**name, self.process.os_string_of(value))),
        );
        let finished = run_within(command, false, LMOD_LIMIT, 8 * MIB as usize)?;
        finished
            .status
            .filter(|status| status.success())
            .context("Lmod could not switch to the other modulefiles")?;
        let mut after = ProcessEnvironment::parse(&finished.output).variables;
        // A shell keeps some variables for itself, and those that it changed are not Lmod's doing.
        let is_of_the_shell = |name: &VarName| {
            !name.is_softprovs()
                && (VarName::assignable(name).is_err()
                    || &**name == "OLDPWD"
                    || ["PS1", "PS2"].contains(&&**name))
        };
        after.retain(|name, _| !is_of_the_shell(name));
        after.extend(
            variables
                .iter()
                .filter(|(name, _)| is_of_the_shell(name))
                .map(|(name, value)| (name.clone(), value.clone())),
        );
        Ok(after)
    }
}
