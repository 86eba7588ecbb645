//! `sw.database`: a hash table on disk, so that a login reads and checks only the entries it uses.
//!
//! `docs/formats.md` gives the layout.

use std::{borrow::Cow, collections::BTreeMap};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use sha2::{Digest as _, Sha256};

use crate::model::{Body, Database, Digest, Entry, Found, Key, Lookup, Name, Origin, Rules};

pub const MAGIC: &[u8; 12] = b"softprov db\n";
const VERSION: u32 = 1;
/// The magic, then the version, the header's length and the header's checksum.
const PREAMBLE: u64 = 24;
/// A bucket's offset, length and checksum.
const SLOT: u64 = 16;
const ENTRIES_PER_BUCKET: usize = 4;
const DAMAGED: &str = "sw.database is damaged";

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Header {
    rules: Rules,
    stamps: Stamps,
    buckets: u32,
    /// The length of all that follows the header.
    length: u64,
}

/// Digests by which a cache can tell whether what it was made from has changed.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Stamps {
    pub whole: Digest,
    /// Covers everything that can affect a user who names no beta entry.
    pub without_beta: Digest,
}

/// What follows the last bucket: what only a trial or a listing needs, and no login reads.
///
/// The first release of softprov refuses a record with a field that it does not know, but never
/// looks here. It also sees no `provides` for an optional key, and so never fails a release for one.
#[derive(Default, PartialEq, Serialize, Deserialize)]
struct Annex {
    /// Each optional key, with its `provides`.
    optional: BTreeMap<Name, Vec<String>>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    help: BTreeMap<Name, String>,
}

impl Annex {
    /// Takes what belongs in the annex, and returns what is left for the entry's record.
    fn take_from<'e>(&mut self, name: &Name, entry: &'e Entry) -> Cow<'e, Entry> {
        if !entry.help.is_empty() {
            self.help.insert(name.clone(), entry.help.clone());
        }
        let Some(key) = entry.key() else { return Cow::Borrowed(entry) };
        // A new field goes in the annex unless a login cannot be right without it.
        let Key {
            optional,
            provides,
            default: _,
            sections: _,
            when: _,
            pointer: _,
            requires: _,
            conflicts: _,
            family: _,
            run: _,
            product: _,
        } = key;
        if !optional {
            return Cow::Borrowed(entry);
        }
        self.optional.insert(name.clone(), provides.clone());
        let body = Body::Key(Key { provides: Vec::new(), ..key.clone() });
        Cow::Owned(Entry { body, ..entry.clone() })
    }

    fn restore_to(self, entries: &mut BTreeMap<Name, Entry>) -> Result<()> {
        for (name, help) in self.help {
            entries.get_mut(&name).context(DAMAGED)?.help = help;
        }
        for (name, provides) in self.optional {
            let Some(Entry { body: Body::Key(key), .. }) = entries.get_mut(&name) else {
                bail!(DAMAGED)
            };
            key.optional = true;
            key.provides = provides;
        }
        Ok(())
    }

    /// Its checksum and JSON, or no bytes if it is empty.
    fn to_bytes(&self) -> Vec<u8> {
        if *self == Self::default() {
            return Vec::new();
        }
        let json = serde_json::to_vec(self).expect("the annex has text keys");
        [&crc32fast::hash(&json).to_le_bytes()[..], &json].concat()
    }

    fn from_bytes(bytes: &[u8]) -> Result<Self> {
        if bytes.is_empty() {
            return Ok(Self::default());
        }
        let (sum, json) = bytes.split_at_checked(4).context(DAMAGED)?;
        ensure!(u64::from(crc32fast::hash(json)) == little_endian(sum), DAMAGED);
        serde_json::from_slice(json).context(DAMAGED)
    }
}

fn bucket_of(name: &str, buckets: u32) -> u32 {
    crc32fast::hash(name.to_ascii_lowercase().as_bytes()) % buckets
}

/// Includes the bucket's number, so that a slot of zeros is not a valid empty bucket.
fn checksum(bucket: u32, bytes: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&bucket.to_le_bytes());
    hasher.update(bytes);
    hasher.finalize()
}

