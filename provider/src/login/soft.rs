//! `soft add`, `append`, `delete` and `purge`: changing the running shell, and saving the change.
//! `soft run` makes the change for one command instead.

use std::{ffi::OsString, process::Command};

use anyhow::{Context, Result, bail};
use softprov_core::{
    diagnostic::{Findings, Source, did_you_mean},
    formats::user_file::{self, Edit},
    model::{Lookup, Name, Shell, VarName},
    resolve::{Notice, Request, Selection, Statement},
};
use softprov_system::machine;

use super::{
    ProcessEnvironment, Reply, Session, applied::Cause, edits::Edits, home::UserFile,
    too_long_notice,
};

/// A change of keys that has been worked out.
struct PlannedChange {
    /// The names as the site spells them.
    names: Vec<Name>,
    variables: Vec<(VarName, Option<String>)>,
    /// The statements for the steps that this shell has not run yet.
    steps: String,
    notices: Vec<String>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum KeyChange {
    Add,
    Append,
    Delete,
    Purge,
}

/// Fails if one of the names that the user asked for was left out because of a conflict.
fn refuse_conflicts(names: &[Name], selection: &Selection) -> Result<()> {
    for (_, notice) in &selection.notices {
        if let Notice::Conflict { left_out, active } = notice
            && names.contains(left_out)
            && !selection.via.contains_key(left_out)
        {
            bail!("`{left_out}` conflicts with `{active}`: delete `{active}` first");
        }
    }
    Ok(())
}

impl Session {
    /// Returns the script that makes the change in this shell. With `save`, it also edits the
    /// user's file.
    pub fn change(&self, change: KeyChange, typed: &[Name], save: bool) -> Result<Reply> {
        let PlannedChange { names, variables, steps, mut notices } =
            self.plan(change, typed, self.shell)?;
        if let Some(staleness) = self.staleness()? {
            notices.insert(0, staleness + "; applying that too");
        }
        if save {
            notices.push(self.save(change, &names).context("cannot save the change")?);
        }
        Ok(Reply { script: self.script(&variables, &steps), notices })
    }

    /// Returns a command that runs as if the keys had been added to this shell, and what to tell
    /// the user.
    pub fn command_with(
        &self,
        keys: &[Name],
        program: &OsString,
        arguments: &[OsString],
    ) -> Result<(Command, Vec<String>)> {
        // Going on without the file would take away the keys that this shell has from it.
        self.staleness()?;
        let PlannedChange { variables, steps, notices, .. } =
            self.plan(KeyChange::Add, keys, Shell::Sh)?;
        let mut command;
        if steps.is_empty() {
            command = ProcessEnvironment::command(program);
        } else {
            command = ProcessEnvironment::command(machine::best_shell());
            let script = self.process.os_string_of(&format!("{steps}exec \"$@\""));
            command.arg("-c").arg(script).arg("soft").arg(program);
        }
        command.args(arguments);
        for (name, value) in variables {
            match value {
                Some(value) => command.env(&*name, self.process.os_string_of(&value)),
                None => command.env_remove(&*name),
            };
        }
        Ok((command, notices))
    }

    fn plan(&self, change: KeyChange, typed: &[Name], shell: Shell) -> Result<PlannedChange> {
        let before = self.resolve(&self.edits)?;
        let names = typed
            .iter()
            .map(|name| self.canonical_name(name, change))
            .collect::<Result<Vec<_>>>()?;
        let mut notices = Vec::new();
        if let UserFile::Unreachable { why } = &self.home.file {
            notices.push(why.clone());
        }
        let edits = self.edits_after(change, &names, &before.selection, &mut notices)?;

        let after = self.resolve(&edits)?;
        if change != KeyChange::Delete {
            refuse_conflicts(&names, &after.selection)?;
        }
        for (_, notice) in &after.selection.notices {
            let is_new = before.selection.notices.iter().all(|(_, old)| old != notice);
            if is_new {
                notices.push(notice.to_string());
            }
        }
        let cause = match change {
            KeyChange::Add | KeyChange::Append => Cause::Add,
            KeyChange::Delete | KeyChange::Purge => Cause::Delete,
        };
        let changes = self.changes(Some(&after), &edits, cause);
        if !changes.too_long.is_empty() {
            // Leaving a list out would also take away what the shell has from its other keys.
            let already = self.changes(Some(&before), &self.edits, cause).too_long;
            if let Some(name) = changes.too_long.iter().find(|name| !already.contains(name))
                && cause == Cause::Add
            {
                bail!(
                    "{name} would be longer than 128 KiB, and then no program could start: delete some keys first"
                );
            }
            notices.extend(changes.too_long.iter().map(too_long_notice));
        }
        let has_run =
            |key: &Name| self.applied.id.is_some() && before.selection.via.contains_key(key);
        let steps = self.steps(shell, &after, |key, _| !has_run(key));
        Ok(PlannedChange { names, variables: changes.variables, steps, notices })
    }

