//! A scratch folder, and the binary run in it.

use std::{
    collections::BTreeMap,
    fs,
    io::Write,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
    process::{Child, Command, Output, Stdio},
    sync::mpsc,
    time::{Duration, SystemTime},
};

use serde_json::Value;

/// Two architectures, one beta host and one other.
pub const SITE: &str = "version: 1
name: test
architectures: { sun4: {}, irix-6: {} }
hosts:
  early: { arch: sun4, groups: [beta], dir: early }
  late: { arch: sun4, dir: late }
";

/// The Python that `testenv/test` gives moto, EasyBuild, PyYAML and jsonschema.
pub const PYTHON: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/moto/bin/python");
/// Where `testenv/test` unpacks the Debian packages that it must not install.
pub const PEERS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../target/peers");
pub const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../modules/examples");

/// How long any one command may take, even on a slow machine that runs several tests at once.
const DEADLINE: Duration = Duration::from_secs(300);

pub struct Scratch {
    dir: tempfile::TempDir,
    /// Further variables for softprov.
    pub variables: BTreeMap<&'static str, String>,
}

/// Each file's bytes and mtime.
pub type Snapshot = BTreeMap<PathBuf, (Vec<u8>, SystemTime)>;

impl Scratch {
    pub fn new() -> Self {
        Self { dir: tempfile::tempdir().unwrap(), variables: BTreeMap::new() }
    }

    /// [`SITE`], whose `@default` is `tool` in its first version.
    pub fn site() -> Self {
        Self::site_with("")
    }

    pub fn site_with(more: &str) -> Self {
        let scratch = Self::new();
        scratch.write("softprov.yaml", format!("{SITE}{more}"));
        scratch.write("macros/default.yaml", "macros:\n  default: { members: [tool] }\n");
        scratch.set_tool(1);
        scratch
    }

    /// [`Scratch::site`], with the first version on both hosts.
    pub fn rolled_out() -> Self {
        let scratch = Self::site();
        scratch.ok("rollout");
        scratch
    }

    /// A site with more in it, rolled out, and a user whose file says `wanted`.
    pub fn with_user(more: &str, wanted: &str) -> Self {
        let scratch = Self::site_with(more);
        scratch.ok("rollout");
        scratch.write("home/.software", wanted);
        scratch
    }

    pub fn set_tool(&self, version: u32) {
        self.write("keys/tool.yaml", format!("keys:\n  tool: {{ path: [/tool-{version}/bin] }}\n"));
    }

    /// Makes `tool` promise a command that is only there once `bin/tool` is.
    pub fn break_tool(&self) {
        let bin = self.path("bin");
        self.write(
            "keys/tool.yaml",
            format!("keys:\n  tool: {{ path: [{bin:?}, /tool-99/bin], provides: [tool] }}\n"),
        );
    }

    /// The version of `tool` that a host has in `current/`.
    pub fn tool_on(&self, host: &str) -> Option<u32> {
        let db = fs::read_to_string(self.path(host).join("current/sw.db")).ok()?;
        db.split_once("/tool-")?.1.split_once('/')?.0.parse().ok()
    }

    pub fn tools(&self) -> [Option<u32>; 2] {
        ["early", "late"].map(|host| self.tool_on(host))
    }

    pub fn path(&self, path: impl AsRef<Path>) -> PathBuf {
        self.dir.path().join(path)
    }

