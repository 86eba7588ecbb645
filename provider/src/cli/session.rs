//! `session ROOT STAGE SHELL ...`: what the login hooks call, for `resoft`, `soft` and `software` too.
//! `softprov soft` offers the same verbs where no hook has run.
//!
//! A hook may run whatever this prints on stdout, so help and errors go to stderr.

use std::{
    ffi::OsString,
    io::{ErrorKind, IsTerminal},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, ensure};
use clap::{Parser, Subcommand};
use softprov_core::{
    diagnostic::printable,
    model::{Name, Shell, StageName},
};

use super::{
    Exit, Format,
    legacy_tools::{Softenv, Software},
    output::{self, FAINT, STRONG, styled},
    picker::{self, Ending},
};
use crate::{
    login::{Active, Draft, Explanation, FileChoice, KeyChange, Reply, Session},
    workflow::legacy_tools::root_of_this_host,
};

#[derive(Parser)]
#[command(multicall = true)]
enum Command {
    /// Change or explain the software environment of this shell
    #[command(arg_required_else_help = true)]
    Soft {
        #[command(subcommand)]
        verb: Verb,
        /// How `list` and `why` print their result
        #[arg(long, global = true, value_enum, default_value_t)]
        format: Format,
    },
    /// Apply ~/.software to this shell now, and undo what no longer comes from it
    Resoft {
        /// A file to use in its place, in this shell and those that it starts, until the next plain `resoft`
        file: Option<PathBuf>,
    },
    /// List the software keys, or search them
    Software {
        #[command(flatten)]
        software: Software,
        /// How to print the result
        #[arg(long, value_enum, default_value_t)]
        format: Format,
    },
    /// List the software keys, or search them
    Softenv {
        #[command(flatten)]
        softenv: Softenv,
        /// How to print the result
        #[arg(long, value_enum, default_value_t)]
        format: Format,
    },
    Complete {
        prefix: String,
        earlier: Vec<String>,
    },
}

#[derive(Subcommand)]
pub enum Verb {
    /// Put keys in front of all others
    Add(Keys),
    /// Put keys behind all others
    Append(Keys),
    /// Take keys away
    Delete(Keys),
    /// Take every key away
    Purge(Save),
    /// Search the keys, arrange your own, and save them in ~/.software
    Edit,
    /// Run one command as if keys had been added
    Run {
        /// Keys and @macros
        #[arg(value_name = "KEY", value_parser = Name::typed)]
        keys: Vec<Name>,
        /// The program and its arguments
        #[arg(last = true, required = true)]
        command: Vec<OsString>,
    },
    /// Show the active keys, in order
    List,
    /// Tell which key gave a command, directory or variable, and what it hides
    Why { name: String },
}

const VERBS: [&str; 8] = ["add", "append", "delete", "edit", "list", "purge", "run", "why"];

#[derive(clap::Args)]
pub struct Keys {
    /// Keys and @macros
    #[arg(required = true, value_name = "KEY", value_parser = Name::typed)]
    keys: Vec<Name>,
    #[command(flatten)]
    save: Save,
}

#[derive(clap::Args)]
pub struct Save {
    /// Make the change in ~/.software too
    #[arg(long)]
    save: bool,
}

