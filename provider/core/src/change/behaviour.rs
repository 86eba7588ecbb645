//! The parts of an entry that decide what it does on one architecture.
//!
//! The patterns here name every field, so that a new field does not compile until someone has
//! decided whether a change to it needs a trial.

use std::collections::BTreeSet;

use crate::model::{Arch, Body, Condition, Entry, Key, Name, Section, Variant, When};

#[derive(PartialEq)]
pub enum Behaviour<'a> {
    /// The entry does not exist, or is for other architectures only.
    Absent,
    Macro(&'a [Name]),
    Key(Box<Gives<'a>>, Declares<'a>),
}

/// What a key gives a login. Resolving the key shows all of it.
#[derive(PartialEq)]
pub struct Gives<'a> {
    variant: Variant<'a>,
    when: Vec<(&'a Condition, &'a Section)>,
    requires: &'a [Name],
}

/// What matters about a key although resolving it alone does not show it.
#[derive(PartialEq)]
pub struct Declares<'a> {
    provides: &'a [String],
    optional: bool,
    conflicts: &'a BTreeSet<Name>,
    family: &'a Option<Name>,
    product: &'a Option<String>,
}

impl<'a> Behaviour<'a> {
    pub fn of(entry: Option<&'a Entry>, arch: &Arch) -> Self {
        let Some(entry) = entry.filter(|entry| entry.is_available(arch)) else {
            return Self::Absent;
        };
        // `is_available` has read `architectures`. The others only change how the entry is listed.
        let Entry {
            body,
            architectures: _,
            description: _,
            help: _,
            origin: _,
            deprecated: _,
            hidden: _,
            group: _,
            flags: _,
        } = entry;
        match body {
            Body::Macro(members) => Self::Macro(members),
            Body::Key(key) => Self::of_key(key, arch),
        }
    }

    fn of_key(key: &'a Key, arch: &Arch) -> Self {
        // `variant` and `when_on` read the fields that are ignored here.
        let Key {
            default: _,
            sections: _,
            pointer: _,
            run: _,
            when: _,
            requires,
            provides,
            optional,
            conflicts,
            family,
            product,
        } = key;
        let when = key
            .when_on(arch)
            .map(|When { condition, section, architectures: _ }| (condition, section))
            .collect();
        Self::Key(
            Box::new(Gives { variant: key.variant(arch), when, requires }),
            Declares { provides, optional: *optional, conflicts, family, product },
        )
    }

    pub fn declares(&self) -> Option<&Declares<'a>> {
        match self {
            Self::Key(_, declares) => Some(declares),
            Self::Absent | Self::Macro(_) => None,
        }
    }
}
