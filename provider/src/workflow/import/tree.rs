//! Imports a folder of modulefiles: copies it into the site, and declares it there.

use std::{collections::BTreeSet, os::unix::fs::PermissionsExt, path::Path};

use anyhow::{Context, Result, ensure};
use softprov_core::{
    diagnostic::{Findings, counted, listed},
    formats::{ansible, yaml::Writer},
    model::{Rules, TreeName},
};
use softprov_modulefiles::{Tree, is_plain_path};
use softprov_system::disk;

use super::{Import, Imported, NOT_VALID, assume_this_machine};
use crate::{
    root::is_link_to_tree,
    site::{NewFile, ROOT_FILE, Site, import, starter},
    workflow::init::{refuse_to_overwrite, write_site},
};

/// Names of folders that say nothing about which tree is in them.
const COMMON_FOLDERS: [&str; 10] =
    ["all", "etc", "lmod", "local", "modulefiles", "modules", "opt", "share", "tcl", "usr"];
/// Where Lmod, EasyBuild and Spack put the modulefiles of a hierarchy that need no compiler.
const CORE: &str = "Core";

impl Import<'_> {
    pub(super) fn tree(&self, folder: &Path, findings: &mut Findings) -> Result<Imported> {
        let at = disk::absolute(folder)?;
        let name = self.name_for(&at)?;
        ensure!(
            !is_link_to_tree(&at, &name),
            "{} is a link to the released tree already",
            at.display()
        );
        let tree = Tree::read(folder)?;
        let count = tree.count_modulefiles();
        ensure!(
            count > 0,
            "{} is a folder without modulefiles: name the files in it, or if it is an Ansible inventory, {}",
            folder.display(),
            ansible::IMPORT_THE_LIST
        );
        warn_of_private_files(folder, &tree, findings);

        let from = format!("modulefiles/{name}");
        let mut yaml = Writer::default();
        yaml.map("modulefiles", |yaml| {
            yaml.map(&name, |yaml| {
                yaml.text("from", &from);
                yaml.text("at", &at.to_string_lossy());
                let roots = roots_of(&at, &tree);
                if !roots.is_empty() {
                    yaml.list("roots", roots);
                }
                if !self.architectures.is_empty() {
                    let names: Vec<_> = self.architectures.iter().map(|arch| &**arch).collect();
                    yaml.text("arch", &names.join("|"));
                }
            });
        });
        let stem = format!("{name}-modulefiles");
        let mut new = vec![NewFile { path: format!("keys/{stem}.yaml"), text: yaml.finish() }];
        let mut rules = Rules {
            architectures: self.architectures.iter().cloned().collect(),
            ..Rules::default()
        };
        if disk::is_taken(&self.into.join(ROOT_FILE))? {
            let path = import::architectures_path(&stem);
            let lacking = &rules.architectures
                - &Site::architectures(self.into, &path, &mut Findings::default())?;
            if !lacking.is_empty() {
                new.push(import::architectures_file(path, &lacking));
            }
        } else {
            let detection =
                rules.architectures.is_empty().then(|| assume_this_machine(&mut rules, findings));
            let name = starter::name_for(self.into);
            new.insert(
                0,
                import::root_file(&name, &rules, &BTreeSet::new(), false, detection.as_ref()),
            );
        }

        let new: Vec<_> = new.into_iter().map(NewFile::with_schema).collect();
        let copy = self.into.join(&from);
        if !self.overwrite {
            let remedy = "pass --force to allow that, or choose another folder";
            refuse_to_overwrite(self.into, &new, remedy)?;
            ensure!(!disk::is_taken(&copy)?, "this would overwrite {}: {remedy}", copy.display());
        }
        Site::load_with(self.into, &new, findings).context(NOT_VALID)?;
        tree.write(&copy, |_| false)?;
        let mut files = write_site(self.into, new)?;
        files.push(format!("{}/", copy.display()));
        let contents = format!("{} as the tree {name}", counted(count, "modulefile"));
        Ok(Imported { contents, files, commands: Vec::new(), hosts: 0 })
    }

    /// Names a tree after the last folder of its path that is not a common one. If the site has
    /// that name for another path or other architectures, a number is added.
    fn name_for(&self, at: &Path) -> Result<TreeName> {
        let folders = at.iter().rev().filter_map(|folder| folder.to_str());
        let mut telling =
            folders.filter(|folder| !COMMON_FOLDERS.contains(&&*folder.to_lowercase()));
        let wanted = telling
            .find_map(|folder| folder.parse::<TreeName>().ok())
            .map_or("site".into(), |name| name.to_string());
        let declared = Site::load(self.into, &mut Findings::default())
            .map(|site| site.trees)
            .unwrap_or_default();
        let is_taken = |name: &str| {
            declared.iter().any(|(arch, trees)| {
                let is_for_others =
                    !self.architectures.is_empty() && !self.architectures.contains(arch);
                trees
                    .get(name)
                    .is_some_and(|tree| is_for_others || Path::new(&tree.settings.at) != at)
            })
        };
        let mut candidates = (1..)
            .map(|number| if number == 1 { wanted.clone() } else { format!("{wanted}-{number}") });
        Ok(candidates.find(|name| !is_taken(name)).unwrap_or_default().parse()?)
    }
}

/// Returns the folders of the tree that a login has, unless that is just the top. They are those in
/// this process's MODULEPATH. If that has none, or loaded modules may have added some, it is `Core`.
fn roots_of(at: &Path, tree: &Tree) -> Vec<String> {
    let has_loaded = std::env::var_os("LOADEDMODULES").is_some_and(|loaded| !loaded.is_empty());
    let has_core =
        tree.nodes.keys().any(|path| path.split_once('/').is_some_and(|(top, _)| top == CORE));
    let module_path = std::env::var("MODULEPATH").unwrap_or_default();
    let mut roots: Vec<String> = module_path
        .split(':')
        .filter_map(|entry| Path::new(entry).strip_prefix(at).ok()?.to_str())
        .filter(|root| is_plain_path(root))
        .map(|root| if root.is_empty() { ".".into() } else { root.into() })
        .collect();
    if has_core && (roots.is_empty() || has_loaded) {
        roots = vec![CORE.into()];
    }
    if roots == ["."] { Vec::new() } else { roots }
}

/// Sites hide a licensed program by the mode of its modulefile, which a release does not carry.
fn warn_of_private_files(folder: &Path, tree: &Tree, findings: &mut Findings) {
    let is_private = |path: &Path| {
        folder.join(path).metadata().is_ok_and(|found| found.permissions().mode() & 0o004 == 0)
    };
    let with_folders = tree.nodes.keys().flat_map(|path| Path::new(path).ancestors());
    let mut private: BTreeSet<_> =
        with_folders.filter(|path| !path.as_os_str().is_empty()).collect();
    private.retain(|path| is_private(path));
    if !private.is_empty() {
        findings
            .warning(format!(
                "on hosts, everyone will be able to read {}",
                listed(private.iter().map(|path| path.display()))
            ))
            .help(
                "a release does not carry modes; remove from the copy whatever must stay private",
            );
    }
}
