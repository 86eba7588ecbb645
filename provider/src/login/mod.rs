//! A user's side of a host: the login hooks, the cache, and the commands that the hooks define.
//!
//! Start with `cache`, which explains what happens at a login, and `applied`, which explains how
//! variables are taken back.

mod application;
pub mod applied;
mod cache;
mod commands;
mod draft;
pub mod edits;
mod guard;
mod home;
mod hooks;
mod log_in;
mod modules;
mod news;
pub mod process;
pub mod records;
mod soft;
mod why;

use std::{borrow::Cow, fs::File, os::unix::fs::FileExt, path::Path};

use anyhow::{Context, Result, bail};
use softprov_core::{
    diagnostic::Findings,
    formats::{
        database::{DatabaseFile, ReadAt},
        user_file,
    },
    model::{Lookup, Name, Shell, StageName, VarName},
    resolve::{Facts, Request, Resolution, Resolver, Reuse, Selection, Statement},
};
use softprov_system::machine;

use crate::root::Root;
use applied::{Applied, Cause, Changes, NextEnvironment};
use commands::CapturedOutputs;
pub use draft::{Draft, Outlook};
use edits::Edits;
use home::{Home, UserFile};
pub use hooks::{Hooks, Profile};
pub use modules::ModuleView;
use process::ProcessEnvironment;
use records::{Record, Variables};
pub use soft::KeyChange;
pub use why::{Active, Explanation};

/// A database file that is read piece by piece, so that a login reads only the keys that it uses.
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

type Inherited = dyn Fn(&VarName) -> Option<String> + Sync;

/// One user's shell on one host.
pub struct Session {
    root: Root,
    profile: Profile,
    stage: StageName,
    shell: Shell,
    /// `None` while the stage has no release.
    database: Option<DatabaseFile<OnDisk>>,
    home: Home,
    /// The statements of the user's file.
    statements: Vec<Statement>,
    /// The line number of each statement.
    lines: Vec<usize>,
    /// What is wrong with the user's file.
    warnings: Vec<String>,
    process: ProcessEnvironment,
    applied: Applied,
    /// Looks a variable up as it was before softprov changed anything in this shell.
    inherited: Box<Inherited>,
    machine_name: String,
    edits: Edits,
    outputs: CapturedOutputs,
}

/// Which file a session reads.
pub enum FileChoice {
    /// The one that the shell uses already.
    Current,
    /// The user's own.
    Own,
    /// The one at this absolute path.
    Named(String),
}

/// A script for the shell to run, and what to tell the user.
#[derive(Default)]
pub struct Reply {
    pub script: Vec<u8>,
    pub notices: Vec<String>,
}

/// Returns `None` if the file does not exist.
fn open_database(path: &Path) -> Result<Option<DatabaseFile<OnDisk>>> {
    match File::open(path) {
        Ok(file) => Ok(Some(DatabaseFile::open(OnDisk(file))?)),
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error.into()),
    }
}

fn too_long_notice(name: &VarName) -> String {
    format!("{name} is left out: it would be longer than 128 KiB, and then no program could start")
}

