//! Typed access to the state that the installer keeps in the attributes of a catalog.
//!
//! The state stays in the attribute lists, and is parsed when it is asked for. A catalog is thus
//! written back in the order in which it was read, and a value that this version does not know
//! survives until the installer has a reason to replace it.

use std::fmt;

use softprov_core::model::{Digest, Time};

use crate::packages::{Attributes, Collection, File, Fileset, HostPath, Product};

// Keywords of a collection.
const MADE_DIRECTORY: &str = "made_directory";
const PFILES: &str = "pfiles";
const DFILES: &str = "dfiles";
const SOFTPROV_VERSION: &str = "softprov_version";

// Keywords of both products and filesets.
const CONTROL_DIRECTORY: &str = "control_directory";
const INSTANCE_ID: &str = "instance_id";

// Keywords of a product.
const SITE_DIGEST: &str = "site_digest";
const IS_MODIFIED_BY_HAND: &str = "is_modified_by_hand";
const INSTALL_SOURCE: &str = "install_source";

// Keywords of a fileset.
const STATE: &str = "state";
const INSTALL_DATE: &str = "install_date";
const MOD_TIME: &str = "mod_time";
const PATCH_SEQUENCE: &str = "patch_sequence";
const PATCH_STATE: &str = "patch_state";
const APPLIED_TO: &str = "applied_to";
const IS_COMMITTED: &str = "is_committed";

// Keywords of a file.
const STORED_AS: &str = "stored_as";

/// Where a fileset is in its life, as XDSA defines it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum FilesetState {
    /// It is being installed or removed, or that was interrupted.
    Transient,
    /// Its installation failed and was not undone, or its record cannot be read.
    Corrupt,
    /// It is in a distribution.
    Available,
    Installed,
    /// It is installed, and its `configure` script has run.
    Configured,
}

impl FilesetState {
    pub(super) const ALL: [Self; 5] =
        [Self::Transient, Self::Corrupt, Self::Available, Self::Installed, Self::Configured];

    fn as_str(self) -> &'static str {
        match self {
            Self::Transient => "transient",
            Self::Corrupt => "corrupt",
            Self::Available => "available",
            Self::Installed => "installed",
            Self::Configured => "configured",
        }
    }

    fn parse(text: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|state| state.as_str() == text)
    }
}

impl fmt::Display for FilesetState {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(self.as_str())
    }
}

/// What `swlist` shows for an installed patch. It is derived from the other attributes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum PatchState {
    /// It can be rolled back.
    Applied,
    /// The contents that it replaced are no longer saved.
    Committed,
    Superseded,
}

/// Who added a file to a fileset with `swmodify`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum AddedBy {
    Hand,
    /// A control script.
    Script,
}

impl AddedBy {
    fn as_str(self) -> &'static str {
        match self {
            Self::Hand => "hand",
            Self::Script => "script",
        }
    }
}

/// Identifies one definition of a site's product, which may change while the revision stays.
///
/// It is only ever compared, so a value that is not a valid digest simply differs from all others.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct SiteDigest<'a>(&'a str);

fn non_empty(text: &str) -> Option<&str> {
    if text.is_empty() { None } else { Some(text) }
}

/// Returns the keyword's value if the keyword is present, even with an empty value.
fn value_if_present<'a>(attributes: &'a Attributes, keyword: &str) -> Option<&'a str> {
    attributes.has(keyword).then(|| attributes.get(keyword))
}

/// Whether the keyword describes how the catalog is stored, so that `swmodify` must not change it.
pub(super) fn is_reserved_keyword(keyword: &str) -> bool {
    [CONTROL_DIRECTORY, PFILES, SOFTPROV_VERSION].contains(&keyword)
}

/// Whether this attribute would give a fileset a state that does not exist.
pub(super) fn is_unknown_state(keyword: &str, value: &str) -> bool {
    keyword == STATE && FilesetState::parse(value).is_none()
}

impl Attributes {
    /// Returns the folder of the catalog that holds this product's or fileset's INFO and scripts.
    pub(super) fn control_directory(&self) -> Option<&str> {
        value_if_present(self, CONTROL_DIRECTORY)
    }

    pub(super) fn set_control_directory(&mut self, folder: &str) {
        self.set(CONTROL_DIRECTORY, folder);
    }
}

impl Collection {
    /// Returns the folders that the installer created and that no fileset lists.
    pub(super) fn made_directories(&self) -> impl Iterator<Item = HostPath> {
        self.attributes.all(MADE_DIRECTORY).filter_map(|path| path.parse().ok())
    }

