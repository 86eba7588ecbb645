//! Validates the products that a site declares.

mod files;
mod key;
pub mod write;

use std::{collections::BTreeSet, path::Path};

use softprov_core::{
    diagnostic::did_you_mean,
    model::{Arch, Invalid, Name},
};
use softprov_products::{
    declared::{Deliveries, Fields, Fileset, Product, Section, Sectioned, unknown_variables},
    packages::{Attributes, Control, File, HostPath, Requisite, is_keyword_character},
    xdsa::definitions::check_attribute,
};
use softprov_schema as written;
use softprov_schema::{Entries, Text};

use super::validator::{FirstSeen, In, Validator, Word};
pub use key::derive_key;

#[derive(Default)]
pub struct Products<'a> {
    pub declared: Vec<Product>,
    /// Each file and script has its `source`, but no checksum yet.
    pub deliveries: Deliveries,
    pub keys: Vec<ProductKey<'a>>,
}

/// The key that a product names in its `key` field.
pub struct ProductKey<'a> {
    pub name: Name,
    pub word: Word<'a>,
    pub product: String,
}

/// Validates every product and expands it for each architecture. Sources are looked for in `folders`.
pub fn validate<'a>(
    validator: &mut Validator<'a, '_>,
    known: &BTreeSet<Arch>,
    folders: &[&Path],
) -> Products<'a> {
    let mut products = Products::default();
    let mut seen = FirstSeen::new();
    let mut keys = FirstSeen::new();
    let mut sources = files::Sources::new(folders);
    for (word, written) in validator.all_entries(|file| &file.products) {
        let is_new =
            is_tag(validator, word) && validator.is_new(&mut seen, "product", &word.text(), word);
        let (product, places) = product(validator, word, written, known);
        if !is_new {
            continue;
        }
        for arch in known {
            if let Some(delivered) = sources.product(validator, &product, &places, arch) {
                products.deliveries.entry(arch.clone()).or_default().products.push(delivered);
            }
        }
        if let Some(word) = written.optional(&written.node.key)
            && let Some(name) = validator.parse::<Name>(word)
            && validator.is_new(&mut keys, "product of", &name, word)
        {
            products.keys.push(ProductKey { name, word, product: product.name.clone() });
        }
        products.declared.push(product);
    }
    // The order of the site's files must not change a release.
    products.declared.sort_by(|a, b| a.name.cmp(&b.name));
    for collection in products.deliveries.values_mut() {
        collection.products.sort_by(|a, b| a.tag().cmp(b.tag()));
    }
    warn_of_refusals(validator, &products.deliveries, &seen);
    products
}

/// Warns of what hosts would refuse to install: files that clash, and requisites that are not met.
fn warn_of_refusals(validator: &mut Validator, deliveries: &Deliveries, places: &FirstSeen<&str>) {
    for (arch, all) in deliveries {
        for ((product, _), problem) in all
            .clashes(&all.everything().filesets, |_| 0, |(product, _)| product)
            .into_iter()
            .take(5)
        {
            validator
                .warning(places[all.products[product].tag()], problem)
                .help("hosts will refuse the release");
        }
        for (_, product, fileset) in all.filesets() {
            for unmet in fileset.needs().filter(|requisite| all.meeting(requisite).is_empty()) {
                let problem = format!(
                    "`{}` needs `{unmet}`, which the site does not deliver to {arch}",
                    product.tag()
                );
                validator
                    .warning(places[product.tag()], problem)
                    .help("hosts refuse the product unless swinstall has put that there");
            }
        }
    }
}

fn warn_of_unknown_names(validator: &mut Validator, word: Word) {
    for name in unknown_variables(word.text()) {
        validator
            .warning(word, format!("`${name}` stays text here"))
            .help("a product's paths have only $ARCH and $REVISION; write ${ARCH} if a letter, digit or _ follows");
    }
}

fn is_tag(validator: &mut Validator, word: Word) -> bool {
    let checked = check_attribute("tag", word.text());
    validator
        .valid(word, checked.map_err(|invalid| Invalid::new(word.text(), "name", invalid.rule)))
        .is_some()
}

fn text(text: &Option<Text>) -> String {
    text.as_ref().map(|text| text.value.trim().to_owned()).unwrap_or_default()
}

