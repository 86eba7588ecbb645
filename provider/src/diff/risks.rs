//! The changes that a reviewer must not miss.

use std::collections::{BTreeMap, BTreeSet};

use softprov_core::{
    diagnostic::{counted, listed},
    model::{Arch, Database, Entry, Name, Value},
    resolve::{is_relative, is_system},
    rollout,
};

use super::{Diff, Group, Side, VariableChange, differing, fields, modulefiles, products};

/// Returns a sentence for each risk of the change.
pub fn risks(before: &Side, after: &Side, diff: &Diff, groups: &[Group]) -> Vec<String> {
    let mut risks = removed_names_in_use(before.database, groups);
    risks.extend(path_risks(diff));
    for (name, was, is) in differing(&before.database.entries, &after.database.entries) {
        let new = listed(&relative_under_conditions(is) - &relative_under_conditions(was));
        if !new.is_empty() {
            risks.push(format!(
                "{name} puts the relative directory {new} in PATH under a condition"
            ));
        }
    }

    let has_hosts = !before.fleet.hosts.is_empty();
    let (old_files, files) = (&before.fleet.user_files, &after.fleet.user_files);
    let mut at_once = Vec::new();
    if old_files.soft_file() != files.soft_file() {
        at_once.push(format!("every ~/{} stops being read", old_files.soft_file()));
    }
    if old_files.prefer_soft_file != files.prefer_soft_file {
        at_once.push(format!("users who have both files get their ~/{}", files.in_order()[0]));
    }
    if old_files.default_without_file != files.default_without_file {
        let verb = if files.default_without_file { "get" } else { "lose" };
        at_once.push(format!("users who have no file {verb} @default"));
    }
    if has_hosts {
        risks.extend(at_once.into_iter().map(|risk| risk + ", at once and in all stages"));
    }
    for signer in fields::signers_only_in(after, before) {
        risks.push(format!("a new signer can change every login: {signer}"));
    }
    let replaces_every_signer = !before.signers.is_empty()
        && !after.signers.is_empty()
        && before.signers.iter().all(|signer| !after.signers.contains(signer));
    if replaces_every_signer {
        risks.push("all of the current signers are replaced".into());
    }

    let old_commands: BTreeSet<_> = before.database.commands().collect();
    for (key, command) in after.database.commands().filter(|new| !old_commands.contains(new)) {
        let owner = key.map_or("initialize", |key| key);
        risks.push(format!("{owner} makes logins run: {command}"));
    }
    risks.extend(modulefiles::moved_generated_defaults(before, after));
    risks.extend(products::risks(before.products, after.products));
    if has_hosts {
        risks.extend(rollout::weakenings(
            (before.stages, before.fleet),
            (after.stages, after.fleet),
        ));
    }
    risks
}

/// Returns a risk for each removed key or macro that users' files still name.
fn removed_names_in_use(before: &Database, groups: &[Group]) -> Vec<String> {
    let mut users_by_name: BTreeMap<&Name, BTreeSet<&String>> = BTreeMap::new();
    for group in groups {
        for typed in &group.impact.removed {
            let name = typed.spelling_in(&before.entries).unwrap_or(typed);
            users_by_name.entry(name).or_default().extend(&group.users);
        }
    }
    let mut risks = Vec::new();
    for (name, users) in users_by_name {
        let verb = if users.len() == 1 { "names" } else { "name" };
        let users = counted(users.len(), "user");
        risks.push(format!("{users} {verb} the removed {} {name}", name.kind()));
    }
    risks
}

/// Returns the risks of all changes to PATH, each with the architectures on which it occurs.
fn path_risks(diff: &Diff) -> Vec<String> {
    let edited = diff
        .resources
        .iter()
        .filter_map(|resource| Some((&*resource.name, resource.effects.as_ref()?)));
    let reached =
        diff.reached.iter().filter_map(|entry| Some((&*entry.name, entry.effects.as_ref()?)));
    let conditional = diff.conditional.iter().map(|(name, effects)| (&**name, effects));
    let mut risks: BTreeMap<String, BTreeSet<&Arch>> = BTreeMap::new();
    for (name, effects) in edited.chain(reached).chain(conditional) {
        for effect in effects {
            let Some(change) = effect.variables.iter().find(|change| &*change.name == "PATH")
            else {
                continue;
            };
            let when = effect.when.as_ref().map(|when| format!(" when {when}")).unwrap_or_default();
            for risk in risks_of_path_change(name, change) {
                risks.entry(risk + &when).or_default().extend(&effect.architectures);
            }
        }
    }
    risks
        .into_iter()
        .map(|(risk, architectures)| format!("{risk} on {}", listed(architectures)))
        .collect()
}

/// Returns the relative directories that a key's `when` sections put in PATH.
fn relative_under_conditions(entry: Option<&Entry>) -> BTreeSet<String> {
    let sections = entry.and_then(Entry::key).into_iter().flat_map(|key| &key.when);
    let paths = sections.filter_map(|when| when.section.overrides.get("PATH")?.as_ref());
    paths
        .flat_map(|path| path.elements(':'))
        .filter(|directory| !directory.uses_default() && is_relative(directory))
        .map(|directory| directory.to_string())
        .collect()
}

/// Finds system directories that `@default` loses, and relative directories that get ahead of
/// an absolute one.
fn risks_of_path_change(name: &str, change: &VariableChange) -> Vec<String> {
    let [before, after] = [&change.before, &change.after]
        .map(|path| path.iter().flat_map(|path| path.elements(':')).collect::<Vec<_>>());
    let mut risks = Vec::new();
    if name == "@default" {
        let lost = listed(
            before.iter().filter(|directory| is_system(directory) && !after.contains(directory)),
        );
        if !lost.is_empty() {
            risks.push(format!("@default loses {lost}"));
        }
    }
    for relative in after.iter().filter(|directory| is_relative(directory)) {
        let was_behind = directories_behind(&before, relative);
        let overtaken = directories_behind(&after, relative)
            .iter()
            .find(|directory| !is_relative(directory) && !was_behind.contains(directory));
        if let Some(overtaken) = overtaken {
            risks.push(format!(
                "{name} puts the relative directory {relative} ahead of {overtaken}"
            ));
        }
    }
    risks
}

/// Returns the part of a PATH after `directory`, which is empty if the PATH lacks it.
fn directories_behind<'a>(path: &'a [Value], directory: &Value) -> &'a [Value] {
    match path.iter().position(|other| other == directory) {
        Some(position) => &path[position + 1..],
        None => &[],
    }
}
