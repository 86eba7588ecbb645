//! Writes legacy entries and imported hosts as a site's YAML files, keeping their order and the
//! entries' comments.

use std::{collections::BTreeSet, path::Path};

use softprov_core::{
    formats::{
        ansible,
        legacy::{LegacyFile, MARK, Written},
        yaml::{Writer, scalar},
    },
    model::{
        Arch, Body, Key, Origin, Rules, Section, SiteName, Step, Target, Value, VarName, When,
    },
};

use super::{NewFile, ROOT_FILE, files::AUTO_FILE};

/// What `uname -s` and `uname -m` print on the hosts of an architecture.
pub struct Detection {
    pub os: String,
    pub machine: String,
}

pub struct ImportedHost {
    pub host: ansible::Host,
    /// `None` if the host detects its own.
    pub arch: Option<Arch>,
}

/// Returns `None` if nothing was written.
fn unless_empty(path: String, yaml: Writer) -> Option<NewFile> {
    let text = yaml.finish();
    if text.is_empty() { None } else { Some(NewFile { path, text }) }
}

/// `softprov.yaml` for a new site. `detection` becomes the `match` of its only architecture.
pub fn root_file(
    name: &SiteName,
    rules: &Rules,
    targets: &BTreeSet<Target>,
    has_commands: bool,
    detection: Option<&Detection>,
) -> NewFile {
    let mut yaml = Writer::default();
    yaml.comment(" Every file in keys/, macros/, hosts/ and products/ is part of this site too.");
    yaml.line("version: 1");
    yaml.text("name", name);
    yaml.list("targets", targets);
    if has_commands {
        yaml.flag("allowCommands", true);
    }
    write_rules(&mut yaml, rules);
    write_architectures(&mut yaml, &rules.architectures, detection);
    NewFile { path: ROOT_FILE.into(), text: yaml.finish() }
}

/// The file that adds `rules` to an existing site, whose own files are left alone.
/// Returns `None` if there are no rules to add.
pub fn rules_file(stem: &str, rules: &Rules) -> Option<NewFile> {
    let mut yaml = Writer::default();
    write_rules(&mut yaml, rules);
    unless_empty(format!("keys/{stem}-settings.yaml"), yaml)
}

/// The file with the settings by which logins choose a user's file as SoftEnv does.
pub fn softenv_users_file() -> NewFile {
    let mut yaml = Writer::default();
    yaml.comment(
        " As under SoftEnv, ~/.soft wins over ~/.software, and a user with neither gets @default.",
    );
    yaml.flag("preferSoftFile", true);
    yaml.flag("defaultWithoutFile", true);
    NewFile { path: "keys/softenv-users.yaml".into(), text: yaml.finish() }
}

fn write_rules(yaml: &mut Writer, rules: &Rules) {
    if rules.keep_inherited {
        yaml.flag("keepInherited", true);
    }
    write_accumulated(yaml, rules);
    if rules.initialize != Key::default() {
        yaml.gap();
        yaml.map("initialize", |yaml| write_key(yaml, &rules.initialize));
    }
}

fn write_accumulated(yaml: &mut Writer, rules: &Rules) {
    if !rules.accumulate.is_empty() {
        yaml.list("accumulate", rules.accumulate.keys());
    }
    let unusual: Vec<_> = rules
        .accumulate
        .iter()
        .filter(|(_, separator)| **separator != Default::default())
        .collect();
    if !unusual.is_empty() {
        yaml.map("separators", |yaml| {
            for (name, separator) in unusual {
                yaml.text(name, &separator.to_string());
            }
        });
    }
}

fn write_architectures(
    yaml: &mut Writer,
    architectures: &BTreeSet<Arch>,
    detection: Option<&Detection>,
) {
    yaml.gap();
    yaml.map("architectures", |yaml| {
        for arch in architectures {
            yaml.map(arch, |yaml| {
                if let Some(Detection { os, machine }) = detection {
                    yaml.line(&format!(
                        "match: {{ os: {}, machine: {} }}",
                        scalar(os),
                        scalar(machine)
                    ));
                }
            });
        }
    });
}

/// Where the architectures go that an existing site lacks, since its own files are left alone.
pub fn architectures_path(stem: &str) -> String {
    format!("hosts/{stem}-architectures.yaml")
}

pub fn architectures_file(path: String, architectures: &BTreeSet<Arch>) -> NewFile {
    let mut yaml = Writer::default();
    write_architectures(&mut yaml, architectures, None);
    NewFile { path, text: yaml.finish() }
}

