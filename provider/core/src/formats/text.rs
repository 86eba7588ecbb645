//! Decodes a file, however an editor saved it, to clean text. Every reader of typed input starts here.
//! A user's file that softprov changes is encoded again as it was.

use std::collections::HashSet;

use crate::diagnostic::{Findings, Source};

/// The largest site file or legacy database. A site of 250,000 keys takes about 60 MiB.
pub const LARGEST: u64 = 512 << 20;

/// Returns UTF-8 with `\n` line ends and no byte-order mark, or `None` after reporting an error.
pub fn decode(name: &str, bytes: Vec<u8>, findings: &mut Findings) -> Option<Source> {
    let (mut text, guessed_line) = match wide_encoding(&bytes) {
        None => decode_narrow(bytes),
        Some(encoding) => match decode_wide(&bytes, encoding) {
            Some(text) => (text, None),
            None => {
                let problem =
                    format!("{name} is not text, or is damaged UTF-{}", encoding.width * 8);
                findings.error(problem).help("save it as UTF-8");
                return None;
            }
        },
    };
    if text.contains('\r') {
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n");
    }
    // Files that were joined with `cat` have marks at the start of later lines too.
    if text.contains('\u{feff}') {
        text = text.trim_start_matches('\u{feff}').replace("\n\u{feff}", "\n");
    }
    // DOS editors end a file with Ctrl-Z.
    text.truncate(text.trim_end_matches('\u{1a}').len());
    let source = Source::new(name, text);

    if let Some(at) = source.text.find('\0') {
        findings.error("this is not a text file: it has a NUL byte").at(source.place(at, 1));
        return None;
    }
    if let Some(marker) = conflict_marker(&source.text) {
        let finding = findings.error("a merge conflict was left in this file");
        finding.at(source.place_of(marker)).help("keep one side, and delete the marker lines");
        return None;
    }
    if let Some(line) = guessed_line.and_then(|index| source.text.lines().nth(index)) {
        let finding = findings.warning("this file is not UTF-8, and was read as Latin-1");
        finding.at(source.place_of(line)).help("check its accented letters, and save it as UTF-8");
    }
    Some(source)
}

fn conflict_marker(text: &str) -> Option<&str> {
    let is_marker =
        |line: &&str| ["<<<<<<<", ">>>>>>>"].contains(&line.split(' ').next().unwrap_or(""));
    // Searching the whole text first is much faster than looking at each line.
    if !text.contains("<<<<<<<") && !text.contains(">>>>>>>") {
        return None;
    }
    text.lines().find(is_marker)
}

/// UTF-16 or UTF-32.
#[derive(Clone, Copy)]
struct WideEncoding {
    /// The bytes in a code unit.
    width: usize,
    is_big_endian: bool,
}

/// Recognises the encoding by its byte-order mark, or by the zeros beside ASCII characters.
fn wide_encoding(bytes: &[u8]) -> Option<WideEncoding> {
    let (width, is_big_endian) = match bytes {
        [0xff, 0xfe, 0, 0, ..] => (4, false),
        [0, 0, 0xfe, 0xff, ..] => (4, true),
        [0xff, 0xfe, ..] | [1..=255, 0, 1..=255, 0, ..] => (2, false),
        [0xfe, 0xff, ..] | [0, 1..=255, 0, 1..=255, ..] => (2, true),
        _ => return None,
    };
    Some(WideEncoding { width, is_big_endian })
}

fn decode_wide(
    bytes: &[u8],
    WideEncoding { width, is_big_endian }: WideEncoding,
) -> Option<String> {
    if !bytes.len().is_multiple_of(width) {
        return None;
    }
    let shift = |unit: u32, byte: &u8| unit << 8 | u32::from(*byte);
    let units = bytes.chunks(width).map(|unit| {
        if is_big_endian { unit.iter().fold(0, shift) } else { unit.iter().rev().fold(0, shift) }
    });
    match width {
        2 => char::decode_utf16(units.map(|unit| unit as u16)).map(Result::ok).collect(),
        _ => units.map(char::from_u32).collect(),
    }
}

/// Decodes UTF-8, and reads as Latin-1 each line that is not valid UTF-8. Also returns the index of
/// the first line where that guess affects more than a comment.
fn decode_narrow(bytes: Vec<u8>) -> (String, Option<usize>) {
    let bytes = match String::from_utf8(bytes) {
        Ok(text) => return (text, None),
        Err(error) => error.into_bytes(),
    };
    let mut text = String::new();
    let mut guessed = None;
    let lines =
        bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&bytes).split_inclusive(|b| *b == b'\n');
    for (index, line) in lines.enumerate() {
        match str::from_utf8(line) {
            Ok(line) => text.push_str(line),
            Err(error) => {
                if !line[..error.valid_up_to()].contains(&b'#') {
                    guessed.get_or_insert(index);
                }
                text.extend(line.iter().map(|byte| char::from(*byte)));
            }
        }
    }
    (text, guessed)
}

