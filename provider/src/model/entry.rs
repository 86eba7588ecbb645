//! Keys and macros.

use std::{borrow::Cow, collections::BTreeMap};

use serde::{Deserialize, Serialize};

use super::{Arch, Name, Value, VarName, is_default};

/// Variables and their values. PATH and MANPATH are among them, joined by colons.
pub type Settings = BTreeMap<VarName, Value>;

/// What a name stands for.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entry {
    #[serde(default, skip_serializing_if = "is_default")]
    pub description: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub origin: Origin,
    pub body: Body,
}

/// Which of the three legacy databases an entry belongs to. An earlier one hides a later.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Origin {
    #[default]
    Declared,
    Beta,
    Auto,
}

impl Origin {
    pub const ALL: [Self; 3] = [Self::Declared, Self::Beta, Self::Auto];

    pub fn file(self) -> &'static str {
        match self {
            Self::Declared => "sw.db",
            Self::Beta => "beta.db",
            Self::Auto => "auto.db",
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Body {
    Key(Key),
    Macro(Vec<Name>),
}

impl Entry {
    pub fn new(body: Body) -> Self {
        Self { description: String::new(), origin: Origin::default(), body }
    }

    pub fn key(&self) -> Option<&Key> {
        match &self.body {
            Body::Key(key) => Some(key),
            Body::Macro(_) => None,
        }
    }

    /// A macro's members; a key has none.
    pub fn members(&self) -> &[Name] {
        match &self.body {
            Body::Key(_) => &[],
            Body::Macro(members) => members,
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Key {
    #[serde(skip_serializing_if = "is_default")]
    pub default: Settings,
    #[serde(skip_serializing_if = "is_default")]
    pub sections: BTreeMap<Arch, Section>,
    #[serde(skip_serializing_if = "is_default")]
    pub provides: Vec<String>,
}

/// What differs from a key's default.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Section {
    /// `inherit: false`, or `!`.
    #[serde(skip_serializing_if = "is_default")]
    pub standalone: bool,
    /// `None` takes the default's value away.
    #[serde(skip_serializing_if = "is_default")]
    pub overrides: BTreeMap<VarName, Option<Value>>,
}

impl Section {
    pub fn over(&self, default: &Settings) -> Settings {
        let mut settings = if self.standalone { Settings::new() } else { default.clone() };
        for (name, value) in &self.overrides {
            match effect(name, value, default) {
                Some(value) => settings.insert(name.clone(), value),
                None => settings.remove(name),
            };
        }
        settings
    }
}

/// What an override leaves its variable as.
fn effect(name: &VarName, value: &Option<Value>, default: &Settings) -> Option<Value> {
    let (value, default) = (value.as_ref()?, default.get(name));
    match value.with_default(default) {
        _ if default.is_none() && *value == super::Part::Default.into() => None,
        list if name.is_search_path() => list.as_search_path(),
        plain => Some(plain),
    }
}

impl Key {
    /// What the key sets on an architecture.
    pub fn on(&self, arch: &Arch) -> Cow<'_, Settings> {
        match self.sections.get(arch) {
            Some(section) => Cow::Owned(section.over(&self.default)),
            None => Cow::Borrowed(&self.default),
        }
    }

    /// Gives `arch` its section, less the overrides that change nothing.
    pub fn set_section(&mut self, arch: Arch, mut section: Section) {
        let standalone = section.standalone;
        section.overrides.retain(|name, value| {
            let without = self.default.get(name).filter(|_| !standalone);
            effect(name, value, &self.default).as_ref() != without
        });
        if section == Section::default() {
            self.sections.remove(&arch);
        } else {
            self.sections.insert(arch, section);
        }
    }

    /// The distinct sections, each with its architectures as `a|b`.
    pub fn grouped_sections(&self) -> Vec<(String, &Section)> {
        let mut groups: Vec<(String, &Section)> = Vec::new();
        for (arch, section) in &self.sections {
            match groups.iter_mut().find(|(_, same)| *same == section) {
                Some((label, _)) => *label = format!("{label}|{arch}"),
                None => groups.push((arch.to_string(), section)),
            }
        }
        groups
    }
}
