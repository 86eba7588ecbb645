//! Warns of invisible characters in YAML, except where they are part of ordinary writing.
//!
//! They are warnings because YAML allows them, and a site that has one may be valid. If one makes
//! the site invalid, the warning stands beside the error and explains it.

use std::ops::Range;

use granit_parser::{Event, Parser};

use crate::diagnostic::{Findings, Source, invisible_name};

/// The fields whose values only people read.
const PROSE_FIELDS: [&str; 3] = ["description", "help", "deprecated"];
/// A file that was pasted from a web page may have a no-break space on every line.
const MOST_WARNINGS: usize = 20;

/// What a character is part of.
#[derive(Clone, Copy, PartialEq)]
enum Context {
    Indentation,
    Name,
    Value,
    Prose,
    Comment,
    /// Between scalars, or after a syntax error.
    Unknown,
}

/// Where the scalars of a file are.
struct Layout {
    /// In the order of the file.
    scalars: Vec<(Range<usize>, Context)>,
    is_valid_yaml: bool,
}

/// What the next node of a list or map is.
#[derive(Clone, Copy)]
enum Next {
    Item,
    Name,
    ValueOf { is_prose: bool },
}

impl Layout {
    fn of(text: &str) -> Self {
        let mut scalars = Vec::new();
        let mut open = Vec::new();
        for parsed in Parser::new_from_str(text) {
            let Ok((event, span)) = parsed else { return Self { scalars, is_valid_yaml: false } };
            let mut is_prose = false;
            match event {
                Event::Scalar { value, .. } => {
                    let context = match open.last() {
                        Some(Next::Name) => Context::Name,
                        Some(Next::ValueOf { is_prose: true }) => Context::Prose,
                        _ => Context::Value,
                    };
                    if let Some((start, end)) = span.start.byte_offset().zip(span.end.byte_offset())
                    {
                        scalars.push((start..end, context));
                    }
                    is_prose = PROSE_FIELDS.contains(&&*value);
                }
                Event::MappingStart { .. } => {
                    open.push(Next::Name);
                    continue;
                }
                Event::SequenceStart { .. } => {
                    open.push(Next::Item);
                    continue;
                }
                Event::MappingEnd { .. } | Event::SequenceEnd { .. } => _ = open.pop(),
                Event::Alias { .. } => {}
                _ => continue,
            }
            // A node has ended.
            if let Some(next) = open.last_mut() {
                *next = match next {
                    Next::Item => Next::Item,
                    Next::Name => Next::ValueOf { is_prose },
                    Next::ValueOf { .. } => Next::Name,
                };
            }
        }
        Self { scalars, is_valid_yaml: true }
    }

    fn scalar_at(&self, offset: usize) -> Option<Context> {
        let index = self.scalars.partition_point(|(range, _)| range.end <= offset);
        let (range, context) = self.scalars.get(index)?;
        if range.contains(&offset) { Some(*context) } else { None }
    }
}

/// An invisible character that is probably a mistake.
struct Stray {
    offset: usize,
    character: char,
    name: &'static str,
    context: Context,
}

/// `parsed_text` is the source's text, or its mended form with the same offsets.
pub fn warn(source: &Source, parsed_text: &str, findings: &mut Findings) {
    if !has_invisible(&source.text) {
        return;
    }
    let layout = Layout::of(parsed_text);
    let mut strays = source
        .text
        .lines()
        .filter(|line| has_invisible(line))
        .flat_map(|line| strays_in(line, source.offset_of(line), &layout));
    for Stray { offset, character, name, context } in strays.by_ref().take(MOST_WARNINGS) {
        let code = u32::from(character);
        let part = match context {
            Context::Indentation => " in the indentation",
            Context::Name => " in a name",
            Context::Value | Context::Prose => " in a value",
            Context::Comment => " in a comment",
            Context::Unknown => "",
        };
        let mut help =
            if character.is_whitespace() { "type a plain space instead" } else { "delete it" }
                .to_owned();
        if matches!(context, Context::Value | Context::Prose) {
            let escape =
                if code > 0xffff { format!("U{code:08X}") } else { format!("u{code:04X}") };
            help += &format!("; if it is meant, write \\{escape} inside double quotes");
        }
        findings
            .warning(format!("invisible character U+{code:04X} {name}{part}"))
            .at(source.place(offset, character.len_utf8()))
            .help(help);
    }
    if let Some(next) = strays.next() {
        findings
            .warning("there are more invisible characters from here on")
            .at(source.place(next.offset, next.character.len_utf8()))
            .help("replace them throughout the file");
    }
}

