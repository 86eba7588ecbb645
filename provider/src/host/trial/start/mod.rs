//! Whether a program could start on this machine, found out by reading it. Nothing of it is run.
//!
//! This follows what the kernel and the dynamic loader would do: a script needs its interpreter, and
//! an ELF program needs a processor that the kernel can run, its loader and its shared libraries.

pub mod elf_file;
pub mod kernel;
mod libraries;
#[cfg(test)]
mod tests;

use std::{
    collections::HashMap,
    fs::File,
    io::{self, Read},
    path::{Path, PathBuf},
    rc::Rc,
};

use anyhow::{Context, Result};
use softprov_core::diagnostic::printable;

use super::{FileStatus, Probe, Sight, Start, Surroundings, local::FileCache};
use elf_file::ElfFile;
use kernel::Kernel;
use libraries::SystemLibraries;

/// The kernel reads this much of a program to decide how to run it.
const START_LENGTH: u64 = 256;
/// How many scripts may stand between a command and a real program, `env` included.
const MOST_INTERPRETERS: usize = 8;

#[derive(Default)]
pub struct Starter {
    kernel: Kernel,
    /// Each file that was read as ELF, or why it is none.
    elf_files: HashMap<PathBuf, Result<Rc<ElfFile>, String>>,
    /// For each dynamic loader, where it looks last.
    system_libraries: HashMap<PathBuf, Rc<SystemLibraries>>,
}

/// One question to a [`Starter`].
struct Inquiry<'a> {
    starter: &'a mut Starter,
    files: &'a mut FileCache,
    surroundings: &'a Surroundings,
}

impl Starter {
    /// `command` was seen at `program`. If PATH has another before that, users get the other.
    pub fn can_start(
        &mut self,
        files: &mut FileCache,
        command: &str,
        program: &str,
        surroundings: &Surroundings,
    ) -> Result<Start> {
        let mut inquiry = Inquiry { starter: self, files, surroundings };
        let program = inquiry.find_in_path(command).unwrap_or_else(|| program.into());
        match inquiry.program(&program, 0) {
            Err(error) if is_denied(&error) => Ok(Start::Unknown(format!("{error:#}"))),
            other => other,
        }
    }
}

fn is_denied(error: &anyhow::Error) -> bool {
    error
        .downcast_ref::<io::Error>()
        .is_some_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
}

fn cannot_read(path: &Path) -> String {
    format!("cannot read {}", path.display())
}

