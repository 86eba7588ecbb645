//! Makes keys from a `/software` tree: `<arch>/<collection>/packages/<package>/{bin,man,admin}`.

use std::{
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use softprov_core::{
    diagnostic::{Findings, Severity, Source},
    formats::text,
    model::{
        Arch, Body, Database, Entry, Invalid, Key, Name, Origin, Part, Section, Settings, Value,
        VarName,
    },
};
use softprov_system::disk::{self, MIB};

/// What a scan does about a folder or file that it cannot read.
#[derive(Clone, Copy, PartialEq)]
pub enum IfUnreadable {
    Fail,
    /// Leaves it out, with a warning.
    Skip,
}

impl IfUnreadable {
    fn report(self, path: &Path, cause: impl std::fmt::Display, findings: &mut Findings) {
        let path = path.display();
        match self {
            Self::Fail => {
                findings.error(format!("cannot read {path}: {cause}"));
            }
            Self::Skip => {
                findings.warning(format!("{path} is left out: {cause}"));
            }
        }
    }
}

/// The folder whose packages are for every architecture.
pub const COMMON: &str = "common";

/// A mistake inside the tree, such as a broken link, is a warning. `wanted` says which
/// architectures to look at. [`COMMON`] is an architecture like any other if it is wanted.
pub fn scan(
    tree: &Path,
    wanted: impl Fn(&Arch) -> bool,
    if_unreadable: IfUnreadable,
    findings: &mut Findings,
) -> Result<Database> {
    let tree = std::path::absolute(tree)?;
    fs::read_dir(&tree).with_context(|| format!("cannot read the tree {}", tree.display()))?;
    ensure!(
        tree.to_str().is_some_and(|name| !name.contains(':')),
        "{} cannot be used in PATH",
        tree.display()
    );
    let mut scanner = Scanner { database: Database::default(), if_unreadable, findings };
    let mut has_packages = false;
    let mut folders = scanner.names(&tree);
    // A section is recorded as its difference from the default, so the defaults come first.
    folders.sort_by_key(|folder| folder != COMMON);
    for folder in folders {
        let path = tree.join(&folder);
        let arch = folder.parse().ok().filter(&wanted);
        let is_used = arch.is_some() || folder == COMMON;
        // No key comes from any other folder, so it need not be readable.
        scanner.if_unreadable = if is_used { if_unreadable } else { IfUnreadable::Skip };
        if !scanner.is_folder(&path) {
            continue;
        }
        let collections =
            scanner.folders(&path).into_iter().map(|name| path.join(name).join("packages"));
        let collections: Vec<_> =
            collections.filter(|packages| scanner.is_folder(packages)).collect();
        has_packages |= !collections.is_empty();
        if is_used {
            for packages in &collections {
                scanner.collection(arch.as_ref(), packages);
            }
        } else if !collections.is_empty() {
            scanner.leave_out(&path, "the site has no such architecture");
        }
    }
    if scanner.findings.has_errors() {
        let problem = "the keys would be incomplete, so nothing is written";
        scanner
            .findings
            .error(problem)
            .help("pass --skip-unreadable to leave out what cannot be read");
        return Err(std::mem::take(scanner.findings).into());
    }
    ensure!(
        has_packages,
        "{} has no ARCH/COLLECTION/packages: is it the tree's top, and is it mounted?",
        tree.display()
    );
    Ok(scanner.database)
}

struct Scanner<'f> {
    database: Database,
    if_unreadable: IfUnreadable,
    findings: &'f mut Findings,
}

