//! Changing a user's file a word at a time, so that its comments and layout stay.

use super::{Dialect, REMOVE, read, without_comment};
use crate::{
    diagnostic::{Findings, Source},
    model::Name,
    resolve::Statement,
};

pub enum Edit<'a> {
    /// Puts the name before everything else.
    Add(&'a Name),
    /// Puts the name after everything else, unless the file has it.
    Append(&'a Name),
    /// Deletes the name from the file.
    Unname(&'a Name),
    /// Adds `@remove NAME`, which keeps the name out of every macro.
    Remove(&'a Name),
    /// Deletes every name.
    Purge,
}

/// Returns the edited text. Words under a condition are left alone.
pub fn edit(text: &str, dialect: Dialect, edit: &Edit) -> String {
    let source = Source::new("", text);
    let file = read(&source, dialect, &mut Findings::default());
    let mut text = text.to_owned();
    // How many of the next statements are under a condition.
    let mut guarded = 0_usize;
    let mut is_named = false;
    let mut cuts = Vec::new();
    for (statement, word) in file.statements.iter().zip(&file.words) {
        let same = |a: &Name, b: &Name| a.eq_ignore_ascii_case(b);
        let is_deleted = match (statement, edit) {
            _ if guarded > 0 => false,
            (Statement::Use(_) | Statement::Remove(_), Edit::Purge) => true,
            (Statement::Use(named), Edit::Add(name) | Edit::Unname(name)) => same(named, name),
            (
                Statement::Remove(named),
                Edit::Add(name) | Edit::Append(name) | Edit::Remove(name),
            ) => same(named, name),
            (Statement::Use(named), Edit::Append(name)) => {
                is_named |= same(named, name);
                false
            }
            _ => false,
        };
        if is_deleted {
            cuts.push((source.offset_of(word), word.len()));
        }
        guarded = if let Statement::If(_, length) = statement {
            *length
        } else {
            guarded.saturating_sub(1)
        };
    }
    // From the end, so that the offsets of the remaining cuts stay valid.
    for (offset, length) in cuts.into_iter().rev() {
        cut(&mut text, offset, length);
    }
    if !text.is_empty() && !text.ends_with('\n') {
        text.push('\n');
    }
    let leading =
        text.split_inclusive('\n').take_while(|line| without_comment(line).trim().is_empty());
    let top = leading.map(str::len).sum();
    match edit {
        Edit::Add(name) => text.insert_str(top, &format!("{}\n", dialect.word(name))),
        Edit::Remove(name) => text.insert_str(top, &format!("{REMOVE} {}\n", dialect.word(name))),
        Edit::Append(name) if !is_named => text += &format!("{}\n", dialect.word(name)),
        _ => {}
    }
    text
}

/// Cuts a word and the spaces after it. If its line has no other name, only its comment stays.
fn cut(text: &mut String, offset: usize, length: usize) {
    let spaces = text[offset + length..].bytes().take_while(|byte| b" \t".contains(byte)).count();
    text.replace_range(offset..offset + length + spaces, "");
    let start = text[..offset].rfind('\n').map_or(0, |newline| newline + 1);
    let line = text[start..].split_inclusive('\n').next().unwrap_or_default();
    let words = without_comment(line);
    let kept = if ["", REMOVE].contains(&words.trim()) {
        line[words.len()..].to_owned()
    } else {
        line.replace(" \n", "\n")
    };
    text.replace_range(start..start + line.len(), &kept);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn comments_and_guarded_words_stay() {
        let text = "# Mine\ngcc  # fast\n@remove ed\nvi gcc\nif A = b then gcc\nX=a#b";
        let [gcc, ed] = ["GCC", "ed"].map(|name| name.parse().unwrap());
        assert_eq!(
            edit(text, Dialect::Software, &Edit::Unname(&gcc)),
            "# Mine\n# fast\n@remove ed\nvi\nif A = b then gcc\nX=a#b\n"
        );
        assert_eq!(
            edit(text, Dialect::Software, &Edit::Add(&ed)),
            "# Mine\ned\ngcc  # fast\nvi gcc\nif A = b then gcc\nX=a#b\n"
        );
        assert_eq!(edit(text, Dialect::Software, &Edit::Append(&gcc)), format!("{text}\n"));
        assert_eq!(
            edit(text, Dialect::Software, &Edit::Purge),
            "# Mine\n# fast\nif A = b then gcc\nX=a#b\n"
        );
    }
}
