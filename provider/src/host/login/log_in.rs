//! What the hook asks for when its cache will not do, and `resoft`.

use anyhow::Result;

use super::{
    Answer, Resolved, Session, applied,
    applied::Occasion,
    cache::{Cache, Inputs},
    edits::Edits,
    home::{self, UserFile},
};
use crate::environment::{Decisions, Shell};

impl Session {
    /// `resoft` forgets what `soft` did, and makes the cache anew even if it is good.
    pub fn log_in(&self, resoft: bool, on_terminal: bool) -> Result<Answer> {
        let (edits, occasion) = if resoft {
            (&Edits::default(), Occasion::Resoft)
        } else {
            (&self.edits, Occasion::Login)
        };
        if matches!(self.home.file, UserFile::Foreign) {
            let notice = format!("~/{} is someone else's, and is not applied", home::FILE);
            return Ok(Answer { script: Vec::new(), notices: vec![notice] });
        }
        if self.database.is_none() || (!self.has_file() && *edits == Edits::default()) {
            return Ok(Answer {
                script: self.transition(None, &Edits::default(), occasion),
                notices: Vec::new(),
            });
        }

        let decisions =
            Decisions::explore(&|answer| self.resolve_file(answer), &|test| self.holds_now(test))?;
        let now = decisions
            .decide(|test| self.holds_now(test))
            .expect("the way that holds now is explored");
        let mut notices = self.notices(now);
        match self.refresh_cache(&decisions, on_terminal || notices.is_empty(), resoft) {
            Some(true) => {
                notices.insert(0, format!("rebuilt your environment from ~/{}", home::FILE))
            }
            Some(false) => notices.clear(),
            None => {}
        }
        let asked = self
            .process
            .variables
            .get("SOFTPROV_STAGE")
            .filter(|asked| !asked.is_empty() && **asked != *self.stage);
        notices.extend(
            asked.map(|asked| format!("there is no stage `{asked}`, so you have {}", self.stage)),
        );

        let script = match &self.applied.id {
            None if self.shell == Shell::Csh => self.transition(Some(now), edits, occasion),
            None => self.first_script(&decisions, now).into_bytes(),
            Some(id) => {
                let next = self.resolve(edits)?;
                let is_same = *id == applied::id_of(&next.environment, &edits.to_string());
                match !resoft && is_same && self.applied.path_is_intact(&self.process.variables) {
                    true => Vec::new(),
                    false => self.transition(Some(&next), edits, occasion),
                }
            }
        };
        Ok(Answer { script, notices })
    }

    /// For a shell to which nothing was applied. Like a cache, it leaves references and conditions to
    /// the shell, which csh can do only in a file.
    fn first_script(&self, decisions: &Decisions<Resolved>, now: &Resolved) -> String {
        let shell = self.shell;
        let apply = |Resolved { environment, .. }: &Resolved| {
            applied::note_before(shell, environment)
                + &shell.statements(environment)
                + &applied::note_after(shell, environment)
        };
        shell.script(if decisions.is_complete() {
            shell.decisions(decisions, &apply)
        } else {
            apply(now)
        })
    }

    /// Whether the cache was written; nothing if there can be none, as in a home that is full.
    fn refresh_cache(
        &self,
        decisions: &Decisions<Resolved>,
        warnings_seen: bool,
        force: bool,
    ) -> Option<bool> {
        let (shell, stamps) = (self.shell, self.database.as_ref()?.stamps());
        let UserFile::Read { as_saved, is_mine, .. } = &self.home.file else { return None };
        let depends_on_beta =
            decisions.leaves().into_iter().flatten().any(|leaf| leaf.selection.depends_on_beta);
        let inputs = Inputs {
            stamp: if depends_on_beta { stamps.whole } else { stamps.without_beta },
            home: self.home.path.to_str().filter(|_| self.home.is_mine)?,
            text: Inputs::comparable(as_saved)?,
            file_is_mine: *is_mine,
        };
        let body = shell.tidied(
            shell.decisions(decisions, &|leaf| applied::apply_once(shell, &leaf.environment)),
        );
        let cache = Cache::at(&self.home.path, &self.profile, &self.stage, shell);
        let hook = self.root.join(format!("software-env.{shell}"));
        let script = inputs.guard(shell, warnings_seen, &body);
        let is_good = || {
            cache.holds(&script, &hook)
                || (!warnings_seen && cache.holds(&inputs.guard(shell, true, &body), &hook))
        };
        if !force && is_good() {
            Some(false)
        } else {
            cache.write(&script, &hook).ok().map(|()| true)
        }
    }
}
