//! The user's file while `soft edit` changes it, and what saving it would do to the shell.

use std::{collections::BTreeMap, path::Path};

use anyhow::{Context, Result};
use softprov_core::{
    diagnostic::{Findings, Source},
    formats::user_file::{self, Arrangement},
    model::{Arch, Entry, Name, Value},
    resolve::{Request, Selection},
};

use super::{KeyChange, Session, applied::Cause, edits::Edits, too_long_notice};
use crate::{
    diff::{CommandChange, compare_commands},
    programs::ProgramFolders,
};

pub struct Draft<'a> {
    session: &'a Session,
    pub file: Arrangement,
    /// The file as it was at the start.
    original: Arrangement,
    programs: ProgramFolders,
}

/// What the shell would have if the draft were saved.
#[derive(Default)]
pub struct Outlook {
    pub selection: Selection,
    /// The directories of PATH, each with whether the shell lacks it now.
    pub path: Vec<(String, bool)>,
    /// The commands that would be found elsewhere than now, or no longer, or newly.
    pub commands: Vec<CommandChange>,
    pub notices: Vec<String>,
}

impl<'a> Draft<'a> {
    pub fn of(session: &'a Session) -> Result<Self> {
        let text = session.home.text_to_change().context("cannot edit your file")?;
        let file = Arrangement::new(&session.with_default_spelled_out(text)?, session.home.dialect);
        let programs = ProgramFolders::at(Path::new("/"))?;
        Ok(Self { session, original: file.clone(), file, programs })
    }

    /// The file's path, as messages show it.
    pub fn title(&self) -> String {
        self.session.home.shown()
    }

    pub fn arch(&self) -> &Arch {
        &self.session.profile.arch
    }

    /// Reads every key and macro of the release.
    pub fn read_entries(&self) -> Result<BTreeMap<Name, Entry>> {
        Ok(self.session.database()?.read_all()?.entries)
    }

    pub fn is_changed(&self) -> bool {
        self.file.to_string() != self.original.to_string()
    }

    /// Makes the change that `soft --save` would make.
    pub fn change(&mut self, change: KeyChange, name: &Name) -> Result<()> {
        let text = self.session.changed_text(
            &self.file.to_string(),
            change,
            std::slice::from_ref(name),
        )?;
        self.file = Arrangement::new(&text, self.session.home.dialect);
        Ok(())
    }

    pub fn outlook(&self) -> Result<Outlook> {
        let session = self.session;
        let mut findings = Findings::default();
        let source = Source::new(self.title(), self.file.to_string());
        let statements = user_file::read(&source, session.home.dialect, &mut findings).statements;
        let resolved = session.resolve_with_captures(Request::UserFile(&statements))?;
        let changes = session.changes(Some(&resolved), &Edits::default(), Cause::Resoft);

        let before = session.process.variables.get("PATH").map_or("", String::as_str);
        let after = match changes.variables.iter().find(|(name, _)| &**name == "PATH") {
            Some((_, value)) => value.as_deref().unwrap_or_default(),
            None => before,
        };
        let is_new = |directory: &str| before.split(':').all(|present| present != directory);
        let path =
            after.split_terminator(':').map(|directory| (directory.into(), is_new(directory)));
        let [was, is] = [before, after].map(Value::text);

        let mut notices: Vec<_> = findings.iter().map(|finding| finding.one_line()).collect();
        notices.extend(resolved.selection.notices.iter().map(|(_, notice)| notice.to_string()));
        notices.extend(changes.too_long.iter().map(too_long_notice));
        if resolved.selection.fell_back {
            notices.push("nothing in your file applies, so you get @default".into());
        }
        let commands = compare_commands(&self.programs, self.arch(), Some(&was), Some(&is));
        let mut lost = commands
            .iter()
            .filter(|change| change.after.is_none())
            .flat_map(|change| &change.names);
        if lost.any(|name| name == "ls") {
            notices.push("basic commands such as ls would no longer be found".into());
        }
        Ok(Outlook { path: path.collect(), commands, notices, selection: resolved.selection })
    }

    /// Whether something else has written to the file since the draft was made.
    pub fn has_changed_on_disk(&self) -> Result<bool> {
        self.session.home.has_changed_on_disk()
    }

    pub fn save(&self) -> Result<()> {
        self.session.home.save(&self.file.to_string())
    }
}
