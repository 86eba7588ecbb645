//! Runs a modulefile in a safe interpreter of `tclsh`. `driver.tcl` is the other side, and describes
//! the messages. It passes every command of the module tools on to [`call`].

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    os::{fd::OwnedFd, unix::net::UnixStream},
    process::{Child, Command, Stdio},
};

use super::{
    MEMORY_LIMIT, TIME_LIMIT, Verb,
    run::{Ending, Run, Stop},
};

/// The commands that [`call`] implements or declines.
const COMMANDS: &str = "add-property after always-load append-path cd chdir clock complete conflict \
    depends-on depends-on-any encoding exec exit extensions family getenv getvariant glob hide-modulefile \
    hide-version interp is-avail is-loaded is-saved is-used load module module-alias module-forbid \
    module-hide module-info module-log module-tag module-version module-virtual module-whatis open package \
    pid prepend-path prereq prereq-all prereq-any pushenv puts pwd remove-path remove-property reportError \
    reportWarning require-fullname set-alias set-function setenv socket source source-sh system uname \
    uncomplete unset-alias unset-function unsetenv variant versioncmp vwait x-resource";
/// How Tcl's parser starts its messages. Tcl finds such a mistake only when it gets there.
const SYNTAX_ERRORS: [&str; 4] =
    ["extra characters after", "missing close-", "missing \"", "missing )"];
const LONGEST_MESSAGE: u64 = 16 << 20;
/// What a shell exits with if it does not find the program.
const NOT_FOUND: i32 = 127;

#[derive(Default)]
pub enum Interpreter {
    #[default]
    NotStarted,
    Running(Process),
    NotInstalled,
}

pub struct Process {
    child: Child,
    connection: BufReader<UnixStream>,
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Interpreter {
    pub fn run(&mut self, mut run: Run, bytes: &[u8]) -> (Run, Ending) {
        const NO_TCLSH: &str = "there is no tclsh here";
        if let Self::NotStarted = self {
            *self = Process::start().map_or(Self::NotInstalled, Self::Running);
        }
        let Self::Running(process) = self else { return (run, Ending::Declined(NO_TCLSH.into())) };
        let ending = match process.run(&mut run, bytes) {
            Ok(ending) => ending,
            Err(error)
                if matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut) =>
            {
                *self = Self::NotStarted;
                Ending::Declined("it takes too long".into())
            }
            Err(_) if process.stop() == Some(NOT_FOUND) => {
                *self = Self::NotInstalled;
                Ending::Declined(NO_TCLSH.into())
            }
            // Tcl aborts when it gets no more memory.
            Err(_) => {
                *self = Self::NotStarted;
                Ending::Declined("it needs too much memory".into())
            }
        };
        let ending = run.ending.clone().unwrap_or(ending);
        (run, ending)
    }
}

impl Process {
    fn start() -> io::Result<Self> {
        let (mut ours, theirs) = UnixStream::pair()?;
        // The limit counts tclsh itself and its libraries too.
        let script = format!("ulimit -c 0; ulimit -v {}; exec tclsh", 4 * MEMORY_LIMIT / 1024);
        let child = Command::new("/bin/sh")
            .args(["-c", &script])
            .stdin(OwnedFd::from(theirs.try_clone()?))
            .stdout(OwnedFd::from(theirs))
            .stderr(Stdio::null())
            .spawn()?;
        ours.set_read_timeout(Some(2 * TIME_LIMIT))?;
        // If there is no tclsh, the first run finds that out.
        let _ = ours.write_all(include_bytes!("driver.tcl"));
        Ok(Self { child, connection: BufReader::new(ours) })
    }

    /// Returns the exit status, unless the process had to be killed.
    fn stop(&mut self) -> Option<i32> {
        let _ = self.child.kill();
        self.child.wait().ok()?.code()
    }

