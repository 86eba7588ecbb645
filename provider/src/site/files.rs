//! Finds and reads the files that make up a site.

use std::{collections::HashSet, fs, path::Path};

use anyhow::{Result, bail};
use glob::{MatchOptions, Pattern};
use softprov_core::{
    diagnostic::{Findings, Severity},
    formats::{text, yaml},
};
use softprov_system::disk;

use super::{
    file::SiteFile,
    matching::{WILDCARDS, files_matching},
};

pub const ROOT_FILE: &str = "softprov.yaml";
pub const AUTO_FILE: &str = "auto.yaml";
const FOLDERS: [&str; 4] = ["keys", "macros", "hosts", "products"];
const EXTENSIONS: [&str; 3] = ["yaml", "yml", "json"];

/// As in a shell, `*` stops at a slash and skips hidden files, such as an editor's.
const AS_A_SHELL: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};

/// A file that is about to be added to a site.
pub struct NewFile {
    pub path: String,
    pub text: String,
}

pub const SCHEMA_FILE: &str = ".softprov.schema.json";

impl NewFile {
    /// Adds the line that points the YAML language server at the site's copy of the schema.
    pub fn with_schema(self) -> Self {
        let up = "../".repeat(self.path.matches('/').count());
        Self {
            text: format!(
                "# yaml-language-server: $schema={}{SCHEMA_FILE}\n{}",
                if up.is_empty() { "./" } else { &up },
                self.text
            ),
            ..self
        }
    }
}

pub struct Files {
    /// `softprov.yaml` first, `auto.yaml` last.
    pub read: Vec<SiteFile>,
    /// False if some file could not be read, so that a name may only seem unknown.
    pub complete: bool,
}

fn read_one(dir: &Path, path: &str, new: &[NewFile], findings: &mut Findings) -> Option<SiteFile> {
    let bytes = match new.iter().find(|file| file.path == path) {
        Some(file) => Ok(file.text.clone().into_bytes()),
        None => disk::read(&dir.join(path), text::LARGEST),
    };
    let bytes = bytes.map_err(|error| findings.error(format!("{error:#}"))).ok()?;
    let source = text::decode(path, bytes, findings)?;
    Some(SiteFile { document: yaml::read(&source, findings)?, source })
}

/// Reads only `softprov.yaml`.
pub fn read_root(dir: &Path, new: &[NewFile], findings: &mut Findings) -> Result<Files> {
    if !disk::is_taken(&dir.join(ROOT_FILE))? && new.iter().all(|file| file.path != ROOT_FILE) {
        let dir = dir.display();
        bail!(
            "there is no {ROOT_FILE} in {dir}: name the site with -C DIR, or start one with `softprov init`"
        );
    }
    match read_one(dir, ROOT_FILE, new, findings) {
        Some(root) => Ok(Files { read: vec![root], complete: true }),
        None => Err(std::mem::take(findings).into()),
    }
}

/// Reads the site's own files as if the `new` ones were written.
pub fn read_without_modules(dir: &Path, new: &[NewFile], findings: &mut Findings) -> Result<Files> {
    let mut files = read_root(dir, new, findings)?;
    let errors_before = findings.count(Severity::Error);
    let mut paths = included(dir, &files.read[0], new, findings);
    files.complete = findings.count(Severity::Error) == errors_before;
    paths.sort();
    // A file that cannot be resolved stays in, and reading it reports the cause.
    let identity = |path: &str| fs::canonicalize(dir.join(path)).unwrap_or_else(|_| path.into());
    let mut seen = HashSet::from([identity(ROOT_FILE), identity(AUTO_FILE)]);
    paths.retain(|path| seen.insert(identity(path)));
    if disk::is_taken(&dir.join(AUTO_FILE))? || new.iter().any(|file| file.path == AUTO_FILE) {
        paths.push(AUTO_FILE.into());
    }
    for file in new.iter().filter(|file| file.path != ROOT_FILE && !paths.contains(&file.path)) {
        let problem = format!("{} is not among the files that {ROOT_FILE} includes", file.path);
        findings.warning(problem).help("add it to `include`");
    }
    for path in paths {
        match read_one(dir, &path, new, findings) {
            Some(file) => files.read.push(file),
            None => files.complete = false,
        }
    }
    Ok(files)
}

/// Reads every file of the site as if the `new` ones were written. Each use of a module counts as
/// one more file.
pub fn read(dir: &Path, new: &[NewFile], findings: &mut Findings) -> Result<Files> {
    let mut files = read_without_modules(dir, new, findings)?;
    let architectures = super::modules::architectures_of(&files.read);
    let uses = files
        .read
        .iter()
        .flat_map(|file| file.document.modules.iter().flatten().map(move |used| (file, used)));
    let modules: Vec<_> = uses
        .map(|(file, used)| {
            super::modules::instantiate(dir, &file.source, used, &architectures, findings)
        })
        .collect();
    files.complete &= modules.iter().all(Option::is_some);
    // What is declared must come before what is scanned, which it may hide.
    let end = files
        .read
        .iter()
        .position(|file| file.source.name == AUTO_FILE)
        .unwrap_or(files.read.len());
    files.read.splice(end..end, modules.into_iter().flatten());
    Ok(files)
}

/// The paths that `include` names or, without that field, the files in the standard folders.
fn included(dir: &Path, root: &SiteFile, new: &[NewFile], findings: &mut Findings) -> Vec<String> {
    let mut paths = Vec::new();
    let Some(patterns) = &root.document.include else {
        for folder in FOLDERS {
            for extension in EXTENSIONS {
                match matching(dir, &format!("{folder}/**/*.{extension}"), new) {
                    Ok(found) => paths.extend(found),
                    Err(error) => {
                        findings.error(format!("{error:#}"));
                        // The other extensions would only repeat the error.
                        break;
                    }
                }
            }
        }
        return paths;
    };
    for (pattern, offset) in patterns.iter().filter_map(|text| Some((&text.value, text.offset?))) {
        let finding = match matching(dir, pattern, new) {
            Ok(found) if !found.is_empty() => {
                paths.extend(found);
                continue;
            }
            Ok(_) if pattern.contains(WILDCARDS) => {
                findings.warning(format!("no file matches `{pattern}`"))
            }
            Ok(_) => findings.error(format!("there is no file `{pattern}`")),
            Err(error) => findings.error(format!("cannot include `{pattern}`: {error:#}")),
        };
        finding
            .at(root.source.place(offset, pattern.len()))
            .help("name files, as in keys/*.yaml, from the site's folder");
    }
    paths
}

fn matching(dir: &Path, pattern: &str, new: &[NewFile]) -> Result<Vec<String>> {
    let relative = Pattern::new(pattern)?;
    let new = new.iter().filter(|file| relative.matches_with(&file.path, AS_A_SHELL));
    let mut paths: Vec<_> = new.map(|file| file.path.clone()).collect();
    paths.extend(files_matching(dir, pattern)?);
    Ok(paths)
}
