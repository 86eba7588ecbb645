//! Each resource that differs, and each variable on each architecture.

use anstyle::Style;
use softprov_core::{
    diagnostic::{listed, printable},
    model::{Arch, Value},
};

use crate::{
    cli::output::{self, BAD, FAINT, GOOD, NOTABLE, STRONG, styled},
    diff::{Diff, Edit, Effect, Field, Presence, Resource, VariableChange},
};

/// How many fields of one resource the text shows. The JSON has them all.
const MOST_FIELDS: usize = 200;

pub fn text(diff: &Diff, architectures: usize) -> String {
    let mut blocks = Vec::new();
    let (entries, others): (Vec<_>, Vec<_>) = diff.resources.iter().partition(|resource| {
        ["key", "macro", "product", "tree", "modulefile"].contains(&resource.kind)
    });
    let resource = |changed: &&Resource| resource(changed, architectures);
    let conditional = |name: &str| {
        effects(Some(diff.conditional.get(name).map_or(&[], Vec::as_slice)), architectures)
    };
    blocks.extend(entries.iter().map(|entry| match entry.kind {
        "key" | "macro" => resource(entry) + &conditional(&entry.name),
        _ => resource(entry),
    }));
    blocks.extend(diff.reached.iter().map(|reached| {
        let mut causes: Vec<_> = reached.through.iter().map(ToString::to_string).collect();
        causes.extend(reached.variables.iter().map(|name| format!("${name}")));
        let title = format!(
            "{} {}, through {}\n",
            styled(NOTABLE, format!("~ {}", reached.name.kind())),
            styled(STRONG, &reached.name),
            if causes.is_empty() { "the site's settings".into() } else { listed(causes) }
        );
        title + &effects(reached.effects.as_deref(), architectures) + &conditional(&reached.name)
    }));
    if !others.is_empty() {
        blocks.push(others.iter().map(resource).collect());
    }
    blocks.join("\n")
}

fn style(change: Presence) -> Style {
    match change {
        Presence::Added => GOOD,
        Presence::Removed => BAD,
        Presence::Changed => NOTABLE,
    }
}

pub fn resource(resource: &Resource, architectures: usize) -> String {
    let Resource { kind, name, change, fields, .. } = resource;
    let title = format!(
        "{} {}\n",
        styled(style(*change), format!("{} {kind}", change.sign())),
        styled(STRONG, printable(name))
    );
    let mut rows = Vec::new();
    // Signers are shown one by one, in place of the field that has them all on one line.
    let has_signers = *kind == "setting" && name == "signers";
    let is_shown = |field: &&Field| !has_signers || field.name == Field::SIGNER;
    for Field { name, before, after } in fields.iter().filter(is_shown).take(MOST_FIELDS) {
        rows.extend(labelled(&printable(name), replacement(before, after)));
    }
    if fields.len() > MOST_FIELDS {
        rows.push(vec![format!("and {} more", fields.len() - MOST_FIELDS)]);
    }
    title + &output::table("    ", &rows) + &effects(resource.effects.as_deref(), architectures)
}

fn labelled(label: &str, lines: Vec<String>) -> impl Iterator<Item = Vec<String>> {
    let labels = std::iter::once(label.to_owned()).chain(std::iter::repeat(String::new()));
    labels.zip(lines).map(|(label, line)| vec![label, line])
}

fn signed(change: Presence, text: &impl ToString) -> String {
    let text = printable(&text.to_string());
    styled(
        style(change),
        format!("{} {}", change.sign(), if text.is_empty() { "(empty)" } else { &text }),
    )
}

fn replacement<T: ToString>(before: &Option<T>, after: &Option<T>) -> Vec<String> {
    let removed = before.iter().map(|was| signed(Presence::Removed, was));
    let added = after.iter().map(|is| signed(Presence::Added, is));
    removed.chain(added).collect()
}

fn variable(change: &VariableChange) -> Vec<String> {
    if change.edits.is_empty() {
        return replacement(&change.before, &change.after);
    }
    let place = |before: &Option<Value>| {
        before.as_ref().map(|next| format!("before {}", printable(&next.to_string())))
    };
    let line = |edit: &Edit| match edit {
        Edit::Removed { element } => signed(Presence::Removed, element),
        Edit::Added { element, before } => {
            signed(Presence::Added, element)
                + &place(before)
                    .map(|place| styled(FAINT, format!("  {place}")))
                    .unwrap_or_default()
        }
        Edit::Moved { element, before } => {
            signed(Presence::Changed, element)
                + &styled(FAINT, format!("  now {}", place(before).unwrap_or("last".into())))
        }
    };
    change.edits.iter().map(line).collect()
}

/// Architectures whose lists differ, but change by the same edits, are shown as one.
fn effects(effects: Option<&[Effect]>, architectures: usize) -> String {
    let Some(effects) = effects else {
        return styled(FAINT, "    (too many macros to work out each)") + "\n";
    };
    let mut groups: Vec<(Vec<&Arch>, String)> = Vec::new();
    for effect in effects {
        let rows =
            effect.variables.iter().flat_map(|change| labelled(&change.name, variable(change)));
        let when = effect.when.as_ref().map(|when| format!(", when {}", printable(when)));
        let table = output::table("      ", &rows.collect::<Vec<_>>());
        let text = format!("{}\n{table}", when.unwrap_or_default());
        match groups.iter_mut().find(|(_, same)| *same == text) {
            Some((on, _)) => on.extend(&effect.architectures),
            None => groups.push((effect.architectures.iter().collect(), text)),
        }
    }
    let group = |(mut on, text): (Vec<&Arch>, String)| {
        on.sort();
        format!(
            "    on {}{text}",
            if on.len() == architectures && on.len() > 3 {
                "every architecture".into()
            } else {
                listed(on)
            }
        )
    };
    groups.into_iter().map(group).collect()
}
