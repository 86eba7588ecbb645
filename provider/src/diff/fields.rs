//! Compares resources field by field. Each side is first described as text, and the texts are compared.

use std::collections::BTreeMap;

use softprov_core::{
    diagnostic::listed,
    model::{Arch, Blob, Digest, Entry, Key, Manifest, Origin, Section, When},
};

use super::{Field, Presence, Resource, Side, differing};

/// A resource's fields as text. Those that are empty are left out.
pub(super) type FieldTexts = BTreeMap<String, String>;

fn fields<const N: usize>(texts: [(&str, String); N]) -> FieldTexts {
    texts
        .into_iter()
        .filter(|(_, text)| !text.is_empty())
        .map(|(name, text)| (name.into(), text))
        .collect()
}

/// The fields of a setting that is off by default.
fn switch(is_on: bool) -> FieldTexts {
    fields([("value", words(is_on.then_some(true)))])
}

/// Joins items with spaces. An `Option` gives its value, or the empty text.
fn words(items: impl IntoIterator<Item = impl ToString>) -> String {
    items.into_iter().map(|item| item.to_string()).collect::<Vec<_>>().join(" ")
}

/// Returns `true`, or the empty text so that the field is left out.
fn flag(is_set: bool) -> String {
    if is_set { "true".into() } else { String::new() }
}

pub(super) fn compare(before: Option<&FieldTexts>, after: Option<&FieldTexts>) -> Vec<Field> {
    let none = FieldTexts::new();
    let changed = differing(before.unwrap_or(&none), after.unwrap_or(&none));
    changed
        .map(|(name, was, is)| Field {
            name: name.clone(),
            before: was.cloned(),
            after: is.cloned(),
        })
        .collect()
}

/// Returns the resources of one kind that differ. `describe` gives a side's resources by name.
fn resources(
    kind: &'static str,
    sides: [&Side; 2],
    describe: impl Fn(&Side) -> BTreeMap<String, FieldTexts>,
) -> Vec<Resource> {
    let [before, after] = sides.map(describe);
    let resource = |(name, was, is): (&String, _, _)| {
        let change = Presence::of(was, is);
        let fields = compare(was, is);
        Resource { kind, name: name.clone(), change, fields, effects: Some(Vec::new()) }
    };
    differing(&before, &after).map(resource).collect()
}

/// The fields of a key or macro that differ, except for those that show as its effect.
/// `changed_on` has the architectures on which the entry is not proved to be the same.
pub fn of_entry(
    before: Option<&Entry>,
    after: Option<&Entry>,
    changed_on: &[&Arch],
    has_effect: bool,
) -> Vec<Field> {
    let mut changed = compare(before.map(describe).as_ref(), after.map(describe).as_ref());
    let Some((before, after)) = before.zip(after) else { return changed };
    if changed.iter().all(|field| field.name != "run") {
        // `inherit: false` can take steps away although every `run` is as it was.
        let [was, is] = [before, after].map(|entry| steps_by_architecture(entry, changed_on));
        changed.extend(compare(Some(&was), Some(&is)));
    }
    if changed.is_empty() && !has_effect {
        let summary = if changed_on.is_empty() {
            "written in another way, to the same effect".into()
        } else {
            format!("may resolve differently on {}", listed(changed_on))
        };
        changed.push(Field { name: "arch".into(), before: None, after: Some(summary) });
    }
    changed
}

fn describe(entry: &Entry) -> FieldTexts {
    let Entry {
        description,
        help,
        origin,
        deprecated,
        hidden,
        group,
        flags,
        architectures,
        body: _,
    } = entry;
    let no_key = Key::default();
    let key = entry.key().unwrap_or(&no_key);
    // The variables of `default` and `sections` show as the key's effects.
    let Key {
        default: _,
        sections: _,
        provides,
        optional,
        when: conditional_sections,
        pointer,
        requires,
        conflicts,
        family,
        run,
        product,
    } = key;
    let file = if *origin == Origin::Declared { "" } else { origin.file() };
    fields([
        ("description", description.clone()),
        ("help", help.clone()),
        ("file", file.into()),
        ("members", words(entry.members())),
        ("deprecated", words(deprecated.iter().map(|message| format!("yes: {message}")))),
        ("hidden", flag(*hidden)),
        ("group", words(group)),
        ("flags", words(flags)),
        ("only on", words(architectures)),
        ("run", by_section(key, run, |section| &section.run).join("; ")),
        ("provides", words(provides)),
        ("optional", flag(*optional)),
        (
            "pointer",
            by_section(key, pointer.as_slice(), |section| section.pointer.as_slice()).join(" "),
        ),
        ("requires", words(requires)),
        ("conflicts", words(conflicts)),
        ("family", words(family)),
        ("product", words(product)),
        (
            "when",
            conditional_sections.iter().map(describe_when).collect::<Vec<_>>().join("; else "),
        ),
    ])
}

