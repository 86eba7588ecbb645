//! What a host downloads and writes follows the size of a change, and not that of the site.

use std::{collections::BTreeSet, fs, os::unix::fs::MetadataExt};

use serde_json::Value;

use crate::{
    bucket::Bucket,
    harness::{Scratch, binary, filler},
    module_tools::{adopted, write_modulefiles},
    servers::Server,
};

const STORE: &str = ".softprov/store";
/// A head, a manifest, the list of patches and two patches. The whole files are five times this.
const SMALL: u64 = 8_000;

/// A site of many keys, whose beta host has pulled its first release from nginx.
struct Pulling {
    site: Scratch,
    nginx: Server,
}

struct Fetched {
    blobs: usize,
    bytes: u64,
}

impl Pulling {
    fn new(keys: usize, targets: &str) -> (Self, Fetched) {
        let site = Scratch::pulling();
        site.write("softprov.yaml", site.read("softprov.yaml") + targets);
        site.write("keys/filler.yaml", filler(keys));
        let nginx = site.nginx("", &format!("root {STORE};"));
        site.ok("apply --stage sitewide --force --reason first");
        let pulling = Self { site, nginx };
        let first = pulling.pull(1);
        (pulling, first)
    }

    fn publish(&self, version: u32) {
        self.site.set_tool(version);
        self.site.ok("apply");
    }

    #[track_caller]
    fn pull(&self, version: u32) -> Fetched {
        fs::File::create(self.site.path("access.log")).unwrap();
        self.site.pull("early", &format!("{} --report {STORE}", self.nginx.url)).exits(0);
        assert_eq!(self.site.tool_on("early"), Some(version));
        let log = self.site.read("access.log");
        let size = |line: &str| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap();
        Fetched { blobs: log.matches("/blobs/").count(), bytes: log.lines().map(size).sum() }
    }

    /// The paths of the list of patches, and of the newest patches.
    fn patches(&self) -> (String, Vec<String>) {
        let path = |digest: &Value| format!("{STORE}/blobs/{}.gz", digest.as_str().unwrap());
        let head = self.site.read(&format!("{STORE}/head"));
        let head: Value = serde_json::from_str(head.split("-----BEGIN").next().unwrap()).unwrap();
        let list = path(&head["annex"]["patches"]);
        let read: Value = serde_json::from_str(&self.site.sh(&format!("zcat {list}"))).unwrap();
        let release = head["stages"][1]["deployment"]["release"].as_str().unwrap();
        let patches = read["patches"][release].as_array().unwrap();
        (list, patches.iter().map(|patch| path(&patch["blob"]["digest"])).collect())
    }
}

fn inodes(site: &Scratch, folder: &str) -> BTreeSet<u64> {
    let files = site.contents(folder).into_keys();
    files.map(|path| site.path(folder).join(path).metadata().unwrap().ino()).collect()
}

#[test]
fn one_changed_key_travels_as_patches_which_gc_keeps() {
    let (pulling, first) = Pulling::new(1500, "");
    assert!(first.bytes > 5 * SMALL, "{}", first.bytes);
    pulling.publish(2);
    pulling.site.sh(&format!("touch -d '2 hours ago' {STORE}/blobs/*"));
    pulling.site.ok("gc --keep 1");
    let second = pulling.pull(2);
    assert!(second.bytes < SMALL, "{}", second.bytes);

    // The host misses a release, but it has that of the last stage.
    pulling.publish(3);
    pulling.publish(4);
    assert!(pulling.pull(4).bytes < SMALL);
}

