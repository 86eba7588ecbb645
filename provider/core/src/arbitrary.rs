//! Generators for the property tests.

use proptest::{
    collection::{btree_map, vec},
    option,
    prelude::*,
    sample::select,
    test_runner::RngSeed,
};

use crate::model::{Arch, Body, Database, Entry, Key, Name, Origin, Section, Value, VarName};

/// Values that every format can hold.
pub const TAME_TEXT: &str = r"(/[a-c]{1,2}|\$HOME/|\$\{A\}x|\$B|é)(/b|:/c|:\.)?";
/// Values with everything that means something to a shell or a legacy reader.
pub const ANY_TEXT: &str = r#"(/a|\$A|\$\{B\}|x|[-:!# \t\n"'`\\$(){}\[\]*~;é]){0,4}"#;

/// A configuration that generates the same cases on every run.
pub fn seeded(cases: u32) -> ProptestConfig {
    let rng_seed = RngSeed::Fixed(1994);
    ProptestConfig { cases, rng_seed, failure_persistence: None, ..ProptestConfig::default() }
}

fn one_of<T: std::str::FromStr + Clone + std::fmt::Debug + 'static>(
    words: &str,
) -> impl Strategy<Value = T> + use<T> {
    select(words.split(' ').filter_map(|word| word.parse().ok()).collect::<Vec<T>>())
}

fn value(text: &'static str) -> impl Strategy<Value = Value> {
    text.prop_map(|text| text.parse::<Value>().unwrap().without_default())
}

/// A value for a section, which may use `$$`.
fn section_value(text: &'static str) -> impl Strategy<Value = Value> {
    (value(text), value(text), 0..4).prop_map(|(mut before, after, form)| {
        let middle = match form {
            0 => "",
            1 => "$$",
            2 => ":$$:",
            _ => return "$$".parse().unwrap(),
        };
        before.append(&middle.parse().unwrap());
        before.append(&after);
        before.to_string().parse().unwrap()
    })
}

/// Drops the empty elements of PATH and MANPATH, as every reader of a format does.
fn normalised(name: &VarName, value: Value) -> Option<Value> {
    if name.is_search_path() { value.as_search_path(name) } else { Some(value) }
}

fn key(text: &'static str) -> impl Strategy<Value = Key> {
    let variable = || one_of::<VarName>("PATH MANPATH A B C");
    let section =
        (prop::bool::weighted(0.2), btree_map(variable(), option::of(section_value(text)), 0..3));
    let sections = btree_map(one_of::<Arch>("sun4 irix-6 aix"), section, 0..3);
    (btree_map(variable(), value(text), 0..4), sections).prop_map(|(default, sections)| {
        let mut key = Key::default();
        for (name, value) in default {
            if let Some(value) = normalised(&name, value) {
                key.default.insert(name, value);
            }
        }
        for (arch, (standalone, mut overrides)) in sections {
            for (name, value) in &mut overrides {
                *value = value.take().and_then(|value| normalised(name, value));
            }
            key.set_section(arch, Section { standalone, overrides, ..Section::default() });
        }
        key
    })
}

/// A small database whose values and descriptions match the regular expression `text`.
pub fn database(text: &'static str) -> impl Strategy<Value = Database> {
    let names =
        if text == TAME_TEXT { "gcc X11 a.b c++ 1.10 no" } else { "gcc GCC X11 a_b - 0755" };
    let keys = btree_map(one_of::<Name>(names), (key(text), select(&Origin::ALL), text), 1..6);
    let macros = vec(vec(any::<prop::sample::Index>(), 0..4), 0..3);
    (keys, macros).prop_map(|(keys, macros)| {
        let mut database = Database::default();
        database.rules.architectures = ["sun4", "irix-6", "aix"].map(|a| a.parse().unwrap()).into();
        for (name, (key, origin, description)) in keys {
            let description = description.trim().to_owned();
            let hidden = origin == Origin::Auto && name.eq_ignore_ascii_case("gcc");
            let origin = if hidden { Origin::Declared } else { origin };
            database
                .entries
                .insert(name, Entry { description, origin, ..Entry::new(Body::Key(key)) });
        }
        for (name, picks) in ["@m", "@default"].into_iter().zip(macros) {
            let names: Vec<Name> = database.entries.keys().cloned().collect();
            let members = picks.iter().map(|pick| pick.get(&names).clone()).collect();
            database.entries.insert(name.parse().unwrap(), Entry::new(Body::Macro(members)));
        }
        database
    })
}