fn steps_by_architecture(entry: &Entry, architectures: &[&Arch]) -> FieldTexts {
    let mut fields = FieldTexts::new();
    let Some(key) = entry.key() else { return fields };
    for arch in architectures {
        let steps: Vec<_> = key.variant(arch).run.iter().map(ToString::to_string).collect();
        if !steps.is_empty() {
            fields.insert(format!("run on {arch}"), steps.join("; "));
        }
    }
    fields
}

/// Lists the default's items, and then each section's items labelled with its architectures.
fn by_section<T: ToString>(
    key: &Key,
    default: &[T],
    items_of: fn(&Section) -> &[T],
) -> Vec<String> {
    let mut items: Vec<_> = default.iter().map(ToString::to_string).collect();
    for (label, section) in key.grouped_sections() {
        for item in items_of(section) {
            items.push(format!("[{label}] {}", item.to_string()));
        }
    }
    items
}

fn describe_initialize(key: &Key) -> FieldTexts {
    let mut fields: FieldTexts =
        key.default.iter().map(|(name, value)| (name.to_string(), value.to_string())).collect();
    for (arch, section) in &key.sections {
        let settings = section.applied_to(&key.default);
        let mut affected: Vec<_> = section.overrides.keys().collect();
        if section.standalone {
            affected.extend(key.default.keys());
        }
        for name in affected {
            let value = settings.get(name).map_or("not set".into(), ToString::to_string);
            fields.insert(format!("{name} on {arch}"), value);
        }
    }
    fields
}

fn describe_when(When { condition, architectures, section }: &When) -> String {
    let mut heading = format!("if {condition}");
    if !architectures.is_empty() {
        heading += &format!(" on {}", words(architectures));
    }
    let mut effects = Vec::new();
    if section.standalone {
        effects.push("only".to_owned());
    }
    for (name, value) in &section.overrides {
        effects.push(match value {
            Some(value) => format!("{name}={value}"),
            None => format!("no {name}"),
        });
    }
    if let Some(pointer) = &section.pointer {
        effects.push(pointer.to_string());
    }
    effects.extend(section.run.iter().map(ToString::to_string));
    format!("{heading}: {}", effects.join(" "))
}

/// Compares the parts of the release that belong to no key: architectures, checks and settings.
pub fn of_site(before: &Side, after: &Side) -> Vec<Resource> {
    let mut changed = resources("architecture", [before, after], |side| {
        // An architecture's `match` belongs to the head, and is compared with the hosts.
        side.database
            .rules
            .architectures
            .iter()
            .map(|arch| (arch.to_string(), FieldTexts::new()))
            .collect()
    });
    changed.extend(resources("check", [before, after], |side| {
        let checks = side.manifest.checks.iter().map(|(name, check)| {
            let fields = fields([
                ("run", check.run.clone()),
                ("timeout", check.timeout.to_string()),
                ("keys", words(&check.keys)),
                ("arch", words(&check.architectures)),
            ]);
            (name.to_string(), fields)
        });
        checks.collect()
    }));
    changed.extend(resources("setting", [before, after], |side| {
        let rules = &side.database.rules;
        let separators = rules
            .accumulate
            .iter()
            .map(|(name, by)| (name.to_string(), format!("joined by `{by}`")));
        let keep_inherited = fields([("value", flag(rules.keep_inherited))]);
        settings([
            ("accumulate", separators.collect()),
            ("keepInherited", keep_inherited),
            ("initialize", describe_initialize(&rules.initialize)),
        ])
    }));
    changed
}

fn settings<const N: usize>(described: [(&str, FieldTexts); N]) -> BTreeMap<String, FieldTexts> {
    described
        .into_iter()
        .filter(|(_, fields)| !fields.is_empty())
        .map(|(name, fields)| (name.into(), fields))
        .collect()
}

