//! A stand-in for S3 on loopback, which delays each request and counts what it sends. An agent can
//! also use it as a static web server.

use std::{
    collections::BTreeMap,
    fmt::Write as _,
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    ops::Bound,
    path::Path,
    process::Command,
    sync::{
        Arc, PoisonError, RwLock, RwLockReadGuard,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result};
use sha2::{Digest, Sha256};

/// S3's own limit.
const KEYS_IN_A_LISTING: usize = 1000;

struct Object {
    bytes: Vec<u8>,
    etag: String,
    modified: String,
}

pub struct Bucket {
    pub url: String,
    delay: Duration,
    objects: RwLock<BTreeMap<String, Object>>,
    requests: AtomicUsize,
    bytes_sent: AtomicUsize,
}

pub struct Traffic {
    pub requests: usize,
    /// Of the responses, with their headers.
    pub bytes: usize,
}

impl Bucket {
    /// Serves an empty `s3://bucket` until the process ends.
    pub fn start(delay: Duration) -> Result<Arc<Self>> {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let bucket = Arc::new(Self {
            url: format!("http://{}", listener.local_addr()?),
            delay,
            objects: RwLock::default(),
            requests: AtomicUsize::default(),
            bytes_sent: AtomicUsize::default(),
        });
        let served = bucket.clone();
        std::thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let bucket = served.clone();
                std::thread::spawn(move || bucket.answer_all(stream));
            }
        });
        Ok(bucket)
    }

    /// Points a command's S3 client at this server.
    pub fn give_to<'c>(&self, command: &'c mut Command) -> &'c mut Command {
        command.env("AWS_ENDPOINT_URL", &self.url).envs([
            ("AWS_ACCESS_KEY_ID", "dummy"),
            ("AWS_SECRET_ACCESS_KEY", "dummy"),
            ("AWS_EC2_METADATA_DISABLED", "true"),
        ])
    }

    pub fn put(&self, key: &str, bytes: Vec<u8>) {
        let etag = format!("\"{}\"", hex::encode(&Sha256::digest(&bytes)[..16]));
        let modified = humantime::format_rfc3339_millis(SystemTime::now()).to_string();
        let mut objects = self.objects.write().unwrap_or_else(PoisonError::into_inner);
        objects.insert(key.to_owned(), Object { bytes, etag, modified });
    }

    /// Copies the head of a store in a directory, and the blobs and reports that are not here yet.
    pub fn copy_from(&self, store: &Path) -> Result<()> {
        for folder in ["blobs", "reports"].into_iter().filter(|name| store.join(name).is_dir()) {
            for entry in fs::read_dir(store.join(folder))? {
                let key = format!("{folder}/{}", entry?.file_name().display());
                if !self.objects().contains_key(&key) {
                    self.put(&key, fs::read(store.join(&key))?);
                }
            }
        }
        self.put("head", fs::read(store.join("head"))?);
        Ok(())
    }

    pub fn count(&self, prefix: &str) -> usize {
        let objects = self.objects();
        objects.range(prefix.to_owned()..).take_while(|(key, _)| key.starts_with(prefix)).count()
    }

    /// Returns the traffic since the last call.
    pub fn take_traffic(&self) -> Traffic {
        Traffic {
            requests: self.requests.swap(0, Ordering::Relaxed),
            bytes: self.bytes_sent.swap(0, Ordering::Relaxed),
        }
    }

    fn objects(&self) -> RwLockReadGuard<'_, BTreeMap<String, Object>> {
        self.objects.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// Answers the requests of one connection, and ends with an error when that is closed.
    fn answer_all(&self, stream: TcpStream) -> Result<()> {
        stream.set_nodelay(true)?;
        let mut reader = BufReader::new(&stream);
        loop {
            let lines = (&mut reader).lines().map_while(Result::ok);
            let lines: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
            let (method, rest) =
                lines.first().and_then(|line| line.split_once(' ')).context("closed")?;
            let length = lines.iter().find_map(|line| line.strip_prefix("content-length: "));
            let mut body = vec![0; length.unwrap_or("0").parse()?];
            reader.read_exact(&mut body)?;
            let target = rest.split(' ').next().unwrap_or_default();
            let response = self.answer(method, &format!("{}{target}", self.url).parse()?, body)?;
            std::thread::sleep(self.delay);
            self.requests.fetch_add(1, Ordering::Relaxed);
            self.bytes_sent.fetch_add(response.len(), Ordering::Relaxed);
            (&stream).write_all(&response)?;
        }
    }

    /// No benchmark has two writers of one object, so the conditions of a PUT are not tested.
    fn answer(&self, method: &str, url: &reqwest::Url, body: Vec<u8>) -> Result<Vec<u8>> {
        let response = |status: &str, body: &[u8]| {
            let head = format!("HTTP/1.1 {status}\r\nContent-Length: {}\r\n\r\n", body.len());
            [head.as_bytes(), body].concat()
        };
        let Some(key) = url.path().strip_prefix("/bucket/") else {
            return Ok(response("200 OK", self.listing(url)?.as_bytes()));
        };
        let key = key.replace("%2C", ",");
        if method == "PUT" {
            self.put(&key, body);
        }
        let objects = self.objects();
        let Some(object) = objects.get(&key) else { return Ok(response("404 Not Found", b"")) };
        let body = if method == "GET" { &object.bytes[..] } else { &[] };
        Ok(response(&format!("200 OK\r\nETag: {}", object.etag), body))
    }

    fn listing(&self, url: &reqwest::Url) -> Result<String> {
        let query: BTreeMap<_, _> = url.query_pairs().collect();
        let prefix = query.get("prefix").map_or("", |prefix| prefix);
        let after = query.get("continuation-token").map_or(prefix, |token| token);
        let objects = self.objects();
        let following = objects.range::<str, _>((Bound::Excluded(after), Bound::Unbounded));
        let matching = following.take_while(|(key, _)| key.starts_with(prefix));
        let mut xml = String::from("<ListBucketResult>");
        for (index, (key, Object { bytes, etag, modified })) in
            matching.take(KEYS_IN_A_LISTING).enumerate()
        {
            write!(
                xml,
                "<Contents><Key>{key}</Key><Size>{}</Size><ETag>{etag}</ETag><LastModified>{modified}</LastModified></Contents>",
                bytes.len()
            )?;
            if index + 1 == KEYS_IN_A_LISTING {
                write!(xml, "<NextContinuationToken>{key}</NextContinuationToken>")?;
            }
        }
        Ok(xml + "</ListBucketResult>")
    }
}