    fn send<'w>(&mut self, words: impl IntoIterator<Item = &'w str>) -> io::Result<()> {
        let encoded: Vec<_> =
            words.into_iter().map(|word| format!("x{}", hex::encode(word))).collect();
        self.connection.get_mut().write_all((encoded.join(" ") + "\n").as_bytes())
    }

    fn receive(&mut self) -> io::Result<Vec<String>> {
        let mut line = String::new();
        (&mut self.connection).take(LONGEST_MESSAGE).read_line(&mut line)?;
        let decode = |word: &str| {
            Some(String::from_utf8_lossy(&hex::decode(word.get(1..)?).ok()?).into_owned())
        };
        let words = line.strip_suffix('\n').and_then(|line| line.split(' ').map(decode).collect());
        words.ok_or_else(|| io::ErrorKind::UnexpectedEof.into())
    }

    fn run(&mut self, run: &mut Run, bytes: &[u8]) -> io::Result<Ending> {
        // This is how Tcl's own `source` reads a file.
        let text = String::from_utf8_lossy(bytes).replace("\r\n", "\n").replace('\r', "\n");
        let text = text.split('\u{1a}').next().unwrap_or_default();
        let seconds = TIME_LIMIT.as_secs().to_string();
        self.send([&*seconds, &run.location, text].into_iter().chain(COMMANDS.split(' ')))?;
        // While the help is printed, this has the run as it was before, and the lines so far.
        let mut help: Option<(Run, Vec<String>)> = None;
        loop {
            let message = self.receive()?;
            let words: Vec<_> = message.iter().map(String::as_str).collect();
            let result = match (&words[..], &mut help) {
                (["end", outcome @ ..], _) => {
                    if let Some((_, lines)) = help.filter(|(_, lines)| !lines.is_empty()) {
                        let _ = run.record(Verb::Help, lines);
                    }
                    return Ok(ending(run, outcome));
                }
                (["call", "start-help"], _) => {
                    help = Some((run.clone(), Vec::new()));
                    Ok(String::new())
                }
                (["call", "puts", .., line], Some((_, lines))) if lines.len() < 1000 => {
                    lines.push((*line).to_owned());
                    Ok(String::new())
                }
                (["call", command, arguments @ ..], Some((copy, _))) => {
                    call(copy, command, arguments)
                }
                (["call", command, arguments @ ..], None) => call(run, command, arguments),
                _ => return Err(io::ErrorKind::InvalidData.into()),
            };
            match &result {
                Ok(answer) => self.send(["ok", answer])?,
                Err(Failure(message)) => self.send(["error", message])?,
            }
        }
    }
}

fn ending(run: &mut Run, outcome: &[&str]) -> Ending {
    match *outcome {
        ["syntax", message] => Ending::SyntaxError(message.into()),
        ["error" | "raised", message, line]
            if SYNTAX_ERRORS.iter().any(|start| message.starts_with(start)) =>
        {
            Ending::SyntaxError(format!("line {line}: {message}"))
        }
        ["error", message, line] => {
            Ending::Error(format!("line {line}: {}", message.lines().next().unwrap_or_default()))
        }
        ["raised", message, _] => {
            run.refuse(message.into());
            Ending::Finished
        }
        ["break"] => {
            run.refuse(String::new());
            Ending::Finished
        }
        ["done"] => Ending::Finished,
        _ => Ending::Declined("it takes too long".into()),
    }
}

/// The message of a Tcl error.
struct Failure(String);

impl From<Stop> for Failure {
    fn from(Stop: Stop) -> Self {
        Self("stopped".into())
    }
}

fn owned(words: &[&str]) -> Vec<String> {
    words.iter().map(|word| (*word).to_owned()).collect()
}

fn without_options(words: &[&str]) -> Vec<String> {
    words.iter().filter(|word| !word.starts_with('-')).map(|word| (*word).to_owned()).collect()
}

/// Carries out a command, and returns its result.
fn call(run: &mut Run, command: &str, arguments: &[&str]) -> Result<String, Failure> {
    let flag = |holds: bool| u8::from(holds).to_string();
    Ok(match (command, arguments) {
        ("decline", [why, ..]) => return Err(run.decline(why).into()),
        ("is-set", [name]) => flag(run.is_set(name)?),
        ("getenv", [name, fallback @ ..]) if !name.starts_with('-') => {
            run.variable(name)?.unwrap_or(fallback.concat())
        }
        ("is-loaded", modules) => flag(modules.iter().any(|module| run.is_loaded(module))),
        ("file", ["exists" | "isdirectory" | "isfile" | "readable" | "executable", path]) => {
            flag(run.exists(path)?)
        }
        ("module-info", ["name"]) => run.name.clone(),
        ("module-info", ["mode"]) => if run.is_unloading() { "remove" } else { "load" }.into(),
        ("module-info", ["mode", "load"]) => flag(!run.is_unloading()),
        ("module-info", ["mode", "remove" | "unload"]) => flag(run.is_unloading()),
        ("module-info", ["mode", _]) => flag(false),
        _ => {
            record(run, command, arguments)?;
            String::new()
        }
    })
}

