//! The command line: it parses arguments and prints results. It makes no decisions.

mod build;
mod diff;
mod env;
mod fleet;
mod fsck;
mod help;
mod history;
mod import;
mod legacy_tools;
mod levers;
mod logging;
mod operate;
mod output;
mod picker;
mod reference;
mod session;
mod show;
mod status;
mod steps;
mod udb;
mod validate;
mod xdsa;

use std::{
    ffi::OsString,
    path::{Path, PathBuf},
    process::ExitCode,
    sync::Arc,
};

use anyhow::Result;
use clap::{Args, Parser, Subcommand};
use softprov_core::diagnostic::Findings;

use crate::{
    library::{Error, Provider},
    workflow::{
        Checkout,
        xdsa::{REMOTE, Tool, decode},
    },
};
use output::Format;
use steps::StepPrinter;

/// The exit status after an error.
const ERROR: u8 = 2;

/// How a command ended, if it had no error.
#[derive(Clone, Copy)]
enum Exit {
    Success = 0,
    /// The answer is no: there is a difference, a gate did not pass, or a host did not converge.
    No = 1,
    /// `soft run` could not start its command. Shells use the same two numbers.
    CannotRun = 126,
    NotFound = 127,
}

impl Exit {
    fn success_if(condition: bool) -> Self {
        if condition { Self::Success } else { Self::No }
    }
}

/// Software environments for fleets of Unix hosts: declared in YAML, reviewed, and rolled out in stages.
#[derive(Parser)]
#[command(name = "softprov", version, max_term_width = 100)]
#[command(
    after_help = "`softprov COMMAND --help` has its options and an example.\nExit status: 0 for success; 1 if there is a difference, a gate did not pass, a host did not converge or a change was refused; 2 for an error."
)]
struct Cli {
    #[command(flatten)]
    context: Context,
    #[command(subcommand)]
    command: Any,
}

#[derive(Subcommand)]
enum Any {
    #[command(flatten)]
    Own(Command),
    #[command(flatten)]
    Xdsa(xdsa::Command),
}

// The options that every command takes.
#[derive(Args)]
#[command(next_help_heading = "Options for every command")]
struct Context {
    /// The site's folder; for `soft`, the host's ROOT
    #[arg(short = 'C', value_name = "DIR", global = true, default_value = ".")]
    dir: PathBuf,
    /// How to print the result
    #[arg(long, global = true, value_enum, default_value_t)]
    format: Format,
    /// Turn warnings into errors
    #[arg(long, global = true)]
    deny_warnings: bool,
    /// Log pushes, trials and writes to the store on stderr; -vv adds each read and each SSH command.
    /// For swlist, -v instead shows attributes in the syntax of a definition file
    #[arg(short = 'v', global = true, action = clap::ArgAction::Count)]
    verbosity: u8,
}

