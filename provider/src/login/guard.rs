//! The text of a cache: the tests by which it finds out whether it is still valid, in each shell's
//! syntax, around the statements that apply the environment. [`super::cache`] explains the tests.

use softprov_core::{
    formats::user_file,
    model::{Digest, Shell},
};

use super::application::Shortcut;
use crate::root::STAMPS;

/// A shell compares this much text quickly. A longer user's file is not cached.
const LONGEST_TEXT: usize = 64 * 1024;

/// What a cache was made from. It is valid while all of this stays the same.
pub struct CacheInputs<'a> {
    pub stamp: Digest,
    pub home: &'a str,
    /// The name of the user's file.
    pub name: &'a str,
    /// The contents of the user's file.
    pub text: &'a str,
    pub file_is_mine: bool,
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
        let guard = Guard {
            inputs: self,
            file: format!("{home}/{}", self.name),
            home,
            warnings,
            body: &body.statements,
        };
        let guarded = match shell {
            Shell::Sh => guard.bash_shortcut(body.shortcut.as_ref()) + &guard.sh(),
            Shell::Csh => guard.csh(),
            Shell::Fish => guard.fish(),
        };
        format!(
            "# Made by softprov from ~/{}. It is safe to delete.\n{}",
            self.name,
            syntax.without_aliases(syntax.finish(guarded))
        )
    }
}

/// The parts that every shell's form of the tests is made of.
struct Guard<'a> {
    inputs: &'a CacheInputs<'a>,
    /// The home and the user's file, quoted for the shell.
    home: String,
    file: String,
    warnings: Warnings,
    body: &'a str,
}

impl Guard<'_> {
    /// Tests that no file exists which would take precedence over the user's file. Each test is
    /// put between `before` and `after`.
    fn no_overriding_file(&self, before: &str, after: &str) -> String {
        [user_file::OPT_OUT, user_file::FILE]
            .into_iter()
            .filter(|name| *name != self.inputs.name)
            .map(|name| format!("{before} ! -e {}/{name}{after}", self.home))
            .collect()
    }

    /// The first line of an sh cache, or an empty string if the shortcut does not apply.
    fn bash_shortcut(&self, shortcut: Option<&Shortcut>) -> String {
        let Some(Shortcut { must_be_empty, command }) = shortcut else { return String::new() };
        if self.warnings == Warnings::Pending || !self.inputs.file_is_mine {
            return String::new();
        }
        let Self { home, file, .. } = self;
        let stamp = self.inputs.stamp;
        let length = self.bytes_to_read();
        let text = Shell::Sh.syntax().quote(self.inputs.text);
        let not_overridden = self.no_overriding_file(" &&", "");
        let tests = format!(
            "-e $_softprov_release/{STAMPS}/{stamp} && $HOME == {home} && -f {file} && -O {file}{not_overridden} && -z {must_be_empty}"
        );
        let same_text = format!(
            "! IFS= read -rd '' -n {length} _softprov_text < {file} && [[ $_softprov_text == {text} ]]"
        );
        format!(
            "case ${{BASH_VERSION-}} in ?*) [[ {tests} ]] && {same_text} && {command} && _softprov_done=apply && return; esac\n"
        )
    }

    fn sh(&self) -> String {
        let Self { home, file, body, .. } = self;
        let stamp = self.inputs.stamp;
        let length = self.bytes_to_read();
        let text = Shell::Sh.syntax().quote(self.inputs.text);
        let mut more_tests = String::new();
        if self.inputs.file_is_mine {
            more_tests += &format!(" && [ -O {file} ]");
        }
        more_tests += &self.no_overriding_file(" && [", " ]");
        if self.warnings == Warnings::Pending {
            // The hook sends the cache's stderr to /dev/null, so stdout has to tell.
            more_tests += " && [ ! -t 1 ]";
        }
        // Everything is inside one `if`, so a truncated cache does not parse and none of it runs.
        format!(
            r#"if [ -e "$_softprov_release/{STAMPS}/{stamp}" ] && [ "$HOME" = {home} ] && [ -f {file} ]{more_tests} && {{
if [ -n "${{BASH_VERSION-}}" ]; then ! IFS= read -rd '' -n {length} _softprov_text; else _softprov_text=
while IFS= read -r _softprov_one; do _softprov_text="$_softprov_text$_softprov_one
"; done; _softprov_text=$_softprov_text$_softprov_one; fi; }} < {file} && [ "x$_softprov_text" = x{text} ]; then
{body}fi
"#
        )
    }

    /// csh can only read lines from stdin, to which the hook connects the user's file. So this
    /// compares the file's size, and then each line.
    fn csh(&self) -> String {
        let Self { home, file, body, .. } = self;
        let stamp = self.inputs.stamp;
        let size = self.inputs.text.len();
        let mut more_tests = String::new();
        if self.inputs.file_is_mine {
            more_tests += &format!(" && -o {file}");
        }
        more_tests += &self.no_overriding_file(" &&", "");
        if self.warnings == Warnings::Pending {
            more_tests += " && ! -t 2";
        }
        let mut compare_lines = String::new();
        for line in self.inputs.text.split_terminator('\n') {
            let line = Shell::Csh.syntax().quote(line);
            compare_lines += &format!(
                "set _softprov_one = x$<:q\nif ( ${{_softprov_one:q}} != x{line} ) set _softprov_same = 0\n"
            );
        }
        format!(
            "if ( -e ${{_softprov_release:q}}/{STAMPS}/{stamp} && x${{HOME:q}} == x{home} && -Z {file} == {size}{more_tests} ) then
set _softprov_same = 1\n{compare_lines}if ( $_softprov_same ) then\n{body}endif\nunset _softprov_same _softprov_one\nendif\n"
        )
    }

    fn fish(&self) -> String {
        let Self { home, file, body, .. } = self;
        let stamp = self.inputs.stamp;
        let length = self.bytes_to_read();
        let text = Shell::Fish.syntax().quote(self.inputs.text);
        let mut more_tests = String::new();
        if self.inputs.file_is_mine {
            more_tests += &format!("; and test -O {file}");
        }
        more_tests += &self.no_overriding_file("; and test", "");
        if self.warnings == Warnings::Pending {
            more_tests += "; and not set -q _softprov_terminal";
        }
        format!(
            r#"if test -e "$_softprov_release/{STAMPS}/{stamp}"; and test "x$HOME" = x{home}; and test -f {file}; and test -r {file}{more_tests}
read -lz -n {length} _softprov_text < {file}
if test "x$_softprov_text" = x{text}
{body}end
end
"#
        )
    }

    /// One more than the file had: enough to notice that it has grown, without reading a huge one.
    fn bytes_to_read(&self) -> usize {
        self.inputs.text.len() + 1
    }
}