/// Returns the product and, for each fileset, the word at which to report on each of its entries.
fn product<'a>(
    validator: &mut Validator<'a, '_>,
    name: Word<'a>,
    written: In<'a, written::Product>,
    known: &BTreeSet<Arch>,
) -> (Product, Vec<Vec<Word<'a>>>) {
    let node = written.node;
    let mut product = Product {
        name: name.text().into(),
        revision: text(&node.revision),
        description: text(&node.description),
        location: text(&node.location),
        source: text(&node.source),
        keywords: keywords(validator, written.sibling(&node.keywords)),
        scripts: scripts(validator, written.sibling(&node.scripts)),
        filesets: Vec::new(),
    };
    if let Some(word) = written
        .optional(&node.revision)
        .filter(|word| word.text().contains(|c: char| c.is_whitespace() || ",/|".contains(c)))
    {
        validator
            .error(word, format!("`{}` is not a valid revision", word.text()))
            .help("use no space, comma, slash or |");
    }
    if let Some(word) = written.optional(&node.location) {
        if validator.absolute_path(word).is_some() {
            validator.parse::<HostPath>(word);
        }
        warn_of_unknown_names(validator, word);
    }
    for (keyword, value) in written.entries(&node.keywords) {
        const RESERVED: [&str; 6] = [
            "tag",
            "revision",
            "location",
            "directory",
            "control_directory",
            softprov_products::packages::Product::SITE,
        ];
        let is_allowed =
            !RESERVED.contains(&keyword.text()) && keyword.text().chars().all(is_keyword_character);
        let rule = "use letters, digits and . - + _, and none that softprov sets";
        validator.require(keyword, is_allowed, || Invalid::new(keyword.text(), "keyword", rule));
        validator.valid(value, check_attribute(keyword.text(), value.text()));
    }
    let mut seen = FirstSeen::new();
    let mut places = Vec::new();
    for (word, written) in written.entries(&node.filesets) {
        let is_new =
            is_tag(validator, word) && validator.is_new(&mut seen, "fileset", &word.text(), word);
        let (fileset, words) = fileset(validator, word, written, known);
        if is_new {
            product.filesets.push(fileset);
            places.push(words);
        }
    }
    if node.filesets.0.is_empty() {
        validator
            .warning(name, format!("the product `{}` has no files", name.text()))
            .help("give it `filesets`");
    }
    (product, places)
}

fn fileset<'a>(
    validator: &mut Validator<'a, '_>,
    name: Word<'a>,
    written: In<'a, written::Fileset>,
    known: &BTreeSet<Arch>,
) -> (Fileset, Vec<Word<'a>>) {
    let node = written.node;
    let mut requisites = Attributes::default();
    for (kind, list) in [
        ("prerequisites", &node.requires),
        ("corequisites", &node.corequisites),
        ("exrequisites", &node.exrequisites),
    ] {
        for word in written.items(list) {
            if validator.valid(word, Requisite::list(word.text())).is_some() {
                requisites.add(kind, word.text());
            }
        }
    }
    let defaults = written.optional(&node.defaults);
    if let Some(word) = defaults.and_then(path_of) {
        validator
            .error(word, "`defaults` cannot have `from`, `tree` or `to`")
            .help("move this under `entries`");
    }
    let defaults =
        defaults.map(|defaults| sectioned(validator, defaults, known)).unwrap_or_default();
    let mut entries = Vec::new();
    let mut places = Vec::new();
    for written in written.items(&node.entries) {
        let mut entry = sectioned(validator, written, known);
        let word = path_of(written).unwrap_or(name);
        default_destinations(&mut entry);
        let on = |arch| entry.on(arch).applied_to(&defaults.on(arch));
        if !known.iter().map(Some).chain([None]).any(|arch| on(arch).is_delivered()) {
            validator
                .error(word, "this entry delivers nothing on any architecture")
                .help("give it `from` or `tree`, or `to` with `type: directory`");
        }
        entries.push(entry);
        places.push(word);
    }
    let description = text(&node.description);
    let scripts = scripts(validator, written.sibling(&node.scripts));
    (
        Fileset { name: name.text().into(), description, requisites, scripts, defaults, entries },
        places,
    )
}

/// If an entry has no `to` at all, a tree goes to the product's location and a file keeps its path.
fn default_destinations(entry: &mut Sectioned) {
    if entry.default.to.is_some()
        || entry.sections.values().any(|section| section.fields.to.is_some())
    {
        return;
    }
    let sections = entry.sections.values_mut().map(|section| &mut section.fields);
    for fields in sections.chain([&mut entry.default]) {
        fields.to = if fields.tree.is_some() { Some(".".into()) } else { fields.from.clone() };
    }
}

