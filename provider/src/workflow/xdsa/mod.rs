//! Carrying out the XDSA commands. Each target is installed software or a distribution, here or on
//! another host; the work itself is done by [`softprov_products::catalog`].

mod distribution;
mod installed;
mod remote;

use std::{
    cell::OnceCell,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
pub use remote::{REMOTE, decode};
use softprov_core::diagnostic::{Findings, Source};
use softprov_products::{
    catalog::{self, Level, Medium, Modification, ScriptOutcome, TargetRoot, Tell},
    packages::{Collection, Spec, is_keyword_character},
    xdsa::{definitions, options::Options},
};
use softprov_system::disk;

/// An XDSA command.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Tool {
    List,
    Verify,
    Modify,
    Package,
    Copy,
    Install,
    Remove,
    Config,
    Ask,
}

impl Tool {
    /// In the order of the variants.
    pub const NAMES: [&'static str; 9] = [
        "swlist",
        "swverify",
        "swmodify",
        "swpackage",
        "swcopy",
        "swinstall",
        "swremove",
        "swconfig",
        "swask",
    ];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize]
    }
}

/// The path that stands for stdin or stdout.
pub const STREAM: &str = "-";

/// Everything on the command line except the targets.
pub struct Request {
    pub tool: Tool,
    pub options: Options,
    pub specs: Vec<Spec>,
    /// `-d`: work on a distribution, and not on installed software.
    pub is_distribution: bool,
    /// `-p`: report what would be done, and change nothing.
    pub is_preview: bool,
    /// `-u`: unconfigure, or delete from the catalog.
    pub undoes: bool,
    /// `-F`: repair what the verification finds.
    pub fixes: bool,
    /// `-s`: the distribution or product specification file to read.
    pub source: Option<String>,
    /// `-c`: the catalog to read definitions or responses from, or to write responses to.
    pub catalog: Option<PathBuf>,
    /// `-a`: attributes, each as `keyword` or `keyword=value`.
    pub attributes: Vec<String>,
}

/// A request that is being carried out. Its inputs are read once, and shared by all targets.
pub struct Task<'a> {
    request: &'a Request,
    tell: Tell<'a>,
    source: OnceCell<OpenDistribution>,
    packaged: OnceCell<Collection>,
    definitions: OnceCell<Collection>,
}

impl std::ops::Deref for Task<'_> {
    type Target = Request;

    fn deref(&self) -> &Request {
        self.request
    }
}

/// How a command went on one target, if it ran to its end.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum TaskOutcome {
    Succeeded,
    /// The reasons have already been reported, so there is no error to return.
    Failed,
}

impl From<ScriptOutcome> for TaskOutcome {
    fn from(outcome: ScriptOutcome) -> Self {
        match outcome {
            ScriptOutcome::Succeeded => Self::Succeeded,
            ScriptOutcome::Failed => Self::Failed,
        }
    }
}

/// A distribution whose catalog has been read.
struct OpenDistribution {
    medium: Medium,
    software: Collection,
}

impl OpenDistribution {
    fn read(medium: Medium) -> Result<Self> {
        let software = medium.read()?;
        Ok(Self { medium, software })
    }
}

/// Splits `host:path` into the host and the path. Returns `None` for a path on this machine.
fn split_remote(target: &str) -> Option<(&str, &str)> {
    target.split_once(':').filter(|(host, _)| !host.is_empty() && !host.contains('/'))
}

/// A leading colon marks a path as local, even if it contains another colon.
fn local_path(target: &str) -> &Path {
    Path::new(target.trim_start_matches(':'))
}

/// Stands in for `OnceCell::get_or_try_init`, which is not stable.
fn get_or_try_init<T>(cell: &OnceCell<T>, init: impl FnOnce() -> Result<T>) -> Result<&T> {
    if let Some(value) = cell.get() {
        return Ok(value);
    }
    let value = init()?;
    Ok(cell.get_or_init(|| value))
}

impl Request {
    pub fn is_on_distribution(&self) -> bool {
        self.is_distribution || matches!(self.tool, Tool::Package | Tool::Copy)
    }

    /// Returns the target for a command that names none. In a control script, that is the root
    /// which the script is running for.
    pub fn default_target(&self) -> String {
        if self.is_on_distribution() {
            return self.options.get("distribution_target_directory").into();
        }
        let is_in_script = std::env::var_os(catalog::CALLERS_CATALOG).is_some();
        match std::env::var("SW_ROOT_DIRECTORY") {
            Ok(root) if is_in_script => root,
            _ => "/".into(),
        }
    }
}

impl<'a> Task<'a> {
    pub fn new(request: &'a Request, tell: Tell<'a>) -> Self {
        Self {
            request,
            tell,
            source: OnceCell::new(),
            packaged: OnceCell::new(),
            definitions: OnceCell::new(),
        }
    }

