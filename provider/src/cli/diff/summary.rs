//! What a reviewer reads first: the risks, and who is affected.

use anstyle::Style;
use softprov_core::diagnostic::{counted, listed, printable};

use crate::{
    cli::output::{BAD, FAINT, NOTABLE, STRONG, styled},
    diff::{CommandChange, Group, Presence},
    workflow::review::Review,
};

/// How many groups of users the text shows. The JSON has them all.
const MOST_GROUPS: usize = 30;

pub fn audience(review: &Review) -> String {
    let mut affected = Vec::new();
    if let Some(users) = &review.users {
        let mut text = format!("{} of {}", users.affected, counted(users.total, "user"));
        if users.unreadable > 0 {
            text += &format!(" ({})", counted(users.unreadable, "unreadable home"));
        }
        affected.push(text);
    }
    if !review.hosts.is_empty() {
        let stages = review.hosts.iter();
        let counts =
            stages.map(|hosts| format!("{} of {} in {}", hosts.affected, hosts.total, hosts.stage));
        affected.push(format!("hosts: {}", listed(counts)));
    }
    let mut text = String::new();
    if !affected.is_empty() {
        text += &format!("{} {}\n", styled(STRONG, "Affects"), affected.join("; "));
    }
    let groups = review.users.as_ref().map_or(&review.default, |users| &users.groups);
    for group in groups.iter().take(MOST_GROUPS) {
        text += &group_text(group, review.users.is_some());
    }
    if groups.len() > MOST_GROUPS {
        text += &format!("\nand {}\n", counted(groups.len() - MOST_GROUPS, "smaller group"));
    }
    text
}

fn group_text(Group { architectures, users, impact }: &Group, are_users: bool) -> String {
    let architectures = listed(architectures);
    let mut text = if are_users {
        let count = styled(STRONG, counted(users.len(), "user"));
        let names = styled(FAINT, format!(" ({})", printable(&listed(users))));
        format!("\n{count} on {architectures}{names}:\n")
    } else {
        format!("\n{} on {architectures}:\n", styled(STRONG, "@default"))
    };
    let mut lines = Vec::new();
    for name in &impact.removed {
        lines.push(styled(BAD, format!("the {} {name} is removed", name.kind())));
    }
    lines.extend(impact.commands.iter().map(command_text));
    lines.extend(impact.variables.iter().map(|phrase| printable(phrase)));
    for line in lines {
        text += &format!("    {line}\n");
    }
    text
}

fn command_text(change: &CommandChange) -> String {
    let style = match (&change.before, &change.after) {
        (Some(_), Some(_)) => NOTABLE.bold(),
        (Some(_), None) => BAD.bold(),
        (None, _) => Style::new(),
    };
    format!(
        "{} {}",
        styled(style, printable(&listed(&change.names))),
        printable(&change.predicate())
    )
}

pub fn totals(Review { against, before, after, diff, .. }: &Review) -> String {
    let count = |change| diff.resources.iter().filter(|resource| resource.change == change).count();
    let [added, changed, removed] =
        [Presence::Added, Presence::Changed, Presence::Removed].map(count);
    let before = before.map_or("no release".into(), |release| release.short());
    let reached = counted(diff.reached.len(), "macro");
    format!(
        "{added} added, {changed} changed, {removed} removed; {reached} reached. {against}: {before} -> {}",
        after.short()
    )
}
