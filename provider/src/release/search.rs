//! Finding keys and macros in a release.

use std::collections::BTreeSet;

use anyhow::Result;
use serde::Serialize;
use softprov_core::{
    formats::database::{DatabaseFile, ReadAt},
    model::{Arch, Entry, Flag, Name, Origin},
};

#[derive(Serialize)]
pub struct Listed {
    pub name: Name,
    pub description: String,
    /// Only the entry whose name is exactly the text that was searched for has this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub help: Option<String>,
    pub beta: bool,
    pub available: bool,
    pub deprecated: Option<String>,
    pub pointer: Option<Name>,
    pub group: Option<String>,
    pub flags: BTreeSet<Flag>,
}

pub struct Search<'a, R> {
    pub database: &'a DatabaseFile<R>,
    pub arch: Option<&'a Arch>,
    pub hidden_too: bool,
}

impl<R: ReadAt> Search<'_, R> {
    /// Returns the entries whose name, description or group contains the text. If none does, the
    /// text is tried as a regular expression. So both `c++` and `^gcc` find what the user means.
    pub fn find(&self, expression: &str) -> Result<Vec<Listed>> {
        let mut found = self.find_text(expression)?;
        let named = expression.trim_start_matches('+');
        for listed in found.iter_mut().filter(|listed| listed.name.eq_ignore_ascii_case(named)) {
            listed.help = self.database.help_texts()?.remove(&listed.name);
        }
        let is_pattern = found.is_empty() && expression.contains(|c| "^$.*?[|(\\".contains(c));
        if is_pattern
            && let Ok(regex) =
                regex_lite::RegexBuilder::new(expression).case_insensitive(true).build()
        {
            return self.list("", |text| regex.is_match(text));
        }
        Ok(found)
    }

    pub fn find_text(&self, wanted: &str) -> Result<Vec<Listed>> {
        let bare = wanted.strip_prefix('+').filter(|name| name.parse::<Name>().is_ok());
        let wanted = bare.unwrap_or(wanted).to_lowercase();
        self.list(&wanted, |text| text.to_lowercase().contains(&wanted))
    }

    /// Lists the entries that `fits` accepts. Each must contain `needed`, which is in lower case,
    /// so that most others can be skipped without being parsed.
    fn list(&self, needed: &str, fits: impl Fn(&str) -> bool) -> Result<Vec<Listed>> {
        let mut found = Vec::new();
        self.database.each_record_with(needed, |record| {
            let (name, entry) = record.parse()?;
            let is_shown = self.hidden_too || !entry.hidden;
            if is_shown
                && (fits(&name)
                    || fits(&entry.description)
                    || entry.group.as_deref().is_some_and(&fits))
            {
                found.push(self.listed(name, entry));
            }
            Ok(())
        })?;
        found.sort_by(|a, b| (a.name.is_macro(), &a.name).cmp(&(b.name.is_macro(), &b.name)));
        Ok(found)
    }

    fn listed(&self, name: Name, entry: Entry) -> Listed {
        let available = self.arch.is_none_or(|arch| entry.is_available(arch));
        let pointer = entry
            .key()
            .and_then(|key| self.arch.map_or(key.pointer.as_ref(), |arch| key.pointer_on(arch)))
            .cloned();
        let Entry { description, origin, deprecated, group, flags, .. } = entry;
        Listed {
            name,
            description,
            help: None,
            beta: origin == Origin::Beta,
            available,
            deprecated,
            pointer,
            group,
            flags,
        }
    }
}
