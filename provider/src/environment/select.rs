//! Which keys a list of statements comes to, and what each of them sets.

use std::collections::HashSet;

use anyhow::Result;

use crate::model::{Arch, Body, Lookup, Name, Value, VarName};

/// One thing that a user asks for.
#[derive(Debug, Clone, PartialEq)]
pub enum Statement {
    Use(Name),
    Assign(VarName, Value),
}

/// A value that a key, or with no key the user, gives a variable.
#[derive(Debug, Clone)]
pub struct Contribution {
    pub variable: VarName,
    pub value: Value,
    pub key: Option<Name>,
}

#[derive(Debug, Default)]
pub struct Selection {
    /// The keys in order, each once.
    pub keys: Vec<Name>,
    pub contributions: Vec<Contribution>,
    /// Names that the database lacks, each with the index of the statement that led to it.
    pub unknown: Vec<(usize, Name)>,
    /// How many names were visited: the measure of the work done.
    pub steps: usize,
}

/// As at login: statements that come to nothing at all give `@default`.
pub fn select_or_default(
    database: &impl Lookup,
    arch: &Arch,
    statements: &[Statement],
) -> Result<Selection> {
    let selection = select(database, arch, statements)?;
    if !selection.keys.is_empty() || !selection.contributions.is_empty() {
        return Ok(selection);
    }
    let default = select(database, arch, &[Statement::Use(Name::default_macro())])?;
    Ok(Selection { unknown: selection.unknown, ..default })
}

/// Expands macros depth first. Each is opened once, so the work is in proportion to their text.
pub fn select(database: &impl Lookup, arch: &Arch, statements: &[Statement]) -> Result<Selection> {
    let mut selection = Selection::default();
    let (mut asked, mut met) = (HashSet::new(), HashSet::new());
    for (index, statement) in statements.iter().enumerate() {
        let mut pending = match statement {
            Statement::Use(name) => vec![name.clone()],
            Statement::Assign(variable, value) => {
                let (variable, value) = (variable.clone(), value.clone());
                selection.contributions.push(Contribution { variable, value, key: None });
                continue;
            }
        };
        while let Some(typed) = pending.pop() {
            selection.steps += 1;
            if !asked.insert(typed.clone()) {
                continue;
            }
            let Some((name, entry)) = database.find(&typed)? else {
                selection.unknown.push((index, typed));
                continue;
            };
            if !met.insert(name.clone()) {
                continue;
            }
            match &entry.body {
                Body::Macro(members) => pending.extend(members.iter().rev().cloned()),
                Body::Key(key) => {
                    for (variable, value) in key.on(arch).into_owned() {
                        let key = Some(name.clone());
                        selection.contributions.push(Contribution { variable, value, key });
                    }
                    selection.keys.push(name);
                }
            }
        }
    }
    Ok(selection)
}
