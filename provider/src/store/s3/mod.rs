//! A store's objects in an S3 bucket.

mod credentials;
pub mod profiles;
mod refusal;
mod settings;
#[cfg(test)]
mod tests;
mod transport;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use futures_util::TryStreamExt;
use object_store::{
    Attribute, Attributes, Certificate, ClientConfigKey, ClientOptions, Error, GetOptions,
    ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, PutOptions, RetryConfig, UpdateVersion,
    aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey},
    path::Path,
};
use softprov_system::disk::MIB;
use tokio::runtime::Runtime;

use super::{
    blob_named,
    objects::{Fetch, Listed, Objects, Put, Wanted},
};
use crate::network::{self, Authorities, Failure, Route};
use credentials::Credentials;
use settings::{Environment, Settings};
use transport::{Connector, SizeLimit};

/// How often a conditional put starts over because the object changed under it.
const ATTEMPTS: u32 = 8;
/// S3 refuses a conditional put while another is under way, so each new attempt waits this much longer.
const CONFLICT_PAUSE: Duration = Duration::from_millis(50);

pub struct S3 {
    /// The server, unless it is Amazon's.
    pub endpoint: Option<String>,
    bucket: AmazonS3,
    credentials: Arc<Credentials>,
    location: String,
    prefix: Path,
    runtime: Runtime,
    is_known_to_exist: AtomicBool,
}

/// Configures all of the client but its bucket and credentials.
fn builder_for(
    settings: &Settings,
    variables: &BTreeMap<String, String>,
    authorities: Option<&Authorities>,
) -> Result<AmazonS3Builder> {
    use AmazonS3ConfigKey as Key;
    let url = match &settings.endpoint {
        Some(endpoint) => endpoint.clone(),
        None => "https://s3.amazonaws.com".parse()?,
    };
    // Whoever writes http:// in the endpoint has chosen it, and needs no certificates.
    let is_plain = url.scheme() == "http";
    let mut options = ClientOptions::new().with_timeout_disabled().with_allow_http(is_plain);
    if is_plain || authorities.is_some() {
        options = options.with_config(ClientConfigKey::NoSystemCertificates, "true");
    }
    if let Some(authorities) = authorities {
        for certificate in Certificate::from_pem_bundle(&authorities.pem)? {
            options = options.with_root_certificate(certificate);
        }
    }
    let mut builder = AmazonS3Builder::new().with_client_options(options);
    // The client has variables of its own, such as AWS_SERVER_SIDE_ENCRYPTION.
    for (name, value) in variables.iter().filter(|(_, value)| !value.is_empty()) {
        match name.to_lowercase().parse() {
            Err(_) | Ok(Key::Endpoint | Key::S3Endpoint) => {}
            Ok(Key::Client(ClientConfigKey::ReadTimeout | ClientConfigKey::AllowHttp)) => {}
            Ok(key) => builder = builder.with_config(key, value),
        }
    }
    if let Some(endpoint) = &settings.endpoint {
        builder = builder.with_endpoint(endpoint.as_str().trim_end_matches('/'));
    }
    if settings.is_virtual_hosted {
        builder = builder.with_virtual_hosted_style_request(true);
    }
    let route = Route::to(&url, "AWS_CA_BUNDLE");
    Ok(builder
        .with_region(&settings.region)
        .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
        .with_http_connector(Connector { route, silence: settings.silence }))
}

/// Tells a CDN what it may keep. Only blobs never change: a cached head would hold back a rollback.
fn put_options(name: &str, mode: PutMode) -> PutOptions {
    let (cache_control, content_type) = match blob_named(name) {
        Some(_) => ("public, max-age=31536000, immutable", "application/gzip"),
        None => ("no-cache", "text/plain; charset=utf-8"),
    };
    let attributes = Attributes::from_iter([
        (Attribute::CacheControl, cache_control),
        (Attribute::ContentType, content_type),
    ]);
    PutOptions { mode, attributes, ..PutOptions::default() }
}

impl S3 {
    /// `location` is `bucket/prefix`.
    pub fn at(location: &str) -> Result<Self> {
        Self::open(location).with_context(|| format!("cannot use s3://{location}"))
    }

    fn open(location: &str) -> Result<Self> {
        network::choose_tls();
        let (bucket, prefix) = location.split_once('/').unwrap_or((location, ""));
        ensure!(
            !bucket.is_empty()
                && bucket.chars().all(|c| c.is_ascii_alphanumeric() || "-_.:".contains(c)),
            "write it as s3://bucket/prefix, with letters, digits, dots and hyphens in the bucket's name"
        );
        let environment = Environment::of_this_process()?;
        let settings = environment.settings(bucket)?;
        let authorities = settings.ca_bundle.as_deref().map(Authorities::read).transpose();
        let authorities = authorities.context("cannot use the AWS CA bundle")?;
        let builder = builder_for(&settings, &environment.variables, authorities.as_ref())?;
        let credentials = Arc::new(Credentials::new(settings.identity, authorities));
        let origin = settings.endpoint.map(|url| url.origin().ascii_serialization());
        Ok(Self {
            bucket: builder
                .with_bucket_name(bucket)
                .with_credentials(credentials.clone())
                .build()?,
            credentials,
            prefix: Path::parse(prefix.trim_matches('/'))?,
            location: location.trim_end_matches('/').to_owned(),
            endpoint: origin,
            runtime: tokio::runtime::Builder::new_multi_thread()
                .worker_threads(2)
                .enable_all()
                .build()?,
            is_known_to_exist: AtomicBool::new(false),
        })
    }