    /// Returns all software of the target, for `swlist`.
    pub fn read(&self, target: &str) -> Result<Collection> {
        let mut all = match split_remote(target) {
            Some((host, path)) => self.read_remote(host, path)?,
            None if self.is_distribution => open_medium(target)?.read()?,
            None => self.open_target(local_path(target))?.catalog.read()?,
        };
        catalog::detach(&mut all);
        Ok(all)
    }

    /// Runs the command on one target.
    pub fn run(&self, target: &str) -> Result<TaskOutcome> {
        let needs_selection = matches!(
            self.tool,
            Tool::Copy | Tool::Install | Tool::Remove | Tool::Config | Tool::Ask
        );
        ensure!(!self.specs.is_empty() || !needs_selection, "name the software, or '*' for all");
        for path in [Some(target), self.request.source.as_deref()].into_iter().flatten() {
            ensure!(
                !path.starts_with('|'),
                "`{path}` is a command, which softprov does not run: write - in its place, and use the shell's pipe"
            );
        }
        Ok(match split_remote(target) {
            Some((host, path)) => self.run_remote(host, path)?,
            None if self.is_on_distribution() => self.run_on_distribution(local_path(target))?,
            None => self.run_on_installed(local_path(target))?,
        })
    }

    /// Reports a result such as "installed X", or "would have installed X" in a preview.
    fn report_done(&self, past_participle: &str, object: &str) {
        let prefix = if self.is_preview { "would have " } else { "" };
        (self.tell)(Level::Note, format!("{prefix}{past_participle} {object}"));
    }

    fn report_errors(&self, errors: Vec<String>) {
        for error in errors {
            (self.tell)(Level::Error, error);
        }
    }

    fn source_name(&self) -> &str {
        self.request.source.as_deref().unwrap_or(self.options.get("distribution_source_directory"))
    }

    /// Returns the distribution that `-s` names, or the default one.
    fn source(&self) -> Result<&OpenDistribution> {
        get_or_try_init(&self.source, || {
            let medium = match split_remote(self.source_name()) {
                Some((host, path)) => self.fetch(host, path)?,
                None => open_medium(self.source_name())?,
            };
            OpenDistribution::read(medium)
        })
    }

    /// Returns what `-c` names: an exported catalog, or a single definition file.
    fn definitions(&self) -> Result<Option<&Collection>> {
        let Some(path) = &self.catalog else { return Ok(None) };
        let read = || {
            let mut all = if disk::is_dir(path)? {
                let catalog = Medium::open(path)?.catalog("")?;
                catalog.with_context(|| format!("{} has no INDEX", path.display()))?
            } else {
                parse_file(path, definitions::read)?.value
            };
            catalog::detach(&mut all);
            ensure!(all != Collection::default(), "{} defines no software", path.display());
            Ok(all)
        };
        get_or_try_init(&self.definitions, read).map(Some)
    }

    /// Edits the collection as `swmodify` was asked to. `root` is `None` for a distribution.
    fn modify(
        &self,
        all: &mut Collection,
        root: Option<&TargetRoot>,
        is_in_script: bool,
    ) -> Result<()> {
        let mut attributes = Vec::new();
        for argument in &self.attributes {
            let (keyword, value) = match argument.split_once('=') {
                Some((keyword, value)) => (keyword, Some(value)),
                None => (argument.as_str(), None),
            };
            if keyword.is_empty() || !keyword.chars().all(is_keyword_character) {
                bail!("`{keyword}` is not a valid keyword: write -a KEYWORD=VALUE");
            }
            attributes.push((keyword, value));
        }
        ensure!(attributes.is_empty() || self.catalog.is_none(), "give -a or -c, not both");
        let modification = Modification {
            specs: &self.specs,
            attributes,
            definitions: self.definitions()?.cloned(),
            files: self.options.get("files").split_whitespace().collect(),
            deletes: self.undoes,
            commits_patches: self.options.is("patch_commit"),
            root,
            is_in_script,
        };
        modification.apply(all)?;
        self.report_done("modified", "the catalog");
        Ok(())
    }
}

/// Opens a distribution on this machine, or on stdin.
fn open_medium(location: &str) -> Result<Medium> {
    if location == STREAM {
        Medium::of_stream("stdin", std::io::stdin())
    } else {
        Medium::open(local_path(location))
    }
}

struct Parsed<T> {
    value: T,
    warnings: Findings,
}

/// Parses a text file, or stdin. If any finding is an error, all findings are returned as the error.
fn parse_file<T>(
    path: &Path,
    parse: impl FnOnce(&Source, &mut Findings) -> T,
) -> Result<Parsed<T>> {
    const LARGEST: u64 = 256 * disk::MIB;
    let bytes = if path == Path::new(STREAM) {
        disk::read_within(std::io::stdin(), LARGEST, 0)?
    } else {
        disk::read(path, LARGEST)?
    };
    let mut findings = Findings::default();
    let value = definitions::decode(&path.to_string_lossy(), bytes, &mut findings)
        .map(|source| parse(&source, &mut findings));
    findings.refuse_errors()?;
    Ok(Parsed { value: value.context("it is not text")?, warnings: findings })
}