    pub(super) fn set_made_directories(&mut self, paths: impl Iterator<Item = HostPath>) {
        self.attributes.remove(MADE_DIRECTORY);
        for path in paths {
            self.attributes.add(MADE_DIRECTORY, path);
        }
    }

    /// Returns the name that the INDEX gives to the folder of each product's own scripts.
    pub(super) fn product_scripts_folder(&self) -> Option<&str> {
        non_empty(self.attributes.get(PFILES))
    }

    /// Removes the collection's own attributes that name folders of the catalog it was read from.
    pub(super) fn forget_folder_names(&mut self) {
        for keyword in [PFILES, DFILES, CONTROL_DIRECTORY] {
            self.attributes.remove(keyword);
        }
    }

    /// Removes the control directory of every product and fileset.
    pub(super) fn forget_control_directories(&mut self) {
        self.change_attributes(|attributes| attributes.remove(CONTROL_DIRECTORY));
    }

    /// Sets the state of each fileset here that is also in `software`.
    pub(super) fn set_state_of(&mut self, software: &Collection, state: FilesetState) {
        for id in self.find_all(software) {
            self.fileset_mut(id).set_state(state);
        }
    }

    /// Turns the records of a distribution or a release into those of newly installed software.
    ///
    /// Whatever the source says about the installer's state is discarded. A package must not be
    /// able to claim, for example, that it is a committed patch.
    pub(super) fn mark_newly_installed(&mut self, now: Time) {
        self.forget_control_directories();
        self.change_attributes(|attributes| attributes.remove(INSTANCE_ID));
        for fileset in self.products.iter_mut().flat_map(|product| &mut product.filesets) {
            for keyword in [PATCH_SEQUENCE, APPLIED_TO, IS_COMMITTED, MOD_TIME] {
                fileset.attributes.remove(keyword);
            }
            fileset.set_state(FilesetState::Installed);
            fileset.attributes.set(INSTALL_DATE, now.to_the_second());
            for file in &mut fileset.files {
                for keyword in [File::SOURCE, File::PIECES, File::WAS_THERE, File::ADDED_BY] {
                    file.other.remove(keyword);
                }
            }
        }
    }
}

impl Product {
    /// Returns the site whose rollouts deliver the product, or `None` if it was installed by hand.
    pub fn managing_site(&self) -> Option<&str> {
        value_if_present(&self.attributes, Self::SITE)
    }

    pub fn is_managed_by_site(&self) -> bool {
        self.attributes.has(Self::SITE)
    }

    pub(super) fn forget_managing_site(&mut self) {
        self.attributes.remove(Self::SITE);
    }

    pub fn site_digest(&self) -> Option<SiteDigest<'_>> {
        non_empty(self.attributes.get(SITE_DIGEST)).map(SiteDigest)
    }

    pub fn set_site_digest(&mut self, digest: Digest) {
        self.attributes.set(SITE_DIGEST, digest);
    }

    /// Whether `swmodify` has changed the record of this product, which a site manages.
    pub(super) fn is_modified_by_hand(&self) -> bool {
        self.attributes.is(IS_MODIFIED_BY_HAND)
    }

    /// Whether the record has the mark of [`Self::mark_modified_by_hand`], with any value. A site
    /// never writes that mark, so even `false` shows that someone has edited the record.
    pub fn has_modification_mark(&self) -> bool {
        self.attributes.has(IS_MODIFIED_BY_HAND)
    }

    pub(super) fn mark_modified_by_hand(&mut self) {
        self.attributes.set(IS_MODIFIED_BY_HAND, true);
    }

    /// Returns the distribution that the product was installed from, for `swverify -F`.
    pub fn install_source(&self) -> Option<&std::path::Path> {
        non_empty(self.attributes.get(INSTALL_SOURCE)).map(std::path::Path::new)
    }

    pub fn set_install_source(&mut self, distribution: &std::path::Path) {
        self.attributes.set(INSTALL_SOURCE, distribution.display());
    }
}

impl Fileset {
    /// Returns `None` if no state is recorded, or one that this version does not know.
    pub fn state(&self) -> Option<FilesetState> {
        FilesetState::parse(self.attributes.get(STATE))
    }

    pub(super) fn set_state(&mut self, state: FilesetState) {
        self.attributes.set(STATE, state);
    }

    /// Sets the state unless one is recorded, known or not.
    pub(super) fn set_default_state(&mut self, state: FilesetState) {
        if !self.attributes.has(STATE) {
            self.set_state(state);
        }
    }