/// Returns the release's files that are added or removed, as happens when `targets` changes. Files
/// that only differ are listed if the change is `unexplained`, that is, no other resource differs.
pub fn of_files(before: &Manifest, after: &Manifest, unexplained: bool) -> Vec<Resource> {
    if before.files.is_empty() {
        return Vec::new();
    }
    let mut resources = Vec::new();
    for (path, was, is) in differing(&grouped_files(before), &grouped_files(after)) {
        let change = Presence::of(was, is);
        if unexplained || change != Presence::Changed {
            resources.push(Resource {
                kind: "file",
                name: path.clone(),
                change,
                fields: Vec::new(),
                effects: Some(Vec::new()),
            });
        }
    }
    resources
}

/// Groups files by the first two parts of their paths, so that a modulefile tree counts as one.
fn grouped_files(manifest: &Manifest) -> BTreeMap<String, Vec<(String, Blob)>> {
    let mut groups: BTreeMap<String, Vec<_>> = BTreeMap::new();
    for (path, blob) in &manifest.files {
        let path = path.to_string();
        // Products and the site's own trees are compared as resources of their own.
        if path.ends_with(Manifest::PRODUCTS) || Manifest::is_tree(&path) {
            continue;
        }
        let group = path.split('/').take(2).collect::<Vec<_>>().join("/");
        groups.entry(group).or_default().push((path, *blob));
    }
    groups
}

/// Compares what belongs to the head: `match` globs, stages, hosts and the head's settings.
pub fn of_fleet(before: &Side, after: &Side) -> Vec<Resource> {
    let mut changed = resources("match", [before, after], |side| {
        let matches = side.fleet.matches.iter().map(|(arch, globs)| {
            let fields = fields([
                ("os", words(&globs.os)),
                ("machine", words(&globs.machine)),
                ("release", words(&globs.release)),
                ("distribution", words(&globs.distribution)),
            ]);
            (arch.to_string(), fields)
        });
        matches.collect()
    });
    changed.extend(resources("stage", [before, after], |side| {
        let stages = side.stages.iter().enumerate().map(|(index, stage)| {
            let previous = side.stages[..index].last();
            let fields = fields([
                ("follows", words(previous.map(|previous| &previous.name))),
                ("optIn", words(&stage.opt_in)),
                ("gate", words(&stage.gate)),
            ]);
            (stage.name.to_string(), fields)
        });
        stages.collect()
    }));
    changed.extend(resources("host", [before, after], |side| {
        let hosts = side.fleet.hosts.iter().map(|(name, host)| {
            let fields = fields([
                ("stage", host.stage.to_string()),
                ("arch", words(&host.arch)),
                ("reach", host.reach.to_string()),
                ("binary", words(&host.binary)),
                ("files", words(&host.files)),
                ("publicKey", words(&host.keys)),
                ("certificate authority", words(host.authorities.iter().map(Digest::short))),
            ]);
            (name.to_string(), fields)
        });
        hosts.collect()
    }));
    changed.extend(resources("setting", [before, after], |side| {
        let lifetime = fields([("value", side.head_lifetime.to_string())]);
        settings([
            ("signers", fields([("value", words(side.signers))])),
            ("headLifetime", lifetime),
            (
                "notify",
                fields([("urlVariable", words(side.notify.map(|notify| &notify.url_variable)))]),
            ),
            ("revoked host keys", fields([("value", words(&side.fleet.revoked))])),
            ("softFile", fields([("value", words(&side.fleet.user_files.soft_file))])),
            ("preferSoftFile", switch(side.fleet.user_files.prefer_soft_file)),
            ("defaultWithoutFile", switch(side.fleet.user_files.default_without_file)),
            ("legacyHook", fields([("value", words(&side.fleet.legacy_hook))])),
        ])
    }));
    let is_signers =
        |resource: &&mut Resource| resource.kind == "setting" && resource.name == "signers";
    if let Some(resource) = changed.iter_mut().find(is_signers) {
        let field = |before, after| Field { name: Field::SIGNER.into(), before, after };
        resource.fields.extend(signers_only_in(before, after).map(|line| field(Some(line), None)));
        resource.fields.extend(signers_only_in(after, before).map(|line| field(None, Some(line))));
    }
    changed
}

/// The signers that `side` has and `other` lacks, each as a line of a `.pub` file.
pub fn signers_only_in(side: &Side, other: &Side) -> impl Iterator<Item = String> {
    let signers = side.signers.iter().filter(|key| !other.signers.contains(key));
    signers.map(|key| key.with_comment(side.signer_comments))
}
