//! The syntax of fish 3 and later.

use std::collections::BTreeSet;

use super::{COPY, Syntax, needs_no_check};
use crate::model::VarName;

pub struct Fish;

impl Syntax for Fish {
    fn quote(&self, text: &str) -> String {
        format!("'{}'", text.replace('\\', r"\\").replace('\'', r"\'"))
    }

    fn reference(&self, name: &VarName) -> String {
        let prefix = if needs_no_check(name) { "" } else { COPY };
        format!("\"${prefix}{name}\"")
    }

    fn prepare_reference(&self, name: &VarName) -> String {
        if needs_no_check(name) {
            String::new()
        } else {
            format!("set -g {COPY}{name} \"${name}\"\n")
        }
    }

    fn ignore_unless_exported(&self, name: &VarName) -> String {
        format!("set -qx {name}; or set -g {COPY}{name} ''; true\n")
    }

    fn default_to_output(&self, name: &VarName, program: &str) -> String {
        let output = format!("(/usr/bin/env PATH=/usr/bin:/bin {program})");
        format!("test -n \"${COPY}{name}\"; or set -g {COPY}{name} {output}; true\n")
    }

    fn export(&self, name: &str, word: &str) -> String {
        format!("set -gx {name} {word}\n")
    }

    fn unexport(&self, name: &str) -> String {
        format!("set -eg {name}; true\n")
    }

    fn assign(&self, name: &str, word: &str) -> String {
        format!("set -g {name} {word}\n")
    }

    fn export_copy(&self, name: &VarName, copy: &str) -> String {
        format!("set -q {name}; and set -gx {copy} \"${name}\"\n")
    }

    fn if_shorter(&self, names: &[&VarName], limit: usize, body: &str) -> String {
        let values: String = names.iter().map(|name| format!("${name}")).collect();
        let is_shorter = format!("test (string length -- \"{values}\") -lt {limit}");
        self.choose(&[(is_shorter, body.into())], "")
    }

    // The hook sends a cache's stderr to /dev/null, and notes beforehand whether it was a terminal.
    fn find_terminal(&self, name: &str) -> String {
        format!(
            "set -g {name} /dev/null\nset -q _softprov_terminal; and test -w /dev/stderr; and set {name} /dev/stderr\n"
        )
    }

    fn equal(&self, left: &str, right: &str) -> String {
        format!("test x{left} = x{right}")
    }

    fn contains(&self, whole: &str, part: &str) -> String {
        format!("string match -q -- '*'{part}'*' {whole}")
    }

    fn choose(&self, branches: &[(String, String)], otherwise: &str) -> String {
        let branches: Vec<_> =
            branches.iter().map(|(condition, body)| format!("if {condition}\n{body}")).collect();
        format!("{}else\n{otherwise}end\n", branches.join("else "))
    }

    fn extend_list(&self, word: &str, separator: char, keep_empty: bool) -> String {
        let skip_empty = if keep_empty { "" } else { "test -z \"$_softprov_one\"; or " };
        format!(
            r#"for _softprov_one in (string split -- '{separator}' {word})
  {skip_empty}builtin contains -- "$_softprov_one" (string split -- '{separator}' "$_softprov_list")[2..]
  or set _softprov_list "$_softprov_list{separator}$_softprov_one"
end
"#
        )
    }

    fn export_list(&self, name: &VarName, separator: char) -> String {
        format!(
            r#"set _softprov_list (string split --max 1 -- '{separator}' "$_softprov_list")[2]
test -z "$_softprov_list"; or set -gx {name} "$_softprov_list"
"#
        )
    }

    fn capture(&self, name: &VarName, words: &str) -> String {
        format!("set -g {name} ({words} | string collect); true\n")
    }

    fn run(&self, word: &str, to: &str) -> String {
        format!("eval {word} </dev/null >{to} 2>&1; true\n")
    }

    fn source(&self, word: &str, to: &str) -> String {
        format!("test -r {word}; and builtin source {word} </dev/null >{to} 2>&1; true\n")
    }

    // A file that fish sources has its own arguments, and fish has no such options.
    fn isolate(&self, steps: &[String]) -> String {
        steps.concat()
    }

    fn clean_up(&self, copies: &BTreeSet<&str>) -> String {
        let copies: String = copies.iter().map(|copy| format!("set -e {copy}; ")).collect();
        format!("set -e _softprov_list; set -e _softprov_one; {copies}true\n")
    }
}
