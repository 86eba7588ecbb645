//! The command lines of the XDSA commands, and the files that they name.

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use softprov_core::{
    diagnostic::{Findings, Severity, Source},
    formats::text,
};
use softprov_products::{catalog::Level, xdsa::options::Options};
use softprov_system::{disk, machine};

use super::{list, say};
use crate::workflow::xdsa::{Request, Tool};

#[derive(clap::Args)]
pub struct Common {
    /// Selections such as PRODUCT.FILESET,r>=2; then @ and the targets, each a path or host:path
    #[arg(value_name = "SELECTION... @ TARGET")]
    operands: Vec<String>,
    /// A file of further selections
    #[arg(short = 'f', value_name = "FILE")]
    selection_files: Vec<PathBuf>,
    /// A file of further targets
    #[arg(short = 't', value_name = "FILE")]
    target_files: Vec<PathBuf>,
    /// An option, such as reinstall=true
    #[arg(short = 'x', value_name = "OPTION=VALUE")]
    options: Vec<String>,
    /// A file of options
    #[arg(short = 'X', value_name = "FILE")]
    option_files: Vec<PathBuf>,
    /// Treat the targets as alternate roots; a target that is a path implies this
    #[arg(short = 'r')]
    _is_alternate: bool,
    /// Preview: run every check, and change nothing
    #[arg(short = 'p')]
    is_preview: bool,
}

#[derive(clap::Args)]
pub struct OnEither {
    /// The targets are distributions
    #[arg(short = 'd')]
    is_distribution: bool,
    #[command(flatten)]
    pub common: Common,
}

#[derive(clap::Subcommand)]
#[command(defer = true)]
pub enum Command {
    /// List installed software, or a distribution
    Swlist {
        #[command(flatten)]
        listing: list::ListArguments,
        /// List this distribution
        #[arg(short = 's', value_name = "SOURCE")]
        source: Option<String>,
        #[command(flatten)]
        on: OnEither,
    },
    /// Check that software is intact, or repair it
    Swverify {
        /// Repair what differs
        #[arg(short = 'F')]
        fixes: bool,
        /// The distribution to repair from [default: the one it was installed from]
        #[arg(short = 's', value_name = "SOURCE")]
        source: Option<String>,
        #[command(flatten)]
        on: OnEither,
    },
    /// Correct a catalog
    Swmodify {
        /// An attribute to set
        #[arg(short = 'a', value_name = "KEYWORD=VALUE")]
        attributes: Vec<String>,
        /// Load an exported catalog, or a definition file
        #[arg(short = 'c', value_name = "CATALOG")]
        catalog: Option<PathBuf>,
        /// Delete the attributes, the files, or else the software from the catalog
        #[arg(short = 'u')]
        undoes: bool,
        #[command(flatten)]
        on: OnEither,
    },
    /// Make a distribution from a product specification file
    Swpackage {
        /// The product specification file [default: stdin]
        #[arg(short = 's', value_name = "PSF")]
        source: Option<String>,
        /// A target, as on HP-UX
        #[arg(short = 'd', value_name = "TARGET")]
        target: Option<String>,
        #[command(flatten)]
        common: Common,
    },
    /// Copy software from one distribution to another
    Swcopy(FromSource),
    /// Install software from a distribution
    Swinstall(FromSource),
    /// Remove software, or roll a patch back
    Swremove {
        #[command(flatten)]
        on: OnEither,
    },
    /// Run the configure scripts of installed software
    Swconfig {
        /// Unconfigure
        #[arg(short = 'u')]
        undoes: bool,
        /// An exported catalog with the responses
        #[arg(short = 'c', value_name = "CATALOG")]
        catalog: Option<PathBuf>,
        #[command(flatten)]
        common: Common,
    },
    /// Run the request scripts, and keep their responses
    Swask(FromSource),
}

#[derive(clap::Args)]
pub struct FromSource {
    /// The distribution: a directory, a tar archive, host:path, or - for stdin
    #[arg(short = 's', value_name = "SOURCE")]
    pub source: Option<String>,
    /// An exported catalog for the responses to request scripts
    #[arg(short = 'c', value_name = "CATALOG")]
    catalog: Option<PathBuf>,
    #[command(flatten)]
    common: Common,
}

fn read_text(path: &Path, findings: &mut Findings) -> Result<Option<Source>> {
    Ok(text::decode(&path.to_string_lossy(), disk::read(path, text::LARGEST)?, findings))
}

/// Returns the selections or the targets: the `operands`, and the words in the `files`. If that gives
/// none, it returns the words of `fallback`.
fn read_list(
    mut operands: Vec<String>,
    files: &[PathBuf],
    fallback: &str,
    findings: &mut Findings,
) -> Result<Vec<String>> {
    for path in files {
        let count_before = operands.len();
        if let Some(source) = read_text(path, findings)? {
            for line in source.text.lines() {
                let (words, _comment) = text::split_comment(line);
                operands.extend(words.split_whitespace().map(String::from));
            }
        }
        // An empty list must not be taken for no list, which would select the defaults.
        anyhow::ensure!(
            operands.len() > count_before || findings.has_errors(),
            "{} names nothing",
            path.display()
        );
    }
    if operands.is_empty() {
        operands.extend(fallback.split_whitespace().map(String::from));
    }
    Ok(operands)
}