#[derive(Subcommand)]
#[command(defer = true)]
enum Command {
    /// Show what applying the site would change
    Diff(diff::Arguments),
    /// Publish the site to the early stages, and push it
    Apply(operate::Apply),
    /// Move a release to the next stage, if the gate passes
    Promote(operate::Promote),
    /// Take a release off every stage that has it
    Rollback(operate::Rollback),
    /// Show where each stage and host stands
    Status(status::Arguments),
    /// Show what a release holds, where it came from and what became of it
    Show(show::Arguments),
    /// Freeze the site: no apply and no promotion until the hold is lifted
    Hold(levers::Hold),
    /// Keep hosts on the release that they run
    Pin(levers::Pin),
    /// Let gates and waits go on without hosts that are down
    Excuse(levers::Excuse),
    /// Apply, then promote to the last stage; roll back if a gate fails
    Rollout(operate::Rollout),
    /// Push the head to the hosts again
    Push(operate::Push),
    /// Show who did what, and when
    History(history::Arguments),
    /// Print the keys that hosts must trust
    Trust,
    /// Sign the head again, so that it lasts longer
    Renew(operate::Renew),
    /// Remove releases that no stage and no recent history needs
    Gc(fleet::Gc),
    /// Verify the whole store, and say what each damaged object blocks
    Fsck(fsck::Arguments),
    /// Serve the store, take reports, and show the fleet
    Serve(fleet::Serve),
    /// Pull releases to this host, try them, switch, and report
    Agent(fleet::Agent),
    /// The host's side of a push over SSH
    #[command(hide = true)]
    Receive(fleet::Receive),
    /// Create a small site that is ready to roll out
    Init(import::Init),
    /// Turn legacy databases or a tree of modulefiles into a site
    Import(import::Arguments),
    /// Check the site, and report everything that is wrong
    Validate,
    /// Print the JSON Schema of a site's files
    Schema {
        #[arg(value_enum, default_value_t)]
        of: reference::Of,
    },
    /// List the built-in modules with their inputs
    Modules,
    /// Count how many users have each key
    Usage(diff::Usage),
    /// Write the files of the site's release
    Build(build::Arguments),
    /// Print the script that a login would run
    Env(env::Arguments),
    /// Write the site's auto.yaml from a /software tree
    Scan(legacy_tools::TreeArguments),
    /// List the keys with their descriptions, or search them
    Software(legacy_tools::Software),
    /// Run a command with keys, where no login hook has run
    Soft {
        #[command(subcommand)]
        verb: session::Verb,
    },
    /// List or search the keys, with SoftEnv's options
    Softenv(legacy_tools::Softenv),
    /// Print this machine's architecture
    Whatami,
    /// Write auto.db from a /software tree
    MakeAutoDb(legacy_tools::TreeArguments),
    /// Write sw.database from sw.db, beta.db and auto.db
    MakeSwDb,
    /// Write ~/.software-cache.sh and .csh from a user's file
    MakeSwCache(legacy_tools::MakeCache),
    /// Print what CDE's udbToAny prints
    Udb(udb::Arguments),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
    /// Write the manual pages of the commands and of ~/.software
    Manual {
        /// If it is called man1, software.5 goes into the man5 beside it
        #[arg(value_name = "DIR")]
        folder: PathBuf,
    },
}

impl Command {
    fn has_format(&self, format: Format) -> bool {
        match format {
            Format::Text => true,
            Format::Json | Format::Yaml => !matches!(
                self,
                Self::Serve(_) | Self::Receive(_) | Self::Completions { .. } | Self::Manual { .. }
            ),
            Format::Markdown => matches!(self, Self::Diff(_)),
            Format::Github => matches!(self, Self::Validate),
        }
    }

    fn run(self, context: &Context) -> Result<Exit> {
        let Context { dir, format, .. } = context;
        if !self.has_format(*format) {
            format.warn_that_it_is_ignored();
        }
        match self {
            // These can answer no.
            Self::Diff(arguments) => return arguments.run(context),
            Self::Apply(arguments) => return arguments.run(context),
            Self::Promote(arguments) => return arguments.run(context),
            Self::Rollback(arguments) => return arguments.run(context),
            Self::Status(arguments) => return arguments.run(context),
            Self::Rollout(arguments) => return arguments.run(context),
            Self::Push(arguments) => return arguments.run(context),
            Self::Hold(arguments) => return arguments.run(context),
            Self::Pin(arguments) => return arguments.run(context),
            Self::Excuse(arguments) => return arguments.run(context),
            Self::Fsck(arguments) => return arguments.run(context),
            Self::Renew(arguments) => return arguments.run(context),
            Self::Agent(arguments) => return arguments.run(context),
            Self::Software(software) => return software.run(dir, None, *format),
            Self::Soft { verb } => return session::without_hook(dir, verb, *format),
            Self::Softenv(softenv) => return softenv.run(dir, None, *format),

            // These succeed or have an error.
            Self::History(arguments) => arguments.run(context)?,
            Self::Show(arguments) => arguments.run(context)?,
            Self::Trust => status::trust(context)?,
            Self::Gc(arguments) => arguments.run(context)?,
            Self::Serve(arguments) => arguments.run(context)?,
            Self::Receive(arguments) => arguments.run()?,
            Self::Init(arguments) => arguments.run(context)?,
            Self::Import(arguments) => arguments.run(context)?,
            Self::Validate => validate::run(context)?,
            Self::Schema { of } => reference::schema(of, *format)?,
            Self::Modules => reference::modules(context)?,
            Self::Usage(arguments) => arguments.run(context)?,
            Self::Build(arguments) => arguments.run(context)?,
            Self::Env(arguments) => arguments.run(context)?,
            Self::Scan(tree) => tree.scan(context)?,
            Self::Whatami => legacy_tools::whatami(context)?,
            Self::MakeAutoDb(tree) => tree.make_auto_db(context)?,
            Self::MakeSwDb => legacy_tools::make_sw_db(context)?,
            Self::MakeSwCache(arguments) => arguments.run(context)?,
            Self::Udb(arguments) => arguments.run(context)?,
            Self::Completions { shell } => help::completions(shell)?,
            Self::Manual { folder } => help::manual(&folder)?,
        }
        Ok(Exit::Success)
    }
}

