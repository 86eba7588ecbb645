//! Validates the site's `modulefiles`: where its own trees come from, and where users have them.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use softprov_core::model::{Arch, Invalid, TreeName, TreeSettings, Value};
use softprov_modulefiles::is_plain_path;
use softprov_system::disk;

use super::validator::{FirstSeen, Validator, Word};

/// A tree as the site declares it. Its files have not been read.
pub struct TreeSource {
    /// `from`, as the site has it.
    pub written: String,
    /// The folder to read.
    pub folder: PathBuf,
    pub settings: TreeSettings,
}

pub type TreeSources = BTreeMap<Arch, BTreeMap<TreeName, TreeSource>>;

/// A relative `from` starts at the first of `folders` that has it.
pub fn validate(
    validator: &mut Validator,
    known: &BTreeSet<Arch>,
    folders: &[&Path],
) -> TreeSources {
    let mut sources = TreeSources::new();
    let mut seen = FirstSeen::new();
    for (word, written) in validator.all_entries(|file| &file.modulefiles) {
        let name = validator.parse::<TreeName>(word);
        let name = name.filter(|name| validator.is_new(&mut seen, "modulefile tree", name, word));
        let mut architectures =
            validator.architectures(written.optional(&written.node.arch), known);
        if written.node.arch.is_none() {
            architectures.clone_from(known);
        }
        let mut roots: Vec<_> =
            written.items(&written.node.roots).filter_map(|word| root(validator, word)).collect();
        if roots.is_empty() {
            roots.push(String::new());
        }
        let keep_removed = validator.parse(written.optional(&written.node.keep_removed));
        let keep_removed = keep_removed.unwrap_or(TreeSettings::USUAL_KEEP_REMOVED);
        let (Some(from_word), Some(at_word)) =
            (written.optional(&written.node.from), written.optional(&written.node.at))
        else {
            validator
                .error(word, format!("the modulefile tree `{}` needs `from` and `at`", word.text()))
                .help(
                    "`from` is the folder to read, and `at` the path that users have in MODULEPATH",
                );
            continue;
        };
        let Some(name) = name else { continue };
        for arch in architectures {
            let (Some(from), Some(at)) =
                (path_on(validator, from_word, &arch), location(validator, at_word, &arch))
            else {
                break;
            };
            if Path::new(&from).starts_with(&at) {
                validator
                    .error(
                        from_word,
                        "`from` is in `at`, which will lead to what has been released",
                    )
                    .help(format!("copy the tree with `softprov import {at} --into SITE`"));
                break;
            }
            let own = sources.entry(arch).or_default();
            let overlaps = |other: &str| {
                Path::new(other).starts_with(&at) || Path::new(&at).starts_with(other)
            };
            if let Some((other, _)) = own.iter().find(|(_, other)| overlaps(&other.settings.at)) {
                validator
                    .error(at_word, format!("this path overlaps with that of the tree `{other}`"))
                    .help(
                        "each needs a link of its own; or make them one tree with several `roots`",
                    );
                break;
            }
            let mut candidates = folders.iter().map(|folder| folder.join(&from));
            let folder = candidates.find(|folder| disk::exists(folder).unwrap_or(true));
            let source = TreeSource {
                folder: folder.unwrap_or_else(|| folders[0].join(&from)),
                written: from,
                settings: TreeSettings { at, roots: roots.clone(), keep_removed },
            };
            own.insert(name.clone(), source);
        }
    }
    sources
}

/// Returns a path with `$ARCH` filled in, and without a slash at its end.
fn path_on<'a>(validator: &mut Validator<'a, '_>, word: Word<'a>, arch: &Arch) -> Option<String> {
    let value: Value = validator.parse(word)?;
    let value = value.with_known(|name| (&**name == "ARCH").then(|| Value::text(arch)));
    let path =
        value.literal().map(|path| path.trim_end_matches('/')).filter(|path| !path.is_empty());
    let invalid =
        || Invalid::new(word.text(), "path of a tree", "name a folder, with no variable but $ARCH");
    validator.valid(word, path.map(str::to_owned).ok_or_else(invalid))
}

fn has_plain_parts(relative: &str) -> bool {
    is_plain_path(relative) && relative.split('/').all(|part| !["", ".", ".."].contains(&part))
}

fn location<'a>(validator: &mut Validator<'a, '_>, word: Word<'a>, arch: &Arch) -> Option<String> {
    let path = path_on(validator, word, arch)?;
    let rule = "write an absolute path as MODULEPATH has it, of letters, digits and . _ + - @";
    let is_valid = path.strip_prefix('/').is_some_and(has_plain_parts);
    validator.require(word, is_valid, || Invalid::new(word.text(), "path for `at`", rule))?;
    Some(path)
}

fn root(validator: &mut Validator, word: Word) -> Option<String> {
    let root = word.text().trim_end_matches('/');
    if root == "." {
        return Some(String::new());
    }
    let rule = "name a folder of the tree, such as Core, or . for its top";
    validator.require(word, has_plain_parts(root), || Invalid::new(word.text(), "root", rule))?;
    Some(root.to_owned())
}
