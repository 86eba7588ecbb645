//! `init` and `import`: the two ways to a first site.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::json;
use softprov_core::{diagnostic::printable, model::Arch};

use super::{Context, output};
use crate::workflow::{import::Import, init, pipeline};

#[derive(clap::Args)]
pub struct Init {
    /// The folder for the site [default: that of -C]
    #[arg(value_name = "DIR")]
    folder: Option<PathBuf>,
    /// Add a CI pipeline to the site that is there, which must have `signers` and a `store`
    #[arg(long, value_enum)]
    ci: Option<pipeline::Service>,
    /// For --ci: the git repository from which the pipeline installs softprov
    #[arg(long, value_name = "URL", requires_all = ["ci", "install_revision"])]
    install_from: Option<String>,
    /// For --ci: the commit or tag of softprov that the pipeline installs
    #[arg(long, value_name = "REV", requires = "install_from")]
    install_revision: Option<String>,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// software-env.db, sw.db, beta.db, auto.db, softenv.db, sw.database, a UDB, a PSF, an Ansible inventory, or one folder of modulefiles; the format is recognised by the file's content
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The folder of the site, new or existing
    #[arg(long, value_name = "DIR")]
    into: PathBuf,
    /// The site's architectures, beside those that the files name; if it is one, imported hosts get it
    #[arg(long = "arch", value_name = "A,B", value_delimiter = ',')]
    architectures: Vec<Arch>,
    /// Overwrite the files of an earlier import; softprov.yaml is never overwritten
    #[arg(long)]
    force: bool,
}

fn lines(files: &[String]) -> String {
    files.iter().map(|file| format!("  {file}\n")).collect()
}

impl Init {
    pub fn run(self, context: &Context) -> Result<()> {
        let dir = self.folder.as_ref().unwrap_or(&context.dir);
        if let Some(service) = self.ci {
            let pipeline = pipeline::Pipeline {
                service,
                repository: self.install_from.as_deref(),
                revision: self.install_revision.as_deref(),
            };
            let files =
                context.showing_warnings(|findings| pipeline.prepare(dir, findings))?.write()?;
            let text = || {
                format!("wrote a pipeline, whose first lines say what it needs:\n{}", lines(&files))
            };
            return context.format.show(&json!({ "files": files }), text);
        }
        let files = init::init(dir)?;
        context
            .format
            .show(&json!({ "files": files }), || format!("started a site:\n{}", lines(&files)))?;
        output::remark(&format!("Next: softprov -C {} rollout", dir.display()));
        Ok(())
    }
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let Self { files, into, architectures, force } = &self;
        let import = Import { files, into, architectures, overwrite: *force };
        let imported = context.showing_warnings(|findings| import.run(findings))?;
        context.format.show(&imported, || {
            let mut text = format!("imported {}:\n{}", imported.contents, lines(&imported.files));
            if !imported.commands.is_empty() {
                let commands: Vec<_> =
                    imported.commands.iter().map(|command| printable(command)).collect();
                text += &format!("with `allowCommands`, these will run:\n{}", lines(&commands));
            }
            text
        })?;
        let step = if imported.hosts == 0 {
            "list your hosts under `hosts:`"
        } else {
            "see that a stage selects the hosts that go first (by default, the group `beta`)"
        };
        output::remark(&format!("Next: {step}, and run softprov -C {} rollout", into.display()));
        Ok(())
    }
}