pub fn write(database: &Database) -> Vec<u8> {
    let count = (database.entries.len() / ENTRIES_PER_BUCKET).next_power_of_two() as u32;
    let mut buckets = vec![Vec::new(); count as usize];
    let rules = serde_json::to_vec(&database.rules).expect("rules have text keys");
    let mut settled = Sha256::new_with_prefix(rules);
    let mut beta = Sha256::new();
    let mut annex = Annex::default();
    for (name, entry) in &database.entries {
        let bucket = &mut buckets[bucket_of(name, count) as usize];
        let start = bucket.len();
        bucket.extend(name.bytes().chain([b'\t']));
        serde_json::to_writer(&mut *bucket, &annex.take_from(name, entry))
            .expect("entries have text keys");
        bucket.push(b'\n');
        // A beta entry that differs from another only in case changes how that one is found.
        let stands_apart =
            entry.origin == Origin::Beta && name.spellings_in(&database.entries).count() == 1;
        let hasher = if stands_apart { &mut beta } else { &mut settled };
        hasher.update(&bucket[start..]);
    }
    let settled = settled.finalize();
    let stamps = Stamps {
        whole: Digest::of([settled, beta.finalize()].concat()),
        without_beta: Digest::of(settled),
    };

    let mut slots = Vec::new();
    let mut length = u64::from(count) * SLOT;
    for (number, bucket) in (0..).zip(&buckets) {
        slots.extend(length.to_le_bytes());
        slots.extend((bucket.len() as u32).to_le_bytes());
        slots.extend(checksum(number, bucket).to_le_bytes());
        length += bucket.len() as u64;
    }
    let annex = annex.to_bytes();
    length += annex.len() as u64;
    let header = Header { rules: database.rules.clone(), stamps, buckets: count, length };
    let header = serde_json::to_vec(&header).expect("rules have text keys");

    let mut bytes = Vec::with_capacity(PREAMBLE as usize + header.len() + length as usize);
    bytes.extend(MAGIC);
    for number in [VERSION, header.len() as u32, crc32fast::hash(&header)] {
        bytes.extend(number.to_le_bytes());
    }
    for part in [header, slots].into_iter().chain(buckets).chain([annex]) {
        bytes.extend(part);
    }
    bytes
}

/// Bytes that can be read a part at a time.
pub trait ReadAt {
    fn length(&self) -> Result<u64>;

    /// The caller makes sure that the range is within [`Self::length`].
    fn read_at(&self, offset: u64, length: usize) -> Result<Cow<'_, [u8]>>;
}

impl<T: std::ops::Deref<Target = [u8]>> ReadAt for T {
    fn length(&self) -> Result<u64> {
        Ok(self.len() as u64)
    }

    fn read_at(&self, offset: u64, length: usize) -> Result<Cow<'_, [u8]>> {
        Ok(Cow::Borrowed(&self[offset as usize..][..length]))
    }
}

pub struct DatabaseFile<R> {
    bytes: R,
    header: Header,
    /// Where the slots start.
    start: u64,
}

/// An entry as stored, not yet parsed.
pub struct Record<'a> {
    name: &'a str,
    json: &'a str,
}

impl Record<'_> {
    pub fn name(&self) -> &str {
        self.name
    }

    pub fn parse(&self) -> Result<(Name, Entry)> {
        let name: Name = self.name.parse().context(DAMAGED)?;
        let entry: Entry = serde_json::from_str(self.json).context(DAMAGED)?;
        ensure!(name.is_macro() == entry.key().is_none(), DAMAGED);
        Ok((name, entry))
    }
}

fn records(bucket: &str) -> impl Iterator<Item = Record<'_>> {
    let split = |line| str::split_once(line, '\t').unwrap_or((line, ""));
    bucket.lines().map(split).map(|(name, json)| Record { name, json })
}

fn little_endian(bytes: &[u8]) -> u64 {
    bytes.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte))
}

impl<R: ReadAt> DatabaseFile<R> {
    pub fn open(bytes: R) -> Result<Self> {
        let total = bytes.length()?;
        let preamble = bytes.read_at(0, total.min(PREAMBLE) as usize)?.into_owned();
        ensure!(
            total >= PREAMBLE && preamble.starts_with(MAGIC),
            "this is not softprov's sw.database"
        );
        let [version, length, sum] = [12, 16, 20].map(|at| little_endian(&preamble[at..at + 4]));
        if version > VERSION.into() {
            bail!(
                "sw.database has format version {version}, and this softprov reads up to {VERSION}: upgrade softprov"
            );
        }
        let start = PREAMBLE + length;
        ensure!(version > 0 && start <= total, DAMAGED);
        let header = bytes.read_at(PREAMBLE, length as usize)?;
        ensure!(u64::from(crc32fast::hash(&header)) == sum, DAMAGED);
        let header: Header = serde_json::from_slice(&header).context(DAMAGED)?;
        let slots = u64::from(header.buckets) * SLOT;
        ensure!(header.length == total - start && (1..=header.length).contains(&slots), DAMAGED);
        Ok(Self { bytes, header, start })
    }

    pub fn stamps(&self) -> Stamps {
        self.header.stamps
    }

