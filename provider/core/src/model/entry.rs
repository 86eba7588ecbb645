//! Keys and macros, and what a key gives on each architecture.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
};

use serde::{Deserialize, Serialize};

use super::{Arch, Condition, Invalid, Name, Part, Step, Value, VarName, is_default};

/// Variables and their values. PATH and MANPATH are among them, joined by colons.
pub type Settings = BTreeMap<VarName, Value>;

/// A key or a macro, with the fields that both have.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Entry {
    #[serde(default, skip_serializing_if = "is_default")]
    pub description: String,
    /// A longer text for users. `sw.database` has this in its annex.
    #[serde(skip)]
    pub help: String,
    #[serde(default, skip_serializing_if = "is_default")]
    pub origin: Origin,
    /// If the entry is deprecated, the message for those who still use it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub deprecated: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub hidden: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub group: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub flags: BTreeSet<Flag>,
    /// The architectures on which a macro has its members. Empty means all.
    #[serde(default, skip_serializing_if = "is_default")]
    pub architectures: BTreeSet<Arch>,
    pub body: Body,
}

/// A mark in listings.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Flag {
    /// For users who arrange their environment themselves.
    Power,
    /// Worth a look, and not in `@default`.
    Useful,
}

impl std::str::FromStr for Flag {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let flag = [Self::Power, Self::Useful].into_iter().find(|flag| flag.to_string() == text);
        flag.ok_or_else(|| Invalid::new(text, "flag", "use power or useful"))
    }
}

impl std::fmt::Display for Flag {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

stored_as_text!(Flag);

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
#[expect(clippy::large_enum_variant, reason = "nearly every entry is a key")]
pub enum Body {
    Key(Key),
    Macro(Vec<Name>),
}

impl Entry {
    pub fn new(body: Body) -> Self {
        Self {
            description: String::new(),
            help: String::new(),
            origin: Origin::default(),
            deprecated: None,
            hidden: false,
            group: None,
            flags: BTreeSet::new(),
            architectures: BTreeSet::new(),
            body,
        }
    }

    /// False where the entry is for other architectures only.
    pub fn is_available(&self, arch: &Arch) -> bool {
        match &self.body {
            Body::Key(key) => key.is_available(arch),
            Body::Macro(_) => self.architectures.is_empty() || self.architectures.contains(arch),
        }
    }

    pub fn key(&self) -> Option<&Key> {
        match &self.body {
            Body::Key(key) => Some(key),
            Body::Macro(_) => None,
        }
    }

    /// The names that can come with this one: members, pointers and requirements.
    pub fn brings(&self) -> impl Iterator<Item = &Name> {
        let of_key = self.key().into_iter().flat_map(|key| key.pointers().chain(&key.requires));
        self.members().iter().chain(of_key)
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
    /// Whether what a trial finds about the key is only a note. `sw.database` has this in its annex.
    #[serde(skip)]
    pub optional: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub when: Vec<When>,
    #[serde(skip_serializing_if = "is_default")]
    pub pointer: Option<Name>,
    #[serde(skip_serializing_if = "is_default")]
    pub requires: Vec<Name>,
    #[serde(skip_serializing_if = "is_default")]
    pub conflicts: BTreeSet<Name>,
    #[serde(skip_serializing_if = "is_default")]
    pub family: Option<Name>,
    #[serde(skip_serializing_if = "is_default")]
    pub run: Vec<Step>,
    /// The product that has its files.
    #[serde(skip_serializing_if = "is_default")]
    pub product: Option<String>,
}

/// A section that is decided at login.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct When {
    pub condition: Condition,
    /// The architectures on which it applies. Empty means all.
    #[serde(default, skip_serializing_if = "is_default")]
    pub architectures: BTreeSet<Arch>,
    pub section: Section,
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
    #[serde(skip_serializing_if = "is_default")]
    pub pointer: Option<Name>,
    /// Steps that run after those of the key's default.
    #[serde(skip_serializing_if = "is_default")]
    pub run: Vec<Step>,
}

/// All that a key gives on one architecture, with one of its conditions holding or none.
#[derive(Debug, Clone, Default, PartialEq, Serialize)]
pub struct Variant<'a> {
    pub settings: Cow<'a, Settings>,
    pub pointer: Option<&'a Name>,
    pub run: Vec<&'a Step>,
}

impl<'a> Variant<'a> {
    /// Returns this variant with a section applied to it.
    pub fn with(&self, section: &'a Section) -> Self {
        let Section { standalone, overrides: _, pointer: _, run } = section;
        let inherited = if *standalone { &[] } else { &self.run[..] };
        Self {
            settings: Cow::Owned(section.applied_to(&self.settings)),
            pointer: section.effective_pointer(self.pointer),
            run: inherited.iter().copied().chain(run).collect(),
        }
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }
}

impl Section {
    /// Returns the section's own pointer, or else the default's if the section inherits.
    fn effective_pointer<'a>(&'a self, default: Option<&'a Name>) -> Option<&'a Name> {
        let inherited = if self.standalone { None } else { default };
        self.pointer.as_ref().or(inherited)
    }