fn has_invisible(text: &str) -> bool {
    // Most files are plain ASCII. A test without an early exit is vectorised, and much faster.
    let is_plain = text.bytes().fold(true, |all, byte| all & matches!(byte, b'\n' | b' '..=b'~'));
    !is_plain && text.chars().any(|character| invisible_name(character).is_some())
}

/// Returns the first stray character of each kind in a line that starts at the offset `start`.
fn strays_in(line: &str, start: usize, layout: &Layout) -> Vec<Stray> {
    let has_right_to_left = line.chars().any(is_right_to_left);
    let mut strays: Vec<Stray> = Vec::new();
    let mut last_visible = None;
    // The context of whatever the parser did not report as a scalar.
    let mut outside = Context::Unknown;
    for (at, character) in line.char_indices() {
        let scalar = layout.scalar_at(start + at);
        let (before, rest) = line.split_at(at);
        let Some(name) = invisible_name(character) else {
            if scalar.is_none() && character == '#' {
                outside = Context::Comment;
            } else if outside == Context::Unknown && character == ' ' && ends_in_prose_field(before)
            {
                outside = Context::Prose;
            }
            if !character.is_whitespace() {
                last_visible = Some(character);
            }
            continue;
        };
        let context = match scalar {
            // A line of a long description may start with any space.
            Some(Context::Prose) if layout.is_valid_yaml => Context::Prose,
            _ if last_visible.is_none() && character.is_whitespace() => Context::Indentation,
            Some(context) => context,
            None if outside == Context::Prose && layout.is_valid_yaml => Context::Unknown,
            None => outside,
        };
        let neighbours = [last_visible, rest.chars().nth(1)];
        let is_beside_non_ascii = neighbours
            .into_iter()
            .flatten()
            .any(|neighbour| !neighbour.is_ascii() && invisible_name(neighbour).is_none());
        if !is_ordinary(character, context, is_beside_non_ascii, has_right_to_left)
            && strays.iter().all(|stray| stray.character != character)
        {
            strays.push(Stray { offset: start + at, character, name, context });
        }
    }
    strays
}

fn ends_in_prose_field(text: &str) -> bool {
    text.strip_suffix(':')
        .is_some_and(|text| PROSE_FIELDS.iter().any(|field| text.ends_with(field)))
}

/// Whether an invisible character is there for a reason that writing gives.
fn is_ordinary(
    character: char,
    context: Context,
    is_beside_non_ascii: bool,
    line_has_right_to_left: bool,
) -> bool {
    let is_for_people = matches!(context, Context::Prose | Context::Comment);
    match character {
        // These reorder a line on the screen, so even a comment can disguise what the line says.
        '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => {
            is_for_people && line_has_right_to_left
        }
        _ if context == Context::Comment => true,
        // Joiners, variation selectors and tags shape emoji, and the letters of many scripts.
        '\u{200c}' | '\u{200d}' | '\u{fe00}'..='\u{fe0f}' | '\u{e0001}'..='\u{e01ef}' => {
            is_beside_non_ascii && context != Context::Name
        }
        _ if !is_for_people || character.is_control() || character == '\u{feff}' => false,
        '\u{61c}' | '\u{200e}' | '\u{200f}' => line_has_right_to_left || is_beside_non_ascii,
        '\u{ad}' => true,
        _ => character.is_whitespace() || is_beside_non_ascii,
    }
}

