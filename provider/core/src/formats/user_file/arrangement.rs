//! A user's file as a list of items that can be removed and reordered, while its comments stay.
//!
//! An *item* is one word, or all that an `if` or a `@remove` reaches to the end of its line. In
//! SoftEnv's syntax it is one line. What the parser would warn of is an item too, so nothing is lost.

use std::fmt;

use super::{Dialect, REMOVE, read, without_comment};
use crate::{
    diagnostic::{Findings, Source},
    model::Invalid,
};

#[derive(Debug, Clone, PartialEq)]
pub struct Arrangement {
    dialect: Dialect,
    lines: Vec<Line>,
    /// The comments and empty lines after the last item.
    ending: String,
}

/// A line that has at least one item.
#[derive(Debug, Clone, Default, PartialEq)]
struct Line {
    /// The comments and empty lines that keep their place when the line moves.
    heading: String,
    /// The comment lines right above, which move with the line. At the top of the file they are
    /// taken to be about the whole file, and are in `heading`.
    remark: String,
    items: Vec<Item>,
    /// The spaces and the comment after the last item.
    tail: String,
}

#[derive(Debug, Clone, Default, PartialEq)]
struct Item {
    spaces_before: String,
    text: String,
}

/// Returns the items of a line, and the text after the last.
fn split_line(line: &str, dialect: Dialect) -> (Vec<Item>, &str) {
    let content = match dialect {
        Dialect::Software => without_comment(line),
        Dialect::SoftEnv if line.trim_start().starts_with('#') => "",
        Dialect::SoftEnv => line,
    };
    let content = content.trim_end();
    let mut items = Vec::new();
    let mut rest = content;
    while let Some(word) = rest.split_whitespace().next() {
        let (spaces, from_word) = rest.split_at(rest.len() - rest.trim_start().len());
        let takes_the_line = dialect == Dialect::SoftEnv || reaches_to_the_end(word);
        let text = if takes_the_line { from_word } else { word };
        items.push(Item { spaces_before: spaces.into(), text: text.into() });
        rest = &from_word[text.len()..];
    }
    (items, &line[content.len()..])
}

fn reaches_to_the_end(item: &str) -> bool {
    item.split_whitespace().next().is_some_and(|word| ["if", "else", REMOVE].contains(&word))
}

impl Arrangement {
    pub fn new(text: &str, dialect: Dialect) -> Self {
        let mut lines = Vec::new();
        let mut heading = String::new();
        let mut remark = String::new();
        for line in text.lines() {
            let (items, tail) = split_line(line, dialect);
            if !items.is_empty() {
                let heading = std::mem::take(&mut heading);
                let remark = std::mem::take(&mut remark);
                lines.push(Line { heading, remark, items, tail: tail.into() });
                continue;
            }
            remark.extend([line, "\n"]);
            if line.trim().is_empty() || (lines.is_empty() && !heading.contains("\n\n")) {
                heading += &std::mem::take(&mut remark);
            }
        }
        Self { dialect, lines, ending: heading + &remark }
    }

    pub fn items(&self) -> impl Iterator<Item = &str> {
        self.lines.iter().flat_map(|line| &line.items).map(|item| &*item.text)
    }

    /// Returns the line of an item, and its position in that line.
    fn locate(&self, mut index: usize) -> Option<(usize, usize)> {
        for (number, line) in self.lines.iter().enumerate() {
            if index < line.items.len() {
                return Some((number, index));
            }
            index -= line.items.len();
        }
        None
    }

    /// Makes an item the first of its line, and returns that line. For an index past the last
    /// item, it returns the number of lines.
    fn break_before(&mut self, index: usize) -> usize {
        let Some((number, position)) = self.locate(index) else { return self.lines.len() };
        if position == 0 {
            return number;
        }
        let line = &mut self.lines[number];
        let mut items = line.items.split_off(position);
        items[0].spaces_before.clone_from(&line.items[0].spaces_before);
        let tail = std::mem::take(&mut line.tail);
        self.lines.insert(number + 1, Line { items, tail, ..Line::default() });
        number + 1
    }

    /// Adds a line with a directory for PATH, before the item at `index`. `~` stands for `$HOME`.
    pub fn insert_directory(&mut self, index: usize, typed: &str) -> Result<(), Invalid> {
        let directory = match typed.strip_prefix('~') {
            Some(rest) if rest.is_empty() || rest.starts_with('/') => format!("$HOME{rest}"),
            _ => typed.to_owned(),
        };
        let invalid = |rule| Invalid::new(typed, "directory", rule);
        if !directory.starts_with(['/', '$']) {
            return Err(invalid("start it with / or ~/"));
        }
        if directory.contains(|c: char| c.is_whitespace() || c.is_control() || ":'\"`".contains(c))
        {
            return Err(invalid("it cannot have a space, a colon or a quote"));
        }
        let operator = if self.dialect == Dialect::SoftEnv { " += " } else { "=" };
        let text = format!("PATH{operator}{directory}");
        let mut findings = Findings::default();
        read(&Source::new("", &*text), self.dialect, &mut findings);
        if findings.iter().next().is_some() {
            return Err(invalid("your file's syntax cannot express it"));
        }
        self.insert(index, text);
        Ok(())
    }

    fn insert(&mut self, index: usize, text: String) {
        let number = self.break_before(index);
        let heading = match self.lines.get_mut(number) {
            Some(next) => std::mem::take(&mut next.heading),
            None => std::mem::take(&mut self.ending),
        };
        let items = vec![Item { spaces_before: String::new(), text }];
        self.lines.insert(number, Line { heading, items, ..Line::default() });
    }

