//! The XDSA commands on distributions and catalogs.

use std::os::unix::fs::symlink;

use crate::harness::{Ran, Scratch, binary, corpus};

pub const PSF: &str = "vendor
  tag ACME
bundle
  tag Suite
  contents App,r=,a=,v=
product
  tag App
  revision 1.0
  title \"The App\"
  vendor_tag ACME
  directory /opt/app
  subproduct
    tag Small
    contents run
  fileset
    tag run
    file_permissions -u 222
    directory src = /opt/app
    file *
    exclude *.o
    file -t h bin/app bin/same
    file -v -m 644 conf /etc/app.conf
  fileset
    tag doc
    prerequisite App.run
    file README doc/README
";

pub const PATCH: &str = "product\ntag Fix\nrevision 1\ndirectory /opt/app\nfileset\ntag run\nis_patch true\nancestor App.run\nfile fixed bin/app\nfile fixed lib/new\n";

impl Scratch {
    /// The sources of [`PSF`], and a `depot` with that.
    pub fn with_depot() -> Self {
        let site = Self::new();
        site.write_program("src/bin/app", "echo app 1");
        site.write_program("fixed", "echo fixed");
        ["src/conf", "src/a.o", "src/a b", "README"].iter().for_each(|path| site.write(path, path));
        symlink("app", site.path("src/bin/link")).unwrap();
        site.package(PSF);
        site
    }

    pub fn package(&self, psf: &str) {
        self.write("psf", psf);
        self.ok("swpackage -s psf @ depot");
    }
}

#[test]
fn a_psf_goes_all_the_way_and_leaves_the_root_as_it_was() {
    let site = Scratch::with_depot();
    site.package(PATCH);
    let cksum = site.sh("cksum <src/bin/app | cut -d ' ' -f 1");
    assert!(site.read("depot/catalog/App/run/INFO").contains(&format!("  cksum {cksum}")));
    site.ok("swcopy -s depot * @ all.tar");
    assert_eq!(
        site.sh(
            "mkdir x; tar -xf all.tar -C x; x/App/run/opt/app/bin/same; tar -tf all.tar | head -n 1"
        ),
        "app 1\ncatalog/INDEX\n"
    );
    site.ok("swcopy -s all.tar Suite Fix @ second");
    site.ok("swverify -d @ second x all.tar");
    site.write("root/etc/theirs", "");
    let empty = site.sh("find root | sort");

    site.ok("swinstall -p -s second Suite @ root").prints("would have installed App.run,r=1.0");
    assert_eq!(site.sh("find root | sort"), empty);
    site.ok("swinstall -s second Suite @ root");
    let whole = site.tree("root");
    assert!(
        whole.contains("bin/app 555 2") && whole.contains("app/a b 444") && !whole.contains("a.o"),
        "{whole}"
    );
    assert_eq!(site.ok("swlist @ root").stdout, "  Suite\n  App    1.0  The App\n");
    site.ok("swlist -l file App.Small @ root")
        .prints("App.run:  /opt/app/bin/link")
        .never_says("README");
    assert_eq!(
        site.json("swlist -l fileset -a state @ root")[0]["software"][1]["attributes"]["state"],
        "installed"
    );

    site.sh("cd root; echo mine >etc/app.conf; cd opt/app; chmod -R u+w bin; echo broken >bin/app; ln -sf other bin/link; chmod 600 doc/README");
    let faults =
        ["bin/app: its size is 7", "it leads to other, not to app", "README: its mode is 0600"];
    faults
        .into_iter()
        .fold(site.run("swverify @ root").exits(1).never_says("app.conf"), Ran::prints_on_stderr);
    site.ok("swverify -F @ root").prints("repaired /opt/app/bin/app");
    site.write("root/etc/app.conf", "src/conf");
    assert_eq!(site.tree("root"), whole);

    site.write("root/etc/made", "");
    site.ok("swmodify -x files=/etc/made App.doc @ root");
    site.ok("swinstall -s second Fix @ root");
    assert_eq!(site.sh("root/opt/app/bin/same"), "fixed\n");
    site.ok("swverify @ root");
    site.ok("swremove Fix @ root");
    assert_eq!(site.sh("root/opt/app/bin/same"), "app 1\n");
    site.ok("swverify @ root");
    site.run("swremove App.run @ root")
        .exits(1)
        .prints_on_stderr("App.doc,r=1.0,v=ACME,l=/opt/app needs App.run");
    site.ok("swremove Suite @ root");
    assert_eq!(site.sh("find root | sort"), empty);
}