    /// Returns the state if it is one in which files may be missing or wrong.
    pub fn broken_state(&self) -> Option<FilesetState> {
        self.state()
            .filter(|state| matches!(state, FilesetState::Transient | FilesetState::Corrupt))
    }

    /// When the fileset was installed. A distribution records no time, so that the same input always
    /// gives the same bytes, and there the time of the newest file stands in.
    pub fn created(&self) -> Option<Time> {
        let newest_file = || self.files.iter().filter_map(|file| file.mtime).max();
        let installed = self.attributes.get(INSTALL_DATE).parse().ok();
        installed.or_else(|| Some(Time::from_unix_seconds(newest_file()?)))
    }

    /// When `swmodify` last changed the record, or else when it was created.
    pub fn modified(&self) -> Option<Time> {
        let recorded = self.attributes.get(MOD_TIME).parse().ok();
        recorded.map(Time::from_unix_seconds).or_else(|| self.created())
    }

    pub(super) fn mark_modified(&mut self, now: Time) {
        self.attributes.set(MOD_TIME, now.unix_seconds());
    }

    /// Whether the fileset is neither transient nor corrupt.
    pub fn is_whole(&self) -> bool {
        self.broken_state().is_none()
    }

    pub fn is_configured(&self) -> bool {
        self.state() == Some(FilesetState::Configured)
    }

    /// Returns the position of a patch in the order of application, from 1. Other filesets have 0,
    /// so that sorting by this number puts them beneath all patches.
    pub(super) fn patch_sequence(&self) -> u64 {
        self.attributes.get(PATCH_SEQUENCE).parse().unwrap_or(0)
    }

    pub(super) fn set_patch_sequence(&mut self, sequence: u64) {
        self.attributes.set(PATCH_SEQUENCE, sequence);
    }

    pub(super) fn is_installed_patch(&self) -> bool {
        self.patch_sequence() > 0
    }

    /// Returns the `software_spec` of the fileset that this patch is applied to.
    pub(super) fn patch_base(&self) -> Option<&str> {
        non_empty(self.attributes.get(APPLIED_TO))
    }

    pub(super) fn set_patch_base(&mut self, spec: &str) {
        self.attributes.set(APPLIED_TO, spec);
    }

    /// Whether this patch can no longer be rolled back.
    pub(super) fn is_committed(&self) -> bool {
        self.attributes.is(IS_COMMITTED)
    }

    pub(super) fn mark_committed(&mut self) {
        self.attributes.set(IS_COMMITTED, true);
    }

    pub(super) fn set_patch_state(&mut self, state: PatchState) {
        let text = match state {
            PatchState::Applied => "applied",
            PatchState::Committed => "committed",
            PatchState::Superseded => "superseded",
        };
        self.attributes.set(PATCH_STATE, text);
    }
}

impl File {
    /// Whether the file existed before it was installed. Such a file is never replaced or removed.
    pub(super) fn is_preexisting(&self) -> bool {
        self.other.has(Self::WAS_THERE)
    }

    pub(super) fn mark_preexisting(&mut self) {
        self.other.set(Self::WAS_THERE, true);
    }

    pub(super) fn clear_preexisting(&mut self) {
        self.other.remove(Self::WAS_THERE);
    }

    /// Returns `None` if the file came with its fileset, or if this version does not know the value.
    pub fn added_by(&self) -> Option<AddedBy> {
        let text = self.other.get(Self::ADDED_BY);
        [AddedBy::Hand, AddedBy::Script].into_iter().find(|who| who.as_str() == text)
    }

    pub(super) fn set_added_by(&mut self, who: AddedBy) {
        self.other.set(Self::ADDED_BY, who.as_str());
    }

    /// Returns where the depot that is being rewritten already has the file's contents. A file has
    /// this in place of a `source`, which would mean that the contents come from outside the depot.
    pub(super) fn stored_as(&self) -> Option<&str> {
        value_if_present(&self.other, STORED_AS)
    }

    pub(super) fn set_stored_as(&mut self, path: &str) {
        self.other.set(STORED_AS, path);
    }

    pub(super) fn clear_stored_as(&mut self) {
        self.other.remove(STORED_AS);
    }

    /// Turns the `source` of a file that was read from a depot into its [`Self::stored_as`].
    pub(super) fn mark_stored(&mut self) {
        for (keyword, _) in &mut self.other.0 {
            if keyword == Self::SOURCE {
                *keyword = STORED_AS.into();
            }
        }
    }
}
