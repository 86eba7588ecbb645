//! POSIX sh, as dash, bash, ksh and zsh run it, under `set -eu` too.

use super::Syntax;
use crate::model::VarName;

pub struct Sh;

impl Syntax for Sh {
    fn quote(&self, text: &str) -> String {
        format!("'{}'", text.replace('\'', r"'\''"))
    }

    fn reference(&self, name: &VarName) -> String {
        format!("\"${{{name}-}}\"")
    }

    fn export(&self, name: &str, word: &str) -> String {
        format!("export {name}={word}\n")
    }

    fn start_list(&self, word: &str) -> String {
        format!("_softprov_list={word}\n")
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

    fn clean_up(&self) -> &'static str {
        "unset _softprov_list _softprov_rest _softprov_one\n"
    }
}
