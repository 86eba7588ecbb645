//! Lines of `%initialize` for the variables that keys read and a login may lack.
//!
//! SoftEnv passes references and conditions to the shell. csh ends the whole script at a variable
//! that is not set, and of the other shells only zsh sets HOST. So such variables are set first.
//! PATH is empty at that point, which is why the programs have full paths.

use std::collections::BTreeSet;

use super::variants::Table;
use crate::model::{Rules, Step, VarName};

const FULL_NAME: &str = "\"`/bin/uname -n`\"";
const SHORT_NAME: &str = "\"`/bin/uname -n | /usr/bin/cut -d. -f1`\"";
/// Every login has these, or SoftEnv sets them.
const ALWAYS_SET: [&str; 4] = ["ARCH", "HOME", "LOGNAME", "USER"];

/// The token that gives a variable the value that it has, or an empty one.
fn as_it_is(name: &str) -> String {
    format!("\"\"`/usr/bin/printenv {name}`\"\"")
}

/// Whether [`lines`] writes this line, which then says nothing about the site.
pub fn is_line(name: &str, token: &str) -> bool {
    token == as_it_is(name)
        || (["HOST", "HOSTNAME"].contains(&name) && [FULL_NAME, SHORT_NAME].contains(&token))
}

/// Returns a variable and its token for each that the keys read.
pub fn lines<'a>(
    tables: impl Iterator<Item = &'a Table<'a>>,
    rules: &Rules,
) -> Vec<(String, String)> {
    let mut read: BTreeSet<&VarName> = BTreeSet::new();
    let mut has_full_host_names = false;
    for on in tables.flat_map(|table| table.on.values()) {
        for (_, condition, _) in &on.conditional {
            read.insert(&condition.variable);
            read.extend(condition.value.references());
            has_full_host_names |=
                &*condition.variable == "HOST" && condition.value.to_string().contains('.');
        }
        for variant in on.all() {
            for (name, value) in variant.settings.iter() {
                // A key sets its own variables before it reads them.
                let is_inherited =
                    |to: &&VarName| *to == name || !variant.settings.contains_key(*to);
                read.extend(value.references().filter(is_inherited));
            }
            for step in &variant.run {
                if let Step::Source(path) = step {
                    read.extend(path.references());
                }
            }
        }
    }
    read.retain(|name| {
        !ALWAYS_SET.contains(&&***name)
            && VarName::assignable(name).is_ok()
            && rules.separator(name).is_none()
    });
    let token = |name: &str| match name {
        "HOST" if !has_full_host_names => SHORT_NAME.into(),
        "HOST" | "HOSTNAME" => FULL_NAME.into(),
        _ => as_it_is(name),
    };
    read.into_iter().map(|name| (name.to_string(), token(name))).collect()
}
