//! Which files can be on one disk together.

use std::collections::HashMap;

use super::{File, HostPath, Kind};

/// The paths that some files need, each with whether it must be a folder.
#[derive(Default)]
pub struct Paths(HashMap<HostPath, bool>);

impl Paths {
    pub fn of<'a>(files: impl IntoIterator<Item = &'a File>) -> Self {
        let mut this = Self::default();
        files.into_iter().for_each(|file| this.add(file));
        this
    }

    pub fn add(&mut self, file: &File) {
        *self.0.entry(file.path.clone()).or_default() |= file.kind == Kind::Directory;
        file.path
            .ancestors()
            .take_while(|folder| self.0.insert(folder.clone(), true) != Some(true))
            .for_each(drop);
    }

    pub fn has(&self, path: &HostPath) -> bool {
        self.0.contains_key(path)
    }

    pub fn is_folder(&self, path: &HostPath) -> bool {
        self.0.get(path) == Some(&true)
    }

    /// Whether a file cannot be there together with these.
    pub fn clash_with(&self, file: &File) -> bool {
        match self.0.get(&file.path) {
            Some(is_folder) => !is_folder || file.kind != Kind::Directory,
            None => file.path.ancestors().find_map(|it| self.0.get(&it)) == Some(&false),
        }
    }
}