    pub fn write(&self, path: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(&path).parent().unwrap()).unwrap();
        fs::write(self.path(path), bytes).unwrap();
    }

    pub fn write_program(&self, path: &str, script: &str) {
        self.write(path, format!("#!/bin/sh\n{script}\n"));
        fs::set_permissions(self.path(path), fs::Permissions::from_mode(0o755)).unwrap();
    }

    pub fn read(&self, path: &str) -> String {
        fs::read_to_string(self.path(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
    }

    pub fn edit(&self, path: &str, from: &str, to: &str) {
        assert!(self.read(path).contains(from), "{path} lacks {from}");
        self.write(path, self.read(path).replace(from, to));
    }

    pub fn mtime(&self, path: &str) -> SystemTime {
        self.path(path).metadata().unwrap().modified().unwrap()
    }

    pub fn snapshot(&self, folder: &str) -> Snapshot {
        let (top, mut files) = (self.path(folder), Snapshot::new());
        let mut pending = vec![top.clone()];
        while let Some(path) = pending.pop() {
            if path.is_file() {
                let state =
                    (fs::read(&path).unwrap(), path.metadata().unwrap().modified().unwrap());
                files.insert(path.strip_prefix(&top).unwrap().to_owned(), state);
            } else if let Ok(entries) = fs::read_dir(&path) {
                pending.extend(entries.map(|entry| entry.unwrap().path()));
            }
        }
        files
    }

    pub fn contents(&self, folder: &str) -> BTreeMap<PathBuf, Vec<u8>> {
        self.snapshot(folder).into_iter().map(|(path, (bytes, _))| (path, bytes)).collect()
    }

    /// Any program, run in this folder.
    pub fn program(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.path(""))
            .stdin(Stdio::null())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped());
        command
            .env_clear()
            .env("PATH", "/usr/local/bin:/usr/bin:/bin")
            .env("HOME", self.path("home"))
            .env("USER", "tester");
        // fish would otherwise make folders in the home, and complain where it cannot.
        command
            .env("XDG_CONFIG_HOME", self.path("xdg"))
            .env("XDG_DATA_HOME", self.path("xdg"))
            .env("LANG", "C.UTF-8");
        command
    }

    /// `softprov` with these space-separated arguments.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = self.program(binary());
        command.args(arguments.split_whitespace()).envs(&self.variables);
        command
    }

    pub fn run(&self, arguments: &str) -> Ran {
        Ran::of(&mut self.command(arguments))
    }

    #[track_caller]
    pub fn ok(&self, arguments: &str) -> Ran {
        self.run(arguments).exits(0)
    }

    pub fn json(&self, arguments: &str) -> Value {
        let ran = self.run(&format!("{arguments} --format json"));
        serde_json::from_str(&ran.stdout).unwrap_or_else(|_| panic!("{ran:?}"))
    }

    pub fn serial(&self) -> u64 {
        self.json("status")["serial"].as_u64().unwrap()
    }

    /// The release that a stage has.
    pub fn release(&self, stage: &str) -> String {
        self.json("history")[0]["stages"][stage].as_str().unwrap().to_owned()
    }

    /// Makes a key pair at `name`, and gives its public key.
    pub fn keygen(&self, name: &str) -> String {
        Ran::of(
            self.program("ssh-keygen")
                .args(["-q", "-t", "ed25519", "-N", "", "-C", "", "-f", name]),
        )
        .exits(0);
        self.read(&format!("{name}.pub")).trim().to_owned()
    }

    pub fn run_signing(&self, key: &str, arguments: &str) -> Ran {
        Ran::of(self.command(arguments).env("SOFTPROV_SIGNING_KEY", key))
    }

    pub fn git(&self, arguments: &str) -> String {
        let identity = ["-c", "user.name=test", "-c", "user.email=test@example.org"];
        Ran::of(self.program("git").args(identity).args(arguments.split(' ')))
            .exits(0)
            .stdout
            .trim()
            .to_owned()
    }

    /// Runs `arguments` with one system call tampered with: the `nth` of its kind in each thread.
    pub fn with_fault(
        &self,
        call: &str,
        fault: &str,
        nth: u32,
        arguments: &str,
    ) -> std::process::ExitStatus {
        let (trace, inject) =
            (format!("trace={call}"), format!("inject={call}:{fault}:when={nth}"));
        let mut strace = self.program("strace");
        strace
            .args(["-f", "-qq", "-o", "/dev/null", "-e", &trace, "-e", &inject])
            .arg(binary())
            .args(arguments.split(' '));
        output_of(start(&mut strace)).status
    }

    /// What a script prints, which must succeed.
    #[track_caller]
    pub fn sh(&self, script: &str) -> String {
        Ran::of(self.program("sh").args(["-ec", script]).arg(binary())).exits(0).stdout
    }

    /// All beneath a folder but the catalog: types, modes, links and contents.
    pub fn tree(&self, folder: &str) -> String {
        let files = "-type f -printf '%p %m %n ' -exec cksum {} ';' -o -printf '%p %y %m %l\\n'";
        self.sh(&format!("[ -d {folder} ] || exit 0; cd {folder}; find . -mindepth 1 -path ./var -prune -o {files} | sort"))
    }

    /// A page as Chromium has it once its scripts have run.
    pub fn browse(&self, url: &str) -> Ran {
        let mut chromium = self.program("chromium");
        chromium.args([
            "--headless",
            "--no-sandbox",
            "--disable-gpu",
            "--disable-background-networking",
            "--disable-component-update",
        ]);
        // No name resolves, so the browser itself can reach nothing but a test's own server.
        chromium
            .arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
            .arg("--user-data-dir=browser");
        Ran::of(chromium.args(["--dump-dom", url])).exits(0)
    }

    pub fn copy(&self, from: impl AsRef<Path>, to: &str) {
        Ran::of(self.program("cp").arg("-a").arg(from.as_ref()).arg(to)).exits(0);
    }
}

