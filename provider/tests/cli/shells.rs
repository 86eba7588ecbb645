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
    /// tcsh's `-e` ends it at any command that fails, even one whose failure is handled.
    pub fn lenient(self) -> Self {
        if self.name == "tcsh" { Self { options: &["-f"], ..self } } else { self }
    }

    /// The words that run a script in this shell.
    pub fn words(self, scratch: &Scratch, script: &str) -> Vec<String> {
        let file = format!("script-{:x}.{}", crc32fast::hash(script.as_bytes()), self.name);
        if !scratch.path(&file).exists() {
            scratch.write(&file, script);
        }
        let options = self.options.iter().map(|option| option.to_string());
        [format!("/usr/bin/{}", self.name)].into_iter().chain(options).chain([file]).collect()
    }

    pub fn run(self, scratch: &Scratch, script: &str, inherited: &[(&str, &str)]) -> Ran {
        let words = self.words(scratch, script);
        Ran::of(scratch.program(&words[0]).args(&words[1..]).envs(inherited.iter().copied()))
    }

    /// What a script shows on a terminal.
    pub fn on_terminal(self, scratch: &Scratch, script: &str) -> Ran {
        Ran::of(scratch.program("script").args([
            "-qec",
            &self.words(scratch, script).join(" "),
            "/dev/null",
        ]))
    }

    /// Runs commands after logging in on the host `late`.
    pub fn after_login(self, scratch: &Scratch, commands: &str) -> Ran {
        self.run(scratch, &format!("{}{commands}\n", self.hook(scratch, "late")), &[])
    }

    /// The statement that exports a plain word, in which `$NAME` is read.
    pub fn export(self, name: &str, value: &str) -> String {
        match self.family {
            "csh" => format!("setenv {name} \"{value}\"\n"),
            _ => format!("export {name}=\"{value}\"\n"),
        }
    }

    /// The statement that sources the hook of the host at `root`.
    pub fn hook(self, scratch: &Scratch, root: &str) -> String {
        let source = if self.family == "sh" { "." } else { "source" };
        format!("{source} '{}/software-env.{}'\n", scratch.path(root).display(), self.family)
    }

    /// The environment after logging in on the host `late`, and then running `commands`.
    #[track_caller]
    pub fn login(self, scratch: &Scratch, commands: &str, inherited: &[(&str, &str)]) -> Variables {
        self.variables(scratch, &(self.hook(scratch, "late") + commands), inherited)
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
            ran.code == Some(0)
                && ran
                    .stderr
                    .lines()
                    .all(|line| line.starts_with("softprov: ") && script.contains("\nsoft "))
                && ran.stdout.starts_with("START"),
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
