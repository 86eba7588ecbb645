//! Which heads a host takes.

use anyhow::{Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::{Reader, Signed};
use crate::model::{Digest, Head, PublicKey, Serial, SiteName, Time};

/// What a host remembers of the last head that it took.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Pins {
    pub site: SiteName,
    pub serial: Serial,
    pub head: Digest,
    pub signers: Vec<PublicKey>,
}

impl Pins {
    pub fn of(head: &Signed<Head>) -> Self {
        Self {
            site: head.site.clone(),
            serial: head.serial,
            head: head.digest(),
            signers: head.signers.clone(),
        }
    }

    /// Refuses a head that is of another site, older than one seen, untrusted or expired.
    pub fn admit(&self, head: &Signed<Head>, store: &Reader, now: Time) -> Result<()> {
        ensure!(
            head.site == self.site,
            "the head is of the site `{}`, and this host is of `{}`",
            head.site,
            self.site
        );
        ensure!(
            head.serial >= self.serial,
            "the head has serial {}, and this host has seen {}",
            head.serial,
            self.serial
        );
        if head.digest() != self.head {
            self.trace_signer(head, store)?;
        }
        let expired = head.expires().to_the_second();
        ensure!(now < head.expires(), "the head expired at {expired}: run `softprov renew`");
        Ok(())
    }

    /// A host that was away while signers were rotated follows the history back to one that it trusts.
    fn trace_signer(&self, head: &Signed<Head>, store: &Reader) -> Result<()> {
        const LONGEST_ABSENCE: usize = 10_000;
        let mut link = head.clone();
        for _ in 0..LONGEST_ABSENCE {
            if self.signers.contains(&link.signer) {
                return Ok(());
            }
            let vouches = |parent: &Signed<Head>| {
                parent.site == self.site
                    && (self.serial..link.serial).contains(&parent.serial)
                    && parent.signers.contains(&link.signer)
            };
            let Some(parent) = store.parent(&link).ok().flatten().filter(vouches) else { break };
            link = parent;
        }
        bail!("the head is signed by a key that this host does not trust: {}", head.signer)
    }
}
