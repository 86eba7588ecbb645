//! Expands a declared product for one architecture: each file with its destination and source.

use std::{
    collections::{BTreeMap, HashMap},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    rc::Rc,
};

use glob::{MatchOptions, Pattern};
use softprov_core::model::{Arch, Invalid};
use softprov_products::{
    declared::{Fields, Product},
    lfs::Pointer,
    packages::{self, Attributes, Control, File, Fileset, HostPath, Kind},
};
use softprov_system::disk::{self, Found};

use crate::site::validator::{Validator, Word};

/// Finds the sources of products in the site's folders.
pub struct Sources<'a> {
    folders: &'a [&'a Path],
    /// The trees that were walked, since several architectures often share one.
    walked: HashMap<PathBuf, Rc<anyhow::Result<Vec<Found>>>>,
}

/// The file that a destination gets.
struct Placed<'a> {
    /// An index into the product's filesets.
    fileset: usize,
    file: File,
    /// The entry that names the file. `None` for a file of a tree, which a later entry may replace.
    named_by: Option<Word<'a>>,
}

impl<'a> Sources<'a> {
    pub fn new(folders: &'a [&'a Path]) -> Self {
        Self { folders, walked: HashMap::new() }
    }

    /// Returns the source's path in the first folder that has it, or else in the first folder.
    fn find(&self, product: &Product, path: &str, arch: &Arch) -> PathBuf {
        let start = product.fill(&product.source, Some(arch));
        let path = product.fill(path, Some(arch));
        let mut candidates = self.folders.iter().map(|folder| folder.join(&start).join(&path));
        let first = candidates.clone().next().unwrap_or_default();
        if self.folders.len() <= 1 {
            return first;
        }
        // A candidate that cannot be examined is chosen, so that reading it reports the cause.
        candidates.find(|candidate| disk::exists(candidate).unwrap_or(true)).unwrap_or(first)
    }

    /// In a copy of a site, a file may be a Git LFS pointer while the original has the file itself,
    /// or the other way round. If the two stand for the same contents, this returns the original's
    /// path, so that a comparison of the two sites finds no change. Otherwise it returns `source`.
    fn same_as_original(&self, source: PathBuf) -> PathBuf {
        let [copy, original] = self.folders else { return source };
        let Ok(relative) = source.strip_prefix(copy) else { return source };
        let original = original.join(relative);
        let is_same = match (Pointer::in_file(&source), Pointer::in_file(&original)) {
            (Some(pointer), None) => pointer.stands_for(&original),
            (None, Some(pointer)) => pointer.stands_for(&source),
            _ => false,
        };
        if is_same { original } else { source }
    }

    /// Returns `None` if the product has no file for the architecture. `places` has, for each
    /// fileset, the word at which to report on each of its entries.
    pub fn product(
        &mut self,
        validator: &mut Validator,
        declared: &Product,
        places: &[Vec<Word>],
        arch: &Arch,
    ) -> Option<packages::Product> {
        let location: HostPath = declared.fill(&declared.location, Some(arch)).parse().ok()?;
        let mut product = packages::Product {
            attributes: named(&declared.name, &declared.description),
            controls: self.controls(declared, &declared.scripts, arch),
            ..packages::Product::default()
        };
        let site = validator.root().node.name.as_ref().map_or("", |name| &name.value);
        let own = [
            ("revision", &*declared.revision),
            ("architecture", arch),
            ("location", &location),
            (packages::Product::SITE, site),
        ];
        for (keyword, value) in own {
            product.attributes.add(keyword, value);
        }
        for (keyword, value) in &declared.keywords.0 {
            product.attributes.set(keyword, value);
        }

        let mut files = BTreeMap::<HostPath, Placed>::new();
        for (index, (fileset, places)) in declared.filesets.iter().zip(places).enumerate() {
            let defaults = fileset.defaults.on(Some(arch));
            for (entry, word) in fileset.entries.iter().zip(places) {
                let fields = entry.on(Some(arch)).applied_to(&defaults);
                if !fields.is_delivered() {
                    continue;
                }
                let expanded = self.files(declared, &fields, &location, arch);
                let named_by = if fields.tree.is_none() { Some(*word) } else { None };
                for file in validator.valid(*word, expanded).unwrap_or_default() {
                    let path = file.path.clone();
                    let replaced =
                        files.insert(path.clone(), Placed { fileset: index, file, named_by });
                    if let Some(Placed { named_by: Some(first), .. }) = replaced {
                        let first = validator.place(first);
                        validator
                            .warning(*word, format!("{path} is the destination of two entries"))
                            .kind(softprov_core::diagnostic::FindingKind::RepeatedDestination)
                            .first(first)
                            .help("the last entry is used");
                    }
                }
            }
        }
        for fileset in &declared.filesets {
            let mut attributes = named(&fileset.name, &fileset.description);
            attributes.0.extend(fileset.requisites.0.iter().cloned());
            product.filesets.push(Fileset {
                attributes,
                controls: self.controls(declared, &fileset.scripts, arch),
                files: Vec::new(),
            });
        }
        for placed in files.into_values() {
            product.filesets[placed.fileset].files.push(placed.file);
        }
        product.filesets.retain(|fileset| !fileset.files.is_empty());
        if product.filesets.is_empty() { None } else { Some(product) }
    }

    fn controls(&self, product: &Product, scripts: &Attributes, arch: &Arch) -> Vec<Control> {
        let control = |(tag, source): &(String, String)| {
            let mut control = Control::new(tag, Vec::new());
            let source = self.same_as_original(self.find(product, source, arch));
            control.attributes.add(File::SOURCE, source.display());
            control
        };
        scripts.0.iter().map(control).collect()
    }

    /// Returns the files of one entry. One that cannot be delivered says why under `File::LACKS`.
    fn files(
        &mut self,
        product: &Product,
        fields: &Fields,
        location: &HostPath,
        arch: &Arch,
    ) -> Result<Vec<File>, Invalid> {
        let filled =
            |path: &Option<String>| product.fill(path.as_deref().unwrap_or_default(), Some(arch));
        let to = location.join(&filled(&fields.to))?;
        if let Some(tree) = &fields.tree {
            return self.tree(product, &product.fill(tree, Some(arch)), fields, to, arch);
        }
        let from = filled(&fields.from);
        let kind = fields.kind();
        let source = self.find(product, &from, arch);
        let found = if kind == Some(Kind::File) {
            disk::metadata_if_present(&source).map_err(|error| unreadable(&error))?
        } else {
            None
        };
        if found.as_ref().is_some_and(|metadata| metadata.is_dir()) {
            return Err(Invalid::new(
                &from,
                "source of a file",
                "it is a folder: write `tree` for `from`",
            ));
        }
        let mut file = file(
            to,
            kind.unwrap_or(Kind::File),
            fields,
            found.map_or(0, |metadata| metadata.permissions().mode()),
        );
        // A UDB may name a link's source by a keyword.
        let target = match fields.keywords.get("link_source") {
            "" | "<LNK>" => &from,
            target => target,
        };
        match kind {
            None | Some(Kind::Obsolete) => {
                file.other.set(File::LACKS, "a host cannot get a file of its type")
            }
            _ if file.path == HostPath::root() => {
                file.other.set(File::LACKS, "it has no destination")
            }
            Some(Kind::File) => {
                file.other.set(File::SOURCE, self.same_as_original(source).display())
            }
            Some(Kind::Directory) => {}
            Some(_) if target.is_empty() => {
                return Err(Invalid::new("", "`from` for a link", "say where it leads"));
            }
            Some(Kind::SymbolicLink) => file.link_source = Some(target.into()),
            Some(Kind::HardLink) => match location.join(target) {
                Ok(target) => file.link_source = Some(target.to_string()),
                Err(invalid) => {
                    file.link_source = Some(target.into());
                    file.other.set(File::LACKS, invalid)
                }
            },
        }
        Ok(vec![file])
    }

    fn tree(
        &mut self,
        product: &Product,
        glob: &str,
        fields: &Fields,
        to: HostPath,
        arch: &Arch,
    ) -> Result<Vec<File>, Invalid> {
        let is_folder = |path| {
            disk::is_dir(&self.find(product, path, arch)).map_err(|error| unreadable(&error))
        };
        // The walk starts in the last folder before a wildcard, unless a folder has that very name.
        let (top, wanted) = match glob.find(['*', '?', '[']) {
            Some(wildcard) if !is_folder(glob)? => {
                glob.split_at(glob[..wildcard].rfind('/').map_or(0, |slash| slash + 1))
            }
            _ => (glob, "*"),
        };
        let top = self.find(product, top, arch);
        let walked =
            self.walked.entry(top.clone()).or_insert_with(|| disk::walk(&top).into()).clone();
        let walked = (*walked).as_ref();
        if let Err(error) = walked
            && disk::is_read_failure(error)
        {
            return Err(unreadable(error));
        }
        let wanted = Vec::from_iter(Pattern::new(wanted).ok());
        let excluded = exclusions(&fields.exclude);

        let mut files = Vec::new();
        for found in walked
            .iter()
            .flat_map(|all| all.iter())
            .filter(|found| reaches(&wanted, &found.path) && !reaches(&excluded, &found.path))
        {
            let path = to.join(&found.path)?;
            let source = top.join(&found.path);
            let kind = Kind::of(found.metadata.file_type()).ok_or_else(|| {
                Invalid::new(
                    &found.path,
                    "file of a tree",
                    "it is not a file, folder or link: `exclude` it",
                )
            })?;
            let mut file = file(path, kind, fields, found.metadata.permissions().mode());
            match kind {
                Kind::File => file.other.set(File::SOURCE, self.same_as_original(source).display()),
                // A set-id bit is meant for the files.
                Kind::Directory => file.mode = file.mode.map(|mode| mode & 0o777),
                _ => file.link_source = found.link.clone(),
            }
            files.push(file);
        }
        if files.is_empty() {
            let mut lacking = File::new(to, Kind::Directory);
            lacking.other.set(
                File::LACKS,
                walked.map_or_else(
                    |error| format!("{error:#}"),
                    |_| format!("nothing matches {glob}"),
                ),
            );
            files.push(lacking);
        }
        Ok(files)
    }
}

