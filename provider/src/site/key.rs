//! Validates one key: its variables, its sections and what it runs.

use std::collections::BTreeMap;

use softprov_core::{
    diagnostic::did_you_mean,
    model::{Invalid, Key, Part, Rules, Section, Settings, Step, Value, VarName, When},
};
use softprov_schema as written;
use softprov_schema::{Entries, Text};

use super::{
    links::Links,
    validator::{FirstSeen, In, Validator, Word},
};

type Overrides = BTreeMap<VarName, Option<Value>>;

/// The fields that a key's default and its sections have in common.
struct WrittenFields<'a> {
    path: &'a Option<Vec<Text>>,
    manpath: &'a Option<Vec<Text>>,
    env: &'a Entries<Text>,
    capture: &'a Entries<Text>,
    is_section: bool,
}

/// The fields that `arch` sections and `when` sections have in common.
struct SectionFields<'a> {
    fields: WrittenFields<'a>,
    inherit: Option<bool>,
    unset: &'a Option<Vec<Text>>,
    pointer: &'a Option<Text>,
    run: &'a Option<Vec<written::Step>>,
}

/// Borrows the [`SectionFields`] of either kind of section. It is a macro since they are two types.
macro_rules! section_fields {
    ($written:expr) => {{
        let section = $written;
        let fields = WrittenFields {
            path: &section.path,
            manpath: &section.manpath,
            env: &section.env,
            capture: &section.capture,
            is_section: true,
        };
        SectionFields {
            fields,
            inherit: section.inherit,
            unset: &section.unset,
            pointer: &section.pointer,
            run: &section.run,
        }
    }};
}

pub fn validate<'a>(
    validator: &mut Validator<'a, '_>,
    written: In<'a, written::Key>,
    rules: &Rules,
    links: &mut Links<'a, '_>,
) -> Key {
    let written::Key {
        path,
        manpath,
        env,
        capture,
        run,
        provides,
        optional,
        pointer,
        requires,
        conflicts,
        family,
        arch,
        when: conditional_sections,
        // The other fields belong to the entry, which macros have too.
        ..
    } = written.node;
    let file = written.sibling(&());
    let mut key = Key {
        default: default(
            validator,
            file,
            &WrittenFields { path, manpath, env, capture, is_section: false },
        ),
        run: file
            .items(run)
            .filter_map(|written| step(validator, written, links.owner()))
            .collect(),
        provides: written.items(provides).filter_map(|word| command(validator, word)).collect(),
        optional: *optional == Some(true),
        pointer: written.optional(pointer).and_then(|word| links.pointer(validator, word)),
        requires: written
            .items(requires)
            .filter_map(|word| links.requirement(validator, word))
            .collect(),
        conflicts: written
            .items(conflicts)
            .filter_map(|word| links.conflict(validator, word))
            .collect(),
        family: validator.parse(written.optional(family)),
        ..Key::default()
    };
    add_sections(validator, written.sibling(arch), &mut key, rules, links);
    key.when = written
        .items(conditional_sections)
        .filter_map(|own| when(validator, own, &key, rules, links))
        .collect();
    key
}

/// The site's `initialize`, which is a key with nothing but variables.
pub fn initialize<'a>(
    validator: &mut Validator<'a, '_>,
    rules: &Rules,
    links: &mut Links<'a, '_>,
) -> Key {
    let Some(written) = validator.single_setting("initialize", |file| &file.initialize) else {
        return Key::default();
    };
    let written::Initialize { path, manpath, env, capture, arch, .. } = written.node;
    let fields = WrittenFields { path, manpath, env, capture, is_section: false };
    let mut key =
        Key { default: default(validator, written.sibling(&()), &fields), ..Key::default() };
    let is_misplaced =
        |section: &written::Section| section.pointer.is_some() || section.run.is_some();
    match written.entries(arch).find(|(_, section)| is_misplaced(section.node)) {
        Some((word, _)) => {
            validator
                .error(word, "`initialize` cannot have `pointer` or `run`")
                .help("move that to a key");
        }
        None => add_sections(validator, written.sibling(arch), &mut key, rules, links),
    }
    key
}