/// Encodes clean text as the file `original` is encoded, with its byte-order mark and line ends.
pub fn encode_like(original: &[u8], text: &str) -> Vec<u8> {
    let wide = wide_encoding(original);
    let decoded = match wide {
        Some(encoding) => decode_wide(original, encoding).unwrap_or_default(),
        None => String::from_utf8_lossy(original).into_owned(),
    };
    let mark = if decoded.starts_with('\u{feff}') { "\u{feff}" } else { "" };
    let line_end = match decoded.find(['\r', '\n']).map(|at| &decoded[at..]) {
        Some(rest) if rest.starts_with("\r\n") => "\r\n",
        Some(rest) if rest.starts_with('\r') => "\r",
        _ => "\n",
    };
    if wide.is_none() && str::from_utf8(original).is_err() {
        return [mark.as_bytes(), &encode_latin1_like(original, text, line_end)].concat();
    }
    let text = format!("{mark}{}", text.replace('\n', line_end));
    let Some(WideEncoding { width, is_big_endian }) = wide else { return text.into_bytes() };
    let units: Vec<u32> = match width {
        2 => text.encode_utf16().map(u32::from).collect(),
        _ => text.chars().map(u32::from).collect(),
    };
    let mut bytes = Vec::new();
    for unit in units {
        if is_big_endian {
            bytes.extend(&unit.to_be_bytes()[4 - width..]);
        } else {
            bytes.extend(&unit.to_le_bytes()[..width]);
        }
    }
    bytes
}

/// Encodes each line as Latin-1, unless the original has it in UTF-8 or Latin-1 cannot express it.
fn encode_latin1_like(original: &[u8], text: &str, line_end: &str) -> Vec<u8> {
    let lines = original.split(|byte| b"\r\n".contains(byte));
    let in_utf8: HashSet<_> = lines.filter_map(|line| str::from_utf8(line).ok()).collect();
    let mut bytes = Vec::new();
    for line in text.lines() {
        let latin1: Option<Vec<u8>> = line.chars().map(|c| u8::try_from(c).ok()).collect();
        match latin1 {
            Some(latin1) if !in_utf8.contains(line) => bytes.extend(latin1),
            _ => bytes.extend(line.as_bytes()),
        }
        bytes.extend(line_end.as_bytes());
    }
    bytes
}

/// Splits a line at the first word that starts with `#`, into its content and its comment.
pub fn split_comment(line: &str) -> (&str, Option<&str>) {
    let starts_word = |at: &usize| line[..*at].chars().next_back().is_none_or(char::is_whitespace);
    match line.match_indices('#').map(|(at, _)| at).find(starts_word) {
        Some(at) => (&line[..at], Some(&line[at + 1..])),
        None => (line, None),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(bytes: &[u8]) -> (Option<String>, Vec<String>) {
        let mut findings = Findings::default();
        let text = decode("f", bytes.to_vec(), &mut findings).map(|source| source.text);
        (text, findings.iter().map(|finding| finding.one_line()).collect())
    }

    #[test]
    fn every_usual_encoding_reads_the_same() {
        let clean = "a: b\n# é\n";
        let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
        let variants: [Vec<u8>; 6] = [
            marked.clone().into(),
            marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            clean.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            marked.chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
            clean.replace('\n', "\r").into(),
            b"a: b\n# \xe9\n\x1a".to_vec(),
        ];
        for bytes in variants {
            assert_eq!(read(&bytes), (Some(clean.into()), vec![]));
        }
    }

    #[test]
    fn a_changed_text_is_encoded_as_the_original_was() {
        let encodings: [fn(&str) -> Vec<u8>; 7] = [
            |text| text.into(),
            |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
            |text| text.replace('\n', "\r").into(),
            |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
            |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            |text| {
                format!("\u{feff}{text}").chars().flat_map(|c| u32::from(c).to_le_bytes()).collect()
            },
            |text| text.replace('\n', "\r\n").chars().map(|c| c as u8).collect(),
        ];
        let changed = "gcc\nvi # é\nPATH=/ü\n";
        for encode in encodings {
            assert_eq!(encode_like(&encode("vi # é\n"), changed), encode(changed));
        }
        assert_eq!(encode_like(b"# \xe9\n# \xc3\xbc\n", "# ü\n# é\n"), b"# \xc3\xbc\n# \xe9\n");
    }

    #[test]
    fn what_cannot_be_read_for_certain_is_named() {
        assert!(read(b"a\n/caf\xe9/bin\n").1[0].starts_with("f:2: this file is not UTF-8"));
        assert!(read(b"a\n<<<<<<< HEAD\n").1[0].starts_with("f:2: a merge conflict"));
        assert!(read(b"\x7fELF\x02\x01\0").1[0].contains("not a text file"));
    }
}