/// A source that is absent only keeps the product from being delivered. One that cannot be read is
/// an error at once, since the release would otherwise depend on who builds it.
fn unreadable(error: &anyhow::Error) -> Invalid {
    Invalid { problem: format!("{error:#}"), rule: "make the product's sources readable".into() }
}

/// The patterns for `exclude`. One without a slash matches at any depth. `.softprov` is always
/// excluded, since it holds the site's signing key.
fn exclusions(exclude: &[String]) -> Vec<Pattern> {
    let globs = exclude.iter().map(|glob| glob.trim_end_matches('/')).chain([".softprov"]);
    let pattern = |glob: &str| {
        if glob.contains('/') {
            Pattern::new(glob.trim_start_matches("./"))
        } else {
            Pattern::new(&format!("**/{glob}"))
        }
    };
    globs.filter_map(|glob| pattern(glob).ok()).collect()
}

/// Whether a pattern matches the path, or a folder above it.
fn reaches(patterns: &[Pattern], path: &str) -> bool {
    let options = MatchOptions { require_literal_separator: true, ..MatchOptions::new() };
    let mut paths = path.match_indices('/').map(|(at, _)| &path[..at]).chain([path]);
    paths.any(|path| patterns.iter().any(|pattern| pattern.matches_with(path, options)))
}

