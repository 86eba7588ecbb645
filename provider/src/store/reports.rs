//! Where a store keeps hosts' reports.
//!
//! `reports/HOST` is a host's latest report. A report that is dated in the future cannot go there,
//! because it would shut out every later one. It goes to `reports/HOST,ahead` instead, where it
//! counts for nothing and only lets the gate say why the host is silent.

use anyhow::Result;
use softprov_core::model::Report;

use super::{LARGEST_REPORT, Listed, Put, REPORTS, Signed, Store, objects::Wanted};

/// A host's name has no comma, so this ending is no part of one.
pub const AHEAD: &str = ",ahead";

/// The object by which a server finds out whether it can file reports.
const PROBE: &str = ",probe";

/// The host that an object in the folder of reports belongs to.
pub fn host_of(object: &str) -> &str {
    object.strip_suffix(AHEAD).unwrap_or(object)
}

impl Store {
    pub fn list_reports(&self) -> Result<Vec<Listed>> {
        let mut listed = self.objects.list(REPORTS)?;
        // The probe and the packs are no host's.
        listed.retain(|object| !object.name.starts_with(','));
        Ok(listed)
    }

    /// Fails if a report could not be filed. Returns for how long the answer is good enough.
    pub fn probe_reports(&self) -> Result<std::time::Duration> {
        self.objects.probe_writing(&format!("{REPORTS}/{PROBE}"))
    }

    /// Whether any host has reported, which shows that the store has had a head.
    pub fn has_reports(&self) -> Result<bool> {
        if let Some(folder) = &self.folder
            && !softprov_system::disk::exists(folder)?
        {
            return Ok(false);
        }
        /// Anything else in the folder shows nothing, and is not searched to its end.
        const MOST_READ: usize = 10;
        for listed in self.list_reports()?.iter().take(MOST_READ) {
            let bytes = self.fetch_report(&listed.name)?;
            if bytes.is_some_and(|bytes| Signed::<Report>::open(bytes).is_ok()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// `object` is a name that [`Store::list_reports`] gave.
    pub fn fetch_report(&self, object: &str) -> Result<Option<Vec<u8>>> {
        self.objects.fetch(&format!("{REPORTS}/{object}"), LARGEST_REPORT)
    }

    /// How many requests are worth making at the same time.
    pub fn requests_at_once(&self) -> usize {
        self.objects.at_once()
    }

    /// Writes a report, unless the host's present one is properly signed and `is_as_good`.
    pub fn put_report(
        &self,
        report: &Signed<Report>,
        is_as_good: impl Fn(&Signed<Report>) -> bool,
    ) -> Result<Put> {
        let is_news = |found: Option<&[u8]>| {
            !found
                .and_then(|bytes| Signed::open(bytes.into()).ok())
                .is_some_and(|found| is_as_good(&found))
        };
        self.put_report_if(&report.host, &report.bytes, &is_news)
    }

    pub fn put_report_from_the_future(&self, report: &Signed<Report>) -> Result<()> {
        let object = format!("{}{AHEAD}", report.host);
        self.put_report_if(&object, &report.bytes, &|found| found != Some(&report.bytes)).map(drop)
    }

    /// A put that ends in an error may have taken effect, so the report is then read back.
    fn put_report_if(&self, object: &str, bytes: &[u8], wanted: Wanted) -> Result<Put> {
        self.objects.put_if(&format!("{REPORTS}/{object}"), bytes, wanted).or_else(|error| {
            match self.fetch_report(object) {
                Ok(Some(found)) if found == bytes => Ok(Put::Written),
                Ok(Some(found)) if !wanted(Some(&found)) => Ok(Put::Declined),
                _ => Err(error),
            }
        })
    }
}
