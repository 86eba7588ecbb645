//! Reads a user's `.software` (names, comments, assignments, `@remove` and conditions) or `.soft`.

mod arrangement;
mod edit;
mod soft;

use crate::{
    diagnostic::{Findings, Source},
    model::{Invalid, Name, UserFiles, Value, VarName},
    resolve::Statement,
};
pub use arrangement::Arrangement;
pub use edit::{Edit, edit};

/// A user's file is a few lines. One past this size is something else.
pub const LARGEST: u64 = 1 << 20;
/// Each condition makes the script one level deeper.
const MOST_CONDITIONS: usize = 100;
const REMOVE: &str = "@remove";

/// If a home directory has this file, the user's other files are ignored.
pub const OPT_OUT: &str = ".nosoft";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Dialect {
    Software,
    SoftEnv,
}

impl Dialect {
    /// Returns the syntax that a file's name stands for, if it is like `.software` or `soft_file`.
    pub fn of_name(path: &str, soft_file: &str) -> Option<Self> {
        let name = path.rsplit('/').next().unwrap_or(path);
        if name == soft_file {
            Some(Self::SoftEnv)
        } else if name.contains(UserFiles::SOFTWARE) {
            Some(Self::Software)
        } else if name.contains(UserFiles::USUAL_SOFT_FILE) {
            Some(Self::SoftEnv)
        } else {
            None
        }
    }

    /// Returns a name as a file in this syntax has it.
    fn word(self, name: &Name) -> String {
        let plus = if self == Self::SoftEnv && !name.is_macro() { "+" } else { "" };
        format!("{plus}{name}")
    }
}

/// Chooses the user's file: the one that the site prefers, unless only the other exists.
pub fn choose(files: &UserFiles, exists: impl Fn(&str) -> bool) -> (&str, Dialect) {
    let [preferred, other] = files.in_order();
    let name = if !exists(preferred) && exists(other) { other } else { preferred };
    (name, if name == UserFiles::SOFTWARE { Dialect::Software } else { Dialect::SoftEnv })
}

#[derive(Debug, Default)]
pub struct UserFile<'a> {
    pub statements: Vec<Statement>,
    /// The word that each statement came from.
    pub words: Vec<&'a str>,
}

/// Reads what it can. Anything invalid is only a warning, since a login must go on.
pub fn read<'a>(source: &'a Source, dialect: Dialect, findings: &mut Findings) -> UserFile<'a> {
    let mut reader = UserFileParser { source, findings, file: UserFile::default(), conditions: 0 };
    match dialect {
        Dialect::Software => {
            for line in source.text.lines() {
                reader.line(without_comment(line));
            }
        }
        Dialect::SoftEnv => reader.soft_file(),
    }
    reader.file
}

/// A `#` starts a comment anywhere but inside the value of an assignment, as in a URL.
fn without_comment(line: &str) -> &str {
    let in_value = |at: &usize| {
        line[..*at].rsplit(char::is_whitespace).next().is_some_and(|word| word.contains('='))
    };
    line.match_indices('#')
        .take(1000)
        .map(|(at, _)| at)
        .find(|at| !in_value(at))
        .map_or(line, |at| &line[..at])
}

struct UserFileParser<'a, 'f> {
    source: &'a Source,
    findings: &'f mut Findings,
    file: UserFile<'a>,
    conditions: usize,
}

impl<'a> UserFileParser<'a, '_> {
    fn warn(&mut self, word: &str, Invalid { problem, rule }: Invalid) {
        self.findings.warning(problem).at(self.source.place_of(word)).help(rule);
    }

    fn add(&mut self, word: &'a str, statement: Result<Statement, Invalid>) {
        match statement {
            Ok(statement) => {
                self.file.statements.push(statement);
                self.file.words.push(word);
            }
            Err(invalid) => self.warn(word, invalid),
        }
    }

    /// `if` and `@remove` reach to the end of their line.
    fn line(&mut self, line: &'a str) {
        let mut words = line.split_whitespace();
        let start = self.file.statements.len();
        let mut removing = false;
        while let Some(word) = words.next() {
            match word {
                "if" => match self.condition(word, &mut words) {
                    Ok(condition) => self.add(word, Ok(condition)),
                    // Whatever it was meant to guard must not apply unguarded.
                    Err(invalid) => {
                        self.warn(word, invalid);
                        break;
                    }
                },
                "else" if self.file.statements.len() > start => {
                    self.warn(
                        word,
                        Invalid {
                            problem: "there is no `else`".into(),
                            rule: "write a second `if`, with !=".into(),
                        },
                    );
                    break;
                }
                REMOVE => removing = true,
                _ if removing => self.add(word, Name::typed(word).map(Statement::Remove)),
                _ => {
                    if ["=~", ":~", "=\"", "='"]
                        .iter()
                        .any(|shell_syntax| word.contains(shell_syntax))
                    {
                        self.warn(
                            word,
                            Invalid {
                                problem: "`~` and quotes are plain text here".into(),
                                rule: "write $HOME, and no quotes".into(),
                            },
                        );
                    }
                    self.add(word, statement(word));
                }
            }
        }
        if let Some(then) = line.split_whitespace().last().filter(|last| *last == "then") {
            self.warn(
                then,
                Invalid {
                    problem: "this `if` guards nothing".into(),
                    rule: "it reaches only to the end of its line".into(),
                },
            );
        }
        // Each `if` guards all the statements that follow it on this line.
        for (following, statement) in self.file.statements[start..].iter_mut().rev().enumerate() {
            if let Statement::If(_, length) = statement {
                *length = following;
            }
        }
    }

    fn condition(
        &mut self,
        start: &str,
        words: &mut impl Iterator<Item = &'a str>,
    ) -> Result<Statement, Invalid> {
        let invalid = |problem: String| Invalid {
            problem,
            rule: "write `if NAME = value then WORDS` on one line".into(),
        };
        let then = words
            .find(|word| *word == "then")
            .ok_or_else(|| invalid("this `if` has no `then`".into()))?;
        self.conditions += 1;
        if self.conditions > MOST_CONDITIONS {
            return Err(invalid(format!(
                "this file has more than the limit of {MOST_CONDITIONS} conditions"
            )));
        }
        let text = &self.source.text
            [self.source.offset_of(start) + start.len()..self.source.offset_of(then)];
        Ok(Statement::If(text.trim().parse()?, 0))
    }
}

/// Parses one word of a user's file or of a command line.
pub fn statement(word: &str) -> Result<Statement, Invalid> {
    match word.split_once('=') {
        None => Name::typed(word).map(Statement::Use),
        Some(("", _)) => Err(Invalid::new(word, "assignment", "write NAME=value, without spaces")),
        Some((name, value)) => {
            let value = value.parse::<Value>()?.without_default();
            Ok(Statement::Assign(VarName::assignable(name)?, value))
        }
    }
}
