//! Converts values to and from SoftEnv's words, which it hands to the shell unchanged.

use crate::model::{Invalid, Part, Value};

/// Returns the value that a shell would make of a word. One with a command substitution becomes a
/// captured value: nothing is run here.
pub fn decode(word: &str) -> Result<Value, Invalid> {
    if word.matches('`').count() >= 2 || word.contains("$(") {
        return Ok(Part::Output(command_for(word)).into());
    }
    // The word is rewritten in the syntax of a site's values, and then parsed as one.
    let mut typed = String::new();
    let mut quote = None;
    let mut characters = word.char_indices();
    while let Some((at, c)) = characters.next() {
        let after = &word[at + c.len_utf8()..];
        let is_home = || {
            (at == 0 || word[..at].ends_with(':'))
                && matches!(after.chars().next(), None | Some('/' | ':'))
        };
        match (c, quote) {
            ('"' | '\'', None) if after.contains(c) => quote = Some(c),
            ('"' | '\'', Some(open)) if open == c => {
                quote = None;
                end_reference(&mut typed);
            }
            ('$', None | Some('"')) if is_expansion(after) => {
                return Err(Invalid::new(
                    word,
                    "value",
                    "of the shell's ${...} forms, only ${NAME} is supported",
                ));
            }
            ('~', None) if at == 0 && after.starts_with(|c: char| c.is_ascii_alphabetic()) => {
                return Err(Invalid::new(word, "value", "spell out another user's home"));
            }
            ('$', Some('\'')) => typed += "\\$",
            ('\\', None | Some('"'))
                if after.starts_with(['$', '"', '\\', '`'])
                    || (quote.is_none() && !after.is_empty()) =>
            {
                let escaped = characters.next().map_or(c, |(_, next)| next);
                if escaped == '$' {
                    typed.push('\\');
                }
                typed.push(escaped);
            }
            ('~', None) if is_home() => typed += "${HOME}",
            _ => typed.push(c),
        }
    }
    Ok(typed.parse::<Value>()?.without_default())
}

/// Whether a dollar sign before this starts such a thing as `${NAME:-default}`.
fn is_expansion(after: &str) -> bool {
    let inner = after.strip_prefix('{').and_then(|rest| rest.split_once('}'));
    inner.is_some_and(|(name, _)| name.parse::<crate::model::VarName>().is_err())
}

/// Braces a `$NAME` at the end, so that what follows a closing quote does not run on into it.
fn end_reference(typed: &mut String) {
    let before = typed.trim_end_matches(|c: char| c.is_ascii_alphanumeric() || c == '_').len();
    if before < typed.len() && typed[..before].ends_with('$') && !typed[..before].ends_with("\\$") {
        typed.insert(before, '{');
        typed.push('}');
    }
}

/// How a command starts that prints a word with other text around its backticks.
const PRINT: &str = "printf %s \"";

/// Returns a command that prints what the shell would make of the word.
fn command_for(word: &str) -> String {
    let word = word.strip_prefix('"').and_then(|rest| rest.strip_suffix('"')).unwrap_or(word);
    let whole = word.strip_prefix('`').and_then(|rest| rest.strip_suffix('`'));
    whole
        .filter(|command| !command.contains('`'))
        .map_or_else(|| format!("{PRINT}{word}\""), |command| command.trim().to_owned())
}

/// Whether SoftEnv takes this for one token once it is in quotes, and passes it on unchanged.
pub fn is_quotable(text: &str) -> bool {
    // SoftEnv's templates have these placeholders. Its Perl code takes `0` for a missing token, and
    // any spelling of -1 for the end of the tokens.
    let placeholders = ["%variable%", "%value%", "%entry%", "%separator%"];
    let is_minus_one = text.trim_start().trim_start_matches(['-', '0']).starts_with('1')
        && text.trim_start().starts_with('-');
    !(["", "0", "{", "}", "!"].contains(&text)
        || is_minus_one
        || text.contains(char::is_control)
        || placeholders.iter().any(|placeholder| text.contains(placeholder)))
}

/// Whether csh can add to a list that has this value. SoftEnv has it read the list without quotes.
pub fn can_be_added_to(value: &Value) -> bool {
    value.parts().iter().all(|part| match part {
        Part::Text(text) => !text.contains([' ', '*', '?', '[', '{']) && !text.starts_with('~'),
        _ => true,
    })
}

/// Returns the token for a value, whose elements are quoted one by one if it is a list of directories.
/// Returns `None` if sh and csh would not both read it as meant.
pub fn encode(value: &Value, is_list: bool) -> Option<String> {
    let word = match value.captured() {
        Some(command) => {
            match command.strip_prefix(PRINT).and_then(|rest| rest.strip_suffix('"')) {
                Some(word) if word.contains('`') => word.to_owned(),
                _ if command.contains('`') => return None,
                _ if command.contains(['"', '\\', '$']) => format!("`{command}`"),
                _ => format!("\"`{command}`\""),
            }
        }
        None if is_list => {
            value.split(':').iter().map(shell_word).collect::<Option<Vec<_>>>()?.join(":")
        }
        None => shell_word(value)?,
    };
    let is_bare = !word.contains(['"', '`', '{']);
    if !is_quotable(&word) {
        return None;
    }
    Some(if is_bare { word } else { format!("\"{word}\"") })
}

fn shell_word(value: &Value) -> Option<String> {
    let mut needs_quotes = false;
    for part in value.parts() {
        match part {
            Part::Text(text) if text.contains(['"', '`', '\\', '!']) => return None,
            // SoftEnv puts braces around what follows a dollar sign, so only one at the end stays text.
            Part::Text(text) if text.contains('$') => {
                return value
                    .literal()
                    .filter(|text| !text.contains('\'') && text.find('$') == Some(text.len() - 1))
                    .map(|text| format!("\"\"'{text}'"));
            }
            Part::Text(text) => {
                needs_quotes |=
                    !text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-+:,=@%".contains(c))
            }
            // csh splits an unquoted reference at spaces, and then ends the login with an error.
            Part::Reference(name) => needs_quotes |= !["ARCH", "HOME", "USER"].contains(&&**name),
            Part::Default | Part::Output(_) => return None,
        }
    }
    let text = value.to_string();
    Some(if needs_quotes || !is_quotable(&text) { format!("\"{text}\"") } else { text })
}