impl Common {
    /// Fills in the request's options and selections, and returns the targets.
    pub fn read(&self, request: &mut Request) -> Result<Vec<String>> {
        let mut findings = Findings::default();
        self.read_options(&mut request.options, &mut findings)?;

        let first_target = self.operands.iter().position(|operand| operand.starts_with('@'));
        let (selections, targets) =
            self.operands.split_at(first_target.unwrap_or(self.operands.len()));
        // The `@` may stand alone, or be attached to the first target.
        let mut targets = targets.to_vec();
        if let Some(first) = targets.first_mut() {
            first.remove(0);
        }
        targets.retain(|target| !target.is_empty());

        let options = &request.options;
        let selections = read_list(
            selections.to_vec(),
            &self.selection_files,
            options.get("software"),
            &mut findings,
        )?;
        let targets =
            read_list(targets, &self.target_files, options.get("targets"), &mut findings)?;
        findings.refuse_errors()?;
        for finding in findings.iter() {
            say(Level::Warning, &finding.one_line());
        }
        for warning in options.warnings()? {
            say(Level::Warning, &warning);
        }
        request.specs = selections
            .iter()
            .flat_map(|selection| selection.split_whitespace())
            .map(str::parse)
            .collect::<Result<_, _>>()?;
        request.is_preview = self.is_preview;
        Ok(targets)
    }

    /// Applies the system's defaults, the user's defaults, `-X` and `-x`, so that the later wins. A
    /// mistake in a defaults file is only a warning, because the user did not name that file.
    fn read_options(&self, options: &mut Options, findings: &mut Findings) -> Result<()> {
        let system_defaults = Some(PathBuf::from("/var/adm/sw/defaults"));
        let user_defaults = machine::home().map(|home| home.join(".swdefaults"));
        for path in [system_defaults, user_defaults].iter().flatten() {
            // After `su`, the home may be closed to this user.
            let is_present = disk::exists(path).unwrap_or_else(|error| {
                findings.warning(format!("{error:#}")).help("any defaults in it are not applied");
                false
            });
            if is_present && let Some(source) = read_text(path, findings)? {
                options.read(&source, Severity::Warning, findings);
            }
        }
        for path in &self.option_files {
            if let Some(source) = read_text(path, findings)? {
                options.read(&source, Severity::Error, findings);
            }
        }
        for argument in &self.options {
            options.argument(argument)?;
        }
        Ok(())
    }
}

impl Command {
    pub fn common(&self) -> &Common {
        match self {
            Self::Swlist { on, .. }
            | Self::Swverify { on, .. }
            | Self::Swmodify { on, .. }
            | Self::Swremove { on } => &on.common,
            Self::Swpackage { common, .. } | Self::Swconfig { common, .. } => common,
            Self::Swcopy(from) | Self::Swinstall(from) | Self::Swask(from) => &from.common,
        }
    }

    /// Fails if the command has an argument that it would not use.
    pub fn refuse_unused_arguments(&self) -> Result<()> {
        let common = self.common();
        let names_target = !common.target_files.is_empty()
            || common.operands.iter().any(|operand| operand.starts_with('@'));
        match self {
            Self::Swlist { source: Some(_), .. }
            | Self::Swask(FromSource { source: Some(_), .. })
                if names_target =>
            {
                bail!("give either -s or a target after @, since each names what to work on")
            }
            Self::Swlist { listing, .. } => listing.refuse_unused_arguments(),
            Self::Swverify { fixes: false, source: Some(_), .. } => {
                bail!("-s names the distribution to repair from, and so needs -F")
            }
            Self::Swcopy(FromSource { catalog: Some(_), .. }) => {
                bail!("swcopy takes no -c: add responses to a distribution with `swask -s`")
            }
            _ => Ok(()),
        }
    }

    /// Returns a request with the command's own arguments. [`Common::read`] adds the rest.
    pub fn request(&self) -> Request {
        match self {
            Self::Swlist { source, on, .. } => Request {
                is_distribution: on.is_distribution || source.is_some(),
                source: source.clone(),
                ..empty_request(Tool::List)
            },
            Self::Swverify { fixes, source, on } => Request {
                is_distribution: on.is_distribution,
                fixes: *fixes,
                source: source.clone(),
                ..empty_request(Tool::Verify)
            },
            Self::Swmodify { attributes, catalog, undoes, on } => Request {
                is_distribution: on.is_distribution,
                attributes: attributes.clone(),
                catalog: catalog.clone(),
                undoes: *undoes,
                ..empty_request(Tool::Modify)
            },
            Self::Swpackage { source, .. } => {
                Request { source: source.clone(), ..empty_request(Tool::Package) }
            }
            Self::Swcopy(from) => from.request(Tool::Copy),
            Self::Swinstall(from) => from.request(Tool::Install),
            Self::Swremove { on } => {
                Request { is_distribution: on.is_distribution, ..empty_request(Tool::Remove) }
            }
            Self::Swconfig { undoes, catalog, .. } => {
                Request { undoes: *undoes, catalog: catalog.clone(), ..empty_request(Tool::Config) }
            }
            Self::Swask(from) => {
                Request { is_distribution: from.source.is_some(), ..from.request(Tool::Ask) }
            }
        }
    }
}

impl FromSource {
    fn request(&self, tool: Tool) -> Request {
        Request {
            source: self.source.clone(),
            catalog: self.catalog.clone(),
            ..empty_request(tool)
        }
    }
}

fn empty_request(tool: Tool) -> Request {
    Request {
        tool,
        options: Options::new(tool.name()),
        specs: Vec::new(),
        is_distribution: false,
        is_preview: false,
        undoes: false,
        fixes: false,
        source: None,
        catalog: None,
        attributes: Vec::new(),
    }
}
