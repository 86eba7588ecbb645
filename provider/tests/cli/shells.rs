//! The real shells, and the environment that a script leaves in each.

use std::collections::BTreeMap;

use crate::harness::{Ran, Scratch};

pub type Variables = BTreeMap<String, String>;

#[derive(Debug, Clone, Copy)]
pub struct Shell {
    pub name: &'static str,
    /// What `--shell` calls it.
    pub family: &'static str,
    /// No startup files, and as strict as it can be.
    options: &'static [&'static str],
}

pub const SHELLS: [Shell; 6] = [
    Shell { name: "dash", family: "sh", options: &["-eu"] },
    Shell { name: "bash", family: "sh", options: &["--norc", "-eu"] },
    Shell { name: "zsh", family: "sh", options: &["-feu"] },
    Shell { name: "ksh", family: "sh", options: &["-eu"] },
    Shell { name: "tcsh", family: "csh", options: &["-fe"] },
    Shell { name: "fish", family: "fish", options: &["--no-config"] },
];

impl Shell {
    pub fn run(self, scratch: &Scratch, script: &str, inherited: &[(&str, &str)]) -> Ran {
        let file = format!("script.{}", self.name);
        scratch.write(&file, script);
        let mut command = scratch.program(format!("/usr/bin/{}", self.name));
        // fish would otherwise make folders in the home, and complain where it cannot.
        command
            .env("XDG_CONFIG_HOME", scratch.path("xdg"))
            .env("XDG_DATA_HOME", scratch.path("xdg"));
        Ran::of(
            command
                .args(self.options)
                .arg(file)
                .env("LANG", "C.UTF-8")
                .envs(inherited.iter().copied()),
        )
    }

    /// The environment after a script, which must print nothing.
    #[track_caller]
    pub fn variables(
        self,
        scratch: &Scratch,
        script: &str,
        inherited: &[(&str, &str)],
    ) -> Variables {
        let ran = self.run(
            scratch,
            &format!("{script}\n/usr/bin/printf START\n/usr/bin/env -0\n"),
            inherited,
        );
        assert!(
            ran.code == Some(0) && ran.stderr.is_empty() && ran.stdout.starts_with("START"),
            "{}: {ran:?}",
            self.name
        );
        let pairs = ran.stdout["START".len()..]
            .split_terminator('\0')
            .filter_map(|pair| pair.split_once('='));
        pairs.map(|(name, value)| (name.into(), value.into())).collect()
    }

    /// The environment after what `softprov env` prints.
    #[track_caller]
    pub fn after_env(
        self,
        scratch: &Scratch,
        arguments: &str,
        inherited: &[(&str, &str)],
    ) -> Variables {
        self.variables(
            scratch,
            &scratch.ok(&format!("env --shell {} {arguments}", self.family)).stdout,
            inherited,
        )
    }
}

/// Checks `NAME=value` lines; a bare `NAME` must be unset.
#[track_caller]
pub fn assert_has(shell: Shell, variables: &Variables, expected: &str) {
    for line in expected.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let (name, value) =
            line.split_once('=').map_or((line, None), |(name, value)| (name, Some(value)));
        assert_eq!(variables.get(name).map(String::as_str), value, "{name} in {}", shell.name);
    }
}
