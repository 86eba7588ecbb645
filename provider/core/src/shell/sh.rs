//! The syntax of POSIX sh, as dash, bash, ksh and zsh run it, under `set -eu` too.

use std::collections::BTreeSet;

use super::{COPY, Syntax, needs_no_check};
use crate::model::VarName;

pub struct Sh;

/// Holds the environment that the shell was started with. It is named like a copy, to be removed with those.
const STARTED_WITH: &str = "_softprov_of__softprov_start";

impl Syntax for Sh {
    fn quote(&self, text: &str) -> String {
        format!("'{}'", text.replace('\'', r"'\''"))
    }

    fn reference(&self, name: &VarName) -> String {
        let prefix = if needs_no_check(name) { "" } else { COPY };
        format!("\"${{{prefix}{name}-}}\"")
    }

    fn prepare_reference(&self, name: &VarName) -> String {
        if needs_no_check(name) { String::new() } else { format!("{COPY}{name}=${{{name}-}}\n") }
    }

    // zsh, and bash from 4.4, can be asked; `eval` hides their syntax from the others. Those have only
    // `export -p`, whose output takes a subshell to read. A cached login should start no process, so
    // they first look for the variable in the environment that the shell was started with.
    fn ignore_unless_exported(&self, name: &VarName) -> String {
        format!(
            r#"case ${{{COPY}{name}:+set}}/${{ZSH_VERSION:+zsh}}/${{BASH_VERSION-}} in
  /*) ;;
  set/zsh/*) eval '[[ ${{(t){name}}} == *export* ]]' || {COPY}{name}= ;;
  set//4.4* | set//[5-9]*) eval '[[ ${{{name}@a}} == *x* ]]' || {COPY}{name}= ;;
  *) [ -n "${{{STARTED_WITH}+set}}" ] || IFS= read -r {STARTED_WITH} 2>/dev/null </proc/self/environ || :
    case ${{{STARTED_WITH}-}} in
      *"{name}=${name}"*) ;;
      *) case $(export -p) in *' {name}='*) ;; *) {COPY}{name}= ;; esac ;;
    esac ;;
esac
"#
        )
    }

    fn default_to_output(&self, name: &VarName, program: &str) -> String {
        format!("[ -n \"${COPY}{name}\" ] || {COPY}{name}=$(command -p {program}) || :\n")
    }

    fn export(&self, name: &str, word: &str) -> String {
        format!("export {name}={word}\n")
    }

    // One command costs a shell much less than many.
    fn export_all(&self, assignments: &[(&str, String)]) -> String {
        let words: Vec<_> =
            assignments.iter().map(|(name, word)| format!("{name}={word}")).collect();
        if words.is_empty() { String::new() } else { format!("export {}\n", words.join(" \\\n  ")) }
    }

    fn unexport(&self, name: &str) -> String {
        format!("unset {name}\n")
    }

    fn if_allowed(&self, statement: String) -> String {
        format!(
            "\"${{_softprov_dot:-command}}\" eval {} 2>/dev/null || :\n",
            self.quote(statement.trim_end_matches('\n'))
        )
    }

    fn assign(&self, name: &str, word: &str) -> String {
        format!("{name}={word}\n")
    }

    fn export_copy(&self, name: &VarName, copy: &str) -> String {
        format!("case ${{{name}+set}} in set) export {copy}=\"${name}\" ;; esac\n")
    }

    fn if_shorter(&self, names: &[&VarName], limit: usize, body: &str) -> String {
        let values: String = names.iter().map(|name| format!("${{{name}-}}")).collect();
        let is_shorter = format!("[ ${{#_softprov_one}} -lt {limit} ]");
        format!("_softprov_one={values}\n") + &self.choose(&[(is_shorter, body.into())], "")
    }

    // The hook sends a cache's stderr to /dev/null, so stdout has to tell.
    fn find_terminal(&self, name: &str) -> String {
        format!("if [ -t 1 ] && true >/dev/tty; then {name}=/dev/tty; else {name}=/dev/null; fi\n")
    }

    fn equal(&self, left: &str, right: &str) -> String {
        format!("[ x{left} = x{right} ]")
    }

    fn contains(&self, whole: &str, part: &str) -> String {
        format!("case {whole} in *{part}*) ;; *) false ;; esac")
    }

    fn choose(&self, branches: &[(String, String)], otherwise: &str) -> String {
        // A branch must hold at least one command.
        let non_empty = |body: &str| if body.is_empty() { ":\n".into() } else { body.to_owned() };
        let branches: Vec<_> = branches
            .iter()
            .map(|(condition, body)| format!("if {condition}; then\n{}", non_empty(body)))
            .collect();
        let else_line = if otherwise.is_empty() { "" } else { "else\n" };
        // Joining with `el` turns each `if` after the first into `elif`.
        format!("{}{else_line}{otherwise}fi\n", branches.join("el"))
    }

    fn extend_list(&self, word: &str, separator: char, keep_empty: bool) -> String {
        let skip_empty = if keep_empty { "" } else { r#"[ -z "$_softprov_one" ] || "# };
        format!(
            r#"_softprov_rest={word}\{separator}
while [ -n "$_softprov_rest" ]; do
  _softprov_one=${{_softprov_rest%%\{separator}*}}
  _softprov_rest=${{_softprov_rest#*\{separator}}}
  case "${{_softprov_list}}{separator}" in
    *"{separator}${{_softprov_one}}{separator}"*) ;;
    *) {skip_empty}_softprov_list="${{_softprov_list}}{separator}${{_softprov_one}}" ;;
  esac
done
"#
        )
    }

    fn export_list(&self, name: &VarName, _: char) -> String {
        format!("[ -z \"${{_softprov_list#?}}\" ] || export {name}=\"${{_softprov_list#?}}\"\n")
    }

    fn capture(&self, name: &VarName, words: &str) -> String {
        format!("{name}=$({words}) || :\n")
    }

    // An error in `eval` ends the script unless it is run by `command`. In zsh, `command` runs only
    // programs, so zsh gets a plain `eval`.
    fn run(&self, word: &str, to: &str) -> String {
        format!(
            "if [ -n \"${{ZSH_VERSION-}}\" ]; then eval {word} || :; else command eval {word} || :; fi </dev/null >{to} 2>&1\n"
        )
    }

    fn source(&self, word: &str, to: &str) -> String {
        self.run(&self.quote(&format!("[ ! -r {word} ] || . {word}")), to)
    }

    // A function would give the steps their own arguments, but would also make local whatever a
    // sourced file sets with `declare -x`. So the caller's arguments and options are written as a
    // command that restores them. That command is part of the text that `eval` gets, so nothing
    // that a step does can change it.
    fn isolate(&self, steps: &[String]) -> String {
        const RESET: &str = "set +eu; set --\n";
        let statements = self.quote(&format!("{RESET}{}{RESET}", steps.join(RESET)));
        format!(
            r#"_softprov_rest='set --'
for _softprov_one in ${{1+"$@"}}; do
  _softprov_rest="$_softprov_rest '"
  while case $_softprov_one in *\'*) ;; *) false ;; esac; do
    _softprov_rest=$_softprov_rest${{_softprov_one%%\'*}}"'\\''"
    _softprov_one=${{_softprov_one#*\'}}
  done
  _softprov_rest=$_softprov_rest$_softprov_one\'
done
case $- in *u*) _softprov_rest="$_softprov_rest; set -u" ;; esac
case $- in *e*) _softprov_rest="$_softprov_rest; set -e" ;; esac
eval {statements}"$_softprov_rest"
unset _softprov_rest _softprov_one
"#
        )
    }

    fn clean_up(&self, copies: &BTreeSet<&str>) -> String {
        let copies: String = copies.iter().map(|copy| format!(" {copy}")).collect();
        format!("unset _softprov_list _softprov_rest _softprov_one{copies}\n")
    }
}