pub fn run(arguments: &[OsString]) -> Result<Exit> {
    let text = |index: usize| {
        arguments
            .get(index)
            .and_then(|word| word.to_str())
            .context("only the login hooks call `session`")
    };
    let root = Path::new(text(0)?);
    // A job has inherited the commands, but not the stage that the hook chose.
    let stage: Option<StageName> = if text(1)?.is_empty() { None } else { Some(text(1)?.parse()?) };
    let shell: Shell = text(2)?.parse()?;
    let open_with = |file| Session::open(root, stage.clone(), shell, file);
    let open = || open_with(FileChoice::Current);
    // A login has no time to build a parser for arguments that only a hook passes.
    if let verb @ ("login" | "resoft" | "careful" | "modules") = text(3)?
        && arguments.len() == 4
    {
        let on_terminal = std::io::stderr().is_terminal();
        let mut answer =
            open_with(if verb == "resoft" { FileChoice::Own } else { FileChoice::Current })
                .and_then(|session| match verb {
                    "careful" => session.log_in_carefully(),
                    "modules" => session.switch_module_trees(),
                    _ => session.log_in(verb == "resoft", on_terminal),
                })
                .unwrap_or_else(|error| Reply {
                    script: Vec::new(),
                    notices: vec![format!("your environment is left as it was: {error:#}")],
                });
        if !on_terminal {
            answer.notices.clear();
        }
        return tell(answer);
    }
    match Command::try_parse_from(&arguments[3..]) {
        Ok(Command::Soft { verb, format }) => soft(&open, verb, format, Caller::Hook),
        Ok(Command::Resoft { file }) => {
            let file = match file {
                Some(file) => {
                    let path = std::path::absolute(file)?.into_os_string().into_string();
                    FileChoice::Named(path.ok().context("the file's path is not UTF-8")?)
                }
                None => FileChoice::Own,
            };
            tell(open_with(file)?.log_in(true, true)?)
        }
        Ok(Command::Software { software, format }) => {
            format.warn_unless_every_command_has_it();
            software.run(root, stage.as_ref(), format)
        }
        Ok(Command::Softenv { softenv, format }) => {
            format.warn_unless_every_command_has_it();
            softenv.run(root, stage.as_ref(), format)
        }
        Ok(Command::Complete { prefix, earlier }) => complete(&open()?, &prefix, &earlier),
        Err(help) if !help.use_stderr() => {
            output::remark(help.render().ansi().to_string().trim_end());
            Ok(Exit::Success)
        }
        Err(mistake) => mistake.exit(),
    }
}

fn tell(Reply { script, notices }: Reply) -> Result<Exit> {
    const MOST: usize = 20;
    for notice in notices.iter().take(MOST) {
        output::remark(&format!("softprov: {}", printable(notice)));
    }
    if notices.len() > MOST {
        output::remark(&format!("softprov: and {} more", notices.len() - MOST));
    }
    output::print(script)?;
    Ok(Exit::Success)
}

/// Who has started `soft`.
#[derive(PartialEq)]
enum Caller {
    /// The shell's function, which runs the script that is printed.
    Hook,
    Other,
}

/// `softprov soft`. `dir` is the host's ROOT, unless that is in a usual place.
pub fn without_hook(dir: &Path, verb: Verb, format: Format) -> Result<Exit> {
    let root = root_of_this_host(dir)?;
    soft(
        &|| Session::open(&root, None, Shell::Sh, FileChoice::Current),
        verb,
        format,
        Caller::Other,
    )
}

fn soft(
    open: &dyn Fn() -> Result<Session>,
    verb: Verb,
    format: Format,
    caller: Caller,
) -> Result<Exit> {
    let session = open()?;
    if let Verb::List | Verb::Why { .. } = verb {
        if caller == Caller::Hook {
            format.warn_unless_every_command_has_it();
        }
        if let Some(stale) = session.staleness()? {
            output::show_warning(&format!("{stale}: this is how it would be after `resoft`"));
        }
    }
    let change = |change, Keys { keys, save }| {
        ensure!(
            caller == Caller::Hook,
            "a program cannot change its shell: source the login hook and use `soft`, or use `softprov soft run`"
        );
        tell(session.change(change, &keys, save.save)?)
    };
    match verb {
        Verb::Add(keys) => change(KeyChange::Add, keys),
        Verb::Append(keys) => change(KeyChange::Append, keys),
        Verb::Delete(keys) => change(KeyChange::Delete, keys),
        Verb::Purge(save) => change(KeyChange::Purge, Keys { keys: Vec::new(), save }),
        Verb::Edit => {
            let draft = Draft::of(&session)?;
            let saved = format!("saved {}", draft.title());
            match picker::run(draft)? {
                Ending::Quit => Ok(Exit::Success),
                Ending::Saved if caller == Caller::Hook => {
                    let mut reply = open()?.log_in(true, true)?;
                    reply.notices.insert(0, saved);
                    tell(reply)
                }
                Ending::Saved => tell(Reply {
                    script: Vec::new(),
                    notices: vec![saved + "; run `resoft` to apply it"],
                }),
            }
        }
        Verb::Run { keys, command: words } => {
            let (program, arguments) = words.split_first().context("name a command after `--`")?;
            let (mut command, notices) = session.command_with(&keys, program, arguments)?;
            tell(Reply { script: Vec::new(), notices })?;
            let error = command.exec();
            let exit =
                if error.kind() == ErrorKind::NotFound { Exit::NotFound } else { Exit::CannotRun };
            output::show_error(
                &anyhow::Error::new(error).context(format!("cannot run {}", program.display())),
            );
            Ok(exit)
        }
        Verb::List => {
            let active = session.active()?;
            let row = |Active { key, through, description }: &Active| {
                vec![key.to_string(), styled(FAINT, chain(through)), printable(description)]
            };
            format
                .show(&active, || output::table("", &active.iter().map(row).collect::<Vec<_>>()))?;
            Ok(Exit::Success)
        }
        Verb::Why { name } => {
            let explanations = session.why(&name)?;
            format.show(&explanations, || explanations.iter().map(explanation).collect())?;
            if explanations.is_empty() {
                output::remark(&format!(
                    "`{}` is not an active key, and no active key provides it",
                    printable(&name)
                ));
            }
            Ok(Exit::success_if(!explanations.is_empty()))
        }
    }
}