/// Whether a character is in the blocks of Hebrew, Arabic and their neighbours.
fn is_right_to_left(character: char) -> bool {
    matches!(character, '\u{590}'..='\u{8ff}' | '\u{fb1d}'..='\u{fdff}' | '\u{fe70}'..='\u{fefc}')
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each warning as `line:column message`.
    fn warnings(text: &str) -> Vec<String> {
        let mut findings = Findings::default();
        warn(&Source::new("f", text), text, &mut findings);
        let describe = |finding: &crate::diagnostic::Finding| {
            let place = finding.place.as_ref().unwrap();
            let message = finding.message.trim_start_matches("invisible character ");
            format!("{}:{} {message}", place.line, place.column)
        };
        findings.iter().map(describe).collect()
    }

    #[test]
    fn a_stray_character_is_named_with_its_place() {
        let cases = [
            ("a:\n  pa\u{200b}th: x\n", "2:5 U+200B ZERO WIDTH SPACE in a name"),
            ("é: [/a\u{ad}b]", "1:7 U+00AD SOFT HYPHEN in a value"),
            ("a: 'x #\u{a0}y'", "1:8 U+00A0 NO-BREAK SPACE in a value"),
            ("a: x\u{a0}\n", "1:5 U+00A0 NO-BREAK SPACE in a value"),
            ("a: |\n  # x\u{200d}y\n", "2:6 U+200D ZERO WIDTH JOINER in a value"),
            ("a:\n\u{a0}\u{a0}b: c\n", "2:1 U+00A0 NO-BREAK SPACE in the indentation"),
            ("{ description: a, b: c\u{2009}d }", "1:23 U+2009 THIN SPACE in a value"),
            ("description: { b: [c\u{a0}d] }", "1:21 U+00A0 NO-BREAK SPACE in a value"),
            ("description: a\u{200b}b", "1:15 U+200B ZERO WIDTH SPACE in a value"),
            ("a: b # \u{202e}c", "1:8 U+202E RIGHT-TO-LEFT OVERRIDE in a comment"),
            ("a: &x\u{200b} b", "1:6 U+200B ZERO WIDTH SPACE"),
        ];
        for (text, expected) in cases {
            assert_eq!(warnings(text), [expected], "{text:?}");
        }
    }

    #[test]
    fn a_file_that_does_not_parse_is_searched_to_its_end() {
        let text = "a: ]\n# b\u{a0}c\ndescription: d\u{a0}e\nf: g\u{2060}\n";
        assert_eq!(warnings(text), ["4:5 U+2060 WORD JOINER"]);
        let text = "description: a\n \u{a0}b: c\n";
        assert_eq!(warnings(text), ["2:2 U+00A0 NO-BREAK SPACE in the indentation"]);
    }

    #[test]
    fn ordinary_writing_is_left_alone() {
        let texts = [
            "description: 10\u{a0}GB of Scratch\u{ad}space",
            "a: { deprecated: \"use\u{202f}b\" }",
            "description: >\n  one\n  \u{3000}two\u{a0}three\n",
            "description: نرم\u{200c}افزار \u{2066}gcc\u{2069}\u{200f}",
            "description: 👩\u{200d}💻 ❤\u{fe0f}\u{200d}🔥 1\u{fe0f}\u{20e3}",
            "env: { PS1: 👩\u{200d}💻 }",
            "# a\u{a0}b\na: b # c\u{200b}d",
            "a: \"\\u200B\"",
        ];
        for text in texts {
            assert_eq!(warnings(text), [""; 0], "{text:?}");
        }
    }

    #[test]
    fn the_number_of_warnings_is_limited() {
        let found = warnings(&"- a\u{a0}b\u{a0}c\n".repeat(1000));
        assert_eq!(found.len(), MOST_WARNINGS + 1);
        assert_eq!(found[MOST_WARNINGS], "21:4 there are more invisible characters from here on");
    }
}
