//! A site as hosts and users would get it, without publishing anything.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    path::Path,
    sync::Arc,
};

use anyhow::{Context, Result};
use rustix::{fs::Access, io::Errno};
use softprov_core::{
    diagnostic::{Findings, Severity, Suggester, listed},
    formats::{
        legacy::{self, softenv},
        text,
        user_file::{self, Dialect},
    },
    model::{Arch, Fleet, Lookup, Manifest, Name, Origin, Shell, Value, VarName},
    resolve::{Capture, Decisions, Facts, Notice, Request, Resolution, Resolver, Reuse, Statement},
};
use softprov_modulefiles::Tree;
use softprov_products::xdsa::definitions;
use softprov_system::{
    disk::{self, Readers},
    machine,
};

use crate::{
    host::Machine,
    release::{Release, support_page},
    site::Site,
};

/// Writes a release's files to `out`, and removes those of an earlier build that it does not have.
pub fn write_release(release: &Release, out: &Path) -> Result<()> {
    // In reverse, so that a folder comes after its contents.
    for name in possible_leftovers(out)?.iter().rev() {
        let path = out.join(name);
        if release.files.contains_key(&**name) && !path.is_dir() {
            continue;
        }
        let bytes =
            if disk::is_file(&path)? { disk::read(&path, text::LARGEST) } else { Ok(Vec::new()) };
        let bytes = match bytes {
            Err(error) if disk::is_read_failure(&error) => return Err(error),
            // A file that is too large to check is kept.
            other => other.unwrap_or_default(),
        };
        let is_generated = bytes.starts_with(legacy::MARK.as_bytes())
            || softprov_modulefiles::generated::is_ours(&bytes)
            || support_page::is_ours(&bytes)
            || (name.ends_with(Manifest::PRODUCTS) && definitions::is_list_of_a_release(&bytes));
        if is_generated {
            disk::remove(&path)?;
        }
        // A folder that is empty now may be in the way of a file.
        let _ = std::fs::remove_dir(&path);
    }
    write_trees(release, out)?;
    let is_synced_singly = release.files.len() <= disk::MOST_SYNCED_SINGLY;
    let write = if is_synced_singly { disk::replace } else { disk::replace_unsynced };
    for (name, bytes) in
        release.files.iter().filter(|(name, _)| !Manifest::is_tree(&name.to_string()))
    {
        let path = out.join(name.to_string());
        if let Some(parent) = path.parent() {
            disk::create_dir(parent)?;
        }
        if !disk::holds(&path, bytes) {
            write(&path, bytes, Readers::Usual)?;
        }
    }
    if is_synced_singly { Ok(()) } else { disk::sync_file_system(out) }
}

/// Writes the site's own modulefile trees. Their files have no mark of softprov's, so a list beside
/// each tree tells a later build which it may remove.
fn write_trees(release: &Release, out: &Path) -> Result<()> {
    const LIST: &str = ".written";
    let mut trees = BTreeMap::new();
    for arch in disk::list(out)? {
        let folder = out.join(arch).join(Manifest::TREES);
        if folder.is_dir() {
            let names = disk::list(&folder)?.into_iter();
            let earlier = names
                .filter_map(|name| Some(folder.join(name.strip_prefix('.')?.strip_suffix(LIST)?)));
            trees.extend(earlier.map(|path| (path, Arc::<Tree>::default())));
        }
    }
    for (arch, own) in &release.contents.trees {
        trees.extend(own.iter().map(|(name, placed)| {
            (out.join(Manifest::tree_path(arch, name)), placed.tree.clone())
        }));
    }
    for (folder, tree) in trees {
        let list = folder
            .with_file_name(format!(".{}{LIST}", folder.file_name().unwrap_or_default().display()));
        let listed = disk::read_if_present(&list, text::LARGEST)?.unwrap_or_default();
        let written: BTreeSet<_> = listed.split(|byte| *byte == 0).collect();
        tree.write(&folder, |path| !written.contains(path.as_bytes()))?;
        if tree.nodes.is_empty() {
            disk::remove(&list)?;
            // These stay if someone else has files in them.
            let _ = std::fs::remove_dir(&folder)
                .and_then(|()| std::fs::remove_dir(disk::parent(&folder)));
        } else {
            let paths: Vec<_> = tree.nodes.keys().map(String::as_str).collect();
            disk::update(&list, paths.join("\0").as_bytes(), Readers::Usual)?;
        }
    }
    Ok(())
}

