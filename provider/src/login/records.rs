//! The exported variables in which softprov records what it did to a shell. A nested shell or a job
//! inherits them together with the values that they describe, so it can take those back too.
//!
//! | variable | contents |
//! | --- | --- |
//! | `_SOFTPROV_ID` | A hash of the environment and the edits. If it is empty or unset, nothing was applied and the other records are ignored. |
//! | `_SOFTPROV_VARS` | One word for each applied variable: `NAME#CHECKSUM`, `NAME#CHECKSUM#CHECKSUMS` for a list, or just `NAME`. |
//! | `_SOFTPROV_NEW_NAME` | The applied value of a variable whose word is just its name. |
//! | `_SOFTPROV_OLD_NAME` | The value that the variable had before, if it had one. |
//! | `_SOFTPROV_EDITS` | What `soft` has changed in this shell; see [`super::edits`]. |
//! | `_SOFTPROV_FILE` | The file that was named to `resoft`. |
//!
//! The records must fit wherever the environment itself does. We only need to know whether a value
//! is still the same, and which elements of a list are ours, so checksums are enough: eight bytes
//! for each element. A value is copied only if the shell computed it, or if it is a short PATH,
//! which a cache compares. A record that is too long for one variable continues in
//! `_SOFTPROV_2_VARS` and so on.

use std::collections::BTreeMap;

use softprov_core::model::VarName;

pub type Variables = BTreeMap<VarName, String>;

pub const ID: &str = "_SOFTPROV_ID";
const PREFIX: &str = "_SOFTPROV_";
/// The hooks keep the user's own `BASH_ENV` in this variable, which is no record.
const EARLIER_BASH_ENV: &str = "_SOFTPROV_BASH_ENV";
/// The stage whose modulefile trees MODULEPATH has, unless that is the host's own. It is no record either.
pub const MODULE_STAGE: &str = "_SOFTPROV_MODULE_STAGE";
/// The most characters in one variable of a record. At four bytes each they still fit.
pub const PART: usize = 30_000;

#[derive(Clone, Copy)]
pub enum Record<'a> {
    Variables,
    New(&'a VarName),
    Old(&'a VarName),
    Edits,
    File,
}

pub fn is_record(name: &str) -> bool {
    name.starts_with(PREFIX) && ![EARLIER_BASH_ENV, MODULE_STAGE].contains(&name)
}

impl Record<'_> {
    /// The variable that holds the record, or its first part.
    pub fn name(self) -> VarName {
        self.name_of_part(1)
    }

    fn name_of_part(self, number: usize) -> VarName {
        let number = if number == 1 { String::new() } else { format!("{number}_") };
        VarName::own(&match self {
            Self::Variables => format!("{PREFIX}{number}VARS"),
            Self::New(variable) => format!("{PREFIX}{number}NEW_{variable}"),
            Self::Old(variable) => format!("{PREFIX}{number}OLD_{variable}"),
            Self::Edits => format!("{PREFIX}{number}EDITS"),
            Self::File => format!("{PREFIX}{number}FILE"),
        })
    }

    /// Returns the variables that hold `text`. Every part but the last is full.
    pub fn parts(self, mut text: &str) -> Vec<(VarName, String)> {
        let mut parts = Vec::new();
        loop {
            let end = text.char_indices().nth(PART).map_or(text.len(), |(at, _)| at);
            parts.push((self.name_of_part(parts.len() + 1), text[..end].to_owned()));
            text = &text[end..];
            if text.is_empty() {
                return parts;
            }
        }
    }

    /// Returns `None` if the shell lacks this record, or if nothing was applied to it.
    pub fn read(self, current: &Variables) -> Option<String> {
        applied_id(current)?;
        let mut last = current.get(&self.name())?;
        let mut text = last.clone();
        for number in 2.. {
            match current.get(&self.name_of_part(number)) {
                Some(next) if last.chars().count() == PART => last = next,
                _ => break,
            }
            text += last;
        }
        Some(text)
    }
}

pub fn applied_id(current: &Variables) -> Option<&String> {
    current.get(ID).filter(|id| !id.is_empty())
}

pub fn checksum(text: &str) -> u32 {
    crc32fast::hash(text.as_bytes())
}

/// The value that softprov gave a variable, as far as it was recorded.
#[derive(Debug, PartialEq)]
pub enum RecordedValue {
    Text(String),
    Checksums {
        whole: u32,
        /// `None` unless the variable is a list.
        elements: Option<Vec<u32>>,
    },
}

impl RecordedValue {
    /// Returns what is to be recorded of a value. Only a list has a `separator`.
    pub fn of(name: &VarName, text: &str, separator: Option<char>) -> Self {
        if &**name == "PATH" && text.len() < PART {
            return Self::Text(text.to_owned());
        }
        let elements = separator.map(|separator| text.split(separator).map(checksum).collect());
        Self::Checksums { whole: checksum(text), elements }
    }

    pub fn matches(&self, value: Option<&String>) -> bool {
        value.is_some_and(|value| match self {
            Self::Text(text) => text == value,
            Self::Checksums { whole, .. } => *whole == checksum(value),
        })
    }

