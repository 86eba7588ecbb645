//! A variable's value: literal text, references read at login, `$$`, and a command's output.

use std::{fmt, str::FromStr};

use super::{Invalid, VarName};

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub enum Part {
    Text(String),
    Reference(VarName),
    /// `$$`: in a section, the default's value.
    Default,
    /// What a command prints at login. No typed value parses to this: only `capture` gives it.
    Output(String),
}

/// A sequence of parts. No text part is empty or next to another text part, so values that mean
/// the same compare as equal.
#[derive(Debug, Clone, Default, PartialEq, Eq, Hash)]
pub struct Value(Vec<Part>);

impl Value {
    pub fn text(text: &str) -> Self {
        let mut value = Self::default();
        value.push_text(text);
        value
    }

    pub fn parts(&self) -> &[Part] {
        &self.0
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn push_text(&mut self, text: &str) {
        match self.0.last_mut() {
            Some(Part::Text(last)) => last.push_str(text),
            _ if text.is_empty() => {}
            _ => self.push_part(Part::Text(text.to_owned())),
        }
    }

    pub fn push(&mut self, part: &Part) {
        match part {
            Part::Text(text) => self.push_text(text),
            other => self.push_part(other.clone()),
        }
    }

    fn push_part(&mut self, part: Part) {
        // Nearly every value has one part, and a large site has a million values.
        if self.0.is_empty() {
            self.0.reserve_exact(1);
        }
        self.0.push(part);
    }

    pub fn append(&mut self, other: &Value) {
        for part in &other.0 {
            self.push(part);
        }
    }

    /// The value's text, or `None` if it has any part other than text.
    pub fn literal(&self) -> Option<&str> {
        match self.parts() {
            [] => Some(""),
            [Part::Text(text)] => Some(text),
            _ => None,
        }
    }

    pub fn references(&self) -> impl Iterator<Item = &VarName> {
        self.0.iter().filter_map(|part| match part {
            Part::Reference(name) => Some(name),
            _ => None,
        })
    }

    /// The command whose output is the whole value.
    pub fn captured(&self) -> Option<&str> {
        if let [Part::Output(command)] = self.parts() { Some(command) } else { None }
    }

    pub fn has_output(&self) -> bool {
        self.0.iter().any(|part| matches!(part, Part::Output(_)))
    }

    /// The value as it is shown to people: each captured command becomes text in backticks.
    pub fn shown(&self) -> Value {
        self.substitute(|part| match part {
            Part::Output(command) => Some(Value::text(&format!("`{command}`"))),
            _ => None,
        })
    }

    pub fn uses_default(&self) -> bool {
        self.0.contains(&Part::Default)
    }

    /// Returns a copy in which each part is replaced by what `replacement` returns for it, if anything.
    pub fn substitute(&self, mut replacement: impl FnMut(&Part) -> Option<Value>) -> Value {
        let mut result = Value::default();
        for part in &self.0 {
            match replacement(part) {
                Some(value) => result.append(&value),
                None => result.push(part),
            }
        }
        result
    }

    /// Returns a copy in which the references that `known` has a value for are filled in.
    pub fn with_known(&self, known: impl Fn(&VarName) -> Option<Value>) -> Value {
        self.substitute(|part| match part {
            Part::Reference(name) => known(name),
            _ => None,
        })
    }

    pub fn reference(name: VarName) -> Self {
        Part::Reference(name).into()
    }

    /// Returns a copy in which `$$` is replaced by `default`, or removed if there is no default.
    pub fn with_default(&self, default: Option<&Value>) -> Value {
        self.substitute(|part| match part {
            Part::Default => Some(default.cloned().unwrap_or_default()),
            _ => None,
        })
    }

    /// The value with `$$` as two dollar signs, for places that have no default.
    pub fn without_default(&self) -> Value {
        self.with_default(Some(&Value::text("$$")))
    }

    /// The elements of a list, empty ones included.
    pub fn split(&self, separator: char) -> Vec<Value> {
        let mut elements = Vec::new();
        let mut last = Value::default();
        for part in &self.0 {
            let Part::Text(text) = part else {
                last.push(part);
                continue;
            };
            for (index, piece) in text.split(separator).enumerate() {
                if index > 0 {
                    elements.push(std::mem::take(&mut last));
                }
                last.push_text(piece);
            }
        }
        elements.push(last);
        elements
    }

    /// The non-empty elements of a list. In a PATH, an empty one would mean the current directory.
    pub fn elements(&self, separator: char) -> impl Iterator<Item = Value> + use<> {
        self.split(separator).into_iter().filter(|element| !element.is_empty())
    }

    pub fn join(elements: impl IntoIterator<Item = impl AsRef<Value>>, separator: char) -> Value {
        let mut joined = Value::default();
        for (index, element) in elements.into_iter().enumerate() {
            if index > 0 {
                joined.push_text(separator.encode_utf8(&mut [0; 4]));
            }
            joined.append(element.as_ref());
        }
        joined
    }

    /// The elements of this value in the list `name`: the empty ones too, if they mean something there.
    pub fn elements_of(&self, name: &VarName, separator: char) -> Vec<Value> {
        if separator == ':' && name.keeps_empty_elements() && !self.is_empty() {
            self.split(separator)
        } else {
            self.elements(separator).collect()
        }
    }

    /// This value as PATH or MANPATH has it, or `None` if it has no element there.
    pub fn as_search_path(&self, name: &VarName) -> Option<Value> {
        let list = Value::join(self.elements_of(name, ':'), ':');
        if list.is_empty() { None } else { Some(list) }
    }

    /// Like [`Self::substitute`], for a list with colons. An element that becomes empty is dropped,
    /// so that it is not taken for one that was typed.
    pub fn substitute_in_list(&self, mut replacement: impl FnMut(&Part) -> Option<Value>) -> Value {
        let mut elements = Vec::new();
        for typed in self.split(':') {
            let element = typed.substitute(&mut replacement);
            if typed.is_empty() || !element.is_empty() {
                elements.push(element);
            }
        }
        Value::join(elements, ':')
    }
}

impl AsRef<Value> for Value {
    fn as_ref(&self) -> &Value {
        self
    }
}

impl From<Part> for Value {
    fn from(part: Part) -> Self {
        let mut value = Self::default();
        value.push(&part);
        value
    }
}

/// Parses the `NAME` or `{NAME}` that follows a `$`. Returns the name and the text after it.
pub fn split_reference(text: &str) -> Option<(VarName, &str)> {
    let after_brace = text.strip_prefix('{');
    let start = after_brace.unwrap_or(text);
    let (name, mut rest) = start.split_at(VarName::length_at_start(start));
    if after_brace.is_some() {
        rest = rest.strip_prefix('}')?;
    }
    Some((name.parse().ok()?, rest))
}

impl FromStr for Value {
    type Err = Invalid;

