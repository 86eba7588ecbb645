//! `scan`, and the tools of the Soft system: `software`, `softenv`, `whatami`, `make-auto-db`, `make-sw-db`, `make-sw-cache`.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use serde_json::json;
use softprov_core::{
    diagnostic::{Findings, printable},
    model::{Arch, StageName},
};
use softprov_system::machine;

use super::{
    Context, Exit, Format,
    output::{self, FAINT, NOTABLE, STRONG, styled},
};
use crate::{
    release::search::Listed,
    site::scan::IfUnreadable,
    workflow::legacy_tools::{self, Keys, Made},
};

/// The commands that the binary also answers to when it is linked under their names.
pub const NAMES: [&str; 6] =
    ["software", "softenv", "whatami", "make-auto-db", "make-sw-db", "make-sw-cache"];

#[derive(clap::Args)]
#[group(skip)]
pub struct Software {
    /// Text or a regular expression to look for in names and descriptions, ignoring case
    #[arg(value_name = "EXPR")]
    expression: Vec<String>,
    /// The architecture to list for [default: this machine's]
    #[arg(long)]
    arch: Option<Arch>,
    /// List hidden keys too
    #[arg(long)]
    all: bool,
}

#[derive(clap::Args)]
#[group(skip)]
pub struct Softenv {
    /// Text or a regular expression to look for in names, groups and descriptions, ignoring case
    #[arg(short = 'k', value_name = "EXPR", allow_hyphen_values = true)]
    expression: Option<String>,
    /// List only the keys that work on this architecture
    #[arg(short, long)]
    arch: Option<Arch>,
    /// List hidden keys too
    #[arg(long)]
    all: bool,
}

#[derive(clap::Args)]
pub struct TreeArguments {
    /// A tree of ARCH/COLLECTION/packages/PACKAGE
    #[arg(default_value = "/software")]
    tree: PathBuf,
    /// Leave out what cannot be read, with a warning, instead of failing
    #[arg(long)]
    skip_unreadable: bool,
}

#[derive(clap::Args)]
pub struct MakeCache {
    /// The user's file [default: ~/.software]
    file: Option<PathBuf>,
    /// The architecture [default: this machine's]
    #[arg(long)]
    arch: Option<Arch>,
}

/// How `softenv` differs from `software`.
struct Style {
    before_key: &'static str,
    only_available: bool,
}

impl Softenv {
    pub fn run(self, dir: &Path, stage: Option<&StageName>, format: Format) -> Result<Exit> {
        let style = Style { before_key: "+", only_available: self.arch.is_some() };
        let software = Software {
            expression: Vec::from_iter(self.expression),
            arch: self.arch,
            all: self.all,
        };
        software.list(dir, stage, format, style)
    }
}

impl Software {
    pub fn run(self, dir: &Path, stage: Option<&StageName>, format: Format) -> Result<Exit> {
        self.list(dir, stage, format, Style { before_key: "", only_available: false })
    }

    fn list(
        self,
        dir: &Path,
        stage: Option<&StageName>,
        format: Format,
        Style { before_key, only_available }: Style,
    ) -> Result<Exit> {
        let expression = self.expression.join(" ");
        let mut found = Keys::open(dir, stage, self.arch)?.search(&expression, self.all)?;
        found.retain(|listed| listed.available || !only_available);
        format.show(&found, || {
            let rows: Vec<_> = found.iter().map(|listed| row(listed, before_key)).collect();
            output::table("", &rows) + &found.iter().filter_map(help).collect::<String>()
        })?;
        if found.is_empty() {
            output::remark(&format!("no key matches `{}`", printable(&expression)));
        }
        Ok(Exit::success_if(!found.is_empty()))
    }
}

/// Returns an entry's help as a paragraph under its name.
fn help(Listed { name, help, .. }: &Listed) -> Option<String> {
    let mut text = format!("\n{}\n", styled(STRONG, name));
    for line in help.as_ref()?.lines() {
        text += format!("  {}", printable(&line.replace('\t', "    "))).trim_end();
        text.push('\n');
    }
    Some(text)
}

fn row(listed: &Listed, before_key: &str) -> Vec<String> {
    let Listed { name, description, help: _, beta, available, deprecated, pointer, group, flags } =
        listed;
    let mut tags: Vec<_> = group.iter().map(|group| printable(group)).collect();
    tags.extend(flags.iter().map(ToString::to_string));
    let mut words = Vec::new();
    if !description.is_empty() {
        words.push(printable(description));
    }
    if let Some(target) = pointer {
        words.push(styled(FAINT, format!("(-> {target})")));
    }
    if !tags.is_empty() {
        words.push(styled(FAINT, format!("[{}]", softprov_core::diagnostic::listed(tags))));
    }
    if *beta {
        words.push(styled(NOTABLE, "[beta]"));
    }
    if !available {
        words.push(styled(FAINT, "[unavailable here]"));
    }
    if let Some(why) = deprecated {
        let separator = if why.is_empty() { "" } else { ": " };
        words.push(styled(NOTABLE, format!("[deprecated{separator}{}]", printable(why))));
    }
    let prefix = if name.is_macro() { "" } else { before_key };
    vec![format!("{prefix}{name}"), words.join(" ")]
}

pub fn whatami(context: &Context) -> Result<()> {
    let arch = legacy_tools::whatami(&context.dir)?;
    context.format.show(&json!({ "arch": arch }), || format!("{arch}\n"))
}

fn make(context: &Context, work: impl FnOnce(&mut Findings) -> Result<Made>) -> Result<()> {
    let made = context.showing_warnings(work)?;
    context.format.show(&made, || format!("{}: {}\n", made.file.display(), made.contents))
}

pub fn make_sw_db(context: &Context) -> Result<()> {
    make(context, |findings| legacy_tools::make_sw_db(&context.dir, findings))
}

impl TreeArguments {
    fn if_unreadable(&self) -> IfUnreadable {
        if self.skip_unreadable { IfUnreadable::Skip } else { IfUnreadable::Fail }
    }

    pub fn scan(self, context: &Context) -> Result<()> {
        make(context, |findings| {
            legacy_tools::scan(&context.dir, &self.tree, self.if_unreadable(), findings)
        })
    }

    pub fn make_auto_db(self, context: &Context) -> Result<()> {
        make(context, |findings| {
            legacy_tools::make_auto_db(&context.dir, &self.tree, self.if_unreadable(), findings)
        })
    }
}

impl MakeCache {
    pub fn run(self, context: &Context) -> Result<()> {
        let home = machine::home().context("there is no home directory: set HOME")?;
        let file = self.file.unwrap_or_else(|| home.join(".software"));
        let keys = Keys::open(&context.dir, None, self.arch)?;
        let files =
            context.showing_warnings(|findings| keys.make_caches(&file, &home, findings))?;
        context.format.show(&json!({ "files": files }), String::new)
    }
}
