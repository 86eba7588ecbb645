//! The texts that the picker shows, as lines of any length.

use softprov_core::{
    diagnostic::{listed, listed_up_to},
    model::{Name, Origin},
};

use super::state::{Mode, Pane, Picker};

/// How many commands of one directory are named, unless there is a whole page for them.
const FEW_COMMANDS: usize = 4;

impl Picker<'_> {
    /// Returns the row of a key or macro: `*` if the file names it, and `+` if something else brings it.
    pub fn key_row(&self, name: &Name) -> String {
        let mark = match self.outlook.selection.via.get(name) {
            Some(None) => '*',
            Some(Some(_)) => '+',
            None => ' ',
        };
        let entry = &self.entries[name];
        let caveat = if !entry.is_available(self.draft.arch()) {
            "(not here) "
        } else if entry.deprecated.is_some() {
            "(deprecated) "
        } else {
            ""
        };
        format!("{mark} {name:16}  {caveat}{}", entry.description)
    }

    /// Describes what is under the cursor.
    pub fn about(&self) -> Vec<String> {
        let Some(name) = self.chosen() else {
            return vec![match (self.pane, self.draft.file.items().nth(self.in_file.row)) {
                (Pane::Keys, _) => {
                    "No key matches. Press / to search again, or Esc to see all.".into()
                }
                (Pane::File, Some(item)) => item.to_owned(),
                (Pane::File, None) => "Your file is empty.".into(),
            }];
        };
        let entry = &self.entries[name];
        let arch = self.draft.arch();
        let separator = if entry.description.is_empty() { "" } else { ": " };
        let mut lines = vec![format!("{name}{separator}{}", entry.description)];
        let mut remarks = Vec::new();
        if !entry.is_available(arch) {
            remarks.push(format!("It has no effect on this host ({arch})."));
        }
        if let Some(message) = &entry.deprecated {
            remarks.push(format!("Deprecated. {message}"));
        }
        if entry.origin == Origin::Beta {
            remarks.push("It is in beta.".into());
        }
        if let Some(outermost) = self.outlook.selection.chain(name).first() {
            remarks.push(format!("You have it through {outermost}."));
        }
        if !remarks.is_empty() {
            lines.push(remarks.join(" "));
        }
        lines.extend(entry.help.lines().map(|line| line.replace('\t', "    ")));
        let mut list = |label: &str, items: String| {
            if !items.is_empty() {
                lines.push(format!("{label} {items}"));
            }
        };
        list("Contains", listed_up_to(usize::MAX, entry.members()));
        if let Some(key) = entry.key() {
            list("Stands for", listed(key.pointer_on(arch)));
            list("Comes with", listed(&key.requires));
            list("Conflicts with", listed(&key.conflicts));
            list("Provides", listed(&key.provides));
            lines
                .extend(key.on(arch).iter().map(|(variable, value)| format!("{variable}={value}")));
        }
        lines
    }

    /// The directories that PATH would have, with `+` before those that are new.
    pub fn path(&self) -> Vec<String> {
        let mark = |is_new: bool| if is_new { "+" } else { "" };
        self.outlook
            .path
            .iter()
            .map(|(directory, is_new)| format!("{}{directory}", mark(*is_new)))
            .collect()
    }

    /// The commands that would change. A whole page names all of them.
    pub fn commands(&self) -> Vec<String> {
        if self.outlook.commands.is_empty() {
            return vec!["None.".into()];
        }
        let most =
            if matches!(self.mode, Mode::Reading { .. }) { usize::MAX } else { FEW_COMMANDS };
        let changes = self.outlook.commands.iter();
        changes
            .map(|change| format!("{} {}", listed_up_to(most, &change.names), change.predicate()))
            .collect()
    }

    /// All that saving would do, for a whole page.
    pub fn whole_outlook(&self) -> Vec<String> {
        let sections = [
            ("Warnings", self.outlook.notices.clone()),
            ("PATH becomes (+ is new)", self.path()),
            ("Commands that change", self.commands()),
        ];
        let mut lines = Vec::new();
        for (title, section) in sections.into_iter().filter(|(_, section)| !section.is_empty()) {
            lines.push(title.to_owned());
            lines.extend(section.iter().map(|line| format!("  {line}")));
            lines.push(String::new());
        }
        lines.pop();
        lines
    }

    /// The line above the hints: a question, an answer, or the first warning.
    pub fn status(&self) -> String {
        match (&self.mode, &self.outlook.notices[..]) {
            (Mode::ConfirmingQuit, _) => "Quit without saving your changes?".into(),
            (Mode::ConfirmingOverwrite, _) => {
                format!(
                    "Something else has changed {} meanwhile. Overwrite it?",
                    self.draft.title()
                )
            }
            _ if !self.message.is_empty() => self.message.clone(),
            (_, []) => String::new(),
            (_, [only]) => format!("Warning: {only}"),
            (_, [first, others @ ..]) => {
                format!("Warning (p shows {} more): {first}", others.len())
            }
        }
    }

    /// The two last lines: what the user is typing, or what they can press.
    pub fn hints(&self) -> [String; 2] {
        const ALWAYS: &str = "o add own directory   i read more   p preview   s save   q quit";
        let (first, second) = match (&self.mode, self.pane) {
            (Mode::Browsing, Pane::Keys) => (
                "Arrows choose   / search   Enter add   r remove   Tab go to your file".into(),
                ALWAYS,
            ),
            (Mode::Browsing, Pane::File) => (
                "Arrows choose   u move up   d move down   r remove   Tab go to the keys".into(),
                ALWAYS,
            ),
            (Mode::Searching, _) => (format!("Search: {}", self.search), "Enter done   Esc cancel"),
            (Mode::TypingDirectory(typed), _) => {
                (format!("Directory for PATH: {typed}"), "Enter add   Esc cancel")
            }
            (Mode::Reading { .. }, _) => (String::new(), "Arrows scroll   Any other key goes back"),
            (Mode::ConfirmingQuit | Mode::ConfirmingOverwrite, _) => {
                (String::new(), "y yes   n no")
            }
        };
        [first, second.into()]
    }
}
