//! Editing the records of a catalog, as `swmodify` does. The files themselves are not touched.

use std::{collections::HashSet, path::Path};

use anyhow::{Context, Result, bail, ensure};
use softprov_core::diagnostic::listed;

use super::{
    AddedBy, FilesetState, Summer, TargetRoot, bookkeeping,
    owners::{AccountKind, Owners},
    patches, select,
};
use crate::{
    packages::{
        Attributes, Collection, File, Fileset, HostPath, Id, Kind, Product, Selected, Spec, fits,
    },
    xdsa::definitions::check_attribute,
};

pub struct Modification<'a> {
    pub specs: &'a [Spec],
    /// The keyword of each `-a`, and its value if it has one.
    pub attributes: Vec<(&'a str, Option<&'a str>)>,
    /// The definitions that `-c` names.
    pub definitions: Option<Collection>,
    /// The paths of `-x files=`.
    pub files: Vec<&'a str>,
    /// `-u`: delete the attributes, files or software instead of setting or adding them.
    pub deletes: bool,
    /// `-x patch_commit=true`
    pub commits_patches: bool,
    /// Where the files are installed. `None` for a distribution, whose files are named by their sources.
    pub root: Option<&'a TargetRoot>,
    pub is_in_script: bool,
}

impl Modification<'_> {
    /// Edits the collection. After an error it may be partly edited, and must not be saved.
    pub fn apply(&self, all: &mut Collection) -> Result<()> {
        let managed_before: Vec<_> =
            all.products.iter().filter(|product| product.is_managed_by_site()).cloned().collect();
        if let Some(definitions) = &self.definitions {
            self.apply_definitions(definitions, all)?;
        } else if self.specs.is_empty() {
            ensure!(
                !self.attributes.is_empty() && self.files.is_empty() && !self.commits_patches,
                "name the software to modify"
            );
            self.edit_attributes(&mut all.attributes)?;
        } else {
            let before = all.clone();
            self.edit_selection(select(all, self.specs, true)?, all)?;
            if self.root.is_some()
                && self.attributes.iter().all(|(keyword, _)| *keyword != "mod_time")
            {
                mark_modified_filesets(all, &before);
            }
        }
        // What a product's own script records is part of installing it.
        if !self.is_in_script {
            mark_edited_site_products(all, &managed_before);
        }
        refuse_duplicates(all)
    }

    fn edit_attributes(&self, object: &mut Attributes) -> Result<()> {
        for &(keyword, value) in &self.attributes {
            ensure!(
                !bookkeeping::is_reserved_keyword(keyword),
                "`{keyword}` cannot be changed: softprov maintains it"
            );
            if self.deletes {
                ensure!(keyword != "tag", "`tag` cannot be deleted");
                object.0.retain(|(found_keyword, found_value)| {
                    found_keyword != keyword || value.is_some_and(|value| value != found_value)
                });
                continue;
            }
            let Some(value) = value else {
                bail!("write -a {keyword}=VALUE, or delete the attribute with -u")
            };
            check_attribute(keyword, value)?;
            ensure!(
                !bookkeeping::is_unknown_state(keyword, value),
                "a state is one of {}",
                listed(FilesetState::ALL)
            );
            object.set(keyword, value);
        }
        Ok(())
    }

    fn edit_selection(&self, selected: Selected, all: &mut Collection) -> Result<()> {
        if self.commits_patches {
            let mut selected_patches = selected.filesets.clone();
            selected_patches.retain(|id| all.fileset(*id).1.is_installed_patch());
            ensure!(!selected_patches.is_empty(), "the selection has no installed patch");
            for id in selected_patches {
                patches::commit(all, id);
            }
        }
        if !self.files.is_empty() {
            for argument in &self.files {
                self.edit_file(argument, &selected, all).with_context(|| argument.to_string())?;
            }
        } else if !self.attributes.is_empty() {
            patches::keeping_bases(all, |all| self.edit_named_objects(&selected, all))?;
        } else if self.deletes {
            delete(all, &selected);
        } else if !self.commits_patches {
            bail!("say what to change, with -a, -c, -u or -x files=");
        }
        Ok(())
    }

    /// Edits the attributes of the objects that were named, and not of those that they contain.
    fn edit_named_objects(&self, selected: &Selected, all: &mut Collection) -> Result<()> {
        if !selected.bundles.is_empty() {
            for index in &selected.bundles {
                let bundle = &mut all.bundles[*index];
                let mut patterns = self.specs.iter().filter_map(|spec| spec.tags.last());
                if patterns.any(|pattern| fits(pattern, bundle.tag())) {
                    self.edit_attributes(bundle)?;
                }
            }
        } else if !selected.subproducts.is_empty() {
            for &(product, subproduct) in &selected.subproducts {
                self.edit_attributes(&mut all.products[product].subproducts[subproduct])?;
            }
        } else {
            for &product in &selected.products {
                self.edit_attributes(&mut all.products[product].attributes)?;
            }
            for &(product, fileset) in &selected.filesets {
                if !selected.products.contains(&product) {
                    self.edit_attributes(&mut all.fileset_mut((product, fileset)).attributes)?;
                }
            }
        }
        Ok(())
    }

    /// Adds, refreshes, edits or deletes the record of one file. In a distribution the argument
    /// may be `source=destination`.
    fn edit_file(&self, argument: &str, selected: &Selected, all: &mut Collection) -> Result<()> {
        let (source, destination) = match argument.split_once('=') {
            Some(pair) if self.root.is_none() => pair,
            _ => (argument, argument),
        };
        let first_fileset = *selected.filesets.first().context("the selection has no fileset")?;
        let path = self.host_path(destination, all.fileset(first_fileset).0)?;
        let mut records = Vec::new();
        for &id in &selected.filesets {
            if let Some(index) = all.fileset(id).1.files.iter().position(|file| file.path == path) {
                records.push((id, index));
            }
        }
        if self.attributes.is_empty() && self.deletes {
            ensure!(!records.is_empty(), "the selection has no file {path}");
            for (id, index) in records {
                all.fileset_mut(id).files.remove(index);
            }
            return Ok(());
        }
        ensure!(
            selected.filesets.len() == 1 || records.len() == 1,
            "name one fileset, of {}",
            listed(selected.filesets.iter().map(|id| all.spec(*id)))
        );
        if let Some(&(id, index)) = records.first() {
            let record = &mut all.fileset_mut(id).files[index];
            if self.attributes.is_empty() {
                let refreshed = self.describe(source, path, record.other.clone())?;
                *record = File { is_volatile: record.is_volatile, ..refreshed };
            }
            *record = self.with_edited_attributes(record)?;
        } else {
            let mut blank = File::new(path, Kind::File);
            blank.set_added_by(if self.is_in_script { AddedBy::Script } else { AddedBy::Hand });
            let described = self.describe(source, blank.path, blank.other)?;
            all.fileset_mut(first_fileset).files.push(self.with_edited_attributes(&described)?);
        }
        Ok(())
    }

    fn with_edited_attributes(&self, file: &File) -> Result<File> {
        let mut attributes = file.attributes();
        self.edit_attributes(&mut attributes)?;
        let mut edited = File::new(file.path.clone(), Kind::File);
        for (keyword, value) in &attributes.0 {
            edited.set(keyword, value)?;
        }
        ensure!(
            matches!(edited.kind, Kind::File | Kind::Directory)
                || edited.link_source.as_ref().is_some_and(|target| !target.is_empty()),
            "a link needs its link_source"
        );
        Ok(edited)
    }

    /// Resolves a path as it was typed. It may start with the path of the root, and a relative one
    /// starts from the product's location.
    fn host_path(&self, typed: &str, product: &Product) -> Result<HostPath> {
        let without_root = |tree: &TargetRoot| {
            let typed = Path::new(typed);
            let root = typed
                .ancestors()
                .find(|folder| folder.canonicalize().is_ok_and(|real| real == tree.top))?;
            Some(format!("/{}", typed.strip_prefix(root).ok()?.display()))
        };
        let location: HostPath = product.location().parse()?;
        Ok(location.join(&self.root.and_then(without_root).unwrap_or(typed.into()))?)
    }

    /// Returns a record of the file as it is on disk now, with the `other` attributes added.
    fn describe(&self, source: &str, path: HostPath, other: Attributes) -> Result<File> {
        let this_machine = TargetRoot::open(Path::new("/"))?;
        let tree = self.root.unwrap_or(&this_machine);
        let path_on_disk: HostPath = match self.root {
            Some(_) => path.clone(),
            None => Path::new(source).canonicalize()?.to_string_lossy().parse()?,
        };
        let status = tree
            .status(&path_on_disk)?
            .with_context(|| format!("there is no {path_on_disk} under {}", tree.top.display()))?;
        let entry = tree.entry(&path_on_disk)?;
        let kind = status
            .kind
            .context("it is a device, a pipe or a socket, which softprov does not record")?;
        let mut file = File { other, ..File::new(path, kind) };
        if kind == Kind::SymbolicLink {
            file.link_source = Some(entry.read_link()?);
            return Ok(file);
        }
        let owners = Owners::of(&tree.top);
        file.mode = Some(status.mode);
        file.uid = Some(status.uid);
        file.gid = Some(status.gid);
        file.owner = owners.name_of(AccountKind::User, status.uid)?;
        file.group = owners.name_of(AccountKind::Group, status.gid)?;
        if kind == Kind::File {
            let contents = entry.open_regular_file()?;
            file.sums = Summer::default().copy(contents, std::io::sink(), &file.sums)?;
            file.mtime = status.mtime.try_into().ok();
            if self.root.is_none() {
                file.other.set(File::SOURCE, &path_on_disk);
            }
        }
        Ok(file)
    }

    /// Merges the definitions into the catalog or, with `-u`, deletes what they name. The
    /// selections choose among the definitions, and not in the catalog.
    fn apply_definitions(&self, definitions: &Collection, all: &mut Collection) -> Result<()> {
        let mut defined = definitions.part(&select(definitions, self.specs, false)?);
        if self.deletes {
            return delete_defined(&defined, all);
        }
        let default_state =
            if self.root.is_some() { FilesetState::Installed } else { FilesetState::Available };
        for product in &mut defined.products {
            if let Some(index) = find_defined(all, product)? {
                inherit_from_record(product, &all.products[index]);
            }
            for fileset in &mut product.filesets {
                fileset.set_default_state(default_state);
            }
        }
        if self.specs.is_empty() {
            all.attributes = overlaid(&all.attributes, &defined.attributes);
        }
        all.merge(defined);
        Ok(())
    }
}