fn default<'a>(
    validator: &mut Validator<'a, '_>,
    file: In<'a, ()>,
    fields: &WrittenFields<'a>,
) -> Settings {
    let overrides = overrides(validator, file, fields).into_iter();
    overrides.filter_map(|(name, value)| Some((name, value?))).collect()
}

fn add_sections<'a>(
    validator: &mut Validator<'a, '_>,
    written: In<'a, Entries<written::Section>>,
    key: &mut Key,
    rules: &Rules,
    links: &mut Links<'a, '_>,
) {
    let mut seen = FirstSeen::new();
    for (word, own) in written.entries(written.node) {
        let fields = section_fields!(own.node);
        let section = section(validator, own.sibling(&()), &fields, key, links);
        for name in word.text().split('|').map(str::trim) {
            let Some(arch) = validator.arch(word, name, &rules.architectures) else { continue };
            if let Some(first) = seen.insert(arch.clone(), word) {
                let first = validator.place(first);
                let finding =
                    validator.error(word, format!("this key has two sections for `{arch}`"));
                finding.first(first).help("name each architecture in one section only");
            }
            key.set_section(arch, section.clone());
        }
    }
}

fn when<'a>(
    validator: &mut Validator<'a, '_>,
    written: In<'a, written::When>,
    key: &Key,
    rules: &Rules,
    links: &mut Links<'a, '_>,
) -> Option<When> {
    let written::When { r#if, arch, .. } = written.node;
    let fields = section_fields!(written.node);
    let section = section(validator, written.sibling(&()), &fields, key, links);
    let architectures = validator.architectures(written.optional(arch), &rules.architectures);
    if r#if.is_none() {
        validator
            .error(links.owner(), "a `when` section of this key has no `if`")
            .help("add one, as in `if: HOST = lab1`");
    }
    Some(When { condition: validator.parse(written.optional(r#if))?, architectures, section })
}

fn section<'a>(
    validator: &mut Validator<'a, '_>,
    file: In<'a, ()>,
    written: &SectionFields<'a>,
    key: &Key,
    links: &mut Links<'a, '_>,
) -> Section {
    let mut overrides = overrides(validator, file, &written.fields);
    let set_elsewhere = || {
        key.default.keys().chain(key.sections.values().flat_map(|section| section.overrides.keys()))
    };
    for word in file.items(written.unset) {
        let Some(name) = validator.parse::<VarName>(word) else { continue };
        if overrides.get(&name).is_some_and(Option::is_some) {
            validator
                .error(word, format!("this section both sets and unsets {name}"))
                .help("keep one");
        } else if set_elsewhere().all(|set| *set != name) {
            let near = did_you_mean(&name, set_elsewhere().map(|set| &**set));
            let finding = validator.warning(word, format!("the key does not set {name}"));
            finding.help("`unset` only takes away what the key itself sets").suggest(near);
        }
        overrides.insert(name, None);
    }
    let pointer = file.optional(written.pointer).and_then(|word| links.pointer(validator, word));
    let run = file
        .items(written.run)
        .filter_map(|written| step(validator, written, links.owner()))
        .collect();
    Section { standalone: written.inherit == Some(false), overrides, pointer, run }
}

fn step<'a>(
    validator: &mut Validator<'a, '_>,
    written: In<'a, written::Step>,
    owner: Word,
) -> Option<Step> {
    let written::Step { command, shell, source, .. } = written.node;
    match (written.optional(command), written.optional(source)) {
        (Some(command), None) => Some(Step::Command {
            text: script(validator, command)?,
            shell: validator.parse(written.optional(shell)),
        }),
        (None, Some(source)) if shell.is_none() => {
            script(validator, source)?;
            value(validator, source, false).map(Step::Source)
        }
        (command, source) => {
            let help = "write `- command: TEXT`, with a `shell` if you wish, or `- source: PATH`";
            validator
                .error(
                    source.or(command).unwrap_or(owner),
                    "this step of `run` is neither one command nor one source",
                )
                .help(help);
            None
        }
    }
}

/// Validates text that a login is to run, which the site must allow.
fn script(validator: &mut Validator, word: Word) -> Option<String> {
    if validator.root().node.allow_commands != Some(true) {
        let help = format!(
            "to allow commands at login, add `allowCommands: true` to {}",
            super::ROOT_FILE
        );
        validator.error(word, "this would run at login").help(help);
    }
    let text = word.text().trim();
    let is_one_line = !text.is_empty() && !text.contains(['\0', '\n']);
    let invalid = || Invalid::new(word.text(), "command", "write one line, and put more in a file");
    validator.require(word, is_one_line, invalid)?;
    Some(text.to_owned())
}

fn overrides<'a>(
    validator: &mut Validator<'a, '_>,
    file: In<'a, ()>,
    fields: &WrittenFields<'a>,
) -> Overrides {
    let mut overrides = Overrides::new();
    for (name, list) in [(VarName::path(), fields.path), (VarName::manpath(), fields.manpath)] {
        if list.is_some() {
            let elements = file
                .items(list)
                .filter_map(|word| directory(validator, word, &name, fields.is_section));
            let list = Value::join(elements, ':').as_search_path(&name);
            overrides.insert(name, list);
        }
    }
    let mut seen = FirstSeen::new();
    for (word, written) in file.entries(fields.env) {
        let value = value(validator, written, fields.is_section);
        let Some(name) = validator.valid(word, VarName::assignable(word.text())) else { continue };
        if name.is_search_path() {
            let help = format!("list its directories under `{}`", name.to_lowercase());
            validator.error(word, format!("{name} does not go in `env`")).help(help);
        } else if validator.is_new(&mut seen, "variable", &word.text(), word) {
            overrides.insert(name, value);
        }
    }
    for (word, command) in file.entries(fields.capture) {
        let output = script(validator, command).map(|command| Part::Output(command).into());
        let Some(name) = validator.valid(word, VarName::assignable(word.text())) else { continue };
        if overrides.insert(name.clone(), output).is_some() {
            validator.error(word, format!("{name} is given twice here")).help("keep one");
        }
    }
    overrides
}

fn value<'a>(validator: &mut Validator<'a, '_>, word: Word<'a>, is_section: bool) -> Option<Value> {
    let value: Value = validator.parse(word)?;
    if value.uses_default() && !is_section {
        let help = r"it belongs in a section; for two dollar signs write \$\$";
        validator
            .error(word, "`$$` stands for the default's value, and this is the default")
            .help(help);
    }
    let is_shell_syntax = |part: &Part| matches!(part, Part::Text(text) if text.contains("${"));
    if value.parts().iter().any(is_shell_syntax) && !word.text().contains(r"\${") {
        let help = r"only $NAME and ${NAME} are read at login; write \${ if the text is meant";
        validator.warning(word, "this `${` is not a variable reference, and stays text").help(help);
    }
    Some(value)
}

fn directory<'a>(
    validator: &mut Validator<'a, '_>,
    word: Word<'a>,
    list: &VarName,
    is_section: bool,
) -> Option<Value> {
    let value = value(validator, word, is_section)?;
    if !list.keeps_empty_elements() && word.text().split(':').any(str::is_empty) {
        let help = "it would mean the current directory; write . if that is wanted";
        validator.warning(word, "an empty element is left out").help(help);
    } else if word.text().starts_with('~') {
        validator.warning(word, "`~` is not expanded to the home directory").help("write $HOME");
    }
    Some(value)
}

/// Validates an item of `provides`.
fn command(validator: &mut Validator, word: Word) -> Option<String> {
    let text = word.text();
    let is_command = !text.is_empty()
        && !text.contains(char::is_control)
        && (text.starts_with('/') || !text.contains('/'));
    let invalid = || Invalid::new(text, "command", "give its name, or its absolute path");
    validator.require(word, is_command, invalid)?;
    Some(text.to_owned())
}
