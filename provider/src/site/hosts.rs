//! Checking the hosts, and spelling out ranges such as `web[01:20]`.

use std::{
    collections::BTreeMap,
    path::{Component, Path, PathBuf},
};

use softprov_schema as written;

use super::{
    check::{Check, In, Met, Word},
    stages::Plan,
};
use crate::{
    diagnostic::did_you_mean,
    model::{Arch, Host, HostName, Invalid, Match, Reach, Rules},
};

const MOST_HOSTS: usize = 1_000_000;

pub fn check<'a>(
    check: &mut Check<'a, '_>,
    plan: &Plan,
    rules: &Rules,
    matches: &BTreeMap<Arch, Match>,
) -> BTreeMap<HostName, Host> {
    let (mut hosts, mut names, mut places) = (BTreeMap::new(), Met::new(), Met::new());
    for (word, written) in check.all(|file| &file.hosts) {
        let arch = written.optional(&written.it.arch);
        if arch.is_none() && matches.is_empty() && check.complete {
            let help = "give it `arch`, or give the architectures a `match`";
            check
                .error(word, format!("nothing tells the architecture of `{}`", word.text()))
                .help(help);
        }
        let arch = arch.and_then(|arch| check.arch(arch, arch.text(), &rules.architectures));
        let binary =
            written.optional(&written.it.binary).and_then(|word| check.absolute_path(word));
        let groups = groups(check, written, plan);
        let spelled_out = spell_out(word.text(), MOST_HOSTS - hosts.len());
        for name in check.valid(word, spelled_out).unwrap_or_default() {
            let is_new = check.is_new(&mut names, "host", &name, word);
            // One finding stands for the rest of a range.
            let Some(reach) =
                is_new.then(|| reach(check, word, written, &name, &mut places)).flatten()
            else {
                break;
            };
            let stage = plan.stage_of(&name, &groups).clone();
            hosts.insert(name, Host { stage, arch: arch.clone(), reach, binary: binary.clone() });
        }
    }
    hosts
}

fn groups<'a>(
    check: &mut Check<'a, '_>,
    written: In<'a, written::Host>,
    plan: &Plan,
) -> Vec<&'a str> {
    let groups = || written.items(&written.it.groups);
    for group in groups().filter(|group| plan.groups().all(|selected| selected != group.text())) {
        if let Some(near) = did_you_mean(group.text(), plan.groups()) {
            check
                .warning(group, format!("no stage selects the group `{}`", group.text()))
                .help(near);
        }
    }
    groups().map(Word::text).collect()
}

fn reach<'a>(
    check: &mut Check<'a, '_>,
    word: Word<'a>,
    written: In<'a, written::Host>,
    name: &HostName,
    places: &mut Met<'a, PathBuf>,
) -> Option<Reach> {
    let Some(dir) = written.optional(&written.it.dir).filter(|dir| !dir.text().is_empty()) else {
        check.error(word, format!("no release can reach `{name}`")).help("give it a `dir`");
        return None;
    };
    let path = dir.text().replace("{host}", name);
    let plain = Path::new(&path).components().filter(|part| *part != Component::CurDir).collect();
    if let Some(first) = places.insert(plain, dir) {
        let first = check.place(first);
        let finding = check.error(dir, format!("`{name}` has the same `dir` as another host"));
        finding.first(first).help("give each host its own, as with {host} in the path");
        return None;
    }
    Some(Reach::Dir(path))
}

/// The names that a pattern stands for, if there are no more than `room`.
fn spell_out(pattern: &str, room: usize) -> Result<Vec<HostName>, Invalid> {
    let invalid = |rule: &str| Invalid::new(pattern, "range of hosts", rule);
    let too_many = || invalid(&format!("a site has at most {MOST_HOSTS} hosts"));
    pattern.replace(['[', ':', ']'], "").parse::<HostName>()?;
    let (mut names, mut rest) = (vec![String::new()], pattern);
    while let Some((before, after)) = rest.split_once('[') {
        let range = after.split_once(']').and_then(|(range, after)| {
            let (from, to) = range.split_once(':')?;
            Some((from.len(), from.parse::<usize>().ok()?, to.parse::<usize>().ok()?, after))
        });
        let range = range.filter(|(_, from, to, _)| from <= to);
        let (width, from, to, after) = range.ok_or_else(|| invalid("write it like web[01:20]"))?;
        if (to - from).saturating_add(1).saturating_mul(names.len()) > room {
            return Err(too_many());
        }
        let longer =
            |start: String| (from..=to).map(move |n| format!("{start}{before}{n:0width$}"));
        names = names.into_iter().flat_map(longer).collect();
        rest = after;
    }
    if room == 0 {
        return Err(too_many());
    }
    names.into_iter().map(|name| (name + rest).parse()).collect()
}
