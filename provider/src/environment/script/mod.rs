//! An environment as a script. Whatever was typed stays text, and no process is started.

mod csh;
mod fish;
mod sh;

use std::fmt;

use super::combine::{Environment, List, Variable};
use crate::model::{Invalid, Part, Value, VarName};

/// A family of shells.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Shell {
    Sh,
    Csh,
    Fish,
}

impl fmt::Display for Shell {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Sh => "sh",
            Self::Csh => "csh",
            Self::Fish => "fish",
        })
    }
}

impl std::str::FromStr for Shell {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        match text {
            "sh" | "dash" | "bash" | "ksh" | "zsh" => Ok(Self::Sh),
            "csh" | "tcsh" => Ok(Self::Csh),
            "fish" => Ok(Self::Fish),
            _ => Err(Invalid::new(text, "shell", "use sh, csh or fish")),
        }
    }
}

/// How one family of shells says things. Each statement ends with a newline.
trait Syntax {
    /// One word that is exactly `text`.
    fn quote(&self, text: &str) -> String;

    /// The part of a word that is the variable's value, or nothing if it is unset.
    fn reference(&self, name: &VarName) -> String;

    /// What has to run before [`Syntax::reference`] works.
    fn prepare_reference(&self, _name: &VarName) -> String {
        String::new()
    }

    fn export(&self, name: &str, word: &str) -> String;

    /// Starts `_softprov_list`, in which each element has its separator in front.
    fn start_list(&self, word: &str) -> String;

    /// Adds to `_softprov_list` the elements of `word` that it lacks.
    fn extend_list(&self, word: &str, separator: char, keep_empty: bool) -> String;

    /// Exports `_softprov_list`, unless it has no element or only an empty one.
    fn export_list(&self, name: &VarName, separator: char) -> String;

    /// Removes the script's own variables.
    fn clean_up(&self) -> &'static str;
}

impl Shell {
    fn syntax(self) -> &'static dyn Syntax {
        match self {
            Self::Sh => &sh::Sh,
            Self::Csh => &csh::Csh,
            Self::Fish => &fish::Fish,
        }
    }

    fn word(self, value: &Value) -> String {
        let syntax = self.syntax();
        if value.is_empty() {
            return syntax.quote("");
        }
        let part = |part: &Part| match part {
            Part::Text(text) => syntax.quote(text),
            Part::Reference(name) => syntax.reference(name),
            Part::Default => syntax.quote("$$"),
        };
        value.parts().iter().map(part).collect()
    }

    pub fn script(self, environment: &Environment) -> String {
        let syntax = self.syntax();
        let (mut script, mut all_literal) = (String::new(), true);
        for (name, variable) in &environment.variables {
            if let Some(text) = variable.literal() {
                script += &syntax.export(name, &syntax.quote(&text));
                continue;
            }
            all_literal = false;
            let references: std::collections::BTreeSet<_> = variable.references().collect();
            script.extend(references.into_iter().map(|to| syntax.prepare_reference(to)));
            script += &match variable {
                Variable::Plain(value) => syntax.export(name, &self.word(value)),
                Variable::List(list) => self.list(name, list),
            };
        }
        if !all_literal {
            script += syntax.clean_up();
        }
        script
    }

    fn list(self, name: &VarName, list: &List) -> String {
        let (syntax, separator) = (self.syntax(), list.separator);
        let literal: Vec<_> = list.elements.iter().map_while(Value::literal).collect();
        let start: String = literal.iter().map(|element| format!("{separator}{element}")).collect();
        let mut script = syntax.start_list(&syntax.quote(&start));
        let rest = Value::join(&list.elements[literal.len()..], separator);
        if !rest.is_empty() {
            script += &syntax.extend_list(&self.word(&rest), separator, false);
        }
        if list.keeps_inherited {
            script += &syntax.prepare_reference(name);
            script +=
                &syntax.extend_list(&syntax.reference(name), separator, List::keeps_empty(name));
        }
        script + &syntax.export_list(name, separator)
    }
}