/// Marks the site's products whose records have changed, so that the next rollout restores them.
fn mark_edited_site_products(all: &mut Collection, managed_before: &[Product]) {
    for product in &mut all.products {
        if product.is_managed_by_site()
            && !managed_before.contains(product)
            && managed_before.iter().any(|before| before.tag() == product.tag())
        {
            product.mark_modified_by_hand();
        }
    }
}

fn refuse_duplicates(all: &Collection) -> Result<()> {
    for (index, product) in all.products.iter().enumerate() {
        let mut tags = HashSet::new();
        let is_unique = all.products[..index].iter().all(|earlier| !earlier.is_same_as(product))
            && product.filesets.iter().all(|fileset| tags.insert(fileset.attributes.tag()));
        ensure!(
            is_unique,
            "the change would leave two of {}, or two of its filesets with the same tag",
            product.spec(None)
        );
    }
    Ok(())
}

/// Returns the index of the product that a definition refers to, and fails if there are several.
/// An identifying attribute that the definition leaves out matches any value.
fn find_defined(all: &Collection, definition: &Product) -> Result<Option<usize>> {
    let is_match = |record: &Product| {
        ["tag", "revision", "architecture", "vendor_tag", "location"].iter().all(|keyword| {
            !definition.attributes.has(keyword)
                || definition.attributes.get(keyword) == record.attributes.get(keyword)
        })
    };
    let matches: Vec<_> =
        (0..all.products.len()).filter(|index| is_match(&all.products[*index])).collect();
    ensure!(
        matches.len() < 2,
        "`{}` is ambiguous: it matches {}",
        definition.spec(None),
        listed(matches.iter().map(|index| all.products[*index].spec(None)))
    );
    Ok(matches.first().copied())
}