    /// The checksum of each element, or `None` if the value was not recorded as a list.
    pub fn elements(&self, separator: char) -> Option<Vec<u32>> {
        match self {
            Self::Text(text) => Some(text.split(separator).map(checksum).collect()),
            Self::Checksums { elements, .. } => elements.clone(),
        }
    }

    /// The variable's word in [`Record::Variables`].
    pub fn word(&self, name: &VarName) -> String {
        match self {
            Self::Text(_) => name.to_string(),
            Self::Checksums { whole, elements: None } => format!("{name}#{whole:x}"),
            Self::Checksums { whole, elements: Some(elements) } => {
                let bytes: Vec<_> = elements.iter().flat_map(|sum| sum.to_be_bytes()).collect();
                format!("{name}#{whole:x}#{}", hex::encode(bytes))
            }
        }
    }

    /// Returns `None` if the word is malformed.
    fn from_word(word: &str, current: &Variables) -> Option<(VarName, Self)> {
        let mut fields = word.split('#');
        let name = VarName::assignable(fields.next()?).ok()?;
        let Some(whole) = fields.next() else {
            let text = Record::New(&name).read(current)?;
            return Some((name, Self::Text(text)));
        };
        let elements =
            fields.next().map(hex::decode).transpose().ok()?.map(|bytes| {
                bytes.as_chunks().0.iter().map(|sum| u32::from_be_bytes(*sum)).collect()
            });
        Some((name, Self::Checksums { whole: u32::from_str_radix(whole, 16).ok()?, elements }))
    }
}

/// What the records say of each variable.
#[derive(Debug, Default)]
pub struct Recorded {
    pub applied: BTreeMap<VarName, RecordedValue>,
    /// The values from before, of those applied variables that had one.
    pub originals: Variables,
}

impl Recorded {
    /// Reads the records among a shell's variables, skipping any entry that is malformed.
    pub fn read(current: &Variables) -> Self {
        if applied_id(current).is_some() && current.contains_key("_SOFTPROV_SET") {
            return Self::read_version_1(current);
        }
        let words = Record::Variables.read(current).unwrap_or_default();
        let applied: BTreeMap<_, _> =
            words.split(' ').filter_map(|word| RecordedValue::from_word(word, current)).collect();
        let originals = applied
            .keys()
            .filter_map(|name| Some((name.clone(), Record::Old(name).read(current)?)))
            .collect();
        Self { applied, originals }
    }

    /// Reads the records of softprov 0.1, which a shell that outlives an upgrade still has. They
    /// list `;%%;NAME=value` or `;%%;NAME#CHECKSUM`, and have the applied PATH apart.
    fn read_version_1(current: &Variables) -> Self {
        let entries = |record: &str| {
            let text = current.get(record).map_or("", String::as_str);
            text.split(";%%;").filter_map(|entry| {
                let (name, rest) = entry.split_at(VarName::length_at_start(entry));
                Some((VarName::assignable(name).ok()?, rest.split_at_checked(1)?))
            })
        };
        let mut applied = BTreeMap::new();
        for (name, (sign, text)) in entries("_SOFTPROV_SET") {
            let value = match u32::from_str_radix(text, 16) {
                Ok(whole) if sign == "#" => RecordedValue::Checksums { whole, elements: None },
                _ => RecordedValue::Text(text.into()),
            };
            applied.insert(name, value);
        }
        if let Some(path) = current.get("_SOFTPROV_PATH").filter(|path| !path.is_empty()) {
            applied.insert(VarName::path(), RecordedValue::Text(path.clone()));
        }
        let originals = entries("_SOFTPROV_WAS").map(|(name, (_, text))| (name, text.into()));
        Self { applied, originals: originals.collect() }
    }

    /// Returns the variables that hold these records.
    pub fn to_variables(&self) -> Variables {
        let words: Vec<_> = self.applied.iter().map(|(name, value)| value.word(name)).collect();
        let mut variables = Variables::from_iter(Record::Variables.parts(&words.join(" ")));
        for (name, value) in &self.applied {
            if let RecordedValue::Text(text) = value {
                variables.extend(Record::New(name).parts(text));
            }
        }
        for (name, text) in &self.originals {
            variables.extend(Record::Old(name).parts(text));
        }
        variables
    }
}

#[cfg(test)]
mod tests {
    use softprov_core::resolve::room_for_value;

    use super::*;

    #[test]
    fn a_record_of_any_length_fits_and_reads_back() {
        let name = VarName::own(&"N".repeat(200));
        for length in [0, 1, PART - 1, PART, PART + 1, 2 * PART, 5 * PART + 7] {
            let text = "🙂".repeat(length);
            let mut shell = Variables::from_iter(Record::Old(&name).parts(&text));
            assert!(shell.iter().all(|(name, part)| part.len() <= room_for_value(name)));
            assert_eq!(Record::Old(&name).read(&shell), None);
            shell.insert(VarName::own(ID), "1".into());
            assert_eq!(Record::Old(&name).read(&shell), Some(text));
        }
    }
}
