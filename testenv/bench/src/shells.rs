//! A login with 20 keys in each shell, beside a static file of the same variables.

use std::{fs, path::Path, process::Command};

use anyhow::{Result, ensure};

use crate::{
    login,
    measure::{Target, command, medians, output, report, softprov, time},
    site,
};

const KEYS: usize = 25_000;

struct Shell {
    name: &'static str,
    /// The options that keep it from reading any startup file, and that take a script.
    options: &'static [&'static str],
    suffix: &'static str,
    /// A line that exports `NAME` with `VALUE`.
    export: &'static str,
    rounds: usize,
}

const SHELLS: [Shell; 4] = [
    Shell {
        name: "bash",
        options: &["-c"],
        suffix: "sh",
        export: "export NAME=VALUE",
        rounds: 1000,
    },
    Shell {
        name: "zsh",
        options: &["-fc"],
        suffix: "sh",
        export: "export NAME=VALUE",
        rounds: 300,
    },
    Shell {
        name: "tcsh",
        options: &["-fc"],
        suffix: "csh",
        export: "setenv NAME VALUE",
        rounds: 300,
    },
    Shell {
        name: "fish",
        options: &["-Nc"],
        suffix: "fish",
        export: "set -gx NAME VALUE",
        rounds: 300,
    },
];

impl Shell {
    /// Returns a command that sources a file, which is named without its suffix, and then runs `after`.
    fn sourcing(&self, dir: &Path, file: &str, after: &str) -> Command {
        let mut shell = command(Path::new("/usr/bin").join(self.name), dir);
        shell.args(self.options).arg(format!("source ./{file}.{}{after}", self.suffix));
        shell
    }
}

pub fn run() -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let dir = scratch.path();
    let host = "stages: [{ name: all }]\nhosts: { one: { arch: arch0, dir: root } }";
    site::write_site(dir, KEYS, host)?;
    output(&mut softprov(dir, "apply")?)?;
    login::choose_keys(dir, KEYS)?;
    for shell in &SHELLS {
        log_in(dir, shell)?;
    }
    Ok(())
}

fn log_in(dir: &Path, shell: &Shell) -> Result<()> {
    let variables = output(&mut shell.sourcing(dir, "root/software-env", login::LIST_VARIABLES))?;
    ensure!(variables.lines().count() == login::VARIABLES, "the login gave:\n{variables}");
    let pairs = variables.lines().filter_map(|line| line.split_once('='));
    let export = |(name, value)| shell.export.replace("NAME", name).replace("VALUE", value) + "\n";
    site::write(
        &dir.join(format!("static.{}", shell.suffix)),
        pairs.map(export).collect::<String>(),
    )?;

    let mut plain = shell.sourcing(dir, "static", "");
    let mut hook = shell.sourcing(dir, "root/software-env", "");
    let [of_plain, warm, rebuilding] = medians(shell.rounds, || {
        let [of_plain, warm] = [time(&mut plain)?, time(&mut hook)?];
        login::delete_caches(dir)?;
        Ok([of_plain, warm, time(&mut hook)?])
    })?;
    let target = |most| if shell.name == "bash" { Target::Within(most) } else { Target::Unset };
    let against = ("a static file", of_plain);
    report(&format!("a warm login in {}", shell.name), warm, against, target(1.15));
    report(&format!("a login that rebuilds in {}", shell.name), rebuilding, against, target(2.5));

    let more = operations_in_home(dir, &hook)? - operations_in_home(dir, &plain)?;
    println!("| calls on paths in the home, by a warm login in {} | {more} | | | |", shell.name);
    Ok(())
}

/// Counts the system calls that name the home or a path in it.
fn operations_in_home(dir: &Path, login: &Command) -> Result<usize> {
    let mut strace = command("/usr/bin/strace", dir);
    strace.args(["-f", "-e", "trace=%file", "-o", "trace"]);
    output(strace.arg(login.get_program()).args(login.get_args()))?;
    let home = format!("\"{}", dir.join("home").display());
    Ok(fs::read_to_string(dir.join("trace"))?.lines().filter(|line| line.contains(&home)).count())
}