    /// Removes an item. If it was alone on its line, that line's comments stay.
    pub fn remove(&mut self, index: usize) {
        let Some((number, position)) = self.locate(index) else { return };
        let items = &mut self.lines[number].items;
        let removed = items.remove(position);
        if let Some(next) = items.get_mut(position) {
            next.spaces_before = removed.spaces_before;
        } else if items.is_empty() {
            let Line { heading, remark, tail, .. } = self.lines.remove(number);
            let mut kept = heading + &remark;
            if !tail.trim().is_empty() {
                kept.extend([tail.trim_start(), "\n"]);
            }
            let following = self.lines.get_mut(number).map(|next| &mut next.heading);
            following.unwrap_or(&mut self.ending).insert_str(0, &kept);
        }
    }

    /// Swaps an item with the one after it, if there is one.
    pub fn swap_with_next(&mut self, index: usize) {
        let (Some((number, position)), Some(_)) = (self.locate(index), self.locate(index + 1))
        else {
            return;
        };
        if let [first, second, ..] = &mut self.lines[number].items[position..]
            && !reaches_to_the_end(&second.text)
        {
            std::mem::swap(&mut first.text, &mut second.text);
            return;
        }
        let number = self.break_before(index);
        self.break_before(index + 1);
        self.break_before(index + 2);
        if let [first, second, ..] = &mut self.lines[number..] {
            std::mem::swap(first, second);
            std::mem::swap(&mut first.heading, &mut second.heading);
        }
    }
}

impl fmt::Display for Arrangement {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for Line { heading, remark, items, tail } in &self.lines {
            write!(f, "{heading}{remark}")?;
            for Item { spaces_before, text } in items {
                write!(f, "{spaces_before}{text}")?;
            }
            // Right after a value, `#` would be part of it.
            let last_word = items.last().and_then(|item| item.text.split_whitespace().next_back());
            let ends_in_a_value = last_word.is_some_and(|word| word.contains('='));
            let gap = if ends_in_a_value && tail.starts_with('#') { " " } else { "" };
            writeln!(f, "{gap}{tail}")?;
        }
        f.write_str(&self.ending)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::arbitrary;

    const FILE: &str =
        "# Mine\ngcc  # fast\n\n# For the thesis\ntex\n  vi ed if A = b then x y\n# The end\n";

    fn after(change: impl FnOnce(&mut Arrangement)) -> String {
        let mut file = Arrangement::new(FILE, Dialect::Software);
        change(&mut file);
        file.to_string()
    }

    #[test]
    fn a_line_moves_with_its_own_comments_and_the_heading_stays() {
        assert_eq!(
            after(|file| file.swap_with_next(0)),
            "# Mine\n# For the thesis\ntex\n\ngcc  # fast\n  vi ed if A = b then x y\n# The end\n"
        );
    }

    #[test]
    fn no_word_moves_into_or_out_of_a_condition() {
        assert_eq!(after(|file| file.swap_with_next(2)), FILE.replace("vi ed", "ed vi"));
        assert_eq!(
            after(|file| file.swap_with_next(3)),
            FILE.replace("vi ed if A = b then x y", "vi\n  if A = b then x y\n  ed")
        );
    }

    #[test]
    fn the_comments_of_a_removed_line_stay() {
        assert_eq!(after(|file| file.remove(0)), FILE.replace("gcc  # fast", "# fast"));
        assert_eq!(after(|file| file.remove(2)), FILE.replace("vi ed", "ed"));
    }

    #[test]
    fn a_directory_is_written_in_the_files_own_syntax() {
        let mut file = Arrangement::new("# Mine\n@default\n", Dialect::SoftEnv);
        file.insert_directory(0, "~/bin").unwrap();
        assert_eq!(file.to_string(), "# Mine\nPATH += $HOME/bin\n@default\n");
        assert_eq!(
            after(|file| file.insert_directory(3, "/a#b").unwrap()),
            FILE.replace("vi ed", "vi\nPATH=/a#b\n  ed")
        );
        for typed in ["bin", "/a b", "/a:/b", "/`id`", "~ann/bin", ""] {
            assert!(file.insert_directory(0, typed).is_err(), "{typed}");
        }
    }

    proptest! {
        #![proptest_config(arbitrary::seeded(300))]

        #[test]
        fn the_text_reads_back_as_the_items_and_keeps_every_comment(
            text in "(( |\t)?((a|@b|X=1|!|if A = b then|@remove) ){0,3}(c|c#note| #note|)\n){0,6}",
            changes in prop::collection::vec((any::<bool>(), 0..8_usize), 0..8),
        ) {
            let mut file = Arrangement::new(&text, Dialect::Software);
            prop_assert_eq!(&file.to_string(), &text);
            let mut expected: Vec<String> = file.items().map(Into::into).collect();
            for (is_swap, index) in changes {
                if is_swap && index + 1 < expected.len() {
                    file.swap_with_next(index);
                    expected.swap(index, index + 1);
                } else if index < expected.len() {
                    file.remove(index);
                    expected.remove(index);
                }
            }
            let saved = file.to_string();
            let read_back = Arrangement::new(&saved, Dialect::Software);
            prop_assert_eq!(read_back.items().collect::<Vec<_>>(), expected);
            prop_assert_eq!(saved.matches("#note").count(), text.matches("#note").count());
        }
    }
}
