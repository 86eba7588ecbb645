//! Running a site's own checks: only where the host allows it, never as root, never for long.

use std::{path::Path, process::Command};

use anyhow::{Context, Result};
use softprov_core::{
    model::{Check, Name, VarName},
    resolve::{Facts, Request, Resolver, Statement},
};

use super::Checked;
use crate::{
    host::{
        check_user::{Output, User},
        configuration::{CONFIGURATION, configuration},
    },
    log::{TRIAL, timed},
    root::Root,
};

/// How much of the end of a check's output goes into the report.
const OUTPUT: Output = Output { with_stderr: true, kept: 400 };

pub fn run(root: &Root, checks: &[(&String, &Check)], resolver: Resolver) -> Result<Checked> {
    let configuration = configuration(root)?;
    if configuration.allow_checks != Some(true) {
        return Ok(Checked::NotRun(format!("{CONFIGURATION} lacks `allowChecks: true`")));
    }
    let user = User::for_checks(&configuration)?;
    let mut failures = Vec::new();
    for (name, check) in checks {
        let run = || {
            let home = user.new_home()?;
            user.run(command(check, resolver, &user, home.path())?, check.timeout, OUTPUT)
        };
        let finished = timed!(info, TRIAL, run(), "run the check {name}")
            .with_context(|| format!("cannot run the check {name}"))?;
        failures
            .extend(finished.failure(check.timeout).map(|why| format!("the check {name} {why}")));
    }
    Ok(Checked::Ran(failures))
}

/// The check's command, in the environment that a login of its user would have with its keys.
fn command(check: &Check, resolver: Resolver, user: &User, home: &Path) -> Result<Command> {
    let login = user.login(home);
    let inherited = |name: &VarName| login.get(&**name).cloned();
    let facts = Facts { user_id: Some(user.id), inherited: &inherited, ..resolver.facts };
    let names = if check.keys.is_empty() { &[Name::default_macro()] } else { &check.keys[..] };
    let statements: Vec<_> = names.iter().cloned().map(Statement::Use).collect();
    let resolution =
        Resolver::new(resolver.database, facts).resolve(Request::Exactly(&statements))?;
    let variables = resolution.environment.evaluate(|name| facts.value(name));

    let mut command = Command::new("/bin/sh");
    command.args(["-c", r#"umask 022; exec /bin/sh -c "$0""#, &check.run]).current_dir(home);
    command.env_clear().envs(&login).envs(variables.iter().map(|(name, value)| (&**name, value)));
    Ok(command)
}
