//! The order of versions by which Lmod chooses a default where none is named.
//!
//! Numbers compare as numbers, and trailing zeros do not count. A word after a number makes a
//! version older, as in `2.0rc1`, but a dash or a `p` makes it newer, as in `2.0-1` and `2.0p1`.

/// Stands for the end of a version. The words that sort before it mark a version that is not final.
const END: &str = "zfinal";
const PATCHED: &str = "zfinal-";

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Word(String),
    Number(u128),
}

/// Returns a key by which versions sort from the oldest to the newest.
pub fn sort_key(version: &str) -> Vec<Part> {
    let version = version.to_ascii_lowercase();
    let same_kind = |a: &u8, b: &u8| {
        (a.is_ascii_digit() && b.is_ascii_digit())
            || (a.is_ascii_alphabetic() && b.is_ascii_alphabetic())
    };
    let mut parts = Vec::new();
    for chunk in version.as_bytes().chunk_by(same_kind).chain([END.as_bytes()]) {
        let text = String::from_utf8_lossy(chunk);
        if chunk[0].is_ascii_digit() {
            parts.push(Part::Number(text.parse().unwrap_or(u128::MAX)));
            continue;
        }
        let word = match &*text {
            "." => continue,
            "pre" | "preview" | "rc" => "c",
            "-" | "p" => PATCHED,
            "dev" => "@",
            other => other,
        };
        while parts.last().is_some_and(|last| matches!(last, Part::Word(last) if last == PATCHED)) {
            parts.pop();
        }
        while parts.last() == Some(&Part::Number(0)) {
            parts.pop();
        }
        parts.push(Part::Word(word.into()));
    }
    parts
}

#[test]
fn versions_sort_as_in_lmod() {
    let ordered = "system 2.4dev1 2.4a1 2.4beta2 2.4rc1 2.4 2.4-1 2.4.0.0.1 2.4.1 2.10 2023a 2023b";
    let keys: Vec<_> = ordered.split(' ').map(sort_key).collect();
    assert!(keys.is_sorted_by(|a, b| a < b), "{keys:?}");
    assert_eq!(sort_key("2.4.0"), sort_key("2.4"));
}
