//! One file of a fileset: its path on the host, its type, its checksums and its other attributes.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use softprov_core::model::{Digest, Invalid};

use super::Attributes;

/// An absolute path without `.`, `..` or redundant slashes.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct HostPath(String);

impl HostPath {
    /// The prefix of the files that the installer puts beside those that it replaces.
    pub const RESERVED: &'static str = ".softprov-";
    const LONGEST: usize = 4000;

    pub fn root() -> Self {
        Self("/".into())
    }

    /// Resolves `path` against this one. An absolute `path` is returned as it is.
    pub fn join(&self, path: &str) -> Result<Self, Invalid> {
        if path.starts_with('/') { path.parse() } else { format!("{self}/{path}").parse() }
    }

    pub fn parent(&self) -> Option<Self> {
        let (parent, _) = self.0.rsplit_once('/').filter(|(_, name)| !name.is_empty())?;
        Some(if parent.is_empty() { Self::root() } else { Self(parent.into()) })
    }

    /// Returns the folders above this path, the nearest first.
    pub fn ancestors(&self) -> impl Iterator<Item = Self> + use<> {
        std::iter::successors(self.parent(), Self::parent)
    }

    pub fn name(&self) -> &str {
        self.0.rsplit('/').next().unwrap_or_default()
    }

    /// Returns this path relative to `folder`, or `None` if it lies outside that folder.
    pub fn beneath(&self, folder: &HostPath) -> Option<&str> {
        match self.0.strip_prefix(folder.0.trim_end_matches('/'))? {
            "" => Some(""),
            rest => rest.strip_prefix('/'),
        }
    }

    /// Returns the path without its leading slash.
    pub fn relative(&self) -> &str {
        &self.0[1..]
    }
}

/// A relative path is taken from `/`.
impl FromStr for HostPath {
    type Err = Invalid;

    fn from_str(text: &str) -> Result<Self, Invalid> {
        let invalid = |rule: &str| Err(Invalid::new(text, "path", rule));
        if text.len() > Self::LONGEST || text.contains(char::is_control) {
            return invalid("use at most 4000 bytes, and no control character");
        }
        let mut path = String::with_capacity(text.len() + 1);
        for part in text.split('/').filter(|part| !part.is_empty() && *part != ".") {
            match part {
                ".." => return invalid("`..` could lead outside"),
                _ if part.len() > 255 => return invalid("a name has at most 255 bytes"),
                _ if part.starts_with(Self::RESERVED) => {
                    return invalid("softprov keeps such names for itself");
                }
                _ => path.extend(["/", part]),
            }
        }
        Ok(if path.is_empty() { Self::root() } else { Self(path) })
    }
}

impl std::ops::Deref for HostPath {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for HostPath {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(&self.0)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    File,
    Directory,
    SymbolicLink,
    HardLink,
    /// Whatever is at this path is removed when the fileset is installed. Only a distribution has it.
    Obsolete,
}

impl Kind {
    /// In the order of the variants, because a kind is used as an index.
    const LETTERS: [(Self, &'static str); 5] = [
        (Self::File, "f"),
        (Self::Directory, "d"),
        (Self::SymbolicLink, "s"),
        (Self::HardLink, "h"),
        (Self::Obsolete, "x"),
    ];

    pub fn of_letter(letter: &str) -> Result<Self, Invalid> {
        let known = Self::LETTERS.into_iter().find(|(_, own)| *own == letter);
        let rule =
            "use f, d, s, h or x: softprov has no device files, pipes or members of archives";
        known.map(|(kind, _)| kind).ok_or_else(|| Invalid::new(letter, "type of file", rule))
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.pad(match self {
            Self::File => "file",
            Self::Directory => "directory",
            Self::SymbolicLink => "symbolic link",
            Self::HardLink => "hard link",
            Self::Obsolete => "path to remove",
        })
    }
}

/// What is known of a file's contents.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Sums {
    pub size: Option<u64>,
    /// As POSIX `cksum` prints it.
    pub cksum: Option<u32>,
    pub sha256: Option<Digest>,
}

impl Sums {
    /// Returns the name of the first attribute that both have and in which they differ.
    pub fn disagreement(&self, other: &Self) -> Option<&'static str> {
        fn differ<T: PartialEq>(a: Option<T>, b: Option<T>) -> bool {
            a.zip(b).is_some_and(|(a, b)| a != b)
        }
        let all = [
            ("size", differ(self.size, other.size)),
            ("sha256sum", differ(self.sha256, other.sha256)),
            ("cksum", differ(self.cksum, other.cksum)),
        ];
        all.into_iter().find(|(_, differs)| *differs).map(|(name, _)| name)
    }
}

#[derive(Debug, Clone, PartialEq)]
pub struct File {
    pub path: HostPath,
    pub kind: Kind,
    pub mode: Option<u32>,
    pub owner: Option<String>,
    pub group: Option<String>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub sums: Sums,
    pub mtime: Option<u64>,
    pub link_source: Option<String>,
    /// Whether the file is expected to change after it is installed.
    pub is_volatile: bool,
    /// The attributes without a field of their own, including those that the constants name.
    pub other: Attributes,
}