/// Returns the paths under `out` at which an earlier build may have written something. A folder
/// comes before its contents.
fn possible_leftovers(out: &Path) -> Result<Vec<String>> {
    let mut paths = Vec::from(Origin::ALL.map(|origin| origin.file().to_owned()));
    paths.extend([softenv::FILE, support_page::FILE].map(str::to_owned));
    for folder in disk::list(out)? {
        if folder.ends_with(".udb") {
            paths.push(folder.clone());
        }
        // A folder that this user may not enter, such as `lost+found`, holds no build of theirs.
        if rustix::fs::access(out.join(&folder), Access::EXEC_OK) == Err(Errno::ACCESS) {
            continue;
        }
        paths
            .extend(["software-env.db", Manifest::PRODUCTS].map(|name| format!("{folder}/{name}")));
        let mut pending = vec![format!("{folder}/{}", softprov_modulefiles::generated::FOLDER)];
        while let Some(path) = pending.pop() {
            if disk::is_dir(&out.join(&path))? && !out.join(&path).symlink_metadata()?.is_symlink()
            {
                let names = disk::list(&out.join(&path))?;
                pending.extend(names.iter().map(|name| format!("{path}/{name}")));
            }
            paths.push(path);
        }
    }
    Ok(paths)
}

/// Returns the architecture that was named, or else the site's only one, or else this machine's.
pub fn arch(site: &Site, named: Option<&str>) -> Result<Arch> {
    let known = &site.database.rules.architectures;
    let choices =
        || format!("the site has {}", if known.is_empty() { "none".into() } else { listed(known) });
    match named {
        Some(name) => known
            .get(name)
            .cloned()
            .with_context(|| format!("unknown architecture `{name}`: {}", choices())),
        None if known.len() == 1 => known.first().cloned().context("no architecture"),
        None => Machine::this()
            .arch(&site.fleet.matches)
            .with_context(|| format!("name an architecture with --arch ({})", choices())),
    }
}

/// Works out what a login would get from a database.
pub struct Preview<'a> {
    pub database: &'a dyn Lookup,
    pub arch: &'a Arch,
    /// The name that the site gives the host, if that is known.
    pub host: Option<&'a str>,
}

/// What one login would get.
pub struct Login {
    /// The result for each outcome of the conditions.
    decisions: Decisions<Resolution>,
    /// The result for this process's own environment.
    now: Resolution,
    variables: BTreeMap<VarName, String>,
    /// The captured commands. Only the script runs them; in `variables` their output is empty.
    captures: Vec<Capture>,
}

/// Returns the name under which a site lists this machine, as an agent would find it.
pub fn this_host(fleet: &Fleet) -> Option<&str> {
    let name = machine::name();
    fleet.find_host(&name).map(|(listed, _)| &**listed)
}

impl Login {
    pub fn keys(&self) -> &[Name] {
        &self.now.selection.keys
    }

    pub fn variables(&self) -> &BTreeMap<VarName, String> {
        &self.variables
    }

    /// Describes each command that the login would run.
    pub fn commands(&self) -> Vec<String> {
        let captures = self.captures.iter().map(|capture| format!("capture {}", capture.command));
        captures.chain(self.now.selection.run.iter().map(|(_, step)| step.to_string())).collect()
    }

