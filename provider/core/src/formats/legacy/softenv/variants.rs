//! Works out what each key sets on each architecture, in a form that SoftEnv can express.
//!
//! A SoftEnv pointer must be alone in its block, must not lead to another pointer, and needs a block
//! with the very same selector in its target. Any other pointer is replaced by what it resolves to.

use std::{
    borrow::Cow,
    collections::{BTreeMap, HashMap, HashSet},
};

use crate::{
    formats::legacy::pointers::followed_by,
    model::{Arch, Condition, Database, Entry, Key, Name, Rules, Variant, depth_first},
};

/// A key on one architecture.
#[derive(Debug, Clone, Default)]
pub struct Variants<'a> {
    pub otherwise: Variant<'a>,
    /// Each with its rank among the key's conditions. The first that holds applies.
    pub conditional: Vec<(usize, &'a Condition, Variant<'a>)>,
}

impl<'a> Variants<'a> {
    fn of(key: &'a Key, arch: &Arch) -> Self {
        let otherwise = key.variant(arch);
        let here =
            key.when.iter().enumerate().filter(|(_, when)| {
                when.architectures.is_empty() || when.architectures.contains(arch)
            });
        // A second section with the same condition never applies, but SoftEnv would merge the two.
        let mut seen = HashSet::new();
        let conditional = here
            .filter(|(_, when)| seen.insert(when.condition.to_string()))
            .map(|(rank, when)| (rank, &when.condition, otherwise.with(&when.section)))
            .collect();
        Self { otherwise, conditional }
    }

    pub fn all(&self) -> impl Iterator<Item = &Variant<'a>> {
        self.conditional.iter().map(|(.., variant)| variant).chain([&self.otherwise])
    }

    fn under(&self, condition: &Condition) -> Option<&Variant<'a>> {
        self.conditional.iter().find(|(_, own, _)| *own == condition).map(|(.., variant)| variant)
    }
}

/// A key on every architecture.
#[derive(Debug, Default)]
pub struct Table<'a> {
    /// What the key sets where no section applies.
    pub usual: Variant<'a>,
    pub on: BTreeMap<&'a Arch, Variants<'a>>,
    /// Whether conditions of its own and of a key that it points to would have to be combined.
    pub is_approximate: bool,
}

/// Returns the table to write for each key.
///
/// Targets are handled before the keys that point to them. `written` has each key as it will be
/// written, and `resolved` has each key that has pointers with those replaced by what they resolve to.
pub fn tables(database: &Database) -> HashMap<&Name, Table<'_>> {
    let key = |name| database.entries.get(name).and_then(Entry::key);
    let targets_first = depth_first(
        database.entries.keys(),
        |name| key(name).into_iter().flat_map(Key::pointers),
        |_| {},
    );
    let mut written = HashMap::new();
    let mut resolved = HashMap::new();
    for (name, key) in targets_first.into_iter().filter_map(|name| Some((name, key(name)?))) {
        let table = table(key, &database.rules);
        if key.pointers().next().is_none() {
            written.insert(name, table);
            continue;
        }
        let plain = |name: &Name| resolved.get(name).or_else(|| written.get(name));
        let whole = follow(&table, &plain, |own, target| joined(own, target, &database.rules));
        let to_write = if can_point(&table, &written) {
            follow(&table, &plain, |own, _| own.clone())
        } else {
            Table { usual: whole.usual.clone(), on: whole.on.clone(), ..whole }
        };
        written.insert(name, to_write);
        resolved.insert(name, whole);
    }
    written
}

pub fn table<'a>(key: &'a Key, rules: &'a Rules) -> Table<'a> {
    let on = rules.architectures.iter().map(|arch| (arch, Variants::of(key, arch))).collect();
    Table { usual: key.usual(), on, is_approximate: false }
}

/// Whether every pointer in the table meets SoftEnv's rules, which the top of this file lists.
fn can_point(table: &Table, written: &HashMap<&Name, Table>) -> bool {
    let is_alone = |variant: &Variant| variant.settings.is_empty() && variant.run.is_empty();
    let usual = table.usual.pointer.is_none_or(|to| {
        is_alone(&table.usual) && written.get(to).is_some_and(|to| to.usual.pointer.is_none())
    });
    usual
        && table.on.iter().all(|(arch, variants)| {
            let conditional = variants
                .conditional
                .iter()
                .map(|(_, condition, variant)| (Some(*condition), variant));
            conditional.chain([(None, &variants.otherwise)]).all(|(condition, variant)| {
                let Some(target) = variant.pointer.and_then(|to| written.get(to)?.on.get(arch))
                else {
                    return true;
                };
                is_alone(variant)
                    && target.all().all(|variant| variant.pointer.is_none())
                    && condition.is_none_or(|condition| target.under(condition).is_some())
            })
        })
}

fn joined<'a>(own: &Variant<'a>, target: &Variant<'a>, rules: &Rules) -> Variant<'a> {
    let settings = followed_by(
        own.settings.clone().into_owned(),
        Some(target.settings.clone().into_owned()),
        rules,
    );
    Variant {
        settings: Cow::Owned(settings),
        pointer: None,
        run: [&own.run[..], &target.run].concat(),
    }
}

/// Returns the table with each variant that has a pointer `join`ed with its target's variant. The
/// target's conditions are added after the key's own. `plain` returns a key's table without pointers.
fn follow<'a, 't>(
    table: &Table<'a>,
    plain: &impl Fn(&Name) -> Option<&'t Table<'a>>,
    join: impl Fn(&Variant<'a>, &Variant<'a>) -> Variant<'a>,
) -> Table<'a>
where
    'a: 't,
{
    let usual = table
        .usual
        .pointer
        .and_then(plain)
        .map_or_else(|| table.usual.clone(), |to| join(&table.usual, &to.usual));
    let mut followed = Table { usual, ..Table::default() };
    for (arch, own) in &table.on {
        let target =
            |variant: &Variant| variant.pointer.and_then(plain).and_then(|to| to.on.get(arch));
        let mut variants = own.clone();
        for (_, condition, variant) in &mut variants.conditional {
            let Some(target) = target(variant) else { continue };
            let same = target.under(condition);
            followed.is_approximate |= same.is_none() && !target.conditional.is_empty();
            *variant = join(variant, same.unwrap_or(&target.otherwise));
        }
        if let Some(target) = target(&own.otherwise) {
            let after_own = own.conditional.last().map_or(0, |(rank, ..)| rank + 1);
            let further = target
                .conditional
                .iter()
                .filter(|(_, condition, _)| own.under(condition).is_none());
            variants.conditional.extend(further.zip(after_own..).map(
                |((_, condition, variant), rank)| (rank, *condition, join(&own.otherwise, variant)),
            ));
            variants.otherwise = join(&own.otherwise, &target.otherwise);
        }
        followed.on.insert(arch, variants);
    }
    followed
}
