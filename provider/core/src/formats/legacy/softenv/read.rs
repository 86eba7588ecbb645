//! Reading `softenv.db`. Each fault is a warning, and the reader goes on with what follows it.

use std::{collections::BTreeSet, iter::Peekable};

use super::{
    ARCHITECTURES,
    blocks::{Block, key_of},
    inherited,
    tokens::{Token, TokenKind, tokens},
    word,
};
use crate::{
    diagnostic::{Findings, Severity, Source},
    formats::legacy::{LegacyFile, Written, fields::Words},
    model::{Arch, Body, Entry, Name, Origin, Rules, Section, Step},
};

const ENTRY: &str = "an entry is `(+name) { {desc: TEXT} [] { NAME value... } }`";

/// Whether a text has what only this format has: a setting, an option, or a block after a selector.
pub fn recognises(text: &str) -> bool {
    let mut last = TokenKind::Comment;
    tokens(text).filter(|token| token.kind != TokenKind::Comment).take(10_000).any(|token| {
        let before = std::mem::replace(&mut last, token.kind);
        token.text.starts_with("(%")
            || (token.kind == TokenKind::Open
                && matches!(before, TokenKind::Open | TokenKind::Selector))
    })
}

/// The files that `%databases` names.
pub fn databases(source: &Source) -> Vec<&str> {
    let mut names = Vec::new();
    let mut is_inside = false;
    for token in tokens(&source.text) {
        match token.kind {
            TokenKind::Name | TokenKind::Close => is_inside = token.text == "(%databases)",
            TokenKind::Word if is_inside => names.push(token.text.trim_matches('"')),
            _ => {}
        }
    }
    names
}

/// The architectures that the files name, with those that are `known` already.
pub fn architectures<'a>(
    sources: impl Iterator<Item = &'a Source>,
    mut known: BTreeSet<Arch>,
) -> BTreeSet<Arch> {
    let mut named = BTreeSet::new();
    // Whether the tokens are the arguments of an `{arches: ...}` option.
    let mut in_arches = false;
    let mut all = sources.flat_map(|source| tokens(&source.text)).peekable();
    while let Some(token) = all.next() {
        let next = all.peek().filter(|next| next.kind != TokenKind::Comment).map(|next| next.kind);
        match token.kind {
            TokenKind::Comment => named.extend(
                token.text.strip_prefix(ARCHITECTURES).into_iter().flat_map(str::split_whitespace),
            ),
            TokenKind::Selector if next.is_none_or(|next| next == TokenKind::Open) => {
                named.extend(split_selector(token).0)
            }
            TokenKind::Word if in_arches => {
                named.insert(token.text);
            }
            TokenKind::Open => {
                in_arches =
                    all.next_if(|option| option.text.to_lowercase().starts_with("arches")).is_some()
            }
            _ => in_arches = false,
        }
    }
    let named: BTreeSet<Arch> = named
        .into_iter()
        .filter(|name| *name != "default")
        .filter_map(|name| name.parse().ok())
        .collect();
    let either = &known | &named;
    known.extend(named.into_iter().filter(|name| !is_run_together(name, &either)));
    known
}

/// Whether this is `a|b` typed as `a_b`.
fn is_run_together(name: &str, known: &BTreeSet<Arch>) -> bool {
    name.contains('_') && name.split('_').all(|part| known.contains(part))
}

/// Splits `[a|b (NAME=value)]` into its architectures and its condition.
fn split_selector<'a>(selector: Token<'a>) -> (impl Iterator<Item = &'a str>, Option<&'a str>) {
    let inner = selector.inner();
    let (names, condition) = inner.split_once('(').map_or((inner, None), |(names, rest)| {
        (names, Some(rest.strip_suffix(')').unwrap_or(rest)))
    });
    (names.split('|').map(str::trim), condition)
}

struct SoftEnvParser<'a, I: Iterator> {
    tokens: Peekable<I>,
    words: Words<'a>,
    comments: Vec<String>,
    rules: &'a mut Rules,
}

