//! Logs each request to a store: writes with `-v`, and reads too with `-vv`.

use anyhow::Result;

use super::objects::{Fetch, Listed, Objects, Put, Wanted};
use crate::log::{STORE, timed};

pub struct Logged<T>(pub T);

impl<T: Fetch> Fetch for Logged<T> {
    fn fetch(&self, name: &str, limit: u64) -> Result<Option<Vec<u8>>> {
        timed!(debug, STORE, self.0.fetch(name, limit), "get {name}")
    }
}

impl<T: Objects> Objects for Logged<T> {
    fn exists(&self, name: &str) -> Result<bool> {
        timed!(debug, STORE, self.0.exists(name), "look for {name}")
    }

    fn put(&self, name: &str, bytes: &[u8]) -> Result<()> {
        timed!(info, STORE, self.0.put(name, bytes), "put {name}, {} bytes", bytes.len())
    }

    fn put_all(&self, objects: &[(String, Vec<u8>)]) -> Result<()> {
        timed!(info, STORE, self.0.put_all(objects), "put {} objects", objects.len())
    }

    fn put_if(&self, name: &str, bytes: &[u8], wanted: Wanted) -> Result<Put> {
        timed!(info, STORE, self.0.put_if(name, bytes, wanted), "conditional put {name}")
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        timed!(debug, STORE, self.0.list(folder), "list {folder}")
    }

    fn delete(&self, name: &str) -> Result<()> {
        timed!(info, STORE, self.0.delete(name), "delete {name}")
    }

    fn at_once(&self) -> usize {
        self.0.at_once()
    }

    fn probe_writing(&self, name: &str) -> Result<std::time::Duration> {
        timed!(debug, STORE, self.0.probe_writing(name), "probe {name}")
    }
}