/// Deletes what the definitions name. A product that is defined without filesets is deleted whole,
/// and so is a fileset without files. Otherwise a fileset is deleted with its last file.
fn delete_defined(defined: &Collection, all: &mut Collection) -> Result<()> {
    let mut deleted = Selected::default();
    for definition in &defined.products {
        let Some(product) = find_defined(all, definition)? else {
            bail!("nothing matches `{}`", definition.spec(None))
        };
        for (index, record) in all.products[product].filesets.iter_mut().enumerate() {
            let id: Id = (product, index);
            let tag = record.attributes.tag();
            let named = definition.filesets.iter().find(|named| named.attributes.tag() == tag);
            let is_deleted = match named {
                None => definition.filesets.is_empty(),
                Some(named) if named.files.is_empty() => true,
                Some(named) => {
                    let paths: HashSet<_> = named.files.iter().map(|file| &file.path).collect();
                    record.files.retain(|file| !paths.contains(&file.path));
                    record.files.is_empty()
                }
            };
            if is_deleted {
                deleted.filesets.insert(id);
            }
        }
    }
    delete(all, &deleted);
    Ok(())
}

fn delete(all: &mut Collection, selected: &Selected) {
    let bundles: Vec<_> =
        selected.bundles.iter().map(|index| all.bundles[*index].clone()).collect();
    all.remove(&selected.filesets);
    all.bundles.retain(|bundle| !bundles.contains(bundle));
}