impl Scanner<'_> {
    fn leave_out(&mut self, path: &Path, why: impl std::fmt::Display) {
        self.findings.warning(format!("{} is left out: {why}", path.display()));
    }

    /// Returns `None` if nothing is there, and also, with a finding, if it cannot be read.
    fn metadata(&mut self, path: &Path) -> Option<fs::Metadata> {
        let error = match path.metadata() {
            Ok(metadata) => return Some(metadata),
            Err(error) => error,
        };
        let is_circle = error.raw_os_error() == Some(rustix::io::Errno::LOOP.raw_os_error());
        if !is_circle && !disk::leads_nowhere(&error) {
            self.if_unreadable.report(path, error, self.findings);
        } else if is_circle || path.is_symlink() {
            self.leave_out(path, error);
        }
        None
    }

    fn is_folder(&mut self, path: &Path) -> bool {
        if !self.metadata(path).is_some_and(|found| found.is_dir()) {
            return false;
        }
        let leads_back = || -> std::io::Result<bool> {
            Ok(path.symlink_metadata()?.is_symlink()
                && disk::parent(path).canonicalize()?.starts_with(path.canonicalize()?))
        };
        let is_loop = match leads_back() {
            Ok(is_loop) => is_loop,
            Err(error) => {
                self.if_unreadable.report(path, error, self.findings);
                return false;
            }
        };
        // A package's `bin` may well be a link to the package itself.
        if is_loop && !path.ends_with("bin") {
            self.leave_out(path, "it is a link to a folder above it");
            return false;
        }
        true
    }

    /// Returns the names in a folder, apart from hidden ones.
    fn names(&mut self, path: &Path) -> Vec<String> {
        let mut names = disk::list(path).unwrap_or_else(|error| {
            self.if_unreadable.report(path, error.root_cause(), self.findings);
            Vec::new()
        });
        names.retain(|name| !name.starts_with('.') && name != "lost+found");
        names
    }

    fn folders(&mut self, path: &Path) -> Vec<String> {
        let mut names = self.names(path);
        names.retain(|name| self.is_folder(&path.join(name)));
        names
    }

    /// Without an architecture, the packages give their keys' defaults.
    fn collection(&mut self, arch: Option<&Arch>, packages: &Path) {
        self.database.rules.architectures.extend(arch.cloned());
        if packages.to_string_lossy().contains([':', char::REPLACEMENT_CHARACTER]) {
            return self.leave_out(packages, "its name cannot be used in PATH");
        }
        for folder in self.folders(packages) {
            let path = packages.join(&folder);
            match folder.parse::<Name>().ok().filter(|name| !name.is_macro()) {
                Some(name) => self.package(arch, name, &path),
                None => self.leave_out(&path, "a key's name has only letters, digits and . - + _"),
            }
        }
    }

    fn package(&mut self, arch: Option<&Arch>, name: Name, path: &Path) {
        if let Err(error) = fs::read_dir(path) {
            return self.if_unreadable.report(path, error, self.findings);
        }
        let [bin, man] = ["bin", "man"]
            .map(|name| path.join(name))
            .map(|path| self.is_folder(&path).then(|| path.to_string_lossy().into()));
        let [env, pkginfo] = ["admin/env", "admin/pkginfo"]
            .map(|name| Some(path.join(name)).filter(|path| self.metadata(path).is_some()));
        let (settings, description) =
            Package { bin, man, env, pkginfo }.read(self.if_unreadable, self.findings);
        if settings.is_empty() {
            return;
        }
        let new = || Entry { origin: Origin::Auto, ..Entry::new(Body::Key(Key::default())) };
        let entry = self.database.entries.entry(name).or_insert_with(new);
        let Body::Key(key) = &mut entry.body else { return };
        if arch.map_or(!key.default.is_empty(), |arch| key.sections.contains_key(arch)) {
            return self.leave_out(path, "an earlier collection has a package of that name");
        }
        if let Some(arch) = arch {
            let overrides = settings.into_iter().map(|(name, value)| (name, Some(value))).collect();
            key.set_section(arch.clone(), Section { overrides, ..Section::default() });
        } else {
            key.default = settings;
        }
        if entry.description.is_empty() {
            entry.description = description.unwrap_or_default();
        }
    }
}

/// The folders and files of one package that its key is made from.
pub struct Package {
    pub bin: Option<String>,
    pub man: Option<String>,
    pub env: Option<PathBuf>,
    pub pkginfo: Option<PathBuf>,
}

