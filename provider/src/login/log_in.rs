//! A login that the cache could not handle, and `resoft`: the script to run, and a new cache.

use anyhow::{Result, bail};
use softprov_core::{formats::user_file, model::Shell, resolve::Decisions};

use super::{
    Reply, Resolution, Session,
    application::Application,
    applied::{self, Cause},
    cache::Cache,
    edits::Edits,
    guard::{self, CacheBody, CacheInputs, CachedFile, Warnings},
    home::UserFile,
    news::News,
    too_long_notice,
};

/// What a login did about the user's cache.
enum CacheRefresh {
    Rebuilt,
    UpToDate,
    /// There can be no cache, for example because the home is full or is not the user's.
    Impossible,
}

impl Session {
    /// Returns the script that gives this shell the user's environment. With `resoft`, it discards
    /// the changes made with `soft`, and rebuilds the cache even if that is up to date.
    pub fn log_in(&self, resoft: bool, on_terminal: bool) -> Result<Reply> {
        let no_edits = Edits::default();
        let edits = if resoft { &no_edits } else { &self.edits };
        let cause = if resoft { Cause::Resoft } else { Cause::Login };
        if matches!(self.home.file, UserFile::Foreign) {
            let notice =
                format!("{} belongs to another user, so it is not applied", self.home.shown());
            return Ok(Reply { script: Vec::new(), notices: vec![notice] });
        }
        if let UserFile::Unreachable { why } = &self.home.file {
            bail!("{why}");
        }
        let has_nothing_to_apply = self.database.is_none()
            || matches!(self.home.file, UserFile::Declined)
            || (!self.has_file() && edits.is_empty());
        if has_nothing_to_apply {
            let script = self.script(&self.changes(None, &no_edits, cause).variables, "");
            return Ok(Reply { script, notices: Vec::new() });
        }

        // A cache covers every outcome of the file's conditions. Commands may only be run for the
        // outcome that holds now, so this resolver runs none.
        let decisions = self.resolver()?.resolve_every_outcome(self.request())?;
        let outcomes = || decisions.leaves().into_iter().flatten();
        let news = self.news(on_terminal);
        let mut reply;
        // The output of a command may change, so a login that has one is never cached.
        if outcomes().any(|outcome| outcome.selection.captures) || self.home.has_named_file() {
            let next = self.resolve(edits)?;
            reply = self.move_to(&next, edits, cause);
            reply.notices.splice(..0, self.notices(&next));
        } else {
            let present = decisions
                .decide(|test| self.facts().holds(test))
                .expect("the outcome that holds now is always explored");
            let applications = decisions.map(&|leaf| Application::new(self.shell, leaf));
            reply = match self.script_for_fresh_shell(&applications, present) {
                Some(script) => Reply { script, notices: Vec::new() },
                None if edits.is_empty() => self.move_to(present, edits, cause),
                None => self.move_to(&self.resolve(edits)?, edits, cause),
            };

            let mut notices = self.notices(present);
            let is_pending = !on_terminal && (!notices.is_empty() || news == News::Pending);
            let warnings = if is_pending { Warnings::Pending } else { Warnings::NonePending };
            let depends_on_beta = outcomes().any(|outcome| outcome.selection.depends_on_beta);
            match self.refresh_cache(&applications, depends_on_beta, warnings, cause) {
                CacheRefresh::Rebuilt if matches!(self.home.file, UserFile::Implied) => {}
                CacheRefresh::Rebuilt if news == News::Nothing => notices
                    .insert(0, format!("rebuilt your environment from {}", self.home.shown())),
                // Notices are shown when the cache is built, and not at every login.
                CacheRefresh::UpToDate => notices.clear(),
                CacheRefresh::Rebuilt | CacheRefresh::Impossible => {}
            }
            reply.notices.splice(..0, notices);
        }
        if let News::Told(lines) = news {
            reply.notices.splice(..0, lines);
        }
        reply.notices.extend(self.unknown_stage_notice());
        Ok(reply)
    }