    fn from_str(mut text: &str) -> Result<Self, Invalid> {
        if text.contains('\0') {
            return Err(Invalid::new(text, "value", "no variable can hold a NUL character"));
        }
        let mut value = Self::default();
        while let Some((before, after)) = text.split_once('$') {
            text = after;
            if let Some(before) = before.strip_suffix('\\') {
                value.push_text(before);
                value.push_text("$");
                continue;
            }
            value.push_text(before);
            if let Some(rest) = after.strip_prefix('$') {
                value.push_part(Part::Default);
                text = rest;
            } else if let Some((name, rest)) = split_reference(after) {
                value.push_part(Part::Reference(name));
                text = rest;
            } else {
                value.push_text("$");
            }
        }
        value.push_text(text);
        Ok(value)
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for (index, part) in self.0.iter().enumerate() {
            let needs_braces = || {
                matches!(self.0.get(index + 1), Some(Part::Text(next))
                    if next.starts_with(|c: char| c.is_ascii_alphanumeric() || c == '_'))
            };
            match part {
                Part::Text(text) if text.contains('$') => f.write_str(&text.replace('$', "\\$"))?,
                Part::Text(text) => f.write_str(text)?,
                Part::Reference(name) if needs_braces() => write!(f, "${{{name}}}")?,
                Part::Reference(name) => write!(f, "${name}")?,
                Part::Default => f.write_str("$$")?,
                Part::Output(command) => write!(f, "`{command}`")?,
            }
        }
        Ok(())
    }
}

/// A captured value is stored as this character and then its command. No other value can hold it.
const CAPTURED: char = '\0';

impl serde::Serialize for Value {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.captured() {
            Some(command) => serializer.collect_str(&format_args!("{CAPTURED}{command}")),
            None => serializer.collect_str(self),
        }
    }
}

impl<'de> serde::Deserialize<'de> for Value {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        let text = String::deserialize(from)?;
        match text.strip_prefix(CAPTURED) {
            Some(command) => Ok(Part::Output(command.into()).into()),
            None => text.parse().map_err(serde::de::Error::custom),
        }
    }
}

described_as_text!(Value);

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn only_references_and_escaped_dollars_are_special() {
        let value: Value = r"$A${B}c\$D $(x) ${E:-f} \n 5$".parse().unwrap();
        let reference = |name: &str| Part::Reference(name.parse().unwrap());
        let rest = Part::Text(r"c$D $(x) ${E:-f} \n 5$".into());
        assert_eq!(value.parts(), [reference("A"), reference("B"), rest]);
    }

    proptest! {
        #![proptest_config(crate::arbitrary::seeded(2000))]

        #[test]
        fn a_value_reads_back_as_written(text in r"[$\\{}Ab1_:é ]{0,12}") {
            let value: Value = text.parse().unwrap();
            prop_assert_eq!(value.to_string().parse::<Value>().unwrap(), value);
        }
    }
}
