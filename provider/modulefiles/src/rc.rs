//! Reads the files that name defaults, aliases and hidden versions: `.modulerc`, `.modulerc.lua`
//! and `.version`. They are read line by line and not run, so a condition in one is ignored.

/// In the order in which they override each other.
pub const NAMES: [&str; 3] = [".version", ".modulerc", ".modulerc.lua"];

#[derive(Debug, PartialEq)]
pub enum Rule {
    /// A module's name, or a version with `/` in front.
    Default(String),
    /// A module, and another version by which it is known.
    OtherVersion {
        module: String,
        version: String,
    },
    Alias {
        alias: String,
        module: String,
    },
    Hide(String),
}

/// Splits a line of Lua or Tcl into its names and arguments, up to a comment.
pub fn words(line: &str) -> impl Iterator<Item = &str> {
    let words = line.split(|c: char| c.is_whitespace() || "(){}[]\"',;=".contains(c));
    words.filter(|word| !word.is_empty()).take_while(|word| !word.starts_with('#') && *word != "--")
}

pub fn read(bytes: &[u8]) -> Vec<Rule> {
    let mut rules = Vec::new();
    for line in String::from_utf8_lossy(bytes).lines() {
        if line.trim_start().starts_with("--") {
            continue;
        }
        let is_command = |word: &&str| {
            ["module-", "module_", "hide", "ModulesVersion"]
                .iter()
                .any(|start| word.starts_with(start))
        };
        let words: Vec<_> = words(line)
            .skip_while(|word| !is_command(word))
            .filter(|word| !word.starts_with("--"))
            .collect();
        match words[..] {
            ["ModulesVersion", version, ..] => rules.push(Rule::Default(format!("/{version}"))),
            ["module-version" | "module_version", module, ref versions @ ..] => {
                rules.extend(versions.iter().map(|version| match *version {
                    "default" => Rule::Default(module.into()),
                    _ => Rule::OtherVersion { module: module.into(), version: (*version).into() },
                }));
            }
            ["module-alias" | "module_alias", alias, module, ..] => {
                rules.push(Rule::Alias { alias: alias.into(), module: module.into() });
            }
            ["hide", "name", module, ..]
            | ["hide-version" | "hide_version" | "module-hide", module, ..] => {
                rules.push(Rule::Hide(module.into()));
            }
            _ => {}
        }
    }
    rules
}
