//! Real servers on loopback, each ended with the test that started it.

use std::{
    fs::File,
    io::{BufRead, BufReader},
    net::{TcpListener, TcpStream},
    process::{Child, Command},
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{PYTHON, Ran, Scratch};

pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

pub struct Server {
    pub url: String,
    pub port: u16,
    process: Running,
}

impl Server {
    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.process.0), signal).unwrap();
    }
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < Duration::from_secs(90), "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(25));
    }
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

#[allow(deprecated, reason = "the product's own provider")]
pub fn client() -> reqwest::blocking::Client {
    let _ = rustls::crypto::ring::default_provider().install_default();
    reqwest::blocking::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .timeout(Duration::from_secs(90))
        .build()
        .unwrap()
}

/// Answers each request, given its first line, until the test ends.
pub fn mock(answer: impl Fn(&str, &mut TcpStream) + Send + 'static) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines: Vec<_> = BufReader::new(&stream)
                .lines()
                .map_while(Result::ok)
                .take_while(|line| !line.is_empty())
                .collect();
            answer(lines.first().map_or("", |line| line), &mut stream);
        }
    });
    url
}

impl Scratch {
    /// Starts a program, with its output in `log`.
    pub fn start(&self, command: &mut Command, log: &str) -> Running {
        let log = File::options().create(true).append(true).open(self.path(log)).unwrap();
        let started = command.stdout(log.try_clone().unwrap()).stderr(log).spawn();
        Running(started.unwrap_or_else(|error| {
            panic!("{command:?}: {error}; testenv/test installs what the tests need")
        }))
    }

    fn server(&self, command: &mut Command, port: u16) -> Server {
        let mut process = self.start(command, "servers.log");
        eventually("the server listens", || {
            assert!(process.0.try_wait().unwrap().is_none(), "{}", self.read("servers.log"));
            TcpStream::connect(("127.0.0.1", port)).is_ok()
        });
        Server { url: format!("http://127.0.0.1:{port}"), port, process }
    }

    pub fn serve(&self, options: &str) -> Server {
        self.serve_on(free_port(), options)
    }

    pub fn serve_on(&self, port: u16, options: &str) -> Server {
        self.server(
            self.command(&format!("serve --listen 127.0.0.1:{port} {options}"))
                .env_remove("SOFTPROV_SIGNING_KEY"),
            port,
        )
    }

    /// nginx, with `listen` options and directives for its one server. It logs to `access.log`.
    pub fn nginx(&self, listen: &str, directives: &str) -> Server {
        let (port, here) = (free_port(), self.path(""));
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path nginx;"))
            .join(" ");
        let log = "log_format short '$request_method $uri $status $body_bytes_sent'; access_log access.log short;";
        let server = format!("server {{ listen 127.0.0.1:{port} {listen}; {directives} }}");
        self.write("nginx.conf", format!("daemon off; master_process off; pid nginx.pid; events {{}} http {{ {temporary} {log} {server} }}"));
        self.server(
            self.program("/usr/sbin/nginx")
                .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
                .arg(here),
            port,
        )
    }

    /// nginx as a TLS proxy for a URL. The certificate of its private authority is in `ca.pem`.
    pub fn nginx_with_tls(&self, behind: &str) -> Server {
        let openssl =
            |words: &str| Ran::of(self.program("openssl").args(words.split(' '))).exits(0);
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes";
        openssl(&format!("{request} -subj /CN=ca -keyout ca.key -out ca.pem"));
        let leaf = "-addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
        openssl(&format!(
            "{request} -subj /CN=store {leaf} -CA ca.pem -CAkey ca.key -keyout tls.key -out tls.pem"
        ));
        let keys = "ssl_certificate tls.pem; ssl_certificate_key tls.key;";
        self.nginx("ssl", &format!("{keys} location / {{ proxy_pass {behind}; }}"))
    }

    /// An sshd whose shell has BusyBox's basic tools and nothing else, and an `ssh` that knows it as `old` and `new`.
    pub fn sshd(&mut self) -> Server {
        self.sshd_with("")
    }