#[test]
fn swmodify_does_every_example_of_its_rationale() {
    let site = Scratch::with_depot();
    site.ok("swinstall -s depot App @ root");
    let listed = |root: &str| site.ok(&format!("swlist -c - @ {root}")).stdout;
    site.ok("swlist -c exported @ root");
    site.write("whole", listed("root"));
    site.write("brief", site.ok("swlist -v -l file @ root").stdout);
    for from in ["exported", "whole"] {
        site.sh(&format!("mkdir from-{from}"));
        site.ok(&format!("swmodify -c {from} @ from-{from}"));
        assert_eq!(listed(&format!("from-{from}")), listed("root"));
    }
    site.sh("rm -r root/var");
    site.ok("swmodify -c brief @ root");
    site.ok("swverify App @ root");

    site.write(
        "other",
        "product\n tag Other\n fileset\n tag f\n file\n path /etc/app.conf\n type f\n",
    );
    site.ok("swmodify -c other @ root");
    site.ok("swmodify -a title=Mine -a number=7 Other @ root");
    site.ok("swmodify -u -a number Other @ root");
    assert_eq!(
        site.ok("swlist -v -l product Other @ root").stdout,
        "product\n  tag Other\n  title Mine\n"
    );
    site.write("one", "product\n tag App\n fileset\n tag run\n file\n path /opt/app/conf\n");
    site.ok("swmodify -u -c one @ root");
    site.ok("swlist -l file App @ root").prints("/opt/app/bin/app").never_says("/opt/app/conf");
    site.ok("swmodify -u Other.f @ root");
    site.run("swlist Other @ root").exits(1);

    site.sh("cd root; touch etc/1 etc/2 opt/app/3; \"$0\" swmodify -x \"files=$PWD/etc/1 /etc/2 3\" App.doc,l=/opt/app @ .");
    site.ok("swlist -l file App.doc @ root")
        .prints(" /etc/1\n")
        .prints(" /etc/2\n")
        .prints(" /opt/app/3\n");
    site.sh("\"$0\" swmodify -u -x 'files=/etc/1 /etc/2 3' App.doc @ root; [ -e root/etc/1 ]");
    site.ok("swlist -l file App.doc @ root").never_says("/etc/");
    site.ok("swmodify -d -a name=Ours @ depot");
    site.ok("swlist -d -l distribution -a name @ depot").prints("Ours");
    site.ok("swmodify -d -x files=fixed=/opt/app/more App.doc @ depot");
    site.ok("swremove -d App.run @ depot");
    site.ok("swverify -d @ depot").prints("2 files of 1 fileset");
    assert_eq!(site.sh("ls depot | wc -l"), "2\n");
}

#[test]
fn selections_options_and_targets_are_the_standards() {
    let site = Scratch::with_depot();
    site.package(&PSF.replace("revision 1.0", "revision 1.10"));
    symlink(binary(), site.path("swinstall")).unwrap();
    site.write("selections", "\u{feff}App.run,r<1.2,l=/one,q=old # the first\r\n");
    site.write("targets", "root\nsecond");
    site.write(
        "home/.swdefaults",
        "swinstall.distribution_source_directory=depot\nswlist.verbose=0\n",
    );
    site.sh("./swinstall -r -x mount_all_filesystems=false -f selections -t targets; ./swinstall App @root");
    site.ok("swlist -a location App,r>=1.0 @ root")
        .prints("App      /one")
        .prints("App.doc  /opt/app");
    site.run("swremove App @ root")
        .exits(1)
        .prints_on_stderr("ambiguous: it matches App,r=1.0,v=ACME,l=/one  App,r=1.10");
    site.run("swlist App,r=1.1* @ root second")
        .exits(2)
        .prints_on_stderr("second: nothing matches");
    site.run("swlist Apq @ root second").exits(1).prints_on_stderr("did you mean `App`");
    site.run("swinstall -x reinstal=true App @ root")
        .exits(1)
        .prints_on_stderr("did you mean `reinstall`");
    site.run("swinstall -Z").exits(1);
    site.ok("swremove App,q=old @ root second");
    site.ok("swremove -x autoselect_dependents=true A*.run @ root");
    assert_eq!(site.sh("find root second"), "root\nsecond\n");
}

