//! The text of a cache: the tests by which it finds out whether it is still valid, in each shell's
//! syntax, around the statements that apply the environment. [`super::cache`] explains the tests.

use softprov_core::model::{Digest, Shell};

use super::application::Shortcut;
use crate::root::STAMPS;

/// A shell compares this much text quickly. A longer user's file is not cached.
const LONGEST_TEXT: usize = 64 * 1024;

/// What a cache was made from. It is valid while all of this stays the same.
pub struct CacheInputs<'a> {
    pub stamp: Digest,
    pub home: &'a str,
    /// `None` for a user who gets `@default` without a file.
    pub file: Option<CachedFile<'a>>,
    /// The files that must not appear in the home, since they would take precedence.
    pub absent: Vec<&'a str>,
}

/// The user's file.
pub struct CachedFile<'a> {
    pub name: &'a str,
    pub text: &'a str,
    pub is_mine: bool,
}

/// What a valid cache runs.
pub struct CacheBody {
    pub statements: String,
    pub shortcut: Option<Shortcut>,
}

/// Whether there are warnings or news that the user has yet to see.
#[derive(Clone, Copy, PartialEq)]
pub enum Warnings {
    NonePending,
    /// The cache is not valid on a terminal, so that the next login there shows them.
    Pending,
}

/// Returns the user's file as text, or `None` if not every shell can compare it exactly and quickly.
pub fn comparable_text(as_saved: &[u8]) -> Option<&str> {
    let text = str::from_utf8(as_saved).ok()?;
    (text.len() <= LONGEST_TEXT && !text.contains('\0')).then_some(text)
}

impl CacheInputs<'_> {
    /// Returns the whole cache: a script that runs `body` only while these inputs are unchanged.
    pub fn script(&self, shell: Shell, warnings: Warnings, body: &CacheBody) -> String {
        let syntax = shell.syntax();
        let home = syntax.quote(self.home);
        let guard = Guard { inputs: self, home, warnings, body: &body.statements };
        let guarded = match shell {
            Shell::Sh => guard.bash_shortcut(body.shortcut.as_ref()) + &guard.sh(),
            Shell::Csh => guard.csh(),
            Shell::Fish => guard.fish(),
        };
        let origin =
            self.file.as_ref().map_or("@default".into(), |file| format!("~/{}", file.name));
        format!(
            "# Made by softprov from {origin}. It is safe to delete.\n{}",
            syntax.without_aliases(syntax.finish(guarded))
        )
    }
}

impl CachedFile<'_> {
    /// One more than the file had: enough to notice that it has grown, without reading a huge one.
    fn bytes_to_read(&self) -> usize {
        self.text.len() + 1
    }
}

/// The parts that every shell's form of the tests is made of.
struct Guard<'a> {
    inputs: &'a CacheInputs<'a>,
    /// The home, quoted for the shell.
    home: String,
    warnings: Warnings,
    body: &'a str,
}