/// Adds to a definition whatever the existing record has and the definition does not mention.
fn inherit_from_record(definition: &mut Product, record: &Product) {
    definition.attributes = overlaid(&record.attributes, &definition.attributes);
    prepend_missing(&mut definition.controls, &record.controls, |control| control.tag());
    prepend_missing(&mut definition.subproducts, &record.subproducts, Attributes::tag);
    for fileset in &mut definition.filesets {
        let tag = fileset.attributes.tag();
        let Some(recorded) = record.filesets.iter().find(|other| other.attributes.tag() == tag)
        else {
            continue;
        };
        fileset.attributes = overlaid(&recorded.attributes, &fileset.attributes);
        prepend_missing(&mut fileset.controls, &recorded.controls, |control| control.tag());
        prepend_missing(&mut fileset.files, &recorded.files, |file| &file.path);
    }
}

/// Returns the `old` attributes whose keywords are not in `new`, followed by the `new` ones.
fn overlaid(old: &Attributes, new: &Attributes) -> Attributes {
    let kept = old.0.iter().filter(|(keyword, _)| !new.has(keyword));
    Attributes(kept.chain(&new.0).cloned().collect())
}

/// Puts those `old` items in front of `new` whose names are not in it.
fn prepend_missing<T: Clone>(new: &mut Vec<T>, old: &[T], name: fn(&T) -> &str) {
    let names: HashSet<_> = new.iter().map(name).collect();
    let missing: Vec<_> = old.iter().filter(|item| !names.contains(name(item))).cloned().collect();
    new.splice(..0, missing);
}

/// Records the present time in each fileset whose record, or whose product's, differs from `before`.
fn mark_modified_filesets(all: &mut Collection, before: &Collection) {
    let is_modified = |product: &Product, fileset: &Fileset| {
        before.find(product, fileset).map(|id| before.fileset(id)).is_none_or(
            |(old_product, old)| old != fileset || old_product.attributes != product.attributes,
        )
    };
    let modified = all.filesets().filter(|(_, product, fileset)| is_modified(product, fileset));
    for id in modified.map(|(id, ..)| id).collect::<Vec<_>>() {
        all.fileset_mut(id).mark_modified(softprov_system::machine::now());
    }
}