impl Session {
    /// Without a `stage`, it is chosen as a hook would choose it.
    pub fn open(
        root: &Path,
        stage: Option<StageName>,
        shell: Shell,
        file: FileChoice,
    ) -> Result<Self> {
        let root = Root(root.to_owned());
        let profile = Profile::read(&root)?
            .with_context(|| format!("{} is not the ROOT of a host", root.0.display()))?;
        let stage = stage.unwrap_or_else(|| profile.stage_of_user(&root).clone());
        let path = root.database_of(&stage);
        let database =
            open_database(&path).with_context(|| format!("cannot use {}", path.display()))?;

        let process = ProcessEnvironment::read();
        let named = match file {
            FileChoice::Current => Record::File.read(&process.variables),
            FileChoice::Own => None,
            FileChoice::Named(path) => Some(path),
        };
        let mut findings = Findings::default();
        let home = Home::read(&profile.user_files, named.as_deref(), &mut findings);
        let mut statements = Vec::new();
        let mut lines = Vec::new();
        if let UserFile::Read { source, .. } = &home.file {
            let file = user_file::read(source, home.dialect, &mut findings);
            lines = file.words.iter().map(|word| source.line_of(source.offset_of(word))).collect();
            statements = file.statements;
        } else if matches!(home.file, UserFile::Implied)
            && home.dialect == user_file::Dialect::SoftEnv
        {
            statements = vec![Statement::LastWins];
        }
        let applied = Applied::read(&process.variables);
        let edits = Edits::parse(&Record::Edits.read(&process.variables).unwrap_or_default());
        let originals = applied.originals(&process.variables);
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
            inherited: Box::new(move |name| originals.get(name).cloned()),
            machine_name: machine::name(),
            edits,
            outputs: CapturedOutputs::default(),
        })
    }

    fn database(&self) -> Result<&DatabaseFile<OnDisk>> {
        self.database
            .as_ref()
            .with_context(|| format!("the stage {} has no release on this host", self.stage))
    }

    fn has_file(&self) -> bool {
        matches!(self.home.file, UserFile::Read { .. } | UserFile::Unusable | UserFile::Implied)
    }

    /// The facts of this login. They ask for a result that other hosts can reuse even if no cache
    /// is written, so that an environment has the same id whichever way it was applied.
    fn facts(&self) -> Facts<'_> {
        Facts {
            arch: &self.profile.arch,
            host: Some(&self.profile.host),
            machine_name: Some(&self.machine_name),
            home: self.home.path.to_str(),
            user_id: Some(rustix::process::getuid().as_raw()),
            inherited: &self.inherited,
            reuse: Reuse::AcrossHosts,
        }
    }

    /// A resolver that runs no captured command.
    fn resolver(&self) -> Result<Resolver<'_>> {
        Ok(Resolver::new(self.database()?, self.facts()))
    }

    /// What the user's file asks for. A user who has none does not get `@default`.
    fn request(&self) -> Request<'_> {
        if self.has_file() { Request::UserFile(&self.statements) } else { Request::Exactly(&[]) }
    }

    /// Resolves a request for this shell, and runs its captured commands.
    fn resolve_with_captures(&self, request: Request) -> Result<Resolution> {
        self.resolver()?.capturing(&|capture| self.output_of(capture)).resolve(request)
    }

    /// Resolves the user's file with `edits` on top of it.
    fn resolve(&self, edits: &Edits) -> Result<Resolution> {
        let unedited = self.resolve_with_captures(self.request())?;
        if edits.is_empty() {
            return Ok(unedited);
        }
        let mut statements = self.statements.clone();
        let mut from_file = unedited.selection;
        if edits.purged {
            statements.clear();
            from_file = Selection::default();
        } else if from_file.fell_back {
            statements.push(Statement::Use(Name::default_macro()));
        }
        let edited = edits.apply_to(&statements, from_file.sets(&VarName::path()));
        let mut resolved = self.resolve_with_captures(Request::Exactly(&edited))?;
        // A list that only an added key sets keeps what the shell had in it.
        resolved
            .environment
            .keep_inherited(|name| !from_file.sets(name) && *name != VarName::path());
        // These indices point into the edited statements, so they must not be shown as lines.
        for (statement, _) in &mut resolved.selection.notices {
            *statement = usize::MAX;
        }
        Ok(resolved)
    }

    /// Returns a notice if the user's file or the release no longer gives what this shell has.
    pub fn staleness(&self) -> Result<Option<String>> {
        let now = applied::id_of(&self.resolve(&self.edits)?, &self.origin(&self.edits));
        let is_stale = match &self.applied.id {
            Some(id) => *id != now,
            None => self.has_file(),
        };
        if !is_stale {
            return Ok(None);
        }
        // Going on without the file would take away the keys that this shell has from it.
        if let UserFile::Unreachable { why } = &self.home.file {
            bail!("{why}");
        }
        Ok(Some(format!(
            "{} or your site's release has changed since this shell was set up",
            self.home.shown()
        )))
    }

    fn evaluate(&self, resolved: &Resolution) -> Variables {
        resolved.environment.evaluate(|name| self.facts().value(name))
    }

    /// Returns all that the user should be told about their file and what it resolves to.
    fn notices(&self, Resolution { selection, environment }: &Resolution) -> Vec<String> {
        let file = self.home.shown();
        let mut notices = self.warnings.clone();
        notices.extend(self.outputs.failures());
        for (statement, notice) in &selection.notices {
            notices.push(match self.lines.get(*statement) {
                Some(line) => format!("{file}:{line}: {notice}"),
                None => notice.to_string(),
            });
        }
        match self.missing_product_notices(selection) {
            Ok(missing) => notices.extend(missing),
            Err(error) => notices
                .push(format!("cannot tell whether this host has your keys' products: {error:#}")),
        }
        notices.extend(environment.oversized.iter().map(too_long_notice));
        // An empty file is the ordinary way to ask for @default, and needs no notice.
        let file_is_empty = self.warnings.is_empty()
            && self.statements.iter().all(|statement| *statement == Statement::LastWins);
        if selection.fell_back && !file_is_empty {
            notices.push(format!("nothing in {file} applies; using @default"));
        }
        notices
    }

    /// A host has only its own stage's products, so a user of another stage may miss some.
    fn missing_product_notices(&self, selection: &Selection) -> Result<Vec<String>> {
        if self.stage == self.profile.own_stage {
            return Ok(Vec::new());
        }
        let missing = self.root.missing_products(&self.stage)?;
        if missing.is_empty() {
            return Ok(Vec::new());
        }
        let mut notices = Vec::new();
        for key in &selection.keys {
            let Some((_, entry)) = self.database()?.find(key)? else { continue };
            if let Some(product) = entry.key().and_then(|key| key.product.as_ref())
                && missing.contains(product)
            {
                notices.push(format!(
                    "`{key}` needs the product {product} from the stage {}, which is not on this host",
                    self.stage
                ));
            }
        }
        Ok(notices)
    }

    /// Returns the records of what this shell's environment is made from, besides the user's own file.
    fn origin(&self, edits: &Edits) -> Variables {
        let mut records = Variables::new();
        if !edits.is_empty() {
            records.extend(Record::Edits.parts(&edits.to_string()));
        }
        if self.home.has_named_file() {
            records.extend(Record::File.parts(&self.home.name));
        }
        records
    }

    /// Returns what moves this shell from what was applied to `next`. If that is `None`, everything
    /// is taken back.
    fn changes(&self, next: Option<&Resolution>, edits: &Edits, cause: Cause) -> Changes {
        let mut too_long = Vec::new();
        let next = next.map(|resolved| {
            let filled_in = resolved.environment.filled_in(|name| self.facts().value(name));
            too_long.clone_from(&filled_in.oversized);
            let origin = self.origin(edits);
            let id = applied::id_of(resolved, &origin);
            NextEnvironment { id, variables: filled_in.literals(), origin }
        });
        let rules =
            self.database.as_ref().map(|database| database.rules().clone()).unwrap_or_default();
        let current = &self.process.variables;
        let mut changes =
            self.applied.change_to(next.as_ref(), current, |name| rules.separator(name), cause);
        changes.too_long.extend(too_long);
        changes
    }

    /// Returns the script that sets or unsets the variables, and then runs `steps`.
    fn script(&self, variables: &[(VarName, Option<String>)], steps: &str) -> Vec<u8> {
        let syntax = self.shell.syntax();
        // tcsh copies the whole environment at each change, so it is kept small for as long as possible.
        let mut by_growth: Vec<_> = variables.iter().collect();
        by_growth.sort_by_key(|(name, value)| {
            let length = |text: Option<&String>| text.map_or(0, |text| text.len().cast_signed());
            length(value.as_ref()) - length(self.process.variables.get(name))
        });
        let mut script = String::new();
        for (name, value) in by_growth {
            script += &syntax.if_allowed(match value {
                Some(value) => syntax.export(name, &syntax.quote(value)),
                None => syntax.unexport(name),
            });
        }
        script = syntax.without_aliases(script + steps);
        if self.shell == Shell::Csh {
            // csh evaluates the script as one line. `run.csh` has defined `_softprov_newline` for it.
            script = script.replace('\n', ";\n");
        }
        self.process.bytes_of(&script)
    }
}