/// Records a command that has no result.
fn record(run: &mut Run, command: &str, arguments: &[&str]) -> Result<(), Failure> {
    let described = || owned(&[&[command], arguments].concat());
    let has_option = |option: &str| arguments.contains(&option);
    let recorded = match (command, arguments) {
        ("setenv" | "pushenv", [name, _]) if !name.starts_with('-') => {
            run.record(Verb::Set, owned(arguments))
        }
        ("unsetenv", [name, ..]) if !name.starts_with('-') => {
            run.record(Verb::Unset, owned(&[name]))
        }
        ("prepend-path", _) => return record_list(run, Verb::Prepend, command, arguments),
        ("append-path", _) => return record_list(run, Verb::Append, command, arguments),
        ("remove-path", _) => return record_list(run, Verb::Remove, command, arguments),
        ("module", ["use", rest @ ..]) => {
            let verb = if has_option("-a") || has_option("--append") {
                Verb::Append
            } else {
                Verb::Prepend
            };
            let record = |folder| run.record(verb, vec!["MODULEPATH".into(), folder, ":".into()]);
            without_options(rest).into_iter().try_for_each(record)
        }
        ("module", ["unuse", rest @ ..]) => run.record(
            Verb::Remove,
            vec!["MODULEPATH".into(), without_options(rest).join(":"), ":".into()],
        ),
        ("module", ["try-load" | "try-add", rest @ ..]) => {
            run.record_each(Verb::TryLoad, without_options(rest))
        }
        ("depends-on" | "prereq" | "prereq-all" | "always-load", rest)
            if has_option("--optional") =>
        {
            run.record_each(Verb::TryLoad, without_options(rest))
        }
        ("module", ["load" | "add", rest @ ..])
        | ("depends-on" | "always-load" | "prereq-all", rest) => {
            run.record_each(Verb::Load, without_options(rest))
        }
        ("module", ["load-any", rest @ ..]) | ("depends-on-any", rest) => {
            run.record(Verb::Load, without_options(rest))
        }
        ("module", ["unload" | "rm" | "del", rest @ ..]) => {
            run.record_each(Verb::Unload, without_options(rest))
        }
        ("module", ["swap" | "switch", old, new]) => run
            .record(Verb::Unload, owned(&[old]))
            .and_then(|()| run.record(Verb::Load, owned(&[new]))),
        ("prereq" | "prereq-any", rest) => run.record(Verb::Prerequisite, without_options(rest)),
        ("conflict", rest) => run.record_each(Verb::Conflict, owned(rest)),
        ("family", [_]) => run.record(Verb::Family, owned(arguments)),
        ("module-whatis", _) => run.record(Verb::Help, owned(arguments)),
        ("set-alias" | "set-function" | "complete", _) => run.record(Verb::Define, described()),
        ("puts", [.., "stderr", text]) | ("reportWarning", [text]) => {
            run.record(Verb::Print, owned(&[text]))
        }
        // What a modulefile prints on stdout is run by the user's shell.
        ("puts", [.., text]) => run.record(Verb::Run, owned(&[text])),
        ("exit" | "reportError", message) => Err(run.refuse(message.join(" "))),
        ("setenv" | "pushenv" | "unsetenv" | "family" | "puts", [] | [_]) => {
            return Err(Failure(format!("{command} has the wrong arguments")));
        }
        (
            "add-property" | "remove-property" | "extensions" | "require-fullname" | "uncomplete"
            | "unset-alias" | "unset-function" | "hide-modulefile" | "hide-version"
            | "module-alias" | "module-forbid" | "module-hide" | "module-log" | "module-tag"
            | "module-version" | "module-virtual",
            _,
        ) => run.record(Verb::Other, described()),
        ("file" | "module" | "module-info" | "package", [subcommand, ..]) => {
            Err(run.decline(format!("calls {command} {subcommand}")))
        }
        ("setenv" | "pushenv", _) => {
            Err(run.decline(format!("gives {command} options, or more than one value")))
        }
        _ => Err(run.decline(format!("calls {command}"))),
    };
    Ok(recorded?)
}

fn record_list(
    run: &mut Run,
    verb: Verb,
    command: &str,
    arguments: &[&str],
) -> Result<(), Failure> {
    let (separator, rest) = match arguments {
        ["-d" | "-delim" | "--delim", separator, rest @ ..] => (*separator, rest),
        [option, rest @ ..] if option.starts_with("--delim=") => {
            (&option["--delim=".len()..], rest)
        }
        rest => (":", rest),
    };
    match rest {
        [name, value] if !name.starts_with('-') => {
            Ok(run.record(verb, owned(&[name, value, separator]))?)
        }
        [] | [_] => Err(Failure(format!("{command} has the wrong arguments"))),
        // To Lmod a third word is a priority, and to Environment Modules it is another element.
        _ => Err(run.decline(format!("gives {command} options, or more than one value")).into()),
    }
}
