//! Checking keys and macros as a whole: each name once, every member known, no cycle.

use std::collections::{BTreeMap, HashMap};

use softprov_schema::Text;

use super::{
    check::{Check, Met, Word},
    files::AUTO_FILE,
    key,
};
use crate::{
    diagnostic::Suggester,
    model::{Body, Database, Entry, Invalid, Name, Origin, Rules, depth_first},
};

/// The entries so far, and where they and their members were written.
struct Gathered<'a> {
    database: Database,
    declared: Met<'a, Name>,
    scanned: Met<'a, Name>,
    members: BTreeMap<Name, Vec<Word<'a>>>,
}

pub fn check(check: &mut Check, rules: Rules) -> (Database, HashMap<Name, (usize, usize)>) {
    let (entries, declared, scanned, members) = Default::default();
    let mut all = Gathered { database: Database { rules, entries }, declared, scanned, members };
    for (word, written) in check.all(|file| &file.keys) {
        let body = Body::Key(key::check(check, written, &all.database.rules));
        let name = match word.text().starts_with('@') {
            true => Err(Invalid::new(word.text(), "name for a key", "move it under `macros`")),
            false => word.text().parse(),
        };
        all.add(check, word, name, entry(&written.it.description, written.it.beta, body));
    }
    for (word, written) in check.all(|file| &file.macros) {
        let name = format!("@{}", word.text().strip_prefix('@').unwrap_or(word.text())).parse();
        let entry = entry(&written.it.description, written.it.beta, Body::Macro(Vec::new()));
        if let Some(name) = all.add(check, word, name, entry) {
            all.members.insert(name, written.items(&written.it.members).collect());
        }
    }
    all.link_members(check);
    all.warn_of_names(check);
    let definitions = all.scanned.into_iter().chain(all.declared);
    let definitions =
        definitions.filter_map(|(name, word)| Some((name, (word.file, word.it.offset?))));
    (all.database, definitions.collect())
}

fn entry(description: &Option<Text>, beta: Option<bool>, body: Body) -> Entry {
    let description = description.as_ref().map_or("", |text| text.value.trim()).to_owned();
    Entry {
        description,
        origin: if beta == Some(true) { Origin::Beta } else { Origin::Declared },
        body,
    }
}

impl<'a> Gathered<'a> {
    /// Gives the name back if the entry was taken.
    fn add(
        &mut self,
        check: &mut Check<'a, '_>,
        word: Word<'a>,
        name: Result<Name, Invalid>,
        mut entry: Entry,
    ) -> Option<Name> {
        let name = check.valid(word, name)?;
        let scanned = check.files[word.file].source.name == AUTO_FILE;
        let met = if scanned { &mut self.scanned } else { &mut self.declared };
        if !check.is_new(met, name.kind(), &name, word) {
            return None;
        }
        if scanned {
            entry.origin = Origin::Auto;
            if self.database.spellings(&name).any(|(_, other)| other.origin != Origin::Auto) {
                return None;
            }
        }
        self.database.entries.insert(name.clone(), entry);
        Some(name)
    }

    fn word(&self, name: &Name) -> Word<'a> {
        *self.declared.get(name).unwrap_or_else(|| &self.scanned[name])
    }

    fn link_members(&mut self, check: &mut Check<'a, '_>) {
        let suggester = Suggester::default();
        let mut linked: BTreeMap<&Name, Vec<(Name, Word)>> = BTreeMap::new();
        for (name, words) in &self.members {
            let mut member =
                |word: &Word<'a>| Some((self.member(check, &suggester, name, *word)?, *word));
            linked.insert(name, words.iter().filter_map(&mut member).collect());
        }
        let edges = |name| linked.get(name).into_iter().flatten().map(|(member, _)| member);
        depth_first(linked.keys().copied(), edges, |cycle| {
            let (first, last) = (cycle.0[0], cycle.0[cycle.0.len() - 1]);
            if let Some((_, word)) = linked[last].iter().find(|(member, _)| member == first) {
                let finding = check.error(*word, format!("macros form a cycle: {cycle}"));
                finding.help(format!("take `{first}` out of `{last}`"));
            }
        });
        for (name, members) in linked {
            if let Some(entry) = self.database.entries.get_mut(name) {
                entry.body = Body::Macro(members.into_iter().map(|(member, _)| member).collect());
            }
        }
    }

    fn member(
        &self,
        check: &mut Check,
        suggester: &Suggester,
        of: &Name,
        word: Word,
    ) -> Option<Name> {
        let typed = check.valid(word, Name::typed(word.text()))?;
        let found = self.database.spelling(&typed).cloned();
        if found.is_none() && check.complete {
            check
                .error(word, format!("unknown member `{typed}` in `{of}`"))
                .help(format!("define that {}, or take it out", typed.kind()))
                .suggest(suggester.suggest(&typed, self.database.names()));
        }
        found
    }

    fn warn_of_names(&self, check: &mut Check<'a, '_>) {
        let names = self.database.entries.keys();
        for (a, b) in names.clone().zip(names.skip(1)).filter(|(a, b)| a.eq_ignore_ascii_case(b)) {
            let first = check.place(self.word(a));
            let finding =
                check.warning(self.word(b), format!("`{a}` and `{b}` differ only in case"));
            finding.first(first).help("users must type either exactly; rename one");
        }
        if check.complete && self.database.spelling(&Name::default_macro()).is_none() {
            let place = check.field(0, "macros");
            let help =
                "define the macro `default`: users get it when their file is empty or unusable";
            check.findings.warning("the site has no `@default`").at(place).help(help);
        }
    }
}
