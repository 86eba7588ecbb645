//! `env`

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;

use super::{Context, Format, output};
use crate::{diagnostic::Findings, environment::Shell, site::Site, workflow::preview};

#[derive(clap::Args)]
pub struct Arguments {
    /// The architecture [default: this machine's]
    #[arg(long)]
    arch: Option<String>,
    /// The shell to write for: sh (dash, bash, ksh, zsh), csh (tcsh) or fish
    #[arg(long, default_value = "sh")]
    shell: Shell,
    /// A .software file to read
    #[arg(long, conflicts_with = "keys")]
    file: Option<PathBuf>,
    /// Keys, @macros and NAME=value [default: @default]
    #[arg(value_name = "KEY")]
    keys: Vec<String>,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<bool> {
        // The site's own warnings are for `validate`; here they would bury those about the keys asked for.
        let site = Site::load(&context.dir, &mut Findings::default())?;
        let arch = preview::arch(&site, self.arch.as_deref())?;
        let login = context.heeding(|findings| match &self.file {
            Some(file) => preview::login_with_file(&site, &arch, file, findings),
            None => preview::login_with_words(&site, &arch, &self.keys, findings),
        })?;
        if context.format == Format::Text {
            return output::print(&self.shell.script(&login.environment)).map(|()| true);
        }
        let variables = login
            .environment
            .evaluate(|name| Some(std::env::var_os(&**name)?.to_string_lossy().into()));
        context.format.show(
            &json!({ "arch": arch, "keys": login.keys, "variables": variables }),
            String::new,
        )?;
        Ok(true)
    }
}