    /// Returns this shell's edits with the change made. Adds a notice for each name on which the
    /// change has no effect.
    fn edits_after(
        &self,
        change: KeyChange,
        names: &[Name],
        before: &Selection,
        notices: &mut Vec<String>,
    ) -> Result<Edits> {
        let mut edits = if change == KeyChange::Purge {
            Edits { purged: true, ..Edits::default() }
        } else {
            self.edits.clone()
        };
        for name in names {
            edits.added.retain(|added| added != name);
            edits.appended.retain(|appended| appended != name);
            let request = [Statement::Use(name.clone())];
            let expansion = self.resolve_with_captures(Request::Exactly(&request))?.selection;
            let is_active = before.via.contains_key(name);
            if change == KeyChange::Delete {
                edits.deleted.retain(|deleted| deleted != name);
                if is_active {
                    edits.deleted.push(name.clone());
                } else {
                    notices.push(format!("`{name}` is not active"));
                }
                continue;
            }
            edits.deleted.retain(|deleted| !expansion.via.contains_key(deleted));
            if change == KeyChange::Append && is_active && !self.edits.added.contains(name) {
                notices.push(format!("`{name}` is already active, and keeps its place"));
            }
            let sets_nothing =
                expansion.contributions.iter().all(|contribution| contribution.key.is_none());
            if sets_nothing && expansion.run.is_empty() {
                notices
                    .push(format!("`{name}` has no effect on this host ({})", self.profile.arch));
            }
        }
        match change {
            KeyChange::Add => edits.added = [names, &edits.added].concat(),
            KeyChange::Append => edits.appended.extend_from_slice(names),
            KeyChange::Delete | KeyChange::Purge => {}
        }
        Ok(edits)
    }

    /// Returns the site's spelling of a name that the user typed. Fails if the name is unknown.
    fn canonical_name(&self, typed: &Name, change: KeyChange) -> Result<Name> {
        if let Some((name, _)) = self.database()?.find(typed)? {
            return Ok(name);
        }
        // A key that the site has removed can still be taken out of the user's file.
        if change == KeyChange::Delete && self.statements.contains(&Statement::Use(typed.clone())) {
            return Ok(typed.clone());
        }
        let suggestion = did_you_mean(typed, self.names("")?.iter().map(|name| &**name));
        bail!(
            "unknown {} `{typed}`: {}",
            typed.kind(),
            suggestion.unwrap_or("run `software` for a list".into())
        )
    }

    /// Returns the names that start with `prefix`, ignoring case, and are not hidden.
    pub fn names(&self, prefix: &str) -> Result<Vec<Name>> {
        let mut names = Vec::new();
        self.database()?.each_record(|record| {
            let start = record.name().get(..prefix.len());
            if start.is_some_and(|start| start.eq_ignore_ascii_case(prefix)) {
                let (name, entry) = record.parse()?;
                if !entry.hidden {
                    names.push(name);
                }
            }
            Ok(())
        })?;
        names.sort();
        Ok(names)
    }

    /// Returns what the user would get if their file held `text`.
    fn selection_of_file(&self, text: &str) -> Result<Selection> {
        let statements =
            user_file::read(&Source::new("", text), self.home.dialect, &mut Findings::default())
                .statements;
        Ok(self.resolve_with_captures(Request::UserFile(&statements))?.selection)
    }

    /// Returns the text of a user's file with `@default` spelled out if the file stands for it.
    /// Once the file names a key, it no longer does.
    pub(super) fn with_default_spelled_out(&self, text: &str) -> Result<String> {
        let default = Name::default_macro();
        if self.selection_of_file(text)?.fell_back && self.database()?.find(&default)?.is_some() {
            return Ok(user_file::edit(text, self.home.dialect, &Edit::Append(&default)));
        }
        Ok(text.to_owned())
    }

    /// Returns the text of a user's file with the change made.
    pub(super) fn changed_text(
        &self,
        text: &str,
        change: KeyChange,
        names: &[Name],
    ) -> Result<String> {
        if change == KeyChange::Purge {
            return Ok(user_file::edit(text, self.home.dialect, &Edit::Purge));
        }
        let mut text = self.with_default_spelled_out(text)?;
        // Each added name goes to the top of the file, so the first has to be added last.
        let in_order: Vec<_> = if change == KeyChange::Add {
            names.iter().rev().collect()
        } else {
            names.iter().collect()
        };
        for name in in_order {
            let edit = match change {
                KeyChange::Add => Edit::Add(name),
                KeyChange::Append => Edit::Append(name),
                KeyChange::Delete | KeyChange::Purge => Edit::Unname(name),
            };
            text = user_file::edit(&text, self.home.dialect, &edit);
            // A deleted key that still comes in through a macro needs an explicit removal.
            let remaining = self.selection_of_file(&text)?;
            if change == KeyChange::Delete
                && !remaining.fell_back
                && remaining.via.contains_key(name)
            {
                text = user_file::edit(&text, self.home.dialect, &Edit::Remove(name));
            }
        }
        Ok(text)
    }

    /// Makes the change in the user's file, and returns the notice that says so.
    fn save(&self, change: KeyChange, names: &[Name]) -> Result<String> {
        let old_text = self.home.text_to_change()?;
        let text = self.changed_text(old_text, change, names)?;
        self.home.save(&text)?;
        let remaining = self.selection_of_file(&text)?;
        let caveat = if remaining.fell_back {
            ", which now names no key: your next login gets @default"
        } else if change == KeyChange::Purge && !remaining.keys.is_empty() {
            ", but kept the keys under an `if`"
        } else if change != KeyChange::Purge && self.with_default_spelled_out(old_text)? != old_text
        {
            ", with @default for your site's standard set"
        } else {
            ""
        };
        Ok(format!("saved {}{caveat}", self.home.shown()))
    }
}