impl File {
    /// Marks a file that existed before the install, so it is never overwritten or removed.
    pub const WAS_THERE: &'static str = "was_there";
    /// Where the file's contents are read from. This is never stored in a catalog.
    pub const SOURCE: &'static str = "source";
    /// In a release: the digests of the blobs of a file that is too large for one blob.
    pub const PIECES: &'static str = "pieces";
    /// Marks a file that `swmodify` added: by `hand`, or from a `script`.
    pub const ADDED_BY: &'static str = "added_by";
    /// In a release: why the file cannot be delivered.
    pub const LACKS: &'static str = "lacks";
    /// Marks a path that was written without a leading slash: it starts at the product's location.
    pub const IS_RELATIVE: &'static str = "is_relative";

    pub fn new(path: HostPath, kind: Kind) -> Self {
        Self {
            path,
            kind,
            mode: None,
            owner: None,
            group: None,
            uid: None,
            gid: None,
            sums: Sums::default(),
            mtime: None,
            link_source: None,
            is_volatile: false,
            other: Attributes::default(),
        }
    }

    /// Turns a mode for files into one for directories: whoever may read may also enter.
    pub fn searchable(mode: u32) -> u32 {
        mode | (mode & 0o444) >> 2
    }

    pub fn parse_mode(text: &str) -> Result<u32, Invalid> {
        let mode = u32::from_str_radix(text, 8)
            .ok()
            .filter(|mode| *mode <= 0o7777 && !text.starts_with('+'));
        mode.ok_or_else(|| Invalid::new(text, "mode", "write it in octal, such as 0755"))
    }

    /// Returns the digests of the blobs that hold the file's contents in a release, in order.
    pub fn pieces(&self) -> Vec<Digest> {
        let pieces: Vec<_> = self
            .other
            .get(Self::PIECES)
            .split_whitespace()
            .filter_map(|digest| digest.parse().ok())
            .collect();
        if pieces.is_empty() { Vec::from_iter(self.sums.sha256) } else { pieces }
    }

    pub fn is_link(&self) -> bool {
        matches!(self.kind, Kind::SymbolicLink | Kind::HardLink)
    }

    pub fn is_set_id(&self) -> bool {
        self.kind == Kind::File && self.mode.is_some_and(|mode| mode & 0o6000 != 0)
    }

    /// Whether the two would be the same on a disk.
    pub fn is_like(&self, other: &Self) -> bool {
        (self.kind, self.mode, &self.owner, &self.group, &self.link_source)
            == (other.kind, other.mode, &other.owner, &other.group, &other.link_source)
            && self.sums.disagreement(&other.sums).is_none()
            && self.other.get(Self::SOURCE) == other.other.get(Self::SOURCE)
    }

    /// Parses an attribute into its field. An unknown keyword is added to `other`.
    pub fn set(&mut self, keyword: &str, value: &str) -> Result<(), Invalid> {
        fn number<T: FromStr>(keyword: &str, value: &str) -> Result<Option<T>, Invalid> {
            value
                .parse()
                .map(Some)
                .map_err(|_| Invalid::new(value, keyword, "write a whole number"))
        }
        match keyword {
            "path" => self.path = value.parse()?,
            "type" => self.kind = Kind::of_letter(value)?,
            "mode" => self.mode = Some(Self::parse_mode(value)?),
            "owner" => self.owner = Some(value.into()),
            "group" => self.group = Some(value.into()),
            "uid" => self.uid = number(keyword, value)?.filter(|id| *id != u32::MAX),
            "gid" => self.gid = number(keyword, value)?.filter(|id| *id != u32::MAX),
            "size" => self.sums.size = number(keyword, value)?,
            "cksum" => self.sums.cksum = number(keyword, value)?,
            "sha256sum" => self.sums.sha256 = Some(value.parse()?),
            "mtime" => {
                self.mtime =
                    number::<i64>(keyword, value)?.map(|time| time.clamp(0, 1 << 40) as u64)
            }
            "link_source" => self.link_source = Some(value.into()),
            "is_volatile" => self.is_volatile = value.eq_ignore_ascii_case("true"),
            _ => self.other.add(keyword, value),
        }
        Ok(())
    }

    /// Returns all attributes of the file, in the order in which they are stored.
    pub fn attributes(&self) -> Attributes {
        fn text(value: Option<impl ToString>) -> Option<String> {
            value.map(|value| value.to_string())
        }
        let known = [
            ("path", Some(self.path.to_string())),
            ("type", Some(Kind::LETTERS[self.kind as usize].1.into())),
            ("link_source", self.link_source.clone()),
            ("mode", self.mode.map(|mode| format!("{mode:04o}"))),
            ("owner", self.owner.clone()),
            ("group", self.group.clone()),
            ("uid", text(self.uid)),
            ("gid", text(self.gid)),
            ("size", text(self.sums.size)),
            ("cksum", text(self.sums.cksum)),
            ("sha256sum", text(self.sums.sha256)),
            ("mtime", text(self.mtime)),
            ("is_volatile", text(self.is_volatile.then_some(true))),
        ];
        let known =
            known.into_iter().filter_map(|(keyword, value)| Some((keyword.to_owned(), value?)));
        Attributes(known.chain(self.other.0.iter().cloned()).collect())
    }
}

impl Kind {
    /// Returns the kind of an existing file, or `None` for a device, a pipe or a socket.
    pub fn of(file_type: std::fs::FileType) -> Option<Self> {
        if file_type.is_file() {
            Some(Self::File)
        } else if file_type.is_dir() {
            Some(Self::Directory)
        } else if file_type.is_symlink() {
            Some(Self::SymbolicLink)
        } else {
            None
        }
    }
}

impl serde::Serialize for HostPath {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> serde::Deserialize<'de> for HostPath {
    fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        String::deserialize(from)?.parse().map_err(serde::de::Error::custom)
    }
}