    fn bucket(&self, bucket: u32) -> Result<Cow<'_, str>> {
        let slot = self.bytes.read_at(self.start + u64::from(bucket) * SLOT, SLOT as usize)?;
        let (offset, length) = (little_endian(&slot[..8]), little_endian(&slot[8..12]));
        ensure!(offset.saturating_add(length) <= self.header.length, DAMAGED);
        let bytes = self.bytes.read_at(self.start + offset, length as usize)?;
        ensure!(u64::from(checksum(bucket, &bytes)) == little_endian(&slot[12..]), DAMAGED);
        Ok(match bytes {
            Cow::Borrowed(bytes) => str::from_utf8(bytes).context(DAMAGED)?.into(),
            Cow::Owned(bytes) => String::from_utf8(bytes).context(DAMAGED)?.into(),
        })
    }

    /// Calls `visit` with every record, in no useful order.
    pub fn each_record(&self, mut visit: impl FnMut(Record) -> Result<()>) -> Result<()> {
        for number in 0..self.header.buckets {
            records(&self.bucket(number)?).try_for_each(&mut visit)?;
        }
        Ok(())
    }

    /// Calls `visit` with every record that contains the text in any case, and possibly with others.
    /// `lower` must be in lower case.
    pub fn each_record_with(
        &self,
        lower: &str,
        mut visit: impl FnMut(Record) -> Result<()>,
    ) -> Result<()> {
        // A bucket can be skipped only if its bytes would show the text. They do not for what JSON
        // escapes, and only ASCII is folded to lower case here.
        let is_stored_verbatim =
            lower.bytes().all(|byte| (b' '..=b'~').contains(&byte) && !b"\"\\".contains(&byte));
        let mut folded = String::new();
        for number in 0..self.header.buckets {
            let bucket = self.bucket(number)?;
            (*bucket).clone_into(&mut folded);
            folded.make_ascii_lowercase();
            if !is_stored_verbatim || folded.contains(lower) {
                records(&bucket).try_for_each(&mut visit)?;
            }
        }
        Ok(())
    }

    fn annex(&self) -> Result<Annex> {
        let last_slot = self.start + u64::from(self.header.buckets - 1) * SLOT;
        let slot = self.bytes.read_at(last_slot, SLOT as usize)?;
        let offset = little_endian(&slot[..8]).saturating_add(little_endian(&slot[8..12]));
        let length = self.header.length.checked_sub(offset).context(DAMAGED)?;
        Annex::from_bytes(&self.bytes.read_at(self.start + offset, length as usize)?)
    }

    /// The `help` of each entry that has one.
    pub fn help_texts(&self) -> Result<BTreeMap<Name, String>> {
        Ok(self.annex()?.help)
    }

    /// The whole database. Unlike an entry that is looked up by name, it has what the annex holds.
    pub fn read_all(&self) -> Result<Database> {
        let mut entries = Vec::new();
        self.each_record(|record| record.parse().map(|entry| entries.push(entry)))?;
        let mut entries = entries.into_iter().collect();
        self.annex()?.restore_to(&mut entries)?;
        Ok(Database { rules: self.header.rules.clone(), entries })
    }
}

impl<R: ReadAt> Lookup for DatabaseFile<R> {
    fn rules(&self) -> &Rules {
        &self.header.rules
    }

    fn spelled_like(&self, typed: &Name) -> Result<Vec<Found<'_>>> {
        let bucket = self.bucket(bucket_of(typed, self.header.buckets))?;
        let alike = records(&bucket).filter(|record| record.name.eq_ignore_ascii_case(typed));
        alike.map(|record| record.parse().map(|(name, entry)| (name, Cow::Owned(entry)))).collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{
        arbitrary,
        model::{Value, VarName},
    };

    #[test]
    fn an_optional_key_with_help_reads_back_whole_and_its_record_has_only_released_fields() {
        let default = [(VarName::path(), Value::text("/gpu"))].into();
        let key = Key { default, provides: vec!["nvcc".into()], optional: true, ..Key::default() };
        let entries = [(
            "gpu".parse().unwrap(),
            Entry { help: "Ask first.".into(), ..Entry::new(Body::Key(key)) },
        )]
        .into();
        let database = Database { entries, ..Database::default() };
        let mut bytes = write(&database);
        let reader = DatabaseFile::open(&bytes[..]).unwrap();
        assert_eq!(reader.read_all().unwrap(), database);
        assert_eq!(
            reader.bucket(0).unwrap(),
            "gpu\t{\"body\":{\"key\":{\"default\":{\"PATH\":\"/gpu\"}}}}\n"
        );

        let in_the_annex = bytes.len() - 6;
        bytes[in_the_annex] ^= 1;
        assert_eq!(
            DatabaseFile::open(&bytes[..]).unwrap().read_all().unwrap_err().to_string(),
            DAMAGED
        );
    }

    proptest! {
        #![proptest_config(arbitrary::seeded(200))]

        #[test]
        fn a_database_reads_back_whole_and_by_name(database in arbitrary::database(arbitrary::ANY_TEXT)) {
            let bytes = write(&database);
            let reader = DatabaseFile::open(&bytes[..]).unwrap();
            prop_assert_eq!(&reader.read_all().unwrap(), &database);
            for name in database.entries.keys().flat_map(|name| [name.clone(), name.first_spelling()]) {
                prop_assert_eq!(reader.find(&name).unwrap(), database.find(&name).unwrap());
            }
        }

        #[test]
        fn any_flipped_bit_or_lost_tail_is_noticed(
            database in arbitrary::database(arbitrary::TAME_TEXT),
            at: prop::sample::Index,
            bit in 0..8_u8,
        ) {
            let mut bytes = write(&database);
            let at = at.index(bytes.len());
            prop_assert!(DatabaseFile::open(&bytes[..at]).is_err());
            bytes[at] ^= 1_u8 << bit;
            prop_assert!(DatabaseFile::open(&bytes[..]).and_then(|reader| reader.read_all()).is_err());
        }
    }
}