fn read_text(path: &Path, if_unreadable: IfUnreadable, findings: &mut Findings) -> Option<Source> {
    let read = || if disk::is_file(path)? { disk::read(path, MIB).map(Some) } else { Ok(None) };
    let bytes = match read() {
        Ok(bytes) => bytes?,
        Err(error) => {
            // A file that is too large is a mistake in the tree, like one that is not text.
            let response =
                if disk::is_read_failure(&error) { if_unreadable } else { IfUnreadable::Skip };
            response.report(path, error.root_cause(), findings);
            return None;
        }
    };
    let mut own = Findings::default();
    let source = text::decode(&path.to_string_lossy(), bytes, &mut own);
    own.set_severity(Severity::Warning);
    findings.extend(own);
    source
}

impl Package {
    /// The key's variables and description.
    pub fn read(
        &self,
        if_unreadable: IfUnreadable,
        findings: &mut Findings,
    ) -> (Settings, Option<String>) {
        let pkginfo =
            self.pkginfo.as_ref().and_then(|path| read_text(path, if_unreadable, findings));
        (self.settings(if_unreadable, findings), pkginfo.map(|source| description(&source.text)))
    }

    fn settings(&self, if_unreadable: IfUnreadable, findings: &mut Findings) -> Settings {
        let folders = [(VarName::path(), &self.bin), (VarName::manpath(), &self.man)].into_iter();
        let mut settings: Settings = folders
            .filter_map(|(name, folder)| Some((name, Value::text(folder.as_ref()?))))
            .collect();
        let Some(source) =
            self.env.as_ref().and_then(|path| read_text(path, if_unreadable, findings))
        else {
            return settings;
        };
        for line in source
            .text
            .lines()
            .map(str::trim)
            .filter(|line| !line.is_empty() && !line.starts_with('#'))
        {
            match assignment(line) {
                Ok((name, value)) if name.is_search_path() => {
                    // `PATH=$PATH:/more` means to add to the list, which a key does anyway.
                    let itself = Part::Reference(name.clone());
                    let more =
                        value.substitute_in_list(|part| (*part == itself).then(Value::default));
                    let list = settings.get(&name).into_iter().chain([&more]);
                    let list = Value::join(list.filter(|part| !part.is_empty()), ':')
                        .as_search_path(&name);
                    if let Some(list) = list {
                        settings.insert(name, list);
                    }
                }
                Ok((name, value)) => {
                    settings.insert(name, value);
                }
                Err(invalid) => {
                    findings.warning(invalid.problem).at(source.place_of(line)).help(invalid.rule);
                }
            }
        }
        settings
    }
}

fn unquoted(text: &str) -> &str {
    ['"', '\'']
        .iter()
        .find_map(|quote| text.strip_prefix(*quote)?.strip_suffix(*quote))
        .unwrap_or(text)
}

/// Parses a line of `admin/env`: `NAME=value`, with the quotes, comment or `export` of a shell.
fn assignment(line: &str) -> Result<(VarName, Value), Invalid> {
    let assignment = line.strip_prefix("export ").unwrap_or(line).split_once('=');
    let (name, value) =
        assignment.ok_or_else(|| Invalid::new(line, "assignment", "write NAME=value"))?;
    let value = if value.trim_start().starts_with(['"', '\'']) {
        value
    } else {
        value.split(" #").next().unwrap_or(value)
    };
    let value = value.split("; export ").next().unwrap_or(value).trim();
    let value = if value.starts_with('\'') {
        Value::text(unquoted(value))
    } else {
        unquoted(value).parse::<Value>()?.without_default()
    };
    Ok((VarName::assignable(name.trim())?, value))
}

/// Returns the text of the `ONELINER` line, or else the first line.
fn description<'a>(pkginfo: &'a str) -> String {
    let mut lines = pkginfo.lines().map(str::trim).filter(|line| !line.is_empty());
    const AFTER_LABEL: [char; 4] = [' ', '\t', ':', '='];
    let labelled =
        |line: &'a str| line.strip_prefix("ONELINER").filter(|rest| rest.starts_with(AFTER_LABEL));
    let oneliner = lines
        .clone()
        .filter_map(labelled)
        .map(|rest| unquoted(rest.trim_start_matches(AFTER_LABEL)))
        .find(|text| !text.is_empty());
    oneliner
        .or_else(|| lines.find(|line| labelled(line).is_none()))
        .unwrap_or_default()
        .trim()
        .to_owned()
}