/// The first path that an entry or one of its sections has.
fn path_of(entry: In<written::Entry>) -> Option<Word> {
    let own = [&entry.node.to, &entry.node.from, &entry.node.tree]
        .into_iter()
        .find_map(|field| entry.optional(field));
    own.or_else(|| entry.entries(&entry.node.arch).find_map(|(_, section)| path_of(section)))
}

fn sectioned<'a>(
    validator: &mut Validator<'a, '_>,
    written: In<'a, written::Entry>,
    known: &BTreeSet<Arch>,
) -> Sectioned {
    let mut all = Sectioned { default: fields(validator, written), ..Sectioned::default() };
    let mut seen = FirstSeen::new();
    for (word, section) in written.entries(&written.node.arch) {
        if let Some((inner, _)) = section.entries(&section.node.arch).next() {
            validator
                .error(inner, "a section cannot have sections of its own")
                .help("move it one level up");
        }
        let own = Section {
            standalone: section.node.inherit == Some(false),
            fields: fields(validator, section),
        };
        for arch in validator.architectures(Some(word), known) {
            if validator.is_new(&mut seen, "section for", &arch, word) {
                all.sections.insert(arch, own.clone());
            }
        }
    }
    all
}

fn fields<'a>(validator: &mut Validator<'a, '_>, written: In<'a, written::Entry>) -> Fields {
    let node = written.node;
    let typed = |text: &Option<Text>| text.as_ref().map(|text| text.value.clone());
    if let Some(word) = written.optional(&node.tree)
        && node.from.is_some()
    {
        validator
            .error(word, "an entry has `from` or `tree`, not both")
            .help("make it two entries");
    }
    if let Some(word) = written.optional(&node.to) {
        warn_of_unknown_names(validator, word);
    }
    // A UDB may leave a mode empty.
    for word in [&node.mode, &node.umask]
        .into_iter()
        .filter_map(|field| written.optional(field))
        .filter(|word| !word.text().is_empty())
    {
        validator.valid(word, File::parse_mode(word.text()));
    }
    let fields = Fields {
        from: typed(&node.from),
        tree: written
            .optional(&node.tree)
            .and_then(|word| validator.glob(word))
            .map(|glob| glob.to_string()),
        exclude: written
            .items(&node.exclude)
            .filter_map(|word| validator.glob(word))
            .map(|glob| glob.to_string())
            .collect(),
        to: typed(&node.to),
        r#type: typed(&node.r#type),
        mode: typed(&node.mode),
        umask: typed(&node.umask),
        owner: typed(&node.owner),
        group: typed(&node.group),
        volatile: node.volatile,
        keywords: keywords(validator, written.sibling(&node.keywords)),
    };
    if let Some(word) = written.optional(&node.r#type)
        && fields.kind().is_none()
    {
        validator
            .warning(word, format!("no host can get a file of the type `{}`", word.text()))
            .help("use file, directory, symlink or hardlink");
    }
    fields
}

fn keywords<'a>(validator: &mut Validator<'a, '_>, written: In<'a, Entries<Text>>) -> Attributes {
    let mut seen = FirstSeen::new();
    let new = written
        .entries(written.node)
        .filter(|(word, _)| validator.is_new(&mut seen, "keyword", &word.text(), *word));
    Attributes(new.map(|(word, value)| (word.text().into(), value.text().into())).collect())
}

fn scripts<'a>(validator: &mut Validator<'a, '_>, written: In<'a, Entries<Text>>) -> Attributes {
    // A `request` script asks questions, and during a rollout nobody is there to answer.
    let known = || Control::SCRIPTS.into_iter().filter(|script| *script != "request");
    for (word, _) in written.entries(written.node) {
        if known().all(|script| script != word.text()) {
            let help = format!("there are {}", softprov_core::diagnostic::listed(known()));
            validator
                .error(word, format!("unknown script `{}`", word.text()))
                .help(help)
                .suggest(did_you_mean(word.text(), known()));
        } else if validator.root().node.allow_commands != Some(true) {
            validator
                .error(word, "this would run on hosts")
                .help("allow that with `allowCommands: true` in softprov.yaml");
        }
    }
    keywords(validator, written)
}