    /// `settings` are further lines of the server's configuration.
    pub fn sshd_with(&mut self, settings: &str) -> Server {
        let (port, host_key, at) =
            (free_port(), self.keygen("sshd-key"), self.path("").display().to_string());
        self.keygen("ssh-key");
        std::fs::create_dir(self.path("basic")).unwrap();
        for tool in "sh cat grep mkdir mv rm sleep touch uname".split(' ') {
            std::os::unix::fs::symlink("/bin/busybox", self.path(format!("basic/{tool}"))).unwrap();
        }
        let only_basic =
            format!("ForceCommand echo A greeting; exec env PATH={at}/basic $SSH_ORIGINAL_COMMAND");
        let keys =
            format!("HostKey {at}/sshd-key\nAuthorizedKeysFile {at}/ssh-key.pub\nStrictModes no");
        self.write(
            "sshd.conf",
            format!(
                "ListenAddress 127.0.0.1:{port}\nPidFile none\nUsePAM no\n{keys}\n{only_basic}\n{settings}\n"
            ),
        );
        self.write("known_hosts", format!("[127.0.0.1]:{port} {host_key}\n"));
        let client = format!(
            "Host old new\nPort {port}\nHost *\nHostName 127.0.0.1\nIdentityFile {at}/ssh-key\nUserKnownHostsFile {at}/known_hosts\n"
        );
        self.write("ssh.conf", client);
        self.write_program("ssh/ssh", &format!("exec /usr/bin/ssh -F {at}/ssh.conf \"$@\""));
        self.variables.insert("PATH", format!("{at}/ssh:/usr/bin:/bin"));
        self.server(
            self.program("/usr/sbin/sshd").args(["-D", "-e", "-f"]).arg(self.path("sshd.conf")),
            port,
        )
    }

    /// Moves the site to a store of its own with a key of its own: a bucket of moto's, or else a directory.
    pub fn use_store(&mut self, s3: bool) -> Option<Server> {
        let (signer, store) =
            (self.keygen("signing-key"), if s3 { "s3://bucket/some/prefix" } else { "store" });
        self.write(
            "softprov.yaml",
            format!("store: {store}\nsigners: [{signer}]\n{}", self.read("softprov.yaml")),
        );
        self.variables
            .insert("SOFTPROV_SIGNING_KEY", self.path("signing-key").display().to_string());
        let port = s3.then(free_port)?;
        // moto tests a put's condition and then writes, without a lock. On one thread that is atomic, as on S3.
        let on_one_thread = format!(
            "from moto.server import *; run_simple('127.0.0.1', {port}, DomainDispatcherApplication(create_backend_app))"
        );
        let server = self.server(self.program(PYTHON).args(["-c", &on_one_thread]), port);
        client().put(format!("{}/bucket", server.url)).send().unwrap().error_for_status().unwrap();
        let dummies = [
            ("AWS_ACCESS_KEY_ID", "dummy"),
            ("AWS_SECRET_ACCESS_KEY", "dummy"),
            ("AWS_REGION", "us-east-1"),
        ];
        self.variables.extend(
            dummies
                .into_iter()
                .chain([("AWS_ENDPOINT_URL", &*server.url)])
                .map(|(name, value)| (name, value.into())),
        );
        Some(server)
    }

    /// [`Scratch::site`], with hosts that pull, each with its key at `NAME.key`.
    pub fn pulling() -> Self {
        let site = Self::site();
        for (host, dir) in [("early", "dir: early"), ("late", "dir: late")] {
            site.edit(
                "softprov.yaml",
                dir,
                &format!("publicKey: {}", site.keygen(&format!("{host}.key"))),
            );
        }
        site.write("trust", site.ok("trust").stdout);
        site
    }

    pub fn agent(&self, host: &str, source: &str) -> Command {
        self.command(&format!("agent --trust trust --root {host} --host {host} --identity {host}.key --source {source}"))
    }

    /// One round of a host's agent. Options may follow the source.
    pub fn pull(&self, host: &str, source: &str) -> Ran {
        Ran::of(self.agent(host, source).arg("--once"))
    }

    pub fn state_of(&self, host: &str) -> serde_json::Value {
        self.json("status")["hosts"]
            .as_array()
            .unwrap()
            .iter()
            .find(|it| it["name"] == host)
            .unwrap()
            .clone()
    }
}
