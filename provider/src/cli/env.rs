//! `env`

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;
use softprov_core::{diagnostic::Findings, model::Shell};

use super::{Context, output};
use crate::{site::Site, workflow::preview};

#[derive(clap::Args)]
pub struct Arguments {
    /// The architecture [default: this machine's]
    #[arg(long)]
    arch: Option<String>,
    /// The host to log in on, which gives $HOST and the architecture [default: this machine]
    #[arg(long)]
    host: Option<String>,
    /// The shell to write for: sh (dash, bash, ksh, zsh), csh (tcsh) or fish
    #[arg(long, default_value = "sh")]
    shell: Shell,
    /// A .software file to read, or a .soft
    #[arg(long, conflicts_with = "keys")]
    file: Option<PathBuf>,
    /// Keys, @macros and NAME=value [default: @default]
    #[arg(value_name = "KEY")]
    keys: Vec<String>,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        // The site's own warnings are for `validate`; here they would bury those about the keys asked for.
        let site = Site::load(&context.dir, &mut Findings::default())?;
        let host = self.host.as_deref();
        let of_host = host.and_then(|host| site.fleet.hosts.get(host)?.arch.as_deref());
        let arch = preview::arch(&site, self.arch.as_deref().or(of_host))?;
        let host = host.or_else(|| preview::this_host(&site.fleet));
        let preview = preview::Preview { database: &site.database, arch: &arch, host };
        let login = context.showing_warnings(|findings| match &self.file {
            Some(file) => preview.of_file(file, site.fleet.user_files.soft_file(), findings),
            None => preview.of_words(&self.keys, findings),
        })?;
        if !context.format.is_data() {
            return output::print(login.script(self.shell));
        }
        let data = json!({
            "arch": arch,
            "keys": login.keys(),
            "variables": login.variables(),
            "commands": login.commands(),
        });
        context.format.show(&data, String::new)
    }
}