    fn path(&self, name: &str) -> Path {
        self.prefix.parts().chain(name.split('/').map(Into::into)).collect()
    }

    fn run<T>(
        &self,
        verb: &str,
        name: &str,
        request: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let explain = |error: anyhow::Error| match Failure::behind(error.as_ref()) {
            Some(failure) => failure.clone().into(),
            // Each of the client's own errors repeats its cause, so the first says it all.
            None => anyhow!("{error}"),
        };
        self.credentials
            .refresh()
            .and_then(|()| self.runtime.block_on(request).map_err(explain))
            .with_context(|| {
                let at = self.endpoint.as_ref().map(|endpoint| format!(" at {endpoint}"));
                format!("cannot {verb} s3://{}/{name}{}", self.location, at.unwrap_or_default())
            })
    }

    /// S3 answers "not found" for a missing object and for a missing bucket alike, but a mistyped
    /// bucket must not pass for an empty store. A listing fails only for the missing bucket.
    async fn require_bucket(&self) -> Result<()> {
        if !self.is_known_to_exist.load(Ordering::Relaxed) {
            self.bucket.list(Some(&self.prefix)).try_next().await?;
            self.is_known_to_exist.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    fn get(&self, name: &str, limit: u64) -> Result<Option<(Vec<u8>, ObjectMeta)>> {
        self.run("read", name, async {
            let mut options = GetOptions::default();
            options.extensions.insert(SizeLimit(limit));
            let found = match self.bucket.get_opts(&self.path(name), options).await {
                Err(Error::NotFound { .. }) => {
                    self.require_bucket().await?;
                    return Ok(None);
                }
                other => other?,
            };
            self.is_known_to_exist.store(true, Ordering::Relaxed);
            let meta = found.meta.clone();
            Ok(Some((found.bytes().await?.into(), meta)))
        })
    }
}

impl Fetch for S3 {
    fn fetch(&self, name: &str, limit: u64) -> Result<Option<Vec<u8>>> {
        Ok(self.get(name, limit)?.map(|(bytes, _)| bytes))
    }
}

impl Objects for S3 {
    fn exists(&self, name: &str) -> Result<bool> {
        self.run("read", name, async {
            match self.bucket.head(&self.path(name)).await {
                Err(Error::NotFound { .. }) => Ok(false),
                other => Ok(other.map(|_| true)?),
            }
        })
    }

    fn put(&self, name: &str, bytes: &[u8]) -> Result<()> {
        self.run("write", name, async {
            let options = put_options(name, PutMode::Overwrite);
            self.bucket.put_opts(&self.path(name), bytes.to_vec().into(), options).await?;
            Ok(())
        })
    }

    fn put_if(&self, name: &str, bytes: &[u8], wanted: Wanted) -> Result<Put> {
        for attempt in 0..ATTEMPTS {
            std::thread::sleep(CONFLICT_PAUSE * attempt);
            let found = self.get(name, 64 * MIB)?;
            let present = found.as_ref().map(|(bytes, _)| &bytes[..]);
            // A put whose answer was lost is sent again, and then refused because of itself.
            if attempt > 0 && present == Some(bytes) {
                return Ok(Put::Written);
            }
            if !wanted(present) {
                return Ok(Put::Declined);
            }
            let update = |(_, meta): (_, ObjectMeta)| {
                PutMode::Update(UpdateVersion { e_tag: meta.e_tag, version: meta.version })
            };
            let mode = found.map_or(PutMode::Create, update);
            let is_written = self.run("write", name, async {
                match self
                    .bucket
                    .put_opts(&self.path(name), bytes.to_vec().into(), put_options(name, mode))
                    .await
                {
                    Err(Error::Precondition { .. } | Error::AlreadyExists { .. }) => Ok(false),
                    other => Ok(other.map(|_| true)?),
                }
            })?;
            if is_written {
                return Ok(Put::Written);
            }
        }
        bail!("cannot write s3://{}/{name}: it keeps changing", self.location)
    }

    fn list(&self, folder: &str) -> Result<Vec<Listed>> {
        let listed = |meta: ObjectMeta| Listed {
            name: meta.location.filename().unwrap_or_default().to_owned(),
            modified: SystemTime::from(meta.last_modified).into(),
            version: meta.e_tag.unwrap_or_else(|| meta.last_modified.to_string()),
        };
        self.run("list", folder, async {
            Ok(self.bucket.list(Some(&self.path(folder))).map_ok(listed).try_collect().await?)
        })
    }

    fn delete(&self, name: &str) -> Result<()> {
        self.run("delete", name, async { Ok(self.bucket.delete(&self.path(name)).await?) })
    }

    fn at_once(&self) -> usize {
        64
    }
}