impl Inquiry<'_> {
    fn find_in_path(&mut self, command: &str) -> Option<PathBuf> {
        let inherited = if self.surroundings.keeps_inherited {
            &["/usr/local/bin", "/usr/bin", "/bin"][..]
        } else {
            &[]
        };
        let directories = self.surroundings.path().chain(inherited.iter().copied());
        let mut candidates = directories.map(|directory| Path::new(directory).join(command));
        // Most directories lack the command, and one look shows that.
        candidates.find(|path| path.exists() && self.files.sight(path) == Sight::Program)
    }

    fn program(&mut self, path: &Path, depth: usize) -> Result<Start> {
        let shown = path.display();
        if depth > MOST_INTERPRETERS {
            return Ok(Start::Impossible(format!("the interpreters of {shown} lead in a circle")));
        }
        if kernel::is_mounted_noexec(path) {
            return Ok(Start::Impossible(format!(
                "{shown} is on a file system that is mounted noexec"
            )));
        }
        let mut start = Vec::new();
        File::open(path)
            .and_then(|file| file.take(START_LENGTH).read_to_end(&mut start))
            .with_context(|| cannot_read(path))?;
        let first_line = start.split(|byte| *byte == b'\n').next().unwrap_or_default();
        if start.starts_with(&elf::abi::ELFMAGIC) {
            self.elf_program(path, &start)
        } else if self.starter.kernel.has_handler_for(path, &start) {
            Ok(Start::Possible)
        } else if first_line.contains(&0) && !first_line.starts_with(b"#!") {
            Ok(Start::Impossible(format!("{shown} is in a format that this kernel cannot run")))
        } else if !self.users_can_read(path)? {
            Ok(Start::Impossible(format!("{shown} is a script that users cannot read")))
        } else if let Some(line) = first_line.strip_prefix(b"#!") {
            self.script(path, &String::from_utf8_lossy(line), depth)
        } else {
            // Shells run a text file that names no interpreter as a script for sh.
            Ok(Start::Possible)
        }
    }

    fn users_can_read(&mut self, path: &Path) -> Result<bool> {
        let real = path.canonicalize().with_context(|| cannot_read(path))?;
        Ok(
            matches!(self.files.probe(&real), Probe::Present(entry) if entry.lets_users(FileStatus::READ)),
        )
    }

    /// `line` is what follows the `#!`.
    fn script(&mut self, path: &Path, line: &str, depth: usize) -> Result<Start> {
        let mut words = line.split([' ', '\t']).filter(|word| !word.is_empty());
        let Some(interpreter) = words.next() else { return Ok(Start::Possible) };
        match self.interpreter(path, Path::new(interpreter))? {
            Start::Possible => {}
            other => return Ok(other),
        }
        if !interpreter.ends_with("/env") {
            return self.program(Path::new(interpreter), depth + 1);
        }
        // The kernel passes the rest of the line as one argument, which only `-S` splits.
        let argument =
            line.trim_matches([' ', '\t'])[interpreter.len()..].trim_matches([' ', '\t']);
        let command = match words.next() {
            Some("-S") => words.find(|word| !word.contains('=') || word.starts_with("PATH=")),
            Some(_) => Some(argument),
            None => None,
        };
        // With another option, a reference or a PATH of its own, `env` may look somewhere else.
        let command = command.filter(|word| !word.starts_with('-') && !word.contains(['=', '$']));
        let Some(command) = command else { return Ok(Start::Possible) };
        match self.find_in_path(command) {
            Some(found) => self.program(&found, depth + 1),
            None if self.surroundings.path_depends_on_login => Ok(Start::Unknown(format!(
                "only a login can tell whether PATH has {}",
                printable(command)
            ))),
            None => Ok(missing_interpreter(path, command, "is not in PATH")),
        }
    }

    /// Whether users can execute the interpreter or dynamic loader of the program at `path`.
    fn interpreter(&mut self, path: &Path, interpreter: &Path) -> Result<Start> {
        let name = interpreter.to_string_lossy();
        Ok(match self.files.sight(interpreter) {
            _ if interpreter.is_relative() => {
                missing_interpreter(path, &name, "is no absolute path")
            }
            Sight::Program => Start::Possible,
            Sight::RestrictedProgram(why) => {
                missing_interpreter(path, &name, &format!("users cannot run: {why}"))
            }
            Sight::Denied(why) => Start::Unknown(why),
            Sight::Broken(why) => anyhow::bail!(why),
            Sight::Missing | Sight::Directory | Sight::RestrictedDirectory(_) => {
                missing_interpreter(path, &name, "is missing")
            }
        })
    }

    fn elf_program(&mut self, path: &Path, start: &[u8]) -> Result<Start> {
        let shown = path.display();
        let program = match self.elf_file(path)? {
            Ok(program) => program,
            Err(why) => return Ok(Start::Impossible(format!("{shown} is damaged: {why}"))),
        };
        if !program.is_loadable {
            return Ok(Start::Impossible(format!(
                "{shown} is an object file or a core dump, and no program"
            )));
        }
        if !self.starter.kernel.runs_natively(program.target) {
            // An emulator has its own place for the loader and the libraries.
            if self.starter.kernel.has_handler_for(path, start) {
                return Ok(Start::Possible);
            }
            let processor = program.target.name();
            return Ok(Start::Impossible(format!(
                "{shown} is for the processor {processor}, which this kernel cannot run"
            )));
        }
        let Some(loader) = program.loader.clone() else { return Ok(Start::Possible) };
        match self.interpreter(path, &loader)? {
            Start::Possible => self.libraries(path, program, &loader),
            other => Ok(other),
        }
    }

    /// The inner error says why the file is not valid.
    fn elf_file(&mut self, path: &Path) -> Result<Result<Rc<ElfFile>, String>> {
        if let Some(known) = self.starter.elf_files.get(path) {
            return Ok(known.clone());
        }
        let read = match ElfFile::read(path) {
            Ok(file) => Ok(Rc::new(file)),
            Err(elf_file::Error::Invalid(why)) => Err(why),
            Err(elf_file::Error::Read(error)) => {
                return Err(error).with_context(|| cannot_read(path));
            }
        };
        Ok(self.starter.elf_files.entry(path.to_owned()).or_insert(read).clone())
    }
}

fn missing_interpreter(program: &Path, interpreter: &str, problem: &str) -> Start {
    let cause = if interpreter.ends_with('\r') { " (the script has CRLF line ends)" } else { "" };
    Start::Impossible(format!(
        "{} needs the interpreter {}, which {problem}{cause}",
        program.display(),
        printable(interpreter)
    ))
}
