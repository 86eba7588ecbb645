//! A small S3 server in the test's own process. Unlike moto it starts at once, and fails on request.

use std::{
    collections::BTreeMap,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    sync::{Arc, Mutex},
    time::SystemTime,
};

use softprov_core::model::{Digest, Time};

use crate::harness::Scratch;

#[derive(Clone)]
pub struct Request {
    /// The method and the target, as in `GET /bucket/head`.
    pub line: String,
    headers: BTreeMap<String, String>,
    pub body: Vec<u8>,
}

impl Request {
    /// `name` is in lower case. A header that is missing is empty.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }

    fn read(stream: &TcpStream) -> Option<Self> {
        let mut reader = BufReader::new(stream);
        let mut lines = (&mut reader).lines().map_while(Result::ok);
        let line = lines.next()?.rsplit_once(' ')?.0.to_owned();
        let headers = lines.map_while(|line| {
            line.split_once(':').map(|(name, value)| (name.to_lowercase(), value.trim().to_owned()))
        });
        let mut request = Self { line, headers: headers.collect(), body: Vec::new() };
        request.body.resize(request.header("content-length").parse().unwrap_or(0), 0);
        reader.read_exact(&mut request.body).ok()?;
        Some(request)
    }
}

/// `status` may be followed by lines of headers.
pub fn response(status: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    let body = body.as_ref();
    let length = body.len();
    let head =
        format!("HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n");
    [head.as_bytes(), body].concat()
}

pub fn s3_error(status: &str, code: &str) -> Vec<u8> {
    response(status, format!("<Error><Code>{code}</Code></Error>"))
}

/// Answers whole requests, each on a thread of its own, until the test ends. Returns the URL.
pub fn answering(answer: impl Fn(&Request) -> Vec<u8> + Send + Sync + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    let answer = Arc::new(answer);
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let answer = answer.clone();
            std::thread::spawn(move || {
                if let Some(request) = Request::read(&stream) {
                    let _ = stream.write_all(&answer(&request));
                }
            });
        }
    });
    url
}

/// Is given a request and a function that carries it out, and returns the bytes to send back.
type Behaviour = dyn Fn(&Request, &dyn Fn() -> Vec<u8>) -> Vec<u8> + Send + Sync;

#[derive(Default)]
pub struct Bucket {
    objects: Mutex<BTreeMap<String, Vec<u8>>>,
    requests: Mutex<Vec<Request>>,
    behaviour: Mutex<Option<Arc<Behaviour>>>,
}

impl Bucket {
    /// Moves a site to `s3://bucket` on a new server, with dummy keys.
    pub fn for_site(site: &mut Scratch) -> Arc<Self> {
        site.use_store(false);
        site.edit("softprov.yaml", "store: store", "store: s3://bucket");
        let bucket = Arc::<Self>::default();
        let served = bucket.clone();
        let url = answering(move |request| {
            served.requests.lock().unwrap().push(request.clone());
            let behaviour = served.behaviour.lock().unwrap().clone();
            match behaviour {
                Some(behaviour) => behaviour(request, &|| served.carry_out(request)),
                None => served.carry_out(request),
            }
        });
        site.variables.extend([
            ("AWS_ENDPOINT_URL", url),
            ("AWS_ACCESS_KEY_ID", "dummy".into()),
            ("AWS_SECRET_ACCESS_KEY", "dummy".into()),
            ("AWS_EC2_METADATA_DISABLED", "true".into()),
        ]);
        bucket
    }

    pub fn behave(
        &self,
        behaviour: impl Fn(&Request, &dyn Fn() -> Vec<u8>) -> Vec<u8> + Send + Sync + 'static,
    ) {
        *self.behaviour.lock().unwrap() = Some(Arc::new(behaviour));
    }

    /// The requests so far whose line starts with `start`.
    pub fn requests(&self, start: &str) -> Vec<Request> {
        let requests = self.requests.lock().unwrap();
        requests.iter().filter(|request| request.line.starts_with(start)).cloned().collect()
    }

    fn carry_out(&self, request: &Request) -> Vec<u8> {
        let mut objects = self.objects.lock().unwrap();
        let etag = |bytes: &Vec<u8>| format!("\"{}\"", Digest::of(bytes));
        let line = request.line.replace("%2C", ",");
        let (method, target) = line.split_once(" /bucket").unwrap();
        let Some(key) = target.strip_prefix('/') else {
            let prefix = target.split_once("prefix=").map_or("", |(_, rest)| rest);
            let prefix = prefix.split(['&', '%']).next().unwrap();
            let now = Time::from(SystemTime::now());
            let mut rows = String::new();
            for (key, bytes) in objects.iter().filter(|(key, _)| key.starts_with(prefix)) {
                rows += &format!(
                    "<Contents><Key>{key}</Key><Size>{}</Size><ETag>{}</ETag><LastModified>{now}</LastModified></Contents>",
                    bytes.len(),
                    etag(bytes)
                );
            }
            return response("200 OK", format!("<ListBucketResult>{rows}</ListBucketResult>"));
        };
        if method == "PUT" {
            let present = objects.get(key).map(etag).unwrap_or_default();
            let is_conditional = request.header("if-match") != request.header("if-none-match");
            if is_conditional && request.header("if-match") != present {
                return s3_error("412 Precondition Failed", "PreconditionFailed");
            }
            objects.insert(key.to_owned(), request.body.clone());
        }
        let Some(bytes) = objects.get(key) else { return s3_error("404 Not Found", "NoSuchKey") };
        let body = if method == "GET" { &bytes[..] } else { &[] };
        response(&format!("200 OK\r\nETag: {}", etag(bytes)), body)
    }
}
