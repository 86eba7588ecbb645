//! The user as whom a host runs a site's own code: its checks and its modulefiles. It is never root.

use std::{collections::BTreeMap, path::Path, process::Command};

use anyhow::{Context, Result, anyhow, ensure};
use rustix::process::{Gid, Uid};
use softprov_core::model::Span;
use softprov_schema::HostConfiguration;
use softprov_system::process::{Finished, run_within};
use tempfile::TempDir;

use super::configuration::CONFIGURATION;

/// What is kept of a command's output.
#[derive(Clone, Copy)]
pub struct Output {
    pub with_stderr: bool,
    /// How many bytes of its end.
    pub kept: usize,
}

const SYSTEM_PATH: &str = "/usr/bin:/bin";

/// The user that checks run as.
pub struct User {
    /// `None` if the installer's own user has no name.
    name: Option<String>,
    pub id: u32,
    /// `None` if this is the installer's own user, whose groups it has already.
    groups: Option<Groups>,
}

struct Groups {
    primary: Gid,
    all: Vec<Gid>,
}

/// Asks `id`, which knows users from a directory service too, even where softprov is linked statically.
/// Returns `None` if it does not know the user.
fn id(arguments: &[&str]) -> Result<Option<String>> {
    let output = Command::new("id").env_clear().env("PATH", SYSTEM_PATH).args(arguments).output();
    let output = output.context("cannot run `id` to look up the user for checks")?;
    Ok(output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned()))
}

/// The installer's TMPDIR is not used, since the check user may be unable to enter it.
pub fn temporary_folder() -> Result<TempDir> {
    let folder = tempfile::tempdir_in("/tmp").or_else(|_| tempfile::tempdir_in("/var/tmp"));
    folder.context("cannot make a folder in /tmp or /var/tmp")
}

impl User {
    pub fn for_checks(configuration: &HostConfiguration) -> Result<Self> {
        let own = rustix::process::geteuid();
        if !own.is_root() {
            // Checks can run as this user without its name.
            return Ok(Self {
                name: id(&["-un"]).unwrap_or_default(),
                id: own.as_raw(),
                groups: None,
            });
        }
        let name = configuration.check_user.as_ref().map_or("nobody", |name| &name.value);
        let numbers = |option| {
            let said = id(&[option, "--", name])?.unwrap_or_default();
            let numbers: Vec<u32> = said.split(' ').filter_map(|word| word.parse().ok()).collect();
            ensure!(!numbers.is_empty(), "there is no user `{name}` to run checks as");
            Ok(numbers)
        };
        let user_id = numbers("-u")?[0];
        let primary = numbers("-g")?[0];
        let all = numbers("-G")?;
        ensure!(
            user_id != 0 && primary != 0 && !all.contains(&0),
            "checks never run as root or in its group: name another `checkUser` in {CONFIGURATION}"
        );
        let groups = Groups {
            primary: Gid::from_raw(primary),
            all: all.into_iter().map(Gid::from_raw).collect(),
        };
        Ok(Self { name: Some(name.into()), id: user_id, groups: Some(groups) })
    }

    pub fn new_home(&self) -> Result<TempDir> {
        let home = temporary_folder()?;
        if let Some(groups) = &self.groups {
            std::os::unix::fs::chown(home.path(), Some(self.id), Some(groups.primary.as_raw()))?;
        }
        Ok(home)
    }

    /// The variables that a login of this user starts with.
    pub fn login(&self, home: &Path) -> BTreeMap<&'static str, String> {
        let mut login = BTreeMap::from([
            ("HOME", home.to_string_lossy().into_owned()),
            ("PATH", SYSTEM_PATH.into()),
        ]);
        if let Some(name) = &self.name {
            login.extend([("USER", name.clone()), ("LOGNAME", name.clone())]);
        }
        login
    }

    /// The standard library cannot give a child supplementary groups. On Linux each thread has its
    /// own user and groups, and passes them on to its children, so a thread becomes this user.
    pub fn run(&self, command: Command, limit: Span, output: Output) -> Result<Finished> {
        let become_user = || -> std::io::Result<()> {
            if let Some(Groups { primary, all }) = &self.groups {
                let user = Uid::from_raw(self.id);
                rustix::thread::set_thread_groups(all)?;
                rustix::thread::set_thread_res_gid(*primary, *primary, *primary)?;
                rustix::thread::set_thread_res_uid(user, user, user)?;
            }
            Ok(())
        };
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().spawn_scoped(scope, || {
                become_user().context("cannot become the check's user")?;
                run_within(command, output.with_stderr, limit, output.kept)
            })?;
            thread.join().map_err(|_| anyhow!("its thread ended abnormally"))?
        })
    }
}
