//! The syntax of csh, as tcsh runs it. Only `:q` keeps a newline in a variable's value.

use std::collections::BTreeSet;

use super::{COPY, Syntax};
use crate::model::VarName;

pub struct Csh;

const LONG_VALUE: usize = 4096;

impl Syntax for Csh {
    fn quote(&self, text: &str) -> String {
        let mut word = String::from("'");
        for c in text.chars() {
            match c {
                // Outside the quotes these mean the same whatever `backslash_quote` says.
                '\'' | '\\' | '!' => word.extend(['\'', '\\', c, '\'']),
                // A statement stays on one line: csh skips a block by the first word of each.
                '\n' => word.push_str("'${_softprov_newline:q}'"),
                _ => word.push(c),
            }
        }
        word + "'"
    }

    fn reference(&self, name: &VarName) -> String {
        format!("${{{COPY}{name}:q}}")
    }

    // csh substitutes a whole line before it tests, so an unset name must be in a skipped block.
    // The parentheses are for a list of the shell's own, such as `path`, which is then ignored.
    fn prepare_reference(&self, name: &VarName) -> String {
        format!(
            "set {COPY}{name} = ''
if ( $?{name} ) then
  set {COPY}{name} = ( ''${{{name}:q}} )
endif
"
        )
    }

    // `printenv` is built in, and fails for a variable of the shell's own.
    fn ignore_unless_exported(&self, name: &VarName) -> String {
        format!(
            "if ( $?{name} ) then
  printenv {name} >&! /dev/null
  if ( $status ) set {COPY}{name} = ''
endif
"
        )
    }

    fn default_to_output(&self, name: &VarName, program: &str) -> String {
        format!(
            "if ( x${{{COPY}{name}:q}} == x ) then
  set {COPY}{name} = \"`/usr/bin/env PATH=/usr/bin:/bin {program}`\"
endif
"
        )
    }

    fn export(&self, name: &str, word: &str) -> String {
        format!("setenv {name} {word}\n")
    }

    // tcsh copies the whole environment for each `setenv`, so the long values come last.
    fn export_all(&self, assignments: &[(&str, String)]) -> String {
        let mut by_length: Vec<_> = assignments.iter().collect();
        by_length.sort_by_key(|(_, word)| word.len() / LONG_VALUE);
        by_length.into_iter().map(|(name, word)| self.export(name, word)).collect()
    }

    fn unexport(&self, name: &str) -> String {
        format!("unsetenv {name}\n")
    }

    fn assign(&self, name: &str, word: &str) -> String {
        format!("set {name} = {word}\n")
    }

    // A backslash inside a command's name keeps it from being an alias.
    fn export_copy(&self, name: &VarName, copy: &str) -> String {
        format!("if ( $?{name} ) eval 's\\etenv {copy} ${{{name}:q}}'\n")
    }

    fn if_shorter(&self, names: &[&VarName], limit: usize, body: &str) -> String {
        let add = |name| {
            format!(
                "if ( $?{name} ) eval 'if ( 1 ) set _softprov_one = ( ${{_softprov_one:q}} ${{{name}:q}} )'\n"
            )
        };
        let is_shorter = format!("${{%_softprov_one}} < {limit}");
        self.assign("_softprov_one", "''")
            + &names.iter().map(add).collect::<String>()
            + &self.choose(&[(is_shorter, body.into())], "")
    }

    fn find_terminal(&self, name: &str) -> String {
        format!("set {name} = /dev/null\nif ( -t 2 && -w /dev/stderr ) set {name} = /dev/stderr\n")
    }

    // With an `x` in front, no word is empty or looks like an operator.
    fn equal(&self, left: &str, right: &str) -> String {
        format!("x{left} == x{right}")
    }

    fn contains(&self, whole: &str, part: &str) -> String {
        format!("x{whole} =~ x*{part}*")
    }

    fn choose(&self, branches: &[(String, String)], otherwise: &str) -> String {
        let branches: Vec<_> = branches
            .iter()
            .map(|(condition, body)| format!("if ( {condition} ) then\n{body}"))
            .collect();
        format!("{}else\n{otherwise}endif\n", branches.join("else "))
    }

    fn finish(&self, statements: String) -> String {
        if !statements.contains("_softprov_newline") {
            return statements;
        }
        format!("set _softprov_newline = '\\\n'\n{statements}unset _softprov_newline\n")
    }

    // csh can split only at slashes, with `:h` and `:t`, so the separators are made slashes for a
    // while. Each word has an `x` in front, so that none is empty or looks like an operator.
    fn extend_list(&self, word: &str, separator: char, keep_empty: bool) -> String {
        let wanted = if keep_empty { "1" } else { "${_softprov_one:q} != x" };
        format!(
            "set _softprov_rest = ${{_softprov_list:q}}'{separator}'{word}
set _softprov_rest = x${{_softprov_rest:as#/#%softprov-slash%#:as#{separator}#/#:q}}
set _softprov_words = ()
while ( ${{_softprov_rest:q}} != x )
  set _softprov_words = ( x${{_softprov_rest:t:as#%softprov-slash%#/#:q}} ${{_softprov_words:q}} )
  set _softprov_rest = ${{_softprov_rest:h:q}}
end
set -f _softprov_words = ( ${{_softprov_words:q}} )
set _softprov_list = ''
foreach _softprov_one ( ${{_softprov_words:q}} )
  if ( {wanted} ) set _softprov_list = ${{_softprov_list:q}}'{separator}'${{_softprov_one:s/x//:q}}
end
"
        )
    }

    fn export_list(&self, name: &VarName, separator: char) -> String {
        format!(
            "set _softprov_list = ''${{_softprov_list:s#{separator}##:q}}
if ( x${{_softprov_list:q}} != x ) setenv {name} ${{_softprov_list:q}}
"
        )
    }

    // Inside backticks, only an alias keeps its variables' values whole.
    fn capture(&self, name: &VarName, words: &str) -> String {
        format!(
            "set _softprov_words = ( {words} )
alias _softprov_capture '${{_softprov_words:q}}'
set {name} = \"`_softprov_capture`\"
set {name} = \"${name}\"
unalias _softprov_capture
"
        )
    }

    fn run(&self, word: &str, to: &str) -> String {
        format!("eval {word} </dev/null >>&! {to}\n")
    }

    fn source(&self, word: &str, to: &str) -> String {
        self.run(&self.quote(&format!("if ( -r {word} ) source {word}")), to)
    }

    fn isolate(&self, steps: &[String]) -> String {
        const RESET: &str = "set argv = ()\n";
        format!(
            "set _softprov_arguments = ( ${{argv:q}} )\n{RESET}{}set argv = ( ${{_softprov_arguments:q}} )\n",
            steps.join(RESET)
        )
    }

    // csh looks for an alias only at the start of a command, and not after the condition of an `if`.
    fn without_aliases(&self, statements: String) -> String {
        const COMMANDS: [&str; 7] =
            ["eval", "printenv", "set", "setenv", "source", "unset", "unsetenv"];
        let mut guarded = String::with_capacity(statements.len());
        for line in statements.split_inclusive('\n').map(|line| line.trim_start_matches(' ')) {
            if line.split_once(' ').is_some_and(|(word, _)| COMMANDS.contains(&word)) {
                guarded += "if ( 1 ) ";
            }
            guarded += line;
        }
        guarded
    }

    fn clean_up(&self, _: &BTreeSet<&str>) -> String {
        format!("unset {COPY}* _softprov_list _softprov_rest _softprov_words _softprov_one\n")
    }
}
