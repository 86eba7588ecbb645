//! A user's side of a host: the login hooks, the cache, and the commands that the hooks define.

mod applied;
mod cache;
mod commands;
mod edits;
mod home;
mod hooks;
mod log_in;
mod process;
mod soft;
mod why;

use std::{borrow::Cow, fs::File, os::unix::fs::FileExt, path::Path};

use anyhow::{Context, Result};

use super::Root;
use crate::{
    diagnostic::Findings,
    environment::{Capture, Environment, Selection, Selector, Statement, Test},
    formats::{
        database::{ReadAt, Reader},
        user_file,
    },
    model::{Lookup, Name, Shell, StageName, Value, VarName},
};
use applied::{Applied, Occasion, Variables};
use commands::Outputs;
use edits::Edits;
use home::{Home, UserFile};
pub use hooks::{Hooks, Profile};
use process::Process;
pub use soft::Change;
pub use why::{Active, Explanation};

/// The hook keeps the host's name in this variable, since a cache is shared between hosts.
const HOST: &str = "_softprov_host";

/// A file of which only the parts asked for are read.
pub struct OnDisk(File);

impl ReadAt for OnDisk {
    fn length(&self) -> Result<u64> {
        Ok(self.0.metadata()?.len())
    }

    fn read_at(&self, offset: u64, length: usize) -> Result<Cow<'_, [u8]>> {
        let mut bytes = vec![0; length];
        self.0.read_exact_at(&mut bytes, offset)?;
        Ok(bytes.into())
    }
}

/// One user's shell on one host.
pub struct Session {
    root: Root,
    profile: Profile,
    stage: StageName,
    shell: Shell,
    /// None while the stage has no release.
    database: Option<Reader<OnDisk>>,
    home: Home,
    /// What the user's file says, and the line of each statement.
    statements: Vec<Statement>,
    lines: Vec<usize>,
    /// What is wrong with the user's file.
    warnings: Vec<String>,
    process: Process,
    applied: Applied,
    edits: Edits,
    outputs: Outputs,
}

/// A script for the shell to run, and what to tell the user.
#[derive(Default)]
pub struct Answer {
    pub script: Vec<u8>,
    pub notices: Vec<String>,
}

/// What statements come to, for one way that their conditions turn out.
struct Resolved {
    selection: Selection,
    environment: Environment,
}

impl Session {
    pub fn open(root: &Path, stage: StageName, shell: Shell) -> Result<Self> {
        let root = Root(root.to_owned());
        let profile = Profile::read(&root)?
            .with_context(|| format!("{} is not the ROOT of a host", root.0.display()))?;
        let path = root.database_of(&stage);
        let database = match File::open(&path) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
            file => file.map_err(Into::into).and_then(|file| Reader::open(OnDisk(file)).map(Some)),
        };
        let database = database.with_context(|| format!("cannot use {}", path.display()))?;

