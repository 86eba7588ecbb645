//! The operations that a kind of storage must offer to hold a store.

use anyhow::Result;
use softprov_core::model::Time;
use softprov_system::parallel;

pub trait Fetch: Sync {
    /// Returns `None` if there is no such object, and an error if it is larger than `limit`.
    fn fetch(&self, name: &str, limit: u64) -> Result<Option<Vec<u8>>>;
}

#[derive(PartialEq)]
pub struct Listed {
    /// Its name in its folder.
    pub name: String,
    pub modified: Time,
    /// Changes whenever the object does.
    pub version: String,
}

/// Given an object's present contents, or `None` if there is no object, says whether to write.
pub type Wanted<'a> = &'a dyn Fn(Option<&[u8]>) -> bool;

/// What a conditional put did.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Put {
    Written,
    /// The condition did not hold when it was last tested.
    Declined,
}

pub trait Objects: Fetch + Send {
    fn exists(&self, name: &str) -> Result<bool>;

    /// Writes atomically: no reader sees a part of the object.
    fn put(&self, name: &str, bytes: &[u8]) -> Result<()>;

    /// Like [`Self::put`] for each pair of a name and its contents. After a crash, those that were
    /// being written may be damaged.
    fn put_all(&self, objects: &[(String, Vec<u8>)]) -> Result<()> {
        parallel::map(objects, self.at_once(), |(name, bytes)| self.put(name, bytes))
            .into_iter()
            .collect()
    }

    /// Writes only if `wanted` says so. No other writer can come between the test and the write.
    ///
    /// Once `wanted` has said yes, the write may have taken effect whatever the result is: a reply
    /// can be lost, and the repeated request is then declined. So read the object back.
    fn put_if(&self, name: &str, bytes: &[u8], wanted: Wanted) -> Result<Put>;

    fn list(&self, folder: &str) -> Result<Vec<Listed>>;

    fn delete(&self, name: &str) -> Result<()>;

    /// How many requests are worth making at the same time.
    fn at_once(&self) -> usize;

    /// Finds out whether an object of this name can be written. Returns for how long that answer is
    /// good enough, since a request may cost money.
    fn probe_writing(&self, name: &str) -> Result<std::time::Duration> {
        self.put(name, b"probe")?;
        Ok(std::time::Duration::from_secs(60))
    }
}
