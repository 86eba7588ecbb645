//! Validates the settings of the whole site: architectures, accumulated variables, targets.

use std::collections::{BTreeMap, BTreeSet};

use softprov_core::model::{Arch, Invalid, Match, Notify, Rules, Span, Target, UserFiles, VarName};

use super::validator::{FirstSeen, In, Validator};

const HEAD_LIFETIME: Span = Span::days(30);

pub struct Settings {
    pub rules: Rules,
    pub matches: BTreeMap<Arch, Match>,
    pub targets: BTreeSet<Target>,
    pub head_lifetime: Span,
    pub legacy_hook: Option<String>,
    pub user_files: UserFiles,
    pub notify: Option<Notify>,
}

pub fn validate(validator: &mut Validator) -> Settings {
    let keep_inherited = validator.single_setting("keepInherited", |file| &file.keep_inherited);
    let mut rules =
        Rules { keep_inherited: keep_inherited.is_some_and(|keep| *keep.node), ..Rules::default() };
    let matches = architectures(validator, &mut rules);
    accumulated(validator, &mut rules);
    let targets = match validator.single_setting("targets", |file| &file.targets) {
        Some(list) => {
            list.node.iter().filter_map(|target| validator.parse(list.sibling(target))).collect()
        }
        None => [Target::Sw].into(),
    };
    let lifetime = validator.single_setting("headLifetime", |file| &file.head_lifetime);
    let head_lifetime = validator.parse(lifetime).unwrap_or(HEAD_LIFETIME);
    if let Some(word) = lifetime
        && head_lifetime == Span::default()
    {
        validator
            .error(word, "`headLifetime` is zero, so no host would accept the head")
            .help("write it like 30d");
    }
    let legacy_hook = validator
        .single_setting("legacyHook", |file| &file.legacy_hook)
        .and_then(|word| validator.absolute_path(word));
    let soft_file = validator
        .single_setting("softFile", |file| &file.soft_file)
        .and_then(|word| validator.file_in_home(word));
    let prefer = validator.single_setting("preferSoftFile", |file| &file.prefer_soft_file);
    let default = validator.single_setting("defaultWithoutFile", |file| &file.default_without_file);
    let user_files = UserFiles {
        soft_file: soft_file.filter(|name| name != UserFiles::USUAL_SOFT_FILE),
        prefer_soft_file: prefer.is_some_and(|flag| *flag.node),
        default_without_file: default.is_some_and(|flag| *flag.node),
    };
    let notify = notify(validator);
    Settings { rules, matches, targets, head_lifetime, legacy_hook, user_files, notify }
}

fn notify(validator: &mut Validator) -> Option<Notify> {
    let written = validator.single_setting("notify", |file| &file.notify)?;
    let Some(word) = written.optional(&written.node.url_variable) else {
        let place = validator.place_of_field(written.file, "notify");
        let finding = validator.findings.error("`notify` has no `urlVariable`");
        finding.at(place).help("write `notify: { urlVariable: SLACK_WEBHOOK }`");
        return None;
    };
    let name = word.text();
    let is_name = name.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    validator.require(word, is_name, || Invalid {
        problem: "`urlVariable` is not the name of an environment variable".into(),
        rule: "write a name such as SLACK_WEBHOOK, without `$`, and keep the URL itself out of the site".into(),
    })?;
    Some(Notify { url_variable: name.to_owned() })
}

/// Adds the declared architectures to `rules`, and returns the `match` of each that has one.
fn architectures(validator: &mut Validator, rules: &mut Rules) -> BTreeMap<Arch, Match> {
    let mut seen = FirstSeen::new();
    let mut matches = BTreeMap::new();
    for (word, architecture) in validator.all_entries(|file| &file.architectures) {
        let Some(arch) = validator.parse::<Arch>(word) else { continue };
        if !validator.is_new(&mut seen, "architecture", &arch, word) {
            continue;
        }
        if [".db", ".database", ".udb"].iter().any(|suffix| arch.ends_with(suffix)) {
            validator
                .error(word, format!("`{arch}` would clash with a file of the release"))
                .help("rename it");
        }
        if let Some(written) = architecture.optional(&architecture.node.r#match) {
            let globs = globs(validator, written);
            if globs == Match::default() {
                let problem = format!("the `match` of `{arch}` would match every host");
                validator.error(word, problem).help("give it os, machine, release or distribution");
            } else if let Some((other, _)) = matches.iter().find(|(_, same)| **same == globs) {
                let problem = format!("`{arch}` and `{other}` match the same hosts");
                let first = validator.place(seen[other]);
                validator
                    .error(word, problem)
                    .first(first)
                    .help("tell them apart by release or distribution");
            }
            matches.insert(arch.clone(), globs);
        }
        rules.architectures.insert(arch);
    }
    matches
}

fn globs<'a>(validator: &mut Validator<'a, '_>, written: In<'a, softprov_schema::Match>) -> Match {
    let mut glob = |field| validator.glob(written.optional(field)?).map(|glob| glob.to_string());
    Match {
        os: glob(&written.node.os),
        machine: glob(&written.node.machine),
        release: glob(&written.node.release),
        distribution: glob(&written.node.distribution),
    }
}

fn accumulated(validator: &mut Validator, rules: &mut Rules) {
    for word in validator.documents().flat_map(|file| file.items(&file.node.accumulate)) {
        let Some(name) = validator.valid(word, VarName::assignable(word.text())) else { continue };
        if !name.is_search_path() {
            rules.accumulate.insert(name, Default::default());
        }
    }
    let mut seen = FirstSeen::new();
    for (word, separator) in validator.all_entries(|file| &file.separators) {
        validator.is_new(&mut seen, "separator of", &word.text(), word);
        match (rules.accumulate.get_mut(word.text()), validator.parse(separator)) {
            (Some(joined_by), Some(separator)) => *joined_by = separator,
            (Some(_), None) => {}
            (None, _) => {
                let help =
                    "list it under `accumulate`; PATH and MANPATH are always joined by colons";
                validator.error(word, format!("`{}` takes no separator", word.text())).help(help);
            }
        }
    }
}
