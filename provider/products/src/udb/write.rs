//! Writes a fileset as a UDB. What a UDB cannot express is left out and recorded as an omission.

use std::{collections::BTreeSet, fmt::Write};

use softprov_core::{
    formats::legacy::{MARK, Omissions},
    model::Arch,
};

use super::{DEFAULT, ROLES, Role, RoleSyntax};
use crate::{
    declared::{Fields, Fileset, Product, Sectioned},
    packages::Kind,
};

struct Writer<'a> {
    product: &'a Product,
    fileset: &'a Fileset,
    architectures: &'a BTreeSet<Arch>,
    omitted: &'a mut Omissions,
    text: String,
}

type Pairs = Vec<(String, String)>;

/// How one entry of a fileset is delivered on one architecture.
#[derive(PartialEq)]
struct DeliveryRecord {
    source: String,
    /// The contents of its block. The first pair is the destination.
    pairs: Pairs,
}

impl DeliveryRecord {
    fn destination(&self) -> &str {
        &self.pairs[0].1
    }
}

/// A delivery, with the release whose block it is written in.
#[derive(Clone, Copy)]
struct DeliveryBlock<'a> {
    release: &'a str,
    delivery: &'a DeliveryRecord,
}

pub fn write(
    product: &Product,
    fileset: &Fileset,
    architectures: &BTreeSet<Arch>,
    omitted: &mut Omissions,
) -> String {
    let mut writer = Writer {
        product,
        fileset,
        architectures,
        omitted,
        text: format!("{MARK}. Change the site, not this file.\n"),
    };
    for arch in fileset.defaults.sections.keys() {
        writer.write_defaults(arch, &fileset.defaults.on(Some(arch)));
    }
    writer.write_defaults(DEFAULT, &fileset.defaults.default);
    for entry in &fileset.entries {
        writer.write_entry(entry);
        writer.note_losses(entry);
    }
    writer.text
}

/// Returns an entry's default fields, followed by those of each section.
fn all_fields(entry: &Sectioned) -> impl Iterator<Item = &Fields> {
    [&entry.default].into_iter().chain(entry.sections.values().map(|section| &section.fields))
}

/// Returns the value of a role's field, as a UDB spells it.
fn value_of(role: Role, fields: &Fields) -> Option<String> {
    match role {
        Role::Type => match fields.r#type.as_deref()? {
            "symlink" => Some("sym_link".into()),
            "hardlink" => Some("hard_link".into()),
            other => Some(other.into()),
        },
        Role::Mode => fields.mode.clone(),
        Role::Owner => fields.owner.clone(),
        Role::Group => fields.group.clone(),
        Role::Destination | Role::Link | Role::Source => None,
    }
}

/// Returns the pairs of a block of defaults.
///
/// A fileset that was imported from a UDB has the roles' tokens among its keywords. Any other gets
/// the usual keywords, before its own. A role's value replaces the token if the keyword is the usual
/// one. Any other keyword is written twice: with the token to give it the role, then with the value.
fn default_pairs(defaults: &Fields) -> Pairs {
    let mut declared = Vec::<(&str, &str)>::new();
    let has_tokens =
        defaults.keywords.0.iter().any(|(_, value)| RoleSyntax::of_token(value).is_some());
    if !has_tokens {
        declared.extend(ROLES.map(|syntax| (syntax.usual_keyword, syntax.token)));
    }
    declared.extend(defaults.keywords.0.iter().map(|(keyword, value)| (&**keyword, &**value)));

    let mut pairs = Pairs::new();
    for (keyword, value) in declared {
        if let Some(syntax) = RoleSyntax::of_token(value)
            && let Some(role_value) = value_of(syntax.role, defaults)
        {
            if keyword != syntax.usual_keyword {
                pairs.push((keyword.into(), syntax.token.into()));
            }
            pairs.push((keyword.into(), role_value));
        } else {
            pairs.push((keyword.into(), value.into()));
        }
    }
    pairs
}

