//! Facts about this machine: the time, its name, the user's home, and where softprov is.

use std::{
    io,
    path::{Path, PathBuf},
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering},
    },
    time::SystemTime,
};

use softprov_core::model::Time;

static IS_THE_COMMAND: AtomicBool = AtomicBool::new(false);

pub fn now() -> Time {
    SystemTime::now().into()
}

/// Returns what `uname -n` prints.
pub fn name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// Returns `$HOME`, or else the home that the system lists for this user.
///
/// This runs `getent` instead of calling the C library. A statically linked softprov must not load
/// the name service modules of the host's C library, whose version may differ from its own.
pub fn home() -> Option<PathBuf> {
    if let Some(home) = std::env::var_os("HOME").filter(|home| !home.is_empty()) {
        return Some(home.into());
    }
    let user = rustix::process::getuid().as_raw().to_string();
    let entry = getent("passwd", &user).or_else(|| std::fs::read_to_string("/etc/passwd").ok())?;
    entry.lines().find_map(|line| match line.split(':').collect::<Vec<_>>()[..] {
        [_, _, id, _, _, home, ..] if id == user => Some(home.into()),
        _ => None,
    })
}

/// Looks a key up in one of the system's databases. Returns an empty string if there is no such
/// entry, and `None` if the system has no `getent`.
pub fn getent(database: &str, key: &str) -> Option<String> {
    Some(String::from_utf8_lossy(&run_getent(database, key).ok()?.stdout).into_owned())
}

/// Like [`getent`], for a caller that needs the exit status too.
pub fn run_getent(database: &str, key: &str) -> io::Result<std::process::Output> {
    let mut command = std::process::Command::new("getent");
    command.env("PATH", "/usr/bin:/bin").args([database, "--", key]).output()
}

/// Returns the path of bash, or of sh on a machine without it. What vendors write for shells to
/// source or evaluate often needs bash.
pub fn best_shell() -> &'static str {
    if crate::disk::is_program(Path::new("/bin/bash")) { "/bin/bash" } else { "/bin/sh" }
}

/// Records that this process is the `softprov` command, and not a program that uses its library.
pub fn mark_process_as_the_command() {
    IS_THE_COMMAND.store(true, Ordering::Relaxed);
}

/// Returns the path of the `softprov` command, for login hooks and control scripts to call.
///
/// A program that uses the library must not be called in its place, so for one the command is looked
/// for in `PATH`.
pub fn softprov_command() -> io::Result<PathBuf> {
    if !IS_THE_COMMAND.load(Ordering::Relaxed) {
        let found = in_path("softprov".as_ref()).find(|file| file.is_file());
        return found.ok_or_else(|| io::Error::other("there is no softprov in PATH"));
    }
    // An upgrade may replace the file while an agent runs, so the first answer is kept.
    static OWN_PATH: OnceLock<PathBuf> = OnceLock::new();
    if let Some(path) = OWN_PATH.get() {
        return Ok(path.clone());
    }
    let real = std::env::current_exe()?;
    let path = path_as_started(&real).unwrap_or_else(|| {
        // If the file has been replaced, Linux appends this. Without it, it is the new version's path.
        let original = real.to_str().and_then(|path| path.strip_suffix(" (deleted)"));
        original.map_or(real.clone(), PathBuf::from)
    });
    Ok(OWN_PATH.get_or_init(|| path).clone())
}

/// The absolute paths at which a search of `PATH` looks for a program.
fn in_path(name: &Path) -> impl Iterator<Item = PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let candidates: Vec<_> = std::env::split_paths(&path).map(|folder| folder.join(name)).collect();
    candidates.into_iter().filter(|file| file.is_absolute())
}

/// Returns the path by which this program was started, if that leads to `real`. It is often a link
/// that outlives an upgrade, whereas `real` has a version in it.
fn path_as_started(real: &Path) -> Option<PathBuf> {
    let started = PathBuf::from(std::env::args_os().next()?);
    // Under another name, such as `swinstall`, the program would act as that command.
    if !started.ends_with("softprov") {
        return None;
    }
    let is_this_program = |path: &PathBuf| path.canonicalize().is_ok_and(|found| found == real);
    if started == Path::new("softprov") {
        in_path(&started).find(is_this_program)
    } else {
        crate::disk::absolute(&started).ok().filter(is_this_program)
    }
}