/// `hosts/STEM.yaml`, with a line for each host.
pub fn hosts_file(stem: &str, hosts: &[ImportedHost]) -> NewFile {
    let mut yaml = Writer::default();
    yaml.map("hosts", |yaml| {
        for ImportedHost { host, arch } in hosts {
            let mut fields = vec![format!("ssh: {}", scalar(&host.ssh))];
            if let Some(arch) = arch {
                fields.push(format!("arch: {}", scalar(arch)));
            }
            if !host.groups.is_empty() {
                let groups: Vec<_> = host.groups.iter().map(|group| scalar(group)).collect();
                fields.push(format!("groups: [{}]", groups.join(", ")));
            }
            yaml.line(&format!("{}: {{ {} }}", scalar(&host.name), fields.join(", ")));
        }
    });
    NewFile { path: format!("hosts/{stem}.yaml"), text: yaml.finish() }
}

/// Chooses a name for the files made from the file `legacy`, and adds it to those that are `taken`.
pub fn stem(legacy: &str, taken: &mut BTreeSet<String>) -> String {
    let stem = super::starter::name_from(Path::new(legacy).file_stem().unwrap_or_default());
    let mut candidates =
        (1..).map(|n| if n == 1 { stem.to_string() } else { format!("{stem}-{n}") });
    candidates.find(|candidate| taken.insert(candidate.clone())).unwrap_or_default()
}

/// `keys/STEM.yaml` and `macros/STEM.yaml`, for the entries that are not scanned.
pub fn declared_files(stem: &str, file: &LegacyFile) -> Vec<NewFile> {
    let mut files = Vec::new();
    for (field, macros) in [("keys", false), ("macros", true)] {
        let mut yaml = Writer::default();
        write_entries(&mut yaml, field, &[file], |written| {
            written.entry.origin != Origin::Auto && written.name.is_macro() == macros
        });
        files.extend(unless_empty(format!("{field}/{stem}.yaml"), yaml));
    }
    files
}

/// `auto.yaml`, if any entry is scanned.
pub fn auto_file(files: &[&LegacyFile]) -> Option<NewFile> {
    let mut yaml = Writer::default();
    for (field, macros) in [("keys", false), ("macros", true)] {
        write_entries(&mut yaml, field, files, |written| {
            written.entry.origin == Origin::Auto && written.name.is_macro() == macros
        });
    }
    unless_empty(AUTO_FILE.into(), yaml)
}

fn write_entries(
    yaml: &mut Writer,
    field: &str,
    files: &[&LegacyFile],
    wanted: impl Fn(&Written) -> bool,
) {
    let entries =
        files.iter().flat_map(|file| file.entries.iter().enumerate().map(move |e| (file, e)));
    let entries: Vec<_> = entries.filter(|(_, (_, written))| wanted(written)).collect();
    let Some((_, (index, first))) = entries.first() else { return };
    // Above a file's first entry, all but the last paragraph is about the file.
    let mut about_file = if *index == 0 { paragraphs(&first.comments) } else { Vec::new() };
    about_file.pop();
    write_comments(yaml, &about_file);
    yaml.gap();
    yaml.map(field, |yaml| {
        for (position, (file, (index, written))) in entries.iter().enumerate() {
            yaml.gap();
            let skipped = if position == 0 { about_file.len() } else { 0 };
            write_comments(yaml, &paragraphs(&written.comments)[skipped..]);
            write_entry(yaml, written);
            let closing = paragraphs(&file.closing_comments);
            if index + 1 == file.entries.len() && !closing.is_empty() {
                yaml.gap();
                write_comments(yaml, &closing);
            }
        }
    });
}

fn paragraphs(comments: &[String]) -> Vec<&[String]> {
    let paragraphs = comments.split(|line| line.trim().is_empty());
    // The line that softprov puts on the files it writes would be untrue of a site.
    paragraphs
        .filter(|lines| lines.first().is_some_and(|line| !line.starts_with(&MARK[1..])))
        .collect()
}

fn write_comments(yaml: &mut Writer, paragraphs: &[&[String]]) {
    for (index, paragraph) in paragraphs.iter().enumerate() {
        if index > 0 {
            yaml.comment("");
        }
        for line in *paragraph {
            yaml.comment(line);
        }
    }
}

fn write_entry(yaml: &mut Writer, Written { name, entry, .. }: &Written) {
    yaml.map(name.trim_start_matches('@'), |yaml| {
        if !entry.description.is_empty() {
            yaml.text("description", &entry.description);
        }
        if entry.origin == Origin::Beta {
            yaml.flag("beta", true);
        }
        if let Some(message) = &entry.deprecated {
            yaml.text("deprecated", message);
        }
        if entry.hidden {
            yaml.flag("hidden", true);
        }
        if let Some(group) = &entry.group {
            yaml.text("group", group);
        }
        if !entry.flags.is_empty() {
            yaml.list("flags", &entry.flags);
        }
        write_arch(yaml, &entry.architectures);
        match &entry.body {
            Body::Macro(members) => yaml.list("members", members),
            Body::Key(key) => write_key(yaml, key),
        }
    });
}

