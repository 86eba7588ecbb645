//! A user's `.software` file: words, comments and assignments.

use crate::{
    diagnostic::{Findings, Source},
    environment::Statement,
    model::{Invalid, Name, Value, VarName},
};

/// A user's file is a few lines. One past this size is something else.
pub const LARGEST: u64 = crate::disk::MIB;

#[derive(Debug, Default)]
pub struct UserFile<'a> {
    pub statements: Vec<Statement>,
    /// The word that each statement came from.
    pub words: Vec<&'a str>,
}

/// Reads what it can. A word that means nothing is a warning, since a login must go on.
pub fn read<'a>(source: &'a Source, findings: &mut Findings) -> UserFile<'a> {
    let mut file = UserFile::default();
    for line in source.text.lines() {
        for word in words(line) {
            match statement(word) {
                Ok(statement) => {
                    file.statements.push(statement);
                    file.words.push(word);
                }
                Err(Invalid { problem, rule }) => {
                    findings.warning(problem).at(source.place_of(word)).help(rule);
                }
            }
        }
    }
    file
}

/// The words before the first `#`.
fn words(line: &str) -> impl Iterator<Item = &str> {
    line.split('#').next().unwrap_or_default().split_whitespace()
}

/// One word of a user's file or of a command line.
pub fn statement(word: &str) -> Result<Statement, Invalid> {
    match word.split_once('=') {
        None => Name::typed(word).map(Statement::Use),
        Some(("", _)) => Err(Invalid::new(word, "assignment", "write NAME=value, without blanks")),
        Some((name, value)) => {
            let value = value.parse::<Value>()?.without_default();
            Ok(Statement::Assign(VarName::assignable(name)?, value))
        }
    }
}