/// Reads one file. `rules` must have the architectures already, and gets the file's `%` settings.
pub fn read(source: &Source, rules: &mut Rules, findings: &mut Findings) -> LegacyFile {
    let mut faults = Findings::default();
    let file = {
        let mut reader = SoftEnvParser {
            tokens: tokens(&source.text).peekable(),
            words: Words { source, findings: &mut faults },
            comments: Vec::new(),
            rules,
        };
        let mut entries = Vec::new();
        while let Some(token) = reader.next_if(|_| true) {
            match token.kind {
                TokenKind::Name => entries.extend(reader.statement(token)),
                _ => reader.skip(token, "`(+name)`"),
            }
        }
        LegacyFile { entries, closing_comments: reader.comments }
    };
    faults.set_severity(Severity::Warning);
    findings.extend(faults);
    file
}

impl<'a, I: Iterator<Item = Token<'a>>> SoftEnvParser<'a, I> {
    fn next_if(&mut self, wanted: impl Fn(&Token) -> bool) -> Option<Token<'a>> {
        while let Some(comment) = self.tokens.next_if(|token| token.kind == TokenKind::Comment) {
            if !comment.text.starts_with(ARCHITECTURES) {
                self.comments.push(comment.text.get(1..).unwrap_or_default().to_owned());
            }
        }
        self.tokens.next_if(wanted)
    }

    fn take(&mut self, kind: TokenKind) -> Option<Token<'a>> {
        self.next_if(|token| token.kind == kind)
    }

    /// Reports an unexpected token, and skips to the next entry.
    fn skip(&mut self, found: Token, expected: &str) {
        let problem = format!(
            "expected {expected}, but found `{}`; everything up to the next entry is left out",
            found.text
        );
        self.words.warning(found.text, problem, ENTRY);
        while self.next_if(|token| token.kind != TokenKind::Name).is_some() {}
    }

    fn close(&mut self, start: Token) {
        match self.next_if(|token| token.kind != TokenKind::Name) {
            Some(Token { kind: TokenKind::Close, .. }) => {}
            Some(other) => self.skip(other, "`}`"),
            None => self.words.warning(
                start.text,
                format!("{} lacks its closing `}}`", start.text),
                "it ends at the next entry",
            ),
        }
    }

    /// Reads an entry or a `%` setting. Returns `None` for a setting or an invalid entry.
    fn statement(&mut self, start: Token<'a>) -> Option<Written> {
        let mut comments = std::mem::take(&mut self.comments);
        // SoftEnv's source code still documents a description in this position.
        let description = self.next_if(|token| token.text.starts_with('"'));
        if self.take(TokenKind::Open).is_none() {
            self.words.warning(start.text, format!("{} lacks its opening `{{`", start.text), ENTRY);
        }
        let mut entry = None;
        match start.inner() {
            "%accumulate" => self.accumulate(),
            "%databases" => while self.take(TokenKind::Word).is_some() {},
            "%initialize" => self.initialize(start),
            setting if setting.starts_with('%') => {
                self.skip(start, "%accumulate, %databases or %initialize");
                return None;
            }
            word => entry = self.entry(word),
        }
        self.close(start);
        comments
            .extend(std::mem::take(&mut self.comments).into_iter().filter(|line| !line.is_empty()));
        let (name, mut entry) = entry?;
        if let Some(description) = description
            && entry.description.is_empty()
        {
            entry.description = description.unquoted().into_owned();
        }
        Some(Written {
            name,
            entry,
            offset: self.words.source.offset_of(start.inner())
                + usize::from(!start.text.starts_with("(@")),
            comments,
        })
    }

    fn accumulate(&mut self) {
        while let Some(name) = self.take(TokenKind::Word) {
            let mut separator = Default::default();
            if let Some(open) = self.take(TokenKind::Open) {
                match self.arguments(open)[..] {
                    [unique, by] => {
                        if unique.text.starts_with(['n', 'N']) {
                            self.words.warning(
                                unique.text,
                                "repeated elements are dropped all the same",
                                "SoftEnv's logins ignore this `n` too",
                            );
                        }
                        let text =
                            word::decode(&by.unquoted()).and_then(|by| by.to_string().parse());
                        separator = self.words.valid(by.text, text).unwrap_or_default();
                    }
                    _ => self.words.warning(
                        open.text,
                        "expected `{ y SEPARATOR }`",
                        "a colon is used",
                    ),
                }
            }
            if let Some(name) = self.words.variable(name.text)
                && !name.is_search_path()
            {
                self.rules.accumulate.insert(name, separator);
            }
        }
    }

    fn initialize(&mut self, start: Token) {
        let mut blocks = self.blocks();
        let count = blocks.len();
        blocks.retain(|block| {
            block.condition.is_none()
                && block.section.pointer.is_none()
                && block.section.run.is_empty()
        });
        if blocks.len() < count {
            self.words.warning(
                start.text,
                "a block here has more than variables, and is left out",
                "move it to a key",
            );
        }
        let key = key_of(blocks, &self.rules.architectures);
        self.rules.initialize.default.extend(key.default);
        self.rules.initialize.sections.extend(key.sections);
    }

    fn entry(&mut self, word: &'a str) -> Option<(Name, Entry)> {
        let name = self.words.valid(word, Name::typed(word));
        let mut entry = Entry::new(Body::Macro(Vec::new()));
        while let Some(open) = self.take(TokenKind::Open) {
            self.option(open, &mut entry);
        }
        if word.starts_with('@') {
            let members = std::iter::from_fn(|| self.take(TokenKind::Word)).collect::<Vec<_>>();
            let members = members
                .iter()
                .filter_map(|member| self.words.valid(member.text, Name::typed(member.text)));
            entry.body = Body::Macro(members.collect());
        } else {
            let blocks = self.blocks();
            entry.body = Body::Key(key_of(blocks, &self.rules.architectures));
            // Only a macro is limited to some architectures.
            entry.architectures.clear();
        }
        Some((name?, entry))
    }

    /// The tokens up to the `}` that closes `open`. A line that starts something else closes it too.
    fn arguments(&mut self, open: Token) -> Vec<Token<'a>> {
        let belongs = |token: &Token| {
            token.kind == TokenKind::Word
                || (token.kind != TokenKind::Close
                    && token.kind != TokenKind::Open
                    && !token.starts_line)
        };
        let arguments = std::iter::from_fn(|| self.next_if(belongs)).collect();
        if self.take(TokenKind::Close).is_none() {
            self.words.warning(open.text, "this `{` is not closed", "it ends with its last line");
        }
        arguments
    }

    fn option(&mut self, open: Token, entry: &mut Entry) {
        let arguments = self.arguments(open);
        let Some((label, arguments)) = arguments.split_first() else { return };
        let (option, attached) = label.text.split_once(':').unwrap_or((label.text, ""));
        // In `{desc:text}`, the first argument is part of the label's token.
        let attached =
            if attached.is_empty() { None } else { Some(Token { text: attached, ..*label }) };
        let arguments: Vec<_> = attached.iter().chain(arguments).collect();
        let text = arguments
            .iter()
            .map(|argument| argument.unquoted())
            .collect::<Vec<_>>()
            .join(" ")
            .trim()
            .to_owned();
        match option.to_lowercase() {
            option if option.starts_with("desc") => entry.description = text,
            option if option.starts_with("group") => entry.group = Some(text),
            option if option.starts_with("arches") => {
                entry.architectures =
                    arguments.iter().flat_map(|argument| self.named(argument.text)).collect();
            }
            option if option.starts_with("flag") => {
                for flag in &arguments {
                    match flag.text {
                        "hide" | "hidden" => entry.hidden = true,
                        "auto" => entry.origin = Origin::Auto,
                        "beta" => entry.origin = Origin::Beta,
                        // Variables are always set in the order that their references need.
                        "ordered" => {}
                        other => entry
                            .flags
                            .extend(self.words.valid(other, other.parse::<crate::model::Flag>())),
                    }
                }
            }
            _ => self.words.warning(
                label.text,
                format!("unknown option `{option}`"),
                "there are desc, flags, group and arches",
            ),
        }
    }

    /// The architectures that one name in a selector stands for.
    fn named(&mut self, name: &str) -> Vec<Arch> {
        let known = &self.rules.architectures;
        if !known.contains(name) && is_run_together(name, known) {
            self.words.warning(
                name,
                format!("there is no architecture `{name}`"),
                format!("it is read as {}", name.replace('_', "|")),
            );
            return name.split('_').filter_map(|part| known.get(part).cloned()).collect();
        }
        Vec::from_iter(self.words.valid(name, name.parse::<Arch>()))
    }

    fn blocks(&mut self) -> Vec<Block> {
        let mut blocks = Vec::new();
        while let Some(selector) = self.take(TokenKind::Selector) {
            if self.take(TokenKind::Open).is_none() {
                self.words.warning(
                    selector.text,
                    format!("{} lacks its opening `{{`", selector.text),
                    ENTRY,
                );
            }
            let section = self.section();
            if self.take(TokenKind::Close).is_none() {
                self.words.warning(
                    selector.text,
                    format!("{} lacks its closing `}}`", selector.text),
                    ENTRY,
                );
            }
            let (names, condition) = split_selector(selector);
            let condition = match condition {
                Some(text) => {
                    let Some(condition) = self.words.valid(text, text.parse()) else { continue };
                    Some(condition)
                }
                None => None,
            };
            let (default, names): (Vec<_>, Vec<_>) =
                names.partition(|name| ["", "default"].contains(name));
            let architectures = names.into_iter().flat_map(|name| self.named(name)).collect();
            blocks.push(Block {
                is_default: !default.is_empty(),
                architectures,
                condition,
                section,
            });
        }
        blocks
    }

    /// Reads a block line by line, so that an extra or missing word does not shift all that follows.
    fn section(&mut self) -> Section {
        let words: Vec<_> = std::iter::from_fn(|| self.take(TokenKind::Word)).collect();
        let mut lines = words.chunk_by(|_, next| !next.starts_line).peekable();
        let mut section = Section::default();
        while let Some(mut line) = lines.next() {
            if let Some(at) = line.iter().step_by(2).position(|word| word.text.starts_with('#')) {
                let problem = format!(
                    "`{}` is left out: a comment needs a line of its own",
                    line[at * 2].text
                );
                self.words.warning(line[at * 2].text, problem, "so is the rest of its line");
                line = &line[..at * 2];
            }
            match line {
                [name] if let Some([value]) = lines.next_if(|next| next.len() == 1) => {
                    self.pair(name.text, *value, &mut section)
                }
                [name] => self.words.warning(
                    name.text,
                    format!("`{}` is left out: it has no value", name.text),
                    ENTRY,
                ),
                [name, ..] if line.len() % 2 == 1 => self.words.warning(
                    name.text,
                    format!("`{}` is left out: its line has a word too many", name.text),
                    "put a value that has spaces in quotes",
                ),
                _ => {
                    for pair in line.chunks(2) {
                        self.pair(pair[0].text, pair[1], &mut section);
                    }
                }
            }
        }
        section
    }

    fn pair(&mut self, name: &str, token: Token, section: &mut Section) {
        let text = token.unquoted();
        match name {
            "pointer" if *section == Section::default() => {
                section.pointer = self.words.valid(token.text, Name::typed(&text))
            }
            "pointer" => self.words.warning(
                name,
                "this pointer is left out",
                "SoftEnv takes one only as the first of its block",
            ),
            "command" if text.trim().is_empty() => {}
            "command" => {
                section.run.push(Step::Command { text: text.trim().to_owned(), shell: None })
            }
            "source" => match self.words.valid(token.text, word::decode(&text)) {
                Some(path) if path.has_output() => section.run.push(Step::Command {
                    text: format!(". {text}.sh"),
                    shell: Some(crate::model::Shell::Sh),
                }),
                path => section.run.extend(path.filter(|path| !path.is_empty()).map(Step::Source)),
            },
            _ if inherited::is_line(name, token.text) => {}
            _ => self.variable(name, token, section),
        }
    }

    fn variable(&mut self, word: &str, token: Token, section: &mut Section) {
        let name = self.words.variable(word);
        let value = self.words.valid(token.text, word::decode(&token.unquoted()));
        let (Some(name), Some(value)) = (name, value) else { return };
        let value = if token.text == "!" {
            None
        } else if name.is_search_path() {
            value.as_search_path(&name)
        } else {
            Some(value)
        };
        if section.overrides.insert(name, value).is_some() {
            self.words.warning(word, format!("{word} is set twice"), "the last value is used");
        }
    }
}