    /// Returns the script that gives this shell `next`, whatever it has now.
    fn move_to(&self, next: &Resolution, edits: &Edits, cause: Cause) -> Reply {
        let current = &self.process.variables;
        let mut changes = self.changes(Some(next), edits, cause);
        let has_it_already = cause == Cause::Login
            && self.applied.id == Some(applied::id_of(next, &self.origin(edits)))
            && self.applied.path_is_intact(current);
        if has_it_already {
            changes.too_long.clear();
            changes.variables.retain(|(name, _)| {
                applied::is_dropped_by_set_id(name) && !current.contains_key(name)
            });
        }
        let steps = self.steps(self.shell, next, |_, step| {
            !has_it_already || step.is_needed_in_nested_shells()
        });
        // The others are too long in every login, and are among the notices of the user's file.
        changes.too_long.retain(|name| !next.environment.oversized.contains(name));
        Reply {
            script: self.script(&changes.variables, &steps),
            notices: changes.too_long.iter().map(too_long_notice).collect(),
        }
    }

    /// Returns a notice if the hook has ignored `SOFTPROV_STAGE`.
    fn unknown_stage_notice(&self) -> Option<String> {
        let asked = self.process.variables.get("SOFTPROV_STAGE")?;
        if asked.is_empty() || **asked == *self.stage {
            return None;
        }
        Some(format!("there is no stage `{asked}`; using {}", self.stage))
    }

    /// Returns a script that skips read-only variables, for a shell in which one has stopped the
    /// usual script.
    pub fn log_in_carefully(&self) -> Result<Reply> {
        Ok(self.move_to(&self.resolve(&self.edits)?, &self.edits, Cause::Resoft))
    }

    /// Returns the script for a shell to which nothing was applied, or `None` if it has to come
    /// from [`Self::move_to`]. Like a cache, it leaves references and conditions to the shell,
    /// unless the conditions have too many outcomes.
    fn script_for_fresh_shell(
        &self,
        decisions: &Decisions<Application>,
        present: &Resolution,
    ) -> Option<Vec<u8>> {
        let current = &self.process.variables;
        let application = decisions.decide(|test| self.facts().holds(test))?;
        // csh evaluates the script as one line, where it cannot decide conditions itself.
        if self.applied.id.is_some() || self.shell == Shell::Csh || !application.suits(current) {
            return None;
        }
        let statements = if decisions.is_complete() {
            self.shell.decisions(decisions, &|leaf| leaf.for_fresh_shell(current))
        } else {
            application.for_fresh_shell(current)
        };
        let steps = self.steps(self.shell, present, |_, _| true);
        Some(self.script(&[], &(self.shell.script(statements) + &steps)))
    }

    /// Returns `None` if this login cannot be cached.
    fn cache_inputs(&self, depends_on_beta: bool) -> Option<CacheInputs<'_>> {
        let stamps = self.database.as_ref()?.stamps();
        if !self.home.is_mine {
            return None;
        }
        let file = match &self.home.file {
            UserFile::Read { as_saved, is_mine, .. } => Some(CachedFile {
                name: &self.home.name,
                text: guard::comparable_text(as_saved)?,
                is_mine: *is_mine,
            }),
            UserFile::Implied => None,
            _ => return None,
        };
        let mut absent = vec![user_file::OPT_OUT];
        let is_preferred = |name: &&str| file.as_ref().is_none_or(|file| file.name != *name);
        absent.extend(self.profile.user_files.in_order().into_iter().take_while(is_preferred));
        Some(CacheInputs {
            stamp: if depends_on_beta { stamps.whole } else { stamps.without_beta },
            home: self.home.path.to_str()?,
            file,
            absent,
        })
    }

    fn refresh_cache(
        &self,
        decisions: &Decisions<Application>,
        depends_on_beta: bool,
        warnings: Warnings,
        cause: Cause,
    ) -> CacheRefresh {
        let Some(inputs) = self.cache_inputs(depends_on_beta) else {
            return CacheRefresh::Impossible;
        };
        let shell = self.shell;
        let statements = shell.tidied(shell.decisions(decisions, &Application::for_cache));
        let shortcut = match decisions {
            Decisions::Leaf(only) if shell == Shell::Sh => only.shortcut(),
            _ => None,
        };
        let body = CacheBody { statements, shortcut };
        let cache = Cache::at(&self.root, &self.home.path, &self.profile, &self.stage, shell);
        let script = inputs.script(shell, warnings, &body);
        // A login without a terminal must not mark warnings as pending that were shown before.
        let were_warnings_shown = || {
            warnings == Warnings::Pending
                && cache.holds(&inputs.script(shell, Warnings::NonePending, &body))
        };
        if cause != Cause::Resoft && (cache.holds(&script) || were_warnings_shown()) {
            return CacheRefresh::UpToDate;
        }
        match cache.write(&script) {
            Ok(()) => CacheRefresh::Rebuilt,
            Err(_) => CacheRefresh::Impossible,
        }
    }
}
