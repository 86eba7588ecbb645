//! Validates keys and macros: first that each name is defined once, then each definition.

use std::collections::HashMap;

use softprov_core::model::{Body, Database, Entry, Invalid, Name, Origin, Rules};
use softprov_products::{declared::Deliveries, packages::File};
use softprov_schema as written;
use softprov_schema::Text;

use super::{
    files::AUTO_FILE,
    key,
    links::{Links, Names},
    products::{ProductKey, Products, derive_key},
    validator::{FirstSeen, In, Position, Validator, Word},
};

enum Definition<'a, 'p> {
    Key(In<'a, written::Key>),
    Macro(In<'a, written::Macro>),
    /// The key that is made from this product.
    Derived(&'p str, &'p Deliveries),
}

/// Returns the database, and the position at which each of its names is defined.
pub fn validate<'a>(
    validator: &mut Validator<'a, '_>,
    mut rules: Rules,
    products: &Products<'a>,
) -> (Database, HashMap<Name, Position>) {
    let keys =
        validator.all_entries(|file| &file.keys).map(|(word, key)| (word, Definition::Key(key)));
    let macros = validator
        .all_entries(|file| &file.macros)
        .map(|(word, written)| (word, Definition::Macro(written)));
    let is_declared = |name: &Name| {
        validator
            .all_entries(|file| &file.keys)
            .any(|(word, _)| word.text() == &**name && !is_scanned(validator, word))
    };
    let derived = products.keys.iter().filter(|key| !is_declared(&key.name));
    let derived =
        derived.map(|key| (key.word, Definition::Derived(&key.product, &products.deliveries)));
    let definitions: Vec<_> = derived.chain(keys).chain(macros).collect();

    // Each definition claims its name, and gets `None` if that is invalid or already claimed. A
    // declared entry hides a scanned one of the same name in any case, which is no error. This
    // relies on `auto.yaml` being the last file.
    let mut names = Names::new();
    let mut declared = FirstSeen::new();
    let mut scanned = FirstSeen::new();
    let mut claim_name = |(word, definition): &(Word<'a>, Definition)| {
        let name = validator.valid(*word, definition.name(word.text()))?;
        let is_scanned = is_scanned(validator, *word);
        let seen = if is_scanned { &mut scanned } else { &mut declared };
        let is_new = validator.is_new(seen, name.kind(), &name, *word);
        let is_hidden =
            is_scanned && name.spellings_in(&names).any(|(other, _)| declared.contains_key(other));
        if !is_new || is_hidden {
            return None;
        }
        names.entry(name.clone()).or_insert(*word);
        Some(name)
    };
    let claimed: Vec<Option<Name>> = definitions.iter().map(&mut claim_name).collect();

    let mut links = Links::new(&names);
    rules.initialize = key::initialize(validator, &rules, &mut links);
    let mut entries = Vec::with_capacity(names.len());
    for ((word, definition), name) in definitions.iter().zip(claimed) {
        // A definition without a name is still validated, so that one run finds every error.
        links.start(name.as_ref(), *word);
        let entry = definition.entry(validator, *word, &rules, &mut links);
        if let Some(name) = name {
            entries.push((name, entry));
        }
    }
    let mut database = Database { rules, entries: entries.into_iter().collect() };
    for ProductKey { name, product, .. } in &products.keys {
        if let Some(Entry { body: Body::Key(key), .. }) = database.entries.get_mut(name) {
            key.product = Some(product.clone());
        }
    }
    links.finish(validator, &database);
    warn_of_names(validator, &names);
    let positions = names.iter().filter_map(|(name, word)| Some((name.clone(), word.position()?)));
    (database, positions.collect())
}

fn is_scanned(validator: &Validator, word: Word) -> bool {
    validator.files[word.file].source.name == AUTO_FILE
}

/// Makes the key of a product, and warns if it is incomplete or empty.
fn derived_entry(
    validator: &mut Validator,
    word: Word,
    product: &str,
    deliveries: &Deliveries,
) -> Entry {
    let entry = derive_key(product, deliveries, validator.findings);
    let mut files = deliveries
        .values()
        .flat_map(|collection| &collection.products)
        .filter(|delivered| delivered.tag() == product)
        .flat_map(|delivered| delivered.files());
    if let Some(file) = files.find(|file| file.other.has(File::LACKS)) {
        let problem =
            format!("the key `{}` may be incomplete: {}", word.text(), file.other.get(File::LACKS));
        validator
            .warning(word, problem)
            .help("the key is derived from the product's sources; declare it under `keys` so that it does not need them");
    } else if entry.key().is_none_or(|key| key.sections.is_empty()) {
        let help =
            "give the product a `bin`, `man` or `admin/env` in its location, or declare the key";
        validator.warning(word, format!("the key `{}` sets nothing", word.text())).help(help);
    }
    entry
}

impl<'a> Definition<'a, '_> {
    fn name(&self, text: &str) -> Result<Name, Invalid> {
        match (self, text.starts_with('@')) {
            (Self::Key(_) | Self::Derived(..), true) => {
                Err(Invalid::new(text, "name for a key", "move it under `macros`"))
            }
            (Self::Macro(_), false) => format!("@{text}").parse(),
            _ => text.parse(),
        }
    }