fn chain(through: &[Name]) -> String {
    through.iter().map(|name| &**name).collect::<Vec<_>>().join(" > ")
}

fn explanation(Explanation { kind, sources }: &Explanation) -> String {
    let rows = sources.iter().map(|source| {
        let from = match &source.key {
            Some(_) if *kind == "key" && source.through.is_empty() => "you name it".into(),
            Some(_) if *kind == "key" => format!("through {}", chain(&source.through)),
            Some(key) if source.through.is_empty() => format!("from the key {key}"),
            Some(key) => format!("from the key {key}, through {}", chain(&source.through)),
            None if source.outside => "from no key".into(),
            None if source.initial => "from the site, for every login".into(),
            None => "from your own file".into(),
        };
        let label = if source.hidden { styled(FAINT, "  hides") } else { styled(STRONG, kind) };
        vec![label, printable(&source.value), from]
    });
    output::table("", &rows.collect::<Vec<_>>())
}

/// `earlier` are the words before the one to complete, the command's name first.
fn complete(session: &Session, prefix: &str, earlier: &[String]) -> Result<Exit> {
    let (plus, prefix) = prefix.strip_prefix('+').map_or(("", prefix), |bare| ("+", bare));
    let words: Vec<String> = match earlier {
        [command] if command == "soft" => VERBS.map(String::from).into(),
        // What follows is a command, for which the shell completes file names.
        _ if earlier.iter().any(|word| word == "--") => Vec::new(),
        [_, verb, ..] if verb == "delete" => session
            .active()?
            .iter()
            .flat_map(|active| active.through.iter().chain([&active.key]))
            .map(Name::to_string)
            .collect(),
        _ => session.names(prefix)?.iter().map(Name::to_string).collect(),
    };
    let mut completions = std::collections::BTreeSet::new();
    for word in words {
        // A `+` can stand only before a key.
        let is_possible = plus.is_empty() || !word.starts_with('@');
        if is_possible && word.to_lowercase().starts_with(&prefix.to_lowercase()) {
            completions.insert(format!("{plus}{word}\n"));
        }
    }
    output::print(String::from_iter(completions))?;
    Ok(Exit::Success)
}

#[test]
fn every_verb_is_completed_and_is_in_the_manual() {
    let soft = Verb::augment_subcommands(clap::Command::new("soft"));
    let mut verbs: Vec<_> = soft.get_subcommands().map(clap::Command::get_name).collect();
    verbs.sort();
    assert_eq!(verbs, VERBS);
    for verb in VERBS {
        assert!(
            include_str!("manual/soft.1").contains(&format!(".TP\n.B soft {verb}\n")),
            "{verb}"
        );
    }
}