impl Context {
    fn provider(&self) -> Provider {
        self.provider_with(Arc::new(StepPrinter::new(self.format)))
    }

    fn provider_with(&self, printer: Arc<StepPrinter>) -> Provider {
        Provider::observed(&self.dir, printer).deny_warnings(self.deny_warnings)
    }

    /// Runs work that may warn, and shows its warnings. With `--deny-warnings` they become its error.
    fn showing_warnings<T>(&self, work: impl FnOnce(&mut Findings) -> Result<T>) -> Result<T> {
        self.provider().with_findings(&mut Vec::new(), work)
    }

    fn checkout(&self) -> Result<Checkout> {
        self.provider().checkout(&mut Vec::new())
    }
}

/// Returns the exit status.
fn run(mut arguments: Vec<OsString>) -> Result<u8> {
    let program = arguments.first().and_then(|path| Path::new(path).file_name()?.to_str());
    let mut tools = legacy_tools::NAMES.into_iter().chain(Tool::NAMES);
    let linked_as = tools.find(|name| Some(*name) == program);
    if let Some(tool) = linked_as {
        arguments.splice(..1, ["softprov".into(), tool.into()]);
    }
    match arguments.get(1).and_then(|word| word.to_str()) {
        // The log is never started for a login.
        Some("session") => return Ok(session::run(&arguments[2..])? as u8),
        Some(REMOTE) => {
            let (decoded, mark) = decode(&arguments[2..])?;
            arguments.splice(1.., decoded);
            output::print(mark)?;
        }
        _ => {}
    }
    let Cli { context, command } = match Cli::try_parse_from(&arguments) {
        Ok(parsed) => parsed,
        Err(error) => return Ok(print_help_or_mistake(&arguments, error)),
    };
    match command {
        Any::Own(command) => {
            // SoftEnv's commands print their version for it, and these have nothing to log.
            if let Some(tool) = linked_as
                && context.verbosity > 0
            {
                anyhow::bail!("{tool} has no option -v: `softprov --version` prints the version");
            }
            logging::start(context.verbosity);
            Ok(command.run(&context)? as u8)
        }
        Any::Xdsa(command) => {
            context.format.warn_unless_every_command_has_it();
            Ok(command.run(context.format, context.verbosity))
        }
    }
}

/// Returns the exit status.
fn print_help_or_mistake(arguments: &[OsString], plain: clap::Error) -> u8 {
    // The help with groups and examples takes time to build, so only now are the arguments parsed with it.
    let error = help::command().try_get_matches_from(arguments).err().unwrap_or(plain);
    let _ = error.print();
    let is_xdsa = arguments.get(1).is_some_and(|word| Tool::NAMES.iter().any(|name| word == name));
    if !error.use_stderr() {
        0
    } else if is_xdsa {
        // For the XDSA commands, 2 means that some targets succeeded.
        1
    } else {
        ERROR
    }
}

/// Runs the `softprov` command with the arguments of this process.
pub fn main() -> ExitCode {
    softprov_system::machine::mark_process_as_the_command();
    let status = run(std::env::args_os().collect()).unwrap_or_else(|error| {
        let error = error.downcast().map_or_else(|other| other, Error::into_inner);
        output::show_error(&error);
        if error.is::<softprov_core::rollout::No>() { Exit::No as u8 } else { ERROR }
    });
    ExitCode::from(status)
}
