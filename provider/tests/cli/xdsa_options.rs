//! The XDSA commands do what their selections and options ask, or say that they do not.

use crate::harness::Scratch;

fn product(tag: &str, lines: &str) -> String {
    format!("product\ntag {tag}\ndirectory /\nfileset\ntag run\nfile README /{tag}\n{lines}\n")
}

#[test]
fn a_bundle_puts_its_contents_beneath_its_own_location() {
    let site = Scratch::with_depot();
    let bundles = "bundle\ntag CAT\ncontents DOG,l=/dog BAR,l=/bar
        bundle\ntag DOG\ncontents FOO,l=/foo\nbundle\ntag EMPTY\ncontents LOST\n";
    site.package(&(bundles.to_owned() + &product("FOO", "") + &product("BAR", "")));
    site.ok("swinstall -s depot CAT,l=/cat DOG @ root");
    let files = || site.sh("cd root; find . -name FOO -o -name BAR | grep -v /var/ | sort");
    assert_eq!(files(), "./cat/bar/BAR\n./cat/dog/foo/FOO\n./foo/FOO\n");
    site.ok("swremove CAT,l=/cat @ root");
    assert_eq!(files(), "./foo/FOO\n");
    for command in ["swinstall -s depot EMPTY @ root", "swcopy -s depot EMPTY @ copy"] {
        site.run(command).exits(1).prints_on_stderr("`EMPTY` comes to no fileset");
    }
}

#[test]
fn a_file_of_type_x_is_removed_unless_it_is_another_products() {
    let site = Scratch::with_depot();
    site.package(
        &(product("Other", "")
            + &product("New", "file -t x /stale\nfile -t x /Other\nfile -t x /absent")),
    );
    site.ok("swcopy -s depot * @ all.tar");
    site.ok("swinstall -s all.tar Other @ root");
    site.write("root/stale", "");
    site.ok("swinstall -p -s all.tar New @ root");
    assert!(site.path("root/stale").exists());
    site.ok("swinstall -s all.tar New @ root").prints_on_stderr("/Other is not removed");
    assert!(!site.path("root/stale").exists());
    site.ok("swverify @ root");
    site.ok("swlist -l file @ root").never_says("stale");
}

#[test]
fn swlist_lists_what_is_there_with_filesets_and_times() {
    let site = Scratch::with_depot();
    site.ok("swinstall -s depot Suite @ root");
    site.run("swlist App Gone @ root").exits(1).prints("App.run").prints_on_stderr("`Gone`");
    site.ok("swlist @ root").never_says("App.run");
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    for target in ["@ root", "-d @ depot"] {
        let listed = site.ok(&format!("swlist -a create_time -a mod_time {target}")).stdout;
        let times: Vec<u64> = listed.split_whitespace().flat_map(str::parse).collect();
        assert!(times.len() == 4 && times.iter().all(|time| now - time < 3600), "{listed}");
    }
    site.ok("swmodify -a mod_time=5 App.run @ root");
    site.ok("swlist -a mod_date App.run @ root").prints("1970-01-01T00:00:05Z");
    site.ok("swmodify -a title=New App @ root");
    site.ok("swlist -a mod_date App.run @ root").never_says("1970");
}

#[test]
fn an_option_or_argument_works_or_is_named() {
    let site = Scratch::with_depot();
    site.write("psf", product("Link", "file src/bin/link /link"));
    site.ok("swpackage -s psf -x follow_symlinks=true @ depot");
    site.ok("swinstall -s depot -x logfile=log -x match_target=true -x compress_files=false Link @ root")
        .prints_on_stderr("does not support match_target=true")
        .never_says("compress_files");
    assert!(!site.path("root/link").is_symlink() && site.read("root/link").contains("app 1"));
    assert!(site.read("log").contains("NOTE: installed Link.run"));
    for (command, why) in [
        ("swinstall -s depot -x run_scripts=false App @ root", "run_scripts=false"),
        ("swpackage -s psf -d |gzip", "is a command"),
        ("swlist -s depot @ root", "either -s or a target"),
        ("swlist -c - -l file @ root", "takes no -l"),
        ("swverify -s depot @ root", "needs -F"),
        ("swcopy -s depot -c answers App @ copy", "takes no -c"),
    ] {
        site.run(command).exits(1).prints_on_stderr(why);
    }
}