#[test]
fn a_target_or_a_source_can_be_on_another_host() {
    let mut site = Scratch::with_depot();
    let _sshd = site.sshd();
    symlink(binary(), site.path("basic/softprov")).unwrap();
    let [root, far] =
        ["root;$(touch${IFS}ran)", "far"].map(|it| format!("new:{}", site.path(it).display()));
    site.ok(&format!("swpackage -s psf @ {far}"));
    site.ok(&format!("swinstall -s {far} App.doc @ {root}")).prints_on_stderr("installed App.run");
    site.ok(&format!("swmodify -a title=Far App @ {root}"));
    site.ok(&format!("swlist @ {root}")).prints("App  1.0  Far");
    site.sh("rm root*/opt/app/doc/README");
    site.run(&format!("swverify @ {root}")).exits(1).prints_on_stderr("README: it is missing");
    site.ok(&format!("swverify -F -s depot @ {root}"));
    site.ok(&format!("swremove App @ {root}"));
    assert_eq!(site.sh("ls -A root*; find . -name ran"), "");
}

#[test]
fn every_real_file_is_read_or_refused_at_its_line() {
    let Some(folder) = corpus("xdsa") else { return };
    let site = Scratch::new();
    let files =
        site.json(&format!("swlist -l file -s {folder}"))[0]["software"].as_array().unwrap().len();
    assert_eq!(files.to_string(), site.sh(&format!("grep -cx file {folder}/catalog/INFO")).trim());
    site.run(&format!("swpackage -s {folder}/swlist.txt @ depot"))
        .exits(1)
        .prints_on_stderr("swlist.txt:");
    for (number, psf) in std::fs::read_dir(format!("{folder}/psf")).unwrap().enumerate() {
        let (psf, work) = (psf.unwrap().path().display().to_string(), format!("{number}/a/b/c"));
        site.ok(&format!("import {psf} --into site-{number} --arch any"))
            .prints("imported 1 product");
        site.write(format!("{work}/file"), "");
        // The sources are not in the corpus: each that a refusal names is made, until there is none.
        let package = || {
            Ran::of(
                site.command(&format!("swpackage -s {psf}"))
                    .arg("@")
                    .arg(site.path("depot"))
                    .current_dir(site.path(&work)),
            )
        };
        for _ in 0..3 {
            for line in package().stderr.lines().filter(|it| it.starts_with("ERROR")) {
                let (cause, rest) = ["cannot read ", "there is no file ", "cannot list "]
                    .iter()
                    .find_map(|it| Some((it, line.split_once(it)?.1)))
                    .expect(line);
                let path = rest.split([':', ';']).next().unwrap();
                assert!(line.contains(".psf:") && !path.starts_with('/'), "{line}");
                site.write(
                    format!("{work}/{path}{}", if cause.contains("list") { "/file" } else { "" }),
                    "",
                );
            }
        }
        package().exits(0);
    }
    site.ok("swverify -d @ depot");
    site.run("swinstall -s depot upgrade-ux @ root")
        .exits(1)
        .prints_on_stderr("is for the os_name HP-UX");
}

#[test]
fn an_imported_psf_is_delivered_as_swinstall_would() {
    let site = Scratch::with_depot();
    site.ok("swinstall -s depot App @ root");
    site.ok("import psf --into site --arch any").prints_on_stderr("the bundle `Suite` is left out");
    site.write(
        "site/hosts/one.yaml",
        "hosts: { one: { arch: any, groups: [beta], dir: ../one, files: ../files } }",
    );
    site.ok("-C site rollout");
    assert_eq!(site.tree("files"), site.tree("root"));
}