impl Guard<'_> {
    /// Tests that no file exists which would take precedence. Each test is put between `before`
    /// and `after`.
    fn no_overriding_file(&self, before: &str, after: &str) -> String {
        let test = |name| format!("{before} ! -e {}/{name}{after}", self.home);
        self.inputs.absent.iter().map(test).collect()
    }

    /// The user's file, with its path as a word of the shell.
    fn file(&self) -> Option<(&CachedFile<'_>, String)> {
        self.inputs.file.as_ref().map(|file| (file, format!("{}/{}", self.home, file.name)))
    }

    /// The first line of an sh cache, or an empty string if the shortcut does not apply.
    fn bash_shortcut(&self, shortcut: Option<&Shortcut>) -> String {
        let Some(Shortcut { must_be_empty, command }) = shortcut else { return String::new() };
        if self.warnings == Warnings::Pending || self.file().is_some_and(|(file, _)| !file.is_mine)
        {
            return String::new();
        }
        let home = &self.home;
        let stamp = self.inputs.stamp;
        let mut tests = format!("-e $_softprov_release/{STAMPS}/{stamp} && $HOME == {home}");
        let mut same_text = String::new();
        if let Some((file, path)) = self.file() {
            let length = file.bytes_to_read();
            let text = Shell::Sh.syntax().quote(file.text);
            tests += &format!(" && -f {path} && -O {path}");
            same_text = format!(
                " && ! IFS= read -rd '' -n {length} _softprov_text < {path} && [[ $_softprov_text == {text} ]]"
            );
        }
        tests += &self.no_overriding_file(" &&", "");
        format!(
            "case ${{BASH_VERSION-}} in ?*) [[ {tests} && -z {must_be_empty} ]]{same_text} && {command} && _softprov_done=apply && return; esac\n"
        )
    }

    fn sh(&self) -> String {
        let Self { home, body, .. } = self;
        let stamp = self.inputs.stamp;
        let mut tests =
            format!(r#"[ -e "$_softprov_release/{STAMPS}/{stamp}" ] && [ "$HOME" = {home} ]"#);
        tests += &self.no_overriding_file(" && [", " ]");
        if self.warnings == Warnings::Pending {
            // The hook sends the cache's stderr to /dev/null, so stdout has to tell.
            tests += " && [ ! -t 1 ]";
        }
        if let Some((file, path)) = self.file() {
            let length = file.bytes_to_read();
            let text = Shell::Sh.syntax().quote(file.text);
            tests += &format!(" && [ -f {path} ]");
            if file.is_mine {
                tests += &format!(" && [ -O {path} ]");
            }
            tests += &format!(
                r#" && {{
if [ -n "${{BASH_VERSION-}}" ]; then ! IFS= read -rd '' -n {length} _softprov_text; else _softprov_text=
while IFS= read -r _softprov_one; do _softprov_text="$_softprov_text$_softprov_one
"; done; _softprov_text=$_softprov_text$_softprov_one; fi; }} < {path} && [ "x$_softprov_text" = x{text} ]"#
            );
        }
        // Everything is inside one `if`, so a truncated cache does not parse and none of it runs.
        format!("if {tests}; then\n{body}fi\n")
    }

    /// csh can only read lines from stdin, to which the hook connects the user's file. So this
    /// compares the file's size, and then each line.
    fn csh(&self) -> String {
        let Self { home, body, .. } = self;
        let stamp = self.inputs.stamp;
        let mut tests =
            format!("-e ${{_softprov_release:q}}/{STAMPS}/{stamp} && x${{HOME:q}} == x{home}");
        tests += &self.no_overriding_file(" &&", "");
        if self.warnings == Warnings::Pending {
            tests += " && ! -t 2";
        }
        let mut compare_lines = String::new();
        if let Some((file, path)) = self.file() {
            tests += &format!(" && -Z {path} == {}", file.text.len());
            if file.is_mine {
                tests += &format!(" && -o {path}");
            }
            for line in file.text.split_terminator('\n') {
                let line = Shell::Csh.syntax().quote(line);
                compare_lines += &format!(
                    "set _softprov_one = x$<:q\nif ( ${{_softprov_one:q}} != x{line} ) set _softprov_same = 0\n"
                );
            }
        }
        format!(
            "if ( {tests} ) then
set _softprov_same = 1\n{compare_lines}if ( $_softprov_same ) then\n{body}endif\nunset _softprov_same _softprov_one\nendif\n"
        )
    }

    fn fish(&self) -> String {
        let home = &self.home;
        let stamp = self.inputs.stamp;
        let mut tests = format!(
            r#"test -e "$_softprov_release/{STAMPS}/{stamp}"; and test "x$HOME" = x{home}"#
        );
        tests += &self.no_overriding_file("; and test", "");
        if self.warnings == Warnings::Pending {
            tests += "; and not set -q _softprov_terminal";
        }
        let mut body = self.body.to_owned();
        if let Some((file, path)) = self.file() {
            let length = file.bytes_to_read();
            let text = Shell::Fish.syntax().quote(file.text);
            tests += &format!("; and test -f {path}; and test -r {path}");
            if file.is_mine {
                tests += &format!("; and test -O {path}");
            }
            body = format!(
                "read -lz -n {length} _softprov_text < {path}\nif test \"x$_softprov_text\" = x{text}\n{body}end\n"
            );
        }
        format!("if {tests}\n{body}end\n")
    }
}