    fn entry(
        &self,
        validator: &mut Validator<'a, '_>,
        word: Word<'a>,
        rules: &Rules,
        links: &mut Links<'a, '_>,
    ) -> Entry {
        let file = word.sibling(&());
        let mut architectures = Default::default();
        let (body, beta, hidden, [description, help, deprecated, group], flags) = match *self {
            Self::Derived(product, deliveries) => {
                return derived_entry(validator, word, product, deliveries);
            }
            Self::Key(key @ In { node, .. }) => {
                let body = Body::Key(key::validate(validator, key, rules, links));
                (
                    body,
                    node.beta,
                    node.hidden,
                    [&node.description, &node.help, &node.deprecated, &node.group],
                    &node.flags,
                )
            }
            Self::Macro(In { node, .. }) => {
                let members =
                    file.items(&node.members).filter_map(|word| links.member(validator, word));
                let body = Body::Macro(members.collect());
                architectures =
                    validator.architectures(file.optional(&node.arch), &rules.architectures);
                (
                    body,
                    node.beta,
                    node.hidden,
                    [&node.description, &node.help, &node.deprecated, &node.group],
                    &node.flags,
                )
            }
        };
        let text = |text: &Option<Text>| text.as_ref().map(|text| text.value.trim().to_owned());
        let origin = if is_scanned(validator, word) {
            Origin::Auto
        } else if beta == Some(true) {
            Origin::Beta
        } else {
            Origin::Declared
        };
        // The field is either a flag or the message for users.
        let deprecated = match text(deprecated).as_deref() {
            None | Some("false") => None,
            Some("true") => Some(String::new()),
            Some(message) => Some(message.to_owned()),
        };
        Entry {
            description: text(description).unwrap_or_default(),
            help: text(help).unwrap_or_default(),
            origin,
            deprecated,
            hidden: hidden == Some(true),
            group: text(group),
            flags: file.items(flags).filter_map(|word| validator.parse(word)).collect(),
            architectures,
            body,
        }
    }
}

fn warn_of_names(validator: &mut Validator, names: &Names) {
    let neighbours = names.iter().zip(names.iter().skip(1));
    for ((a, first), (b, word)) in neighbours.filter(|((a, _), (b, _))| a.eq_ignore_ascii_case(b)) {
        let first = validator.place(*first);
        let finding = validator.warning(*word, format!("`{a}` and `{b}` differ only in case"));
        finding.first(first).help("users must type either exactly; rename one");
    }
    let has_only_trees =
        names.is_empty() && validator.all_entries(|file| &file.modulefiles).next().is_some();
    if validator.complete && !has_only_trees && Name::default_macro().spelling_in(names).is_none() {
        let place = validator.place_of_field(0, "macros");
        let help = "define the macro `default`: users get it when their file is empty or unusable";
        validator.findings.warning("the site has no `@default`").at(place).help(help);
    }
}