fn write_key(yaml: &mut Writer, key: &Key) {
    // A product is no part of a database, so the key cannot name its own.
    let Key {
        default,
        sections,
        provides,
        optional,
        when,
        pointer,
        requires,
        conflicts,
        family,
        run,
        product: _,
    } = key;
    write_variables(yaml, default.iter().map(|(name, value)| (name, Some(value))).collect());
    write_steps(yaml, run);
    if !provides.is_empty() {
        yaml.list("provides", provides);
    }
    if *optional {
        yaml.flag("optional", true);
    }
    for (field, name) in [("pointer", pointer), ("family", family)] {
        if let Some(name) = name {
            yaml.text(field, name);
        }
    }
    if !requires.is_empty() {
        yaml.list("requires", requires);
    }
    if !conflicts.is_empty() {
        yaml.list("conflicts", conflicts);
    }
    if !sections.is_empty() {
        yaml.map("arch", |yaml| {
            for (label, section) in key.grouped_sections() {
                yaml.map(&label, |yaml| write_section(yaml, section));
            }
        });
    }
    if !when.is_empty() {
        yaml.map("when", |yaml| {
            for when in when {
                yaml.item(|yaml| write_when(yaml, when));
            }
        });
    }
}

fn write_when(yaml: &mut Writer, when: &When) {
    yaml.text("if", &when.condition.to_string());
    write_arch(yaml, &when.architectures);
    write_section(yaml, &when.section);
}

fn write_arch(yaml: &mut Writer, architectures: &BTreeSet<Arch>) {
    if !architectures.is_empty() {
        yaml.text("arch", &architectures.iter().map(|arch| &**arch).collect::<Vec<_>>().join("|"));
    }
}

fn write_steps(yaml: &mut Writer, steps: &[Step]) {
    let write = |yaml: &mut Writer, step: &Step| match step {
        Step::Source(path) => yaml.text("source", &path.to_string()),
        Step::Command { text, shell } => {
            yaml.text("command", text);
            if let Some(shell) = shell {
                yaml.text("shell", &shell.to_string());
            }
        }
    };
    if !steps.is_empty() {
        yaml.map("run", |yaml| {
            for step in steps {
                yaml.item(|yaml| write(yaml, step));
            }
        });
    }
}

fn write_section(yaml: &mut Writer, section: &Section) {
    if section.standalone {
        yaml.flag("inherit", false);
    }
    if let Some(name) = &section.pointer {
        yaml.text("pointer", name);
    }
    write_variables(
        yaml,
        section.overrides.iter().map(|(name, value)| (name, value.as_ref())).collect(),
    );
    write_steps(yaml, &section.run);
}

/// Writes each variable under the field for its kind. A value of `None` unsets the variable.
fn write_variables(yaml: &mut Writer, variables: Vec<(&VarName, Option<&Value>)>) {
    let (captured, variables): (Vec<_>, Vec<_>) =
        variables.into_iter().partition(|(_, value)| value.and_then(Value::captured).is_some());
    let (lists, plain): (Vec<_>, Vec<_>) =
        variables.into_iter().partition(|(name, _)| name.is_search_path());
    for (name, list) in lists.into_iter().rev() {
        yaml.list(
            &name.to_lowercase(),
            list.into_iter().flat_map(|list| list.elements_of(name, ':')),
        );
    }
    let set: Vec<_> = plain.iter().filter_map(|(name, value)| Some((name, (*value)?))).collect();
    if !set.is_empty() {
        yaml.map("env", |yaml| {
            for (name, value) in &set {
                yaml.text(name, &value.to_string());
            }
        });
    }
    if !captured.is_empty() {
        let commands =
            captured.iter().filter_map(|(name, value)| Some((name, (*value)?.captured()?)));
        yaml.map("capture", |yaml| {
            for (name, command) in commands {
                yaml.text(name, command);
            }
        });
    }
    if set.len() < plain.len() {
        yaml.list("unset", plain.iter().filter(|(_, value)| value.is_none()).map(|(name, _)| name));
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use softprov_core::{arbitrary, diagnostic::Findings};

    use super::*;
    use crate::site::Site;

    proptest! {
        #![proptest_config(arbitrary::seeded(200))]

        #[test]
        fn any_database_is_the_same_once_imported(database in arbitrary::database(arbitrary::ANY_TEXT)) {
            let file = LegacyFile::of(&database);
            let mut new = declared_files("all", &file);
            new.extend(auto_file(&[&file]));
            new.push(root_file(&"site".parse().unwrap(), &database.rules, &BTreeSet::new(), true, None));
            let site = Site::load_with(Path::new("/nonexistent"), &new, &mut Findings::default());
            prop_assert_eq!(site.unwrap().database, database);
        }
    }
}