fn named(tag: &str, title: &str) -> Attributes {
    let all = [("tag", tag), ("title", title)].into_iter().filter(|(_, value)| !value.is_empty());
    Attributes(all.map(|(keyword, value)| (keyword.into(), value.into())).collect())
}

/// Of a source's mode only the executable bit counts, since git keeps no other.
fn file(path: HostPath, kind: Kind, fields: &Fields, source_mode: u32) -> File {
    let mut file = File::new(path, kind);
    let octal = |text: &Option<String>| File::parse_mode(text.as_deref()?).ok();
    let before_umask = if source_mode & 0o100 == 0 { 0o666 } else { 0o777 };
    let usual = before_umask & !octal(&fields.umask).unwrap_or(0o022);
    let mode = octal(&fields.mode).unwrap_or(usual);
    file.mode = match kind {
        Kind::File => Some(mode),
        Kind::Directory => Some(File::searchable(mode)),
        _ => return file,
    };
    for (given, name, number) in [
        (&fields.owner, &mut file.owner, &mut file.uid),
        (&fields.group, &mut file.group, &mut file.gid),
    ] {
        *number = given.as_ref().and_then(|text| text.parse().ok()).filter(|id| *id != u32::MAX);
        *name = given.clone().filter(|text| number.is_none() && !text.is_empty());
    }
    file.is_volatile = kind == Kind::File && fields.volatile == Some(true);
    file
}
