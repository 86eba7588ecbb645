//! Running a site's own checks: only where the host allows it, never as root, never for long.

use std::{collections::BTreeMap, os::unix::process::CommandExt, path::Path, process::Command};

use anyhow::{Context, Result, ensure};
use softprov_schema::HostConfiguration;

use super::{
    Root,
    check::Subject,
    configuration::{CONFIGURATION, configuration},
};
use crate::{diagnostic::counted, limited::run_within, model::Check};

/// How much of the end of a check's output goes into the report.
const OUTPUT_KEPT: usize = 400;

/// The user and group that checks run as, if they must differ from the installer's.
fn identity(configuration: &HostConfiguration) -> Result<Option<(u32, u32)>> {
    if !rustix::process::geteuid().is_root() {
        return Ok(None);
    }
    let user = configuration.check_user.as_ref().map_or("nobody", |name| &name.value);
    let id = |option| {
        let output = Command::new("id")
            .env("PATH", "/usr/bin:/bin")
            .args([option, "--", user])
            .output()
            .ok()?;
        String::from_utf8_lossy(&output.stdout).trim().parse::<u32>().ok()
    };
    let (uid, gid) = id("-u")
        .zip(id("-g"))
        .with_context(|| format!("there is no user `{user}` to run checks as"))?;
    ensure!(
        uid != 0 && gid != 0,
        "checks never run as root: name another `checkUser` in {CONFIGURATION}"
    );
    Ok(Some((uid, gid)))
}

pub fn failures(
    root: &Root,
    checks: &BTreeMap<String, Check>,
    subject: &Subject,
    notes: &mut Vec<String>,
) -> Result<Vec<String>> {
    let checks: Vec<_> = checks.iter().filter(|(_, check)| check.is_for(subject.arch)).collect();
    if checks.is_empty() {
        return Ok(Vec::new());
    }
    let configuration = configuration(root)?;
    if configuration.allow_checks != Some(true) {
        notes.push(format!(
            "{} of the site not run: {CONFIGURATION} lacks `allowChecks: true`",
            counted(checks.len(), "check")
        ));
        return Ok(Vec::new());
    }
    let identity = identity(&configuration)?;
    let mut failures = Vec::new();
    for (name, check) in checks {
        let home = tempfile::tempdir().context("cannot make a folder for a check")?;
        let failure = command(check, subject, home.path(), identity).and_then(|command| {
            Ok(run_within(command, true, check.timeout, OUTPUT_KEPT)?.failure(check.timeout))
        });
        failures.extend(
            failure
                .with_context(|| format!("cannot run the check {name}"))?
                .map(|why| format!("the check {name} {why}")),
        );
    }
    Ok(failures)
}

fn command(
    check: &Check,
    subject: &Subject,
    home: &Path,
    identity: Option<(u32, u32)>,
) -> Result<Command> {
    let base = [("HOME", home.to_string_lossy().into_owned()), ("PATH", "/usr/bin:/bin".into())];
    let inherited =
        |name: &str| base.iter().find(|(own, _)| *own == name).map(|(_, value)| value.clone());
    let variables = Subject { inherited: &inherited, ..*subject }.variables(&check.keys)?;
    let mut command = Command::new("/bin/sh");
    command.arg("-c").arg(&check.run).current_dir(home);
    command
        .env_clear()
        .envs(base.clone())
        .envs(variables.iter().map(|(name, value)| (&**name, value)));
    if let Some((uid, gid)) = identity {
        std::os::unix::fs::chown(home, Some(uid), Some(gid))?;
        command.uid(uid).gid(gid);
    }
    Ok(command)
}
