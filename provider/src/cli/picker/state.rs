//! What the picker remembers, and what each key on the keyboard does.

use std::collections::BTreeMap;

use anyhow::{Result, bail};
use crossterm::event::{KeyCode, KeyEvent, KeyModifiers};
use softprov_core::model::{Entry, Name};

use crate::login::{Draft, KeyChange, Outlook};

pub enum Ending {
    Saved,
    Quit,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Pane {
    Keys,
    File,
}

/// A text that fills the screen.
#[derive(Clone, Copy, PartialEq)]
pub enum Page {
    About,
    Outlook,
}

#[derive(PartialEq)]
pub enum Mode {
    Browsing,
    Searching,
    TypingDirectory(String),
    Reading { page: Page, first_line: usize },
    ConfirmingQuit,
    ConfirmingOverwrite,
}

/// The chosen row of a list, and which rows are on the screen.
#[derive(Default)]
pub struct Cursor {
    pub row: usize,
    pub first_shown: usize,
}

pub struct Picker<'a> {
    pub draft: Draft<'a>,
    pub outlook: Outlook,
    pub entries: &'a BTreeMap<Name, Entry>,
    /// The names that can be offered, each with the text in which a search looks, in lower case.
    offered: Vec<(&'a Name, String)>,
    pub search: String,
    pub matches: Vec<&'a Name>,
    pub pane: Pane,
    pub in_keys: Cursor,
    pub in_file: Cursor,
    pub mode: Mode,
    /// The answer to the last key that was pressed.
    pub message: String,
    /// How many rows a page has, as last drawn.
    pub page_height: usize,
}

/// Returns the row to which a key moves a cursor, or `None` if it is no key for moving.
fn moved(row: usize, code: KeyCode, page_height: usize) -> Option<usize> {
    Some(match code {
        KeyCode::Up | KeyCode::Char('k') => row.saturating_sub(1),
        KeyCode::Down | KeyCode::Char('j') => row.saturating_add(1),
        KeyCode::PageUp => row.saturating_sub(page_height),
        KeyCode::PageDown => row.saturating_add(page_height),
        KeyCode::Home => 0,
        KeyCode::End => usize::MAX,
        _ => return None,
    })
}

/// Edits a line of text. Returns false if the key is not for that.
fn typed_into(text: &mut String, key: KeyEvent) -> bool {
    match (key.code, key.modifiers.contains(KeyModifiers::CONTROL)) {
        (KeyCode::Backspace, _) | (KeyCode::Char('h'), true) => _ = text.pop(),
        (KeyCode::Char('u'), true) => text.clear(),
        (KeyCode::Char(letter), false) => text.push(letter),
        _ => return false,
    }
    true
}

impl<'a> Picker<'a> {
    pub fn new(draft: Draft<'a>, entries: &'a BTreeMap<Name, Entry>) -> Result<Self> {
        let mut offered = Vec::new();
        for (name, entry) in entries {
            if !entry.hidden {
                let Entry { description, help, group, .. } = entry;
                let group = group.as_deref().unwrap_or_default();
                offered
                    .push((name, format!("{name}\n{description}\n{group}\n{help}").to_lowercase()));
            }
        }
        let mut picker = Self {
            outlook: draft.outlook()?,
            draft,
            entries,
            offered,
            search: String::new(),
            matches: Vec::new(),
            pane: Pane::Keys,
            in_keys: Cursor::default(),
            in_file: Cursor::default(),
            mode: Mode::Browsing,
            message: String::new(),
            page_height: 1,
        };
        picker.find_matches();
        Ok(picker)
    }

    /// Finds the names that have every word of the search. Those that start with it come first.
    fn find_matches(&mut self) {
        let search = self.search.to_lowercase();
        let words: Vec<_> = search.split_whitespace().collect();
        let matching =
            self.offered.iter().filter(|(_, text)| words.iter().all(|word| text.contains(word)));
        let (first, others): (Vec<_>, Vec<_>) =
            matching.partition(|(_, text)| text.trim_start_matches('@').starts_with(search.trim()));
        self.matches = first.into_iter().chain(others).map(|(name, _)| *name).collect();
        self.in_keys = Cursor::default();
    }

    /// Returns the key or macro that an item of the file names.
    pub fn name_in(&self, item: &str) -> Option<&'a Name> {
        Name::typed(item).ok()?.spelling_in(self.entries)
    }