    /// Returns the settings that result from applying this section to `default`.
    pub fn applied_to(&self, default: &Settings) -> Settings {
        let mut settings = if self.standalone { Settings::new() } else { default.clone() };
        for (name, value) in &self.overrides {
            match overridden_value(name, value, default) {
                Some(value) => settings.insert(name.clone(), value),
                None => settings.remove(name),
            };
        }
        settings
    }
}

/// Returns the value that an override gives its variable, or `None` if it leaves it unset.
fn overridden_value(name: &VarName, value: &Option<Value>, default: &Settings) -> Option<Value> {
    let value = value.as_ref()?;
    let default = default.get(name);
    // A bare `$$` means "as in the default", even if the default does not set the variable.
    if default.is_none() && value.parts() == [Part::Default] {
        return None;
    }
    if name.is_search_path() {
        let of_default = |part: &Part| {
            if *part == Part::Default { Some(default.cloned().unwrap_or_default()) } else { None }
        };
        return value.substitute_in_list(of_default).as_search_path(name);
    }
    Some(value.with_default(default))
}

impl Key {
    /// What the key gives where it has no section.
    pub fn usual(&self) -> Variant<'_> {
        Variant {
            settings: Cow::Borrowed(&self.default),
            pointer: self.pointer.as_ref(),
            run: self.run.iter().collect(),
        }
    }

    /// What the key gives on an architecture while none of its conditions holds.
    pub fn variant(&self, arch: &Arch) -> Variant<'_> {
        self.sections.get(arch).map_or_else(|| self.usual(), |section| self.usual().with(section))
    }

    /// Its sections for architectures, and then those for conditions.
    pub fn all_sections(&self) -> impl Iterator<Item = &Section> {
        self.sections.values().chain(self.when.iter().map(|when| &when.section))
    }

    /// Every assignment in its default and its sections.
    pub fn assignments(&self) -> impl Iterator<Item = (&VarName, &Value)> {
        let overrides = self.all_sections().flat_map(|section| &section.overrides);
        self.default
            .iter()
            .chain(overrides.filter_map(|(name, value)| Some((name, value.as_ref()?))))
    }

    /// Every variable that its values, conditions and sourced paths read somewhere.
    pub fn references(&self) -> impl Iterator<Item = &VarName> {
        let sourced = self.steps().filter_map(|step| match step {
            Step::Source(path) => Some(path),
            Step::Command { .. } => None,
        });
        let conditions = self.when.iter().map(|when| &when.condition);
        let values = self.assignments().map(|(_, value)| value).chain(sourced);
        let values = values.chain(conditions.clone().map(|condition| &condition.value));
        values.flat_map(Value::references).chain(conditions.map(|condition| &condition.variable))
    }

    pub fn steps(&self) -> impl Iterator<Item = &Step> {
        self.run.iter().chain(self.all_sections().flat_map(|section| &section.run))
    }

    /// A description of each command that the key makes a login run, captures included.
    pub fn commands(&self) -> BTreeSet<String> {
        let captures = self
            .assignments()
            .filter_map(|(name, value)| Some(format!("capture {name} from {}", value.captured()?)));
        captures.chain(self.steps().map(Step::to_string)).collect()
    }

    /// What the key sets on an architecture.
    pub fn on(&self, arch: &Arch) -> Cow<'_, Settings> {
        match self.sections.get(arch) {
            Some(section) => Cow::Owned(section.applied_to(&self.default)),
            None => Cow::Borrowed(&self.default),
        }
    }

    /// The key that this one stands for on an architecture.
    pub fn pointer_on(&self, arch: &Arch) -> Option<&Name> {
        let default = self.pointer.as_ref();
        self.sections.get(arch).map_or(default, |section| section.effective_pointer(default))
    }

    /// The conditional sections that apply on an architecture, in order.
    pub fn when_on(&self, arch: &Arch) -> impl Iterator<Item = &When> {
        self.when
            .iter()
            .filter(|when| when.architectures.is_empty() || when.architectures.contains(arch))
    }

    /// Every key that this one points to, on any architecture or under any condition.
    pub fn pointers(&self) -> impl Iterator<Item = &Name> {
        self.pointer
            .iter()
            .chain(self.all_sections().filter_map(|section| section.pointer.as_ref()))
    }

    /// False where the key is for other architectures only.
    pub fn is_available(&self, arch: &Arch) -> bool {
        let is_same_everywhere = self.sections.is_empty() && self.when.is_empty();
        is_same_everywhere || !self.variant(arch).is_empty() || self.when_on(arch).next().is_some()
    }

    /// Gives `arch` its section, without the overrides that change nothing.
    pub fn set_section(&mut self, arch: Arch, mut section: Section) {
        let standalone = section.standalone;
        section.overrides.retain(|name, value| {
            let inherited = if standalone { None } else { self.default.get(name) };
            overridden_value(name, value, &self.default).as_ref() != inherited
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