#[test]
fn a_host_gets_whole_files_if_a_patch_or_what_it_starts_from_is_missing_or_damaged() {
    let (pulling, _) = Pulling::new(1500, "");
    let site = &pulling.site;
    pulling.publish(2);
    let (_, patches) = pulling.patches();
    fs::remove_file(site.path(&patches[0])).unwrap();
    site.write(&patches[1], "damaged");
    assert!(pulling.pull(2).bytes > 4 * SMALL);

    pulling.publish(3);
    fs::remove_file(site.path(pulling.patches().0)).unwrap();
    assert!(pulling.pull(3).bytes > 4 * SMALL);

    pulling.publish(4);
    site.sh("sed -i s/Package/Damaged/ early/releases/*/files/sw.db");
    pulling.pull(4);
    assert!(!site.read("early/current/sw.db").contains("Damaged"));
}

#[test]
fn generated_modulefiles_come_in_one_batch_and_only_a_changed_one_is_written_again() {
    let (pulling, first) = Pulling::new(300, "targets: [sw, modulefiles]\n");
    assert!(first.blobs <= 6, "{}", first.blobs);
    let before = inodes(&pulling.site, "early/current/modulefiles");
    assert!(before.len() > 300);
    pulling.publish(2);
    assert!(pulling.pull(2).bytes < SMALL);
    let after = inodes(&pulling.site, "early/current/modulefiles");
    assert_eq!((after.len(), after.difference(&before).count()), (before.len(), 1));

    // The releases share the file, so the damage is in both, and the store has to mend it.
    let good = pulling.site.read("early/current/modulefiles/k7");
    fs::write(pulling.site.path("early/current/modulefiles/k7"), "damaged").unwrap();
    pulling.pull(2);
    assert_eq!(pulling.site.read("early/current/modulefiles/k7"), good);
}

#[test]
fn of_a_tree_only_the_changed_modulefile_is_written_again() {
    let site = adopted("", &[("a/1.lua", "setenv('A', '1')"), ("b/1.lua", "setenv('B', '1')")]);
    let before = inodes(&site, "late/current/modulefiles.d");
    write_modulefiles(&site, &[("a/1.lua", "setenv('A', '2')")]);
    site.ok("rollout");
    assert_eq!(inodes(&site, "late/current/modulefiles.d").difference(&before).count(), 1);
    site.ok("rollback");
    assert!(site.read("late/current/modulefiles.d/apps/a/1.lua").contains("'1'"));
}

#[test]
fn an_agent_on_a_bucket_fetches_a_long_list_of_hosts_only_once() {
    let mut site = Scratch::pulling();
    let bucket = Bucket::for_site(&mut site);
    site.write("hosts/many.yaml", "hosts: { 'n[1:500]': { arch: sun4 } }");
    site.ok("apply");
    site.write("trust", site.ok("trust").stdout);
    site.pull("early", "s3://bucket").exits(0);
    site.write("hosts/one.yaml", "hosts: { added: { arch: sun4 } }");
    site.ok("apply");
    let head = bucket.requests("PUT /bucket/head").pop().unwrap().body;
    let head = String::from_utf8(head).unwrap();
    let fleet = head.split("\"fleet\": \"").nth(1).unwrap().split('"').next().unwrap();
    let fetches = || bucket.requests(&format!("GET /bucket/blobs/{fleet}")).len();
    let before = fetches();
    site.pull("early", "s3://bucket").exits(0);
    assert_eq!(fetches(), before);
    assert!(site.read("early/all-hosts.json").contains("added"));
}

#[test]
fn patches_travel_over_ssh() {
    let mut site = Scratch::site();
    let _sshd = site.sshd();
    let (root, wrapper, received) =
        (site.path("early"), site.path("wrapper"), site.path("received"));
    site.write_program("wrapper", &format!("/usr/bin/tee {received:?} | {:?} \"$@\"", binary()));
    site.edit(
        "softprov.yaml",
        "dir: early",
        &format!("ssh: new, root: {root:?}, binary: {wrapper:?}"),
    );
    site.write("keys/filler.yaml", filler(1500));
    site.ok("apply");
    assert!(received.metadata().unwrap().len() > 5 * SMALL);
    site.set_tool(2);
    site.ok("apply");
    assert_eq!(site.tool_on("early"), Some(2));
    assert!(received.metadata().unwrap().len() < SMALL);
}