    pub fn script(&self, shell: Shell) -> String {
        let statements = |Resolution { selection, environment }: &Resolution| {
            let steps = selection.run.iter().map(|(_, step)| step);
            shell.statements(environment) + &shell.steps(steps, "/dev/null")
        };
        let captures = self
            .captures
            .iter()
            .enumerate()
            .map(|(number, capture)| shell.capture(&VarName::of_output(number), capture));
        let rest = if self.decisions.is_complete() {
            shell.decisions(&self.decisions, &statements)
        } else {
            statements(&self.now)
        };
        shell.script(captures.collect::<String>() + &rest)
    }
}

impl Preview<'_> {
    /// Previews the login of a user with this file. As at a login, its mistakes are only warnings.
    /// The file's name decides its syntax, as it does for `resoft`.
    pub fn of_file(&self, path: &Path, soft_file: &str, findings: &mut Findings) -> Result<Login> {
        let dialect =
            Dialect::of_name(&path.to_string_lossy(), soft_file).unwrap_or(Dialect::Software);
        let source =
            text::decode(&path.to_string_lossy(), disk::read(path, user_file::LARGEST)?, findings);
        let Some(source) = source else { return Err(std::mem::take(findings).into()) };
        let file = user_file::read(&source, dialect, findings);
        let login = self.login(&file.statements, findings)?;
        let suggester = Suggester::default();
        for (statement, notice) in &login.now.selection.notices {
            let place = file.words.get(*statement).map(|word| source.place_of(word));
            findings
                .warning(notice.to_string())
                .at(place)
                .suggest(self.suggestion(&suggester, notice));
        }
        Ok(login)
    }

    /// Previews a login with words from the command line, where an unknown name is an error.
    pub fn of_words(&self, words: &[String], findings: &mut Findings) -> Result<Login> {
        let statements =
            words.iter().map(|word| user_file::statement(word)).collect::<Result<Vec<_>, _>>()?;
        let login = self.login(&statements, findings)?;
        let suggester = Suggester::default();
        for (statement, notice) in &login.now.selection.notices {
            let was_asked_for = matches!(notice, Notice::Unknown(_)) && *statement < words.len();
            let severity = if was_asked_for { Severity::Error } else { Severity::Warning };
            findings.add(severity, notice.to_string()).suggest(self.suggestion(&suggester, notice));
        }
        Ok(login)
    }

    fn suggestion(&self, suggester: &Suggester, notice: &Notice) -> Option<String> {
        let Notice::Unknown(name) = notice else { return None };
        suggester.suggest(name, self.database.in_memory()?.names())
    }

    fn login(&self, statements: &[Statement], findings: &mut Findings) -> Result<Login> {
        let machine_name = machine::name();
        let facts = Facts {
            arch: self.arch,
            host: self.host,
            machine_name: Some(&machine_name),
            home: None,
            user_id: Some(rustix::process::getuid().as_raw()),
            inherited: &|name| Some(std::env::var_os(&**name)?.to_string_lossy().into()),
            reuse: Reuse::AcrossUsers,
        };
        let captures = RefCell::new(Vec::new());
        // Instead of running a command, this refers to the variable in which the script saves its output.
        let output = |mut capture: Capture| {
            capture.variables.insert(VarName::own("ARCH"), Value::text(self.arch));
            for value in capture.variables.values_mut() {
                *value = value.with_known(|name| facts.replacement(name));
            }
            capture.variable_among(&mut captures.borrow_mut())
        };
        let resolver = Resolver::new(self.database, facts).capturing(&output);
        let decisions = resolver.resolve_every_outcome(Request::UserFile(statements))?;
        let now = resolver.resolve(Request::UserFile(statements))?;
        let variables = now.environment.evaluate(|name| facts.value(name));
        let login = Login { decisions, now, variables, captures: captures.take() };
        if !login.decisions.is_complete() {
            findings.warning("the conditions have too many outcomes to print; showing the one that holds in this shell");
        }
        for name in &login.now.environment.oversized {
            findings.warning(format!(
                "{name} is left out: it is longer than 128 KiB, which would keep programs from starting"
            ));
        }
        Ok(login)
    }
}