/// Returns the keyword that has a role under these defaults.
fn keyword_of(role: Role, defaults: &Fields) -> String {
    let syntax = ROLES[role as usize];
    let assigned = defaults.keywords.0.iter().find(|(_, value)| value == syntax.token);
    assigned.map_or(syntax.usual_keyword, |(keyword, _)| keyword).to_owned()
}

/// Whether CDE's tool reads `text` as one word, unchanged. It turns a bracket into a brace, and
/// keeps the backslash that escapes one of the other characters.
fn is_word(text: &str) -> bool {
    let is_special = |c: char| c.is_ascii_whitespace() || c.is_control() || "[]{}:;=".contains(c);
    !text.contains(is_special) && !text.ends_with('\\')
}

/// Like [`is_word`], for a word that starts a line and so must not look like a comment or be empty.
fn is_first_word(text: &str) -> bool {
    !text.is_empty() && !text.starts_with('#') && is_word(text)
}

impl Writer<'_> {
    fn omit(&mut self, why: &str) {
        self.omitted.of_site(&format!("{}.{}", self.product.name, self.fileset.name), why);
    }

    /// Returns `None` if the entry delivers nothing on `arch`, or a tree, which a UDB cannot express.
    fn delivery(&self, entry: &Sectioned, arch: Option<&Arch>) -> Option<DeliveryRecord> {
        let product = self.product;
        let fields = entry.on(arch);
        let defaults = self.fileset.defaults.on(arch);
        let effective = fields.applied_to(&defaults);
        if fields.tree.is_some() || !effective.is_delivered() {
            return None;
        }
        let located = |path: &str| {
            if path.starts_with('/') || product.location.is_empty() {
                path.to_owned()
            } else {
                format!("{}/{path}", product.location.trim_end_matches('/'))
            }
        };
        let destination = product.fill(&located(fields.to.as_ref()?), arch);
        let mut pairs = vec![(keyword_of(Role::Destination, &defaults), destination)];
        for RoleSyntax { role, .. } in ROLES {
            if let Some(value) = value_of(role, &fields) {
                pairs.push((keyword_of(role, &defaults), value));
            }
        }
        pairs.extend(fields.keywords.0.iter().cloned());

        let any_source = || all_fields(entry).find_map(|fields| fields.from.as_deref());
        let from = fields.from.as_deref().or_else(any_source).unwrap_or("-");
        let mut source = match effective.kind() {
            Some(Kind::Directory) => "-".into(),
            Some(Kind::HardLink) => located(from),
            _ => from.into(),
        };
        // CDE's tool stops at a link whose source starts with anything else.
        let is_link = matches!(effective.kind(), Some(Kind::SymbolicLink | Kind::HardLink));
        if is_link && !source.starts_with(['/', '.']) && source != "-" {
            source.insert_str(0, "./");
        }
        Some(DeliveryRecord { source: product.fill(&source, arch), pairs })
    }

    /// Whether a path of the delivery still has `$ARCH` in it.
    fn depends_on_architecture(&self, delivery: &DeliveryRecord) -> bool {
        let Some(arch) = self.architectures.first() else { return false };
        let paths = [delivery.source.as_str(), delivery.destination()];
        paths.into_iter().any(|path| self.product.fill(path, Some(arch)) != path)
    }

    /// Returns the lines of a block, or `None` if any word would be misread. Leaving out only that
    /// pair would deliver the file in another way than the site says.
    fn block_lines(&mut self, pairs: &Pairs) -> Option<String> {
        // CDE's tool fails on an empty value before a `}`. The order must be kept, so the last pair
        // that has a value is repeated.
        let ends_with_empty_value = pairs.last().is_some_and(|(_, value)| value.is_empty());
        let repeated = if ends_with_empty_value {
            pairs.iter().rfind(|(_, value)| !value.is_empty())
        } else {
            None
        };
        let mut lines = String::new();
        for (keyword, value) in pairs.iter().chain(repeated) {
            if !is_first_word(keyword) || !is_word(value) {
                self.omit(&format!("`{keyword} = {value}` cannot be written in a UDB's syntax"));
                return None;
            }
            let _ = writeln!(lines, "\t{keyword} = {value}");
        }
        Some(lines)
    }

    fn write_defaults(&mut self, release: &str, defaults: &Fields) {
        let mut pairs = default_pairs(defaults);
        // CDE's tool resets only these keywords for each record, and any other keeps its last value.
        let mut undeclared = BTreeSet::new();
        for fields in self.fileset.entries.iter().flat_map(all_fields) {
            undeclared.extend(fields.keywords.0.iter().map(|(keyword, _)| keyword.clone()));
            let roles = ROLES.iter().filter(|syntax| value_of(syntax.role, fields).is_some());
            undeclared.extend(roles.map(|syntax| keyword_of(syntax.role, defaults)));
        }
        undeclared.retain(|keyword| {
            is_first_word(keyword) && pairs.iter().all(|(own, _)| own != keyword)
        });
        pairs.splice(..0, undeclared.into_iter().map(|keyword| (keyword, String::new())));
        let lines = self.block_lines(&pairs).unwrap_or_default();
        let _ = writeln!(self.text, "{{ {release} : defaults\n{lines}}}");
    }

    /// Writes one record, or nothing if any part of it cannot be written.
    fn write_record(&mut self, source: &str, blocks: &[DeliveryBlock]) {
        if !is_first_word(source) {
            return self
                .omit(&format!("the source `{source}` cannot be written in a UDB's syntax"));
        }
        let mut record = format!("#\n{source}\n");
        for DeliveryBlock { release, delivery } in blocks {
            let Some(lines) = self.block_lines(&delivery.pairs) else { return };
            let _ = writeln!(record, "{{ {release}\n{lines}}}");
        }
        self.text.push_str(&record);
    }

    /// Writes an entry as one record for each source that it has.
    ///
    /// An architecture whose delivery differs from the usual one gets a block of its own. The others
    /// share a `default` block, but only if every architecture has the same source. Otherwise that
    /// block would also apply to those with another source, or with none, so each is named instead.
    fn write_entry(&mut self, entry: &Sectioned) {
        let usual = self.delivery(entry, None).filter(|usual| !self.depends_on_architecture(usual));
        let mut exceptions = Vec::new();
        let mut usual_releases = Vec::new();
        for arch in self.architectures {
            let release: &str = arch;
            let delivery = self.delivery(entry, Some(arch));
            if delivery == usual {
                usual_releases.push(release);
            } else {
                exceptions.push((release, delivery));
            }
        }

        let mut blocks = Vec::new();
        for (release, delivery) in &exceptions {
            if let Some(delivery) = delivery {
                blocks.push(DeliveryBlock { release, delivery });
            }
        }
        if let Some(usual) = &usual {
            let has_one_source = exceptions.iter().all(|(_, delivery)| {
                delivery.as_ref().is_some_and(|delivery| delivery.source == usual.source)
            });
            let releases = if has_one_source { vec![DEFAULT] } else { usual_releases };
            for release in releases {
                blocks.push(DeliveryBlock { release, delivery: usual });
            }
        }
        // The sort is stable, so a `default` block stays last.
        blocks.sort_by_key(|block| &block.delivery.source);
        for record in blocks.chunk_by(|a, b| a.delivery.source == b.delivery.source) {
            self.write_record(&record[0].delivery.source, record);
        }
    }

    /// Records the ways in which a UDB tool would deliver the entry differently from softprov.
    fn note_losses(&mut self, entry: &Sectioned) {
        let defaults = &self.fileset.defaults;
        let is_imported = !defaults.default.keywords.0.is_empty() || !defaults.sections.is_empty();
        let effective = entry.default.applied_to(&defaults.default);
        if !is_imported
            && all_fields(entry).all(|fields| fields.mode.is_none())
            && effective.mode.is_none()
            && matches!(effective.kind(), Some(Kind::File | Kind::Directory))
        {
            self.omit("an entry without a `mode` gets a UDB's usual 0444");
        }
        if all_fields(entry).any(|fields| fields.tree.is_some()) {
            self.omit("a UDB names each file, and has no `tree`");
        }
    }
}