pub fn binary() -> &'static Path {
    Path::new(env!("CARGO_BIN_EXE_softprov"))
}

fn start(command: &mut Command) -> Child {
    command.spawn().unwrap_or_else(|error| {
        panic!("{command:?}: {error}; testenv/test installs what the tests need")
    })
}

/// Waits for a process and for the end of its output. Past the deadline it kills it and fails the test.
fn output_of(child: Child) -> Output {
    let process = rustix::process::Pid::from_child(&child);
    let (sender, finished) = mpsc::channel();
    std::thread::spawn(move || sender.send(child.wait_with_output().unwrap()).is_ok());
    finished.recv_timeout(DEADLINE).unwrap_or_else(|_| {
        let _ = rustix::process::kill_process(process, rustix::process::Signal::KILL);
        panic!("a command did not finish within {DEADLINE:?}")
    })
}

#[derive(Debug)]
pub struct Ran {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code(),
            stdout: text(&output.stdout),
            stderr: text(&output.stderr),
        }
    }
}

impl std::fmt::Display for Ran {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "--- stdout\n{}--- stderr\n{}", self.stdout, self.stderr)
    }
}

impl Ran {
    pub fn of(command: &mut Command) -> Self {
        Self::wait_for(start(command))
    }

    pub fn wait_for(child: Child) -> Self {
        output_of(child).into()
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "\n{}{}", self.stdout, self.stderr);
        self
    }

    /// Asserts that stdout contains the text.
    #[track_caller]
    pub fn prints(self, text: &str) -> Self {
        assert!(self.stdout.contains(text), "no `{text}` on stdout:\n{self}");
        self
    }

    /// Asserts that stderr contains the text.
    #[track_caller]
    pub fn prints_on_stderr(self, text: &str) -> Self {
        assert!(self.stderr.contains(text), "no `{text}` on stderr:\n{self}");
        self
    }

    /// Asserts that neither stream contains the text.
    #[track_caller]
    pub fn never_says(self, text: &str) -> Self {
        assert!(
            !self.stdout.contains(text) && !self.stderr.contains(text),
            "`{text}` in:\n{}{}",
            self.stdout,
            self.stderr
        );
        self
    }
}

/// Says, past the test runner's capture, that a test could not run. In CI that is a failure.
pub fn not_run(why: &str) {
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    assert!(std::env::var_os("CI").is_none(), "{test} could not run: {why}");
    std::io::stderr().write_all(format!("NOT RUN: {test}: {why}\n").as_bytes()).unwrap();
}

/// A file of the corpus of real legacy files.
pub fn corpus(path: &str) -> Option<String> {
    let corpus =
        std::env::var("SOFTPROV_CORPUS").map_err(|_| not_run("SOFTPROV_CORPUS is not set")).ok()?;
    Some(format!("{corpus}/{path}"))
}

/// `count` values of a strategy, the same on every run.
pub fn samples<S: proptest::strategy::Strategy>(strategy: S, count: usize) -> Vec<S::Value> {
    use proptest::strategy::ValueTree;
    let mut runner = proptest::test_runner::TestRunner::deterministic();
    (0..count).map(|_| strategy.new_tree(&mut runner).unwrap().current()).collect()
}

/// `count` keys that nothing names, to give a release some size.
pub fn filler(count: usize) -> String {
    let key = |n| {
        format!(
            "  k{n}: {{ description: Package {n}, path: [/soft/{n}/bin], env: {{ HOME_{n}: /soft/{n} }} }}\n"
        )
    };
    format!("keys:\n{}", (0..count).map(key).collect::<String>())
}