    /// The key or macro under the cursor.
    pub fn chosen(&self) -> Option<&'a Name> {
        match self.pane {
            Pane::Keys => self.matches.get(self.in_keys.row).copied(),
            Pane::File => self.name_in(self.draft.file.items().nth(self.in_file.row)?),
        }
    }

    /// Reacts to a key. An error, such as a file that cannot be written, is only a message, so that
    /// the user's work is not lost.
    pub fn press(&mut self, key: KeyEvent) -> Option<Ending> {
        if key.code == KeyCode::Char('c') && key.modifiers.contains(KeyModifiers::CONTROL) {
            return Some(Ending::Quit);
        }
        self.message.clear();
        let file_before = self.draft.file.clone();
        let result = self.react(key).and_then(|ending| {
            if self.draft.file != file_before {
                let earlier = std::mem::replace(&mut self.outlook, self.draft.outlook()?).notices;
                // A new warning takes the place of the message, and comes before the other warnings.
                self.outlook.notices.sort_by_key(|notice| earlier.contains(notice));
                if self.outlook.notices.iter().any(|notice| !earlier.contains(notice)) {
                    self.message.clear();
                }
            }
            Ok(ending)
        });
        self.in_keys.row = self.in_keys.row.min(self.matches.len().saturating_sub(1));
        self.in_file.row = self.in_file.row.min(self.draft.file.items().count().saturating_sub(1));
        result.unwrap_or_else(|error| {
            self.message = format!("{error:#}");
            None
        })
    }

    fn react(&mut self, key: KeyEvent) -> Result<Option<Ending>> {
        match std::mem::replace(&mut self.mode, Mode::Browsing) {
            Mode::Browsing => return self.browse(key),
            Mode::Searching if typed_into(&mut self.search, key) => {
                self.find_matches();
                self.mode = Mode::Searching;
            }
            Mode::Searching if key.code == KeyCode::Enter => {}
            Mode::Searching => return self.browse(key),
            Mode::TypingDirectory(_) if key.code == KeyCode::Esc => {}
            Mode::TypingDirectory(mut typed) => {
                typed_into(&mut typed, key);
                self.mode = Mode::TypingDirectory(typed.clone());
                if key.code == KeyCode::Enter {
                    self.add_directory(typed.trim())?;
                    self.mode = Mode::Browsing;
                }
            }
            Mode::Reading { page, first_line } => {
                if let Some(first_line) = moved(first_line, key.code, self.page_height) {
                    self.mode = Mode::Reading { page, first_line };
                }
            }
            Mode::ConfirmingQuit if key.code == KeyCode::Char('y') => {
                return Ok(Some(Ending::Quit));
            }
            Mode::ConfirmingOverwrite if key.code == KeyCode::Char('y') => return self.save(),
            Mode::ConfirmingQuit | Mode::ConfirmingOverwrite => {}
        }
        Ok(None)
    }

    fn browse(&mut self, key: KeyEvent) -> Result<Option<Ending>> {
        match key.code {
            KeyCode::Tab | KeyCode::BackTab if self.pane == Pane::Keys => self.pane = Pane::File,
            KeyCode::Tab | KeyCode::BackTab | KeyCode::Left => self.pane = Pane::Keys,
            KeyCode::Right => self.pane = Pane::File,
            KeyCode::Char('/') => {
                self.pane = Pane::Keys;
                self.mode = Mode::Searching;
                self.clear_search();
            }
            KeyCode::Esc => self.clear_search(),
            KeyCode::Enter | KeyCode::Char('a' | ' ') if self.pane == Pane::Keys => self.add()?,
            KeyCode::Delete | KeyCode::Char('r') => self.remove()?,
            KeyCode::Char('u') => self.reorder(self.in_file.row.checked_sub(1))?,
            KeyCode::Char('d') => self.reorder(Some(self.in_file.row + 1))?,
            KeyCode::Char('o') => self.mode = Mode::TypingDirectory(String::new()),
            KeyCode::Char('i' | '?') => {
                self.mode = Mode::Reading { page: Page::About, first_line: 0 }
            }
            KeyCode::Char('p') => self.mode = Mode::Reading { page: Page::Outlook, first_line: 0 },
            KeyCode::Char('s') if self.draft.has_changed_on_disk()? => {
                self.mode = Mode::ConfirmingOverwrite
            }
            KeyCode::Char('s') => return self.save(),
            KeyCode::Char('q') if self.draft.is_changed() => self.mode = Mode::ConfirmingQuit,
            KeyCode::Char('q') => return Ok(Some(Ending::Quit)),
            code => {
                let cursor =
                    if self.pane == Pane::Keys { &mut self.in_keys } else { &mut self.in_file };
                cursor.row = moved(cursor.row, code, self.page_height).unwrap_or(cursor.row);
            }
        }
        Ok(None)
    }

    fn clear_search(&mut self) {
        if !self.search.is_empty() {
            self.search.clear();
            self.find_matches();
        }
    }

    fn add(&mut self) -> Result<()> {
        let Some(name) = self.chosen() else { return Ok(()) };
        self.draft.change(KeyChange::Add, name)?;
        self.in_file.row = 0;
        self.message = format!("{name} is now first in your file");
        Ok(())
    }

    fn remove(&mut self) -> Result<()> {
        if self.pane == Pane::File {
            let Some(item) = self.draft.file.items().nth(self.in_file.row) else { return Ok(()) };
            self.message = format!("removed {item}");
            self.draft.file.remove(self.in_file.row);
        } else if let Some(name) = self.chosen() {
            let before = self.draft.file.clone();
            self.draft.change(KeyChange::Delete, name)?;
            let is_unchanged = self.draft.file.items().eq(before.items());
            self.message = if is_unchanged {
                format!("you do not have {name}")
            } else {
                format!("removed {name}")
            };
        }
        Ok(())
    }

    /// Moves the chosen item of the file to the row above or below it, if there is one.
    fn reorder(&mut self, to: Option<usize>) -> Result<()> {
        if self.pane != Pane::File {
            bail!("press Tab first, and choose what to move in your file");
        }
        if let Some(to) = to.filter(|to| *to < self.draft.file.items().count()) {
            self.draft.file.swap_with_next(to.min(self.in_file.row));
            self.in_file.row = to;
        }
        Ok(())
    }

    fn add_directory(&mut self, typed: &str) -> Result<()> {
        self.draft.file.insert_directory(0, typed)?;
        self.pane = Pane::File;
        self.in_file.row = 0;
        self.message = format!("{typed} is now first in your file");
        Ok(())
    }

    fn save(&self) -> Result<Option<Ending>> {
        self.draft.save()?;
        Ok(Some(Ending::Saved))
    }
}
