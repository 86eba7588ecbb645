//! An agent without a disk. On the wire it is a real one: it waits on the head, verifies its
//! signature, fetches and verifies the blobs that it lacks, and signs its report. It uses
//! no patches.

use std::{
    collections::HashSet,
    io::Read,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering},
    },
    time::Duration,
};

use anyhow::{Context, Result, ensure};
use reqwest::{Client, RequestBuilder, Response, StatusCode};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use ssh_key::{PrivateKey, PublicKey, SshSig};

use crate::site;

/// What all the agents share.
pub struct Fleet {
    pub client: Client,
    pub signer: PublicKey,
    pub stage: usize,
    /// Reports that the server has taken, each of a release that was new to its host.
    pub reported: AtomicUsize,
    pub bytes_fetched: AtomicU64,
    /// Requests that got no answer, and were repeated.
    pub failures: AtomicUsize,
}

pub struct Agent {
    pub name: String,
    pub key: PrivateKey,
    pub url: String,
    pub fleet: Arc<Fleet>,
}

impl Agent {
    pub async fn run(self) -> Result<()> {
        let mut etag = String::new();
        let mut running = Value::Null;
        let mut fetched = HashSet::new();
        loop {
            let request = self.fleet.client.get(format!("{}/head", self.url));
            let request = request.header("if-none-match", &etag).header("prefer", "wait=50");
            let response = self.send(request).await?.error_for_status()?;
            if response.status() == StatusCode::NOT_MODIFIED {
                continue;
            }
            etag = response.headers()["etag"].to_str()?.to_owned();
            let head = self.verified(&response.text().await?)?;
            let release = head["stages"][self.fleet.stage]["deployment"]["release"].clone();
            if release == running {
                continue;
            }
            let Some(digest) = release.as_str() else { continue };
            let manifest: Value = serde_json::from_slice(&self.blob(digest).await?)?;
            for file in manifest["files"].as_object().context("no files")?.values() {
                let digest = file["digest"].as_str().context("no digest")?;
                if fetched.insert(digest.to_owned()) {
                    self.blob(digest).await?;
                }
            }
            self.report(&head, &release).await?;
            running = release;
            self.fleet.reported.fetch_add(1, Ordering::Relaxed);
        }
    }

    /// Like a real agent, it tries again after a second if the connection fails.
    async fn send(&self, request: RequestBuilder) -> Result<Response> {
        loop {
            match request.try_clone().context("the request cannot be repeated")?.send().await {
                Ok(response) => return Ok(response),
                Err(_) => self.fleet.failures.fetch_add(1, Ordering::Relaxed),
            };
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    fn verified(&self, signed: &str) -> Result<Value> {
        self.fleet.bytes_fetched.fetch_add(signed.len() as u64, Ordering::Relaxed);
        let (record, signature) =
            signed.split_at(signed.find("-----BEGIN").context("no signature")?);
        self.fleet.signer.verify(
            "softprov-head",
            record.as_bytes(),
            &SshSig::from_pem(signature)?,
        )?;
        Ok(serde_json::from_str(record)?)
    }

    async fn blob(&self, digest: &str) -> Result<Vec<u8>> {
        let request = self.fleet.client.get(format!("{}/blobs/{digest}.gz", self.url));
        let response = self.send(request).await?;
        let packed = response.error_for_status()?.bytes().await?;
        let mut bytes = Vec::new();
        self.fleet.bytes_fetched.fetch_add(packed.len() as u64, Ordering::Relaxed);
        flate2::bufread::GzDecoder::new(&packed[..]).read_to_end(&mut bytes)?;
        ensure!(hex::encode(Sha256::digest(&bytes)) == digest, "a blob does not match its digest");
        Ok(bytes)
    }

    async fn report(&self, head: &Value, release: &Value) -> Result<()> {
        let time = &head["change"]["time"];
        let report = json!({
            "version": 1, "site": head["site"], "host": self.name, "arch": "arch0", "serial": head["serial"],
            "offered": release, "running": release, "since": time, "outcome": "healthy", "time": time,
        });
        let request = self.fleet.client.post(format!("{}/reports", self.url));
        let response = self.send(request.body(site::sign_report(&self.key, &report)?)).await?;
        // A report whose answer was lost is refused when it is sent again.
        if response.status() != StatusCode::CONFLICT {
            response.error_for_status()?;
        }
        Ok(())
    }
}