        let mut findings = Findings::default();
        let home = Home::read(profile.soft_file(), &mut findings);
        let (mut statements, mut lines) = (Vec::new(), Vec::new());
        if let UserFile::Read { source, .. } = &home.file {
            let file = user_file::read(source, home.dialect, &mut findings);
            lines = file.words.iter().map(|word| source.line_of(source.offset_of(word))).collect();
            statements = file.statements;
        }
        let process = Process::this();
        let applied = Applied::read(&process.variables);
        let edits = process.variables.get(applied::EDITS).filter(|_| applied.id.is_some());
        let edits = Edits::parse(edits.map_or("", |text| text));
        let warnings = findings.iter().map(|finding| finding.one_line()).collect();
        Ok(Self {
            root,
            profile,
            stage,
            shell,
            database,
            home,
            statements,
            lines,
            warnings,
            process,
            applied,
            edits,
            outputs: Outputs::default(),
        })
    }

    fn database(&self) -> Result<&Reader<OnDisk>> {
        self.database
            .as_ref()
            .with_context(|| format!("the stage {} has no release on this host", self.stage))
    }

    fn has_file(&self) -> bool {
        matches!(self.home.file, UserFile::Read { .. } | UserFile::Unusable)
    }

    /// A variable as the login inherited it.
    fn inherited(&self, name: &VarName) -> Option<String> {
        match &**name {
            HOST | "HOST" => Some(self.profile.host.to_string()),
            _ => self
                .constant(name)
                .or_else(|| self.applied.original(name, &self.process.variables).cloned())
                // bash has this variable and does not export it.
                .or_else(|| (&**name == "HOSTNAME").then(|| super::Machine::this().name)),
        }
    }

    /// The variables that are the same for every login that uses one cache.
    fn constant(&self, name: &VarName) -> Option<String> {
        match &**name {
            "ARCH" => Some(self.profile.arch.to_string()),
            "HOME" => self.home.path.to_str().map(str::to_owned),
            _ => None,
        }
    }

    fn holds_now(&self, test: &Test) -> bool {
        test.holds(|name| self.inherited(name))
    }

    fn select(
        &self,
        statements: &[Statement],
        or_default: bool,
        output: Option<&dyn Fn(Capture) -> Value>,
        answer: &mut dyn FnMut(&Test) -> bool,
    ) -> Result<Selection> {
        let known = |name: &VarName| match &**name {
            "HOST" => Some(Value::reference(VarName::own(HOST))),
            _ => self.constant(name).map(|text| Value::text(&text)),
        };
        let answer = &mut |test: &Test| answer(&test.given(known));
        let mut selector = Selector::new(self.database()?, &self.profile.arch, answer);
        if let Some(output) = output {
            selector = selector.capturing(output);
        }
        if or_default {
            selector.select_or_default(statements)
        } else {
            selector.select(statements)
        }
    }

    fn select_now(&self, statements: &[Statement], or_default: bool) -> Result<Selection> {
        self.select(statements, or_default, Some(&|capture| self.output_of(capture)), &mut |test| {
            self.holds_now(test)
        })
    }

    fn combine(&self, selection: Selection) -> Result<Resolved> {
        let mut environment = Environment::new(self.database()?.rules(), &selection.contributions);
        if environment.variables.iter().any(|(_, variable)| variable.references().next().is_some())
        {
            environment =
                environment.given(|name| self.constant(name)).reading("HOST", &VarName::own(HOST));
        }
        // With such a variable the user could start no program, not even an editor to mend it.
        let oversized = environment.oversized.clone();
        environment.variables.retain(|(name, _)| !oversized.contains(name));
        Ok(Resolved { selection, environment })
    }

    /// What the user's file comes to with `edits`, in this shell.
    fn resolve(&self, edits: &Edits) -> Result<Resolved> {
        let file = self.combine(self.select_now(&self.statements, self.has_file())?)?;
        if *edits == Edits::default() {
            return Ok(file);
        }
        let (mut own, mut of_file) = (self.statements.clone(), file.selection);
        if edits.purged {
            (own, of_file) = Default::default();
        } else if of_file.fell_back {
            own.push(Statement::Use(Name::default_macro()));
        }
        let mut resolved = self.combine(
            self.select_now(&edits.around(&own, of_file.sets(&VarName::path())), false)?,
        )?;
        // A list that only an added key sets keeps what the shell had in it.
        resolved.environment.keep_inherited(|name| !of_file.sets(name) && *name != VarName::path());
        // Their places are those among the edits, which are no lines of the file.
        resolved.selection.notices.iter_mut().for_each(|(statement, _)| *statement = usize::MAX);
        Ok(resolved)
    }

    /// What to say if the file or the release no longer gives what this shell has.
    pub fn staleness(&self) -> Result<Option<String>> {
        let now = applied::id_of(&self.resolve(&self.edits)?.environment, &self.edits.to_string());
        let is_stale = self.applied.id.as_ref().map_or(self.has_file(), |id| *id != now);
        Ok(is_stale.then(|| {
            format!("~/{} gives something else now than this shell got from it", self.home.name)
        }))
    }

    fn evaluate(&self, resolved: &Resolved) -> Variables {
        resolved.environment.evaluate(|name| self.inherited(name))
    }

    fn notices(&self, Resolved { selection, environment }: &Resolved) -> Vec<String> {
        let notices =
            selection.notices.iter().map(|(statement, notice)| match self.lines.get(*statement) {
                Some(line) => format!("~/{}:{line}: {notice}", self.home.name),
                None => notice.to_string(),
            });
        let oversized = environment
            .oversized
            .iter()
            .map(|name| format!("{name} is left out: it is longer than 128 KiB"));
        let fell_back = (selection.fell_back
            && !(self.statements.iter().all(|it| *it == Statement::LastWins)
                && self.warnings.is_empty()))
        .then(|| format!("nothing in ~/{} applies, so you have @default", self.home.name));
        self.warnings
            .iter()
            .cloned()
            .chain(self.outputs.failures())
            .chain(notices)
            .chain(self.without_files(selection))
            .chain(oversized)
            .chain(fell_back)
            .collect()
    }

    /// A host has only the products of its own stage, which a user who opted in to another must know.
    fn without_files(&self, selection: &Selection) -> Vec<String> {
        let lacking = if self.stage == self.profile.own_stage {
            Vec::new()
        } else {
            self.root.lacking(&self.stage)
        };
        let notice = |key: &Name| {
            let (_, entry) = self.database.as_ref()?.find(key).ok()??;
            let product = entry.key()?.product.as_ref().filter(|it| lacking.contains(it))?;
            Some(format!(
                "`{key}` needs the product {product} as {} has it, which is not on this host",
                self.stage
            ))
        };
        selection.keys.iter().filter(|_| !lacking.is_empty()).filter_map(notice).collect()
    }

    /// The script that takes this shell from what was applied to `next`, or to nothing at all.
    fn transition(&self, next: Option<&Resolved>, edits: &Edits, occasion: Occasion) -> Vec<u8> {
        let edits = edits.to_string();
        let next = next.map(|resolved| {
            (applied::id_of(&resolved.environment, &edits), self.evaluate(resolved))
        });
        let rules =
            self.database.as_ref().map(|database| database.rules().clone()).unwrap_or_default();
        let (current, syntax) = (&self.process.variables, self.shell.syntax());
        let next = next.as_ref().map(|(id, wanted)| (id.as_str(), wanted));
        let mut changes =
            self.applied.change_to(next, current, |name| rules.separator(name), occasion);
        changes.push((VarName::own(applied::EDITS), Some(edits).filter(|edits| !edits.is_empty())));
        let statement = |(name, value): &(VarName, Option<String>)| match value {
            Some(value) => syntax.if_allowed(syntax.export(name, &syntax.quote(value))),
            None => syntax.if_allowed(syntax.unexport(name)),
        };
        self.as_script(changes.iter().map(statement))
    }

    fn as_script(&self, statements: impl Iterator<Item = String>) -> Vec<u8> {
        // csh gets this as one line, and has `_softprov_newline` already.
        let end = if self.shell == Shell::Csh { ";\n" } else { "\n" };
        let statements = statements.filter(|statement| !statement.is_empty());
        let script: String =
            statements.map(|it| it.trim_end_matches('\n').to_owned() + end).collect();
        self.process.bytes_of(&script)
    }
}
