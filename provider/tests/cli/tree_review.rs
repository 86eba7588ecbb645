//! A site's own modulefile trees where `apply` runs: importing, building, reviewing and refusing.

use crate::{
    harness::{Ran, Scratch},
    module_tools::{AT, ModuleTool, adopted, site_with_tree, write_modulefiles},
};

const FILES: [(&str, &str); 4] = [
    ("cc/9.lua", r#"prepend_path("PATH", "SOFT/old/bin") setenv("CC", "cc9")"#),
    ("lib/1", "setenv LIB /lib-1\nappend-path LIBS /lib-1"),
    ("app/1.lua", r#"depends_on("lib/1")"#),
    ("extra/1", "if {[info exists env(FULL)]} { module load cc/9 }"),
];

#[test]
fn import_copies_files_links_and_rc_files_and_build_gives_them_back() {
    let site = Scratch::new();
    write_modulefiles(&site, &FILES);
    site.write("tree/lib/.version", b"#%Module\r\nset ModulesVersion 1 ;# \xe9");
    site.write("tree/.modulecache", "stale");
    site.sh("ln -s 9.lua tree/cc/default; ln -s /elsewhere tree/vendor; mv tree apps");
    site.ok("import apps --into site --arch sun4").prints("4 modulefiles as the tree apps");
    let entry = site.read("site/keys/apps-modulefiles.yaml");
    assert!(entry.contains(&format!("at: {}\n", site.path("apps").display())), "{entry}");
    site.ok("-C site build --out built --deny-warnings");
    site.sh("rm apps/.modulecache");
    assert_eq!(site.tree("built/sun4/modulefiles.d/apps"), site.tree("apps"));
    site.run("import apps --into site --arch sun4").exits(2).prints_on_stderr("--force");

    site.write("built/sun4/modulefiles.d/apps/mine", "not softprov's");
    site.sh("rm site/modulefiles/apps/app/1.lua");
    site.ok("-C site build --out built");
    assert!(!site.path("built/sun4/modulefiles.d/apps/app").exists());
    assert!(site.path("built/sun4/modulefiles.d/apps/mine").exists());
}

#[test]
fn a_tree_that_was_written_elsewhere_names_at_in_its_modulepath_lines() {
    let site = site_with_tree("roots: [Core], arch: sun4", &[]);
    let built = site.path("stage/sun4").display().to_string();
    site.edit("softprov.yaml", "from: tree", &format!("from: {:?}", site.path("stage/$ARCH")));
    let text = |top: &str| {
        format!("setenv(\"TOP\", \"{built}\")\nprepend_path(\"MODULEPATH\", \"{top}/On\")\n")
    };
    site.write("stage/sun4/Core/cc/1.lua", text(&built));
    site.ok("build --out built");
    let at = site.path(AT).display().to_string();
    assert_eq!(site.read("built/sun4/modulefiles.d/apps/Core/cc/1.lua"), text(&at));
    assert!(!site.path("built/irix-6/modulefiles.d").exists());
    site.sh("rm -r stage/sun4/Core");
    site.run("apply").exits(2).prints_on_stderr("has no modulefile: is it mounted?");
}

#[test]
fn diff_shows_what_loading_does_differently_and_only_counts_the_same_effect() {
    let site = adopted("", &FILES);
    site.ok("diff");
    write_modulefiles(
        &site,
        &[
            (
                "cc/9.lua",
                "-- Regenerated.\nsetenv('CC', 'cc' .. 9)\nprepend_path('PATH', 'SOFT/old/bin')",
            ),
            ("lib/1", "setenv LIB $env(HOME)/lib\nappend-path LIBS /lib-2"),
        ],
    );
    let ran = site.run("diff").exits(1);
    let shown = ran.stdout.split_whitespace().collect::<Vec<_>>().join(" ");
    for expected in [
        "same effect + 1 modulefile with another text",
        "~ modulefile apps/lib/1 loaded by + apps/app/1",
        "LIB - /lib-1 + $HOME/lib",
        "LIBS - /lib-1 + /lib-2",
    ] {
        assert!(shown.contains(expected), "no `{expected}` in:\n{ran}");
    }
    ran.never_says("cc/9");

    Ran::of(site.command("diff").env("PATH", "/nowhere"))
        .prints("there is no tclsh here; the text is compared")
        .prints("append-path LIBS /lib-2");
}

#[test]
fn each_risk_is_named() {
    let site = adopted("", &FILES);
    site.sh("cp -a tree original");
    for (path, text, risk) in [
        ("cc/10.lua", "", "the default of apps/cc moves from cc/9 to cc/10"),
        ("app/1.lua", "", "saved collections that have these must be saved again"),
        ("new/1.lua", "load('vendor')", "vendor is needed by apps/new/1"),
        ("cc/9.lua", "setnev('A', 'b')", "apps/cc/9.lua stops evaluating"),
        ("lib/1", "setenv A [exec id]", "loading apps/lib/1 may run a new command"),
        ("cc/9.lua", "execute{cmd='id', modeA={'load'}}", "runs a new command: id"),
    ] {
        write_modulefiles(&site, &[(path, text)]);
        site.run("diff").exits(1).prints(risk);
        site.sh("rm -r tree; cp -a original tree");
    }
    site.sh("rm -r tree/cc");
    site.run("diff")
        .prints("1 modulefile is removed: apps/cc/9")
        .prints("cc/9 no longer exists, and may be needed by apps/extra/1");
    site.ok("apply");

    site.edit("softprov.yaml", "from: tree", "from: tree-$ARCH");
    site.sh("cp -a original tree-sun4; cp -a original tree-irix-6; : >tree-sun4/cc/8.lua");
    site.run("diff").prints("irix-6 lacks what other architectures gain: apps/cc/8");
}

#[test]
fn apply_refuses_a_new_syntax_error_and_a_lost_dependency() {
    let site = adopted("", &FILES);
    site.sh("cp -a tree original");
    for (damage, fault) in [
        ("echo 'setenv(' >tree/cc/8.lua", "apps/cc/8.lua has a syntax error"),
        ("echo 'if {1} {' >>tree/lib/1", "apps/lib/1 has a syntax error"),
        ("echo 'hide_version(' >tree/.modulerc.lua", "apps/.modulerc.lua has a syntax error"),
        ("rm tree/lib/1", "lib/1 no longer exists, and is needed by apps/app/1"),
    ] {
        site.sh(&format!("rm -r tree; cp -a original tree; {damage}"));
        site.run("diff").prints(fault);
        site.run("apply").exits(1).prints_on_stderr(fault);
        site.run("rollout").exits(1).prints_on_stderr(fault);
        assert_eq!(site.serial(), 2);
    }
    site.ok("apply --force --reason agreed");
}

#[test]
fn faults_that_a_tree_already_has_are_warnings_and_block_nothing() {
    let site = site_with_tree("", &[("bad/1.lua", "\nsetenv("), ("app/1", "module load vendor")]);
    site.write("tree/marked/1", "\u{feff}#%Module\n");
    site.ok("validate")
        .prints_on_stderr("tree/bad/1.lua does not parse")
        .prints_on_stderr("tree/app/1 needs `vendor`")
        .prints_on_stderr("tree/marked/1 is ignored");
    site.ok("rollout");
    write_modulefiles(&site, &[("app/1", "module load vendor\nsetenv A b")]);
    site.ok("rollout");
}

#[test]
fn a_modulefile_can_run_no_command_and_touch_no_file_during_a_review() {
    let site = adopted("", &FILES);
    write_modulefiles(
        &site,
        &[
            ("a/1.lua", "os.execute('touch SOFT/ran')"),
            ("a/2.lua", "io.open('SOFT/ran', 'w')"),
            ("a/3", "exec touch SOFT/ran"),
            ("a/4", "interp invokehidden {} open SOFT/ran w"),
        ],
    );
    assert_eq!(site.run("diff").stdout.matches("not evaluated").count(), 4);
    site.ok("apply").prints("4 not evaluated");
    assert!(!site.path("soft/ran").exists());
}

#[test]
fn users_are_found_by_their_collections_and_startup_files() {
    let site = adopted("", &FILES);
    ModuleTool::Lmod.run(&site, "module load app; module save work").exits(0);
    site.sh("mkdir homes; mv home homes/saver");
    site.write("homes/typist/.bashrc", "ml cc  # the compiler\n");
    site.write("homes/other/.cshrc", "module load extra\n");
    site.write("homes/idle/.profile", "");
    site.ok("usage --users homes").prints("apps/lib/1");
    write_modulefiles(&site, &[("app/2.lua", "")]);
    site.run("diff --users homes").prints("the collection `work` must be saved again");
    site.sh("rm -r tree/lib tree/app/2.lua");
    write_modulefiles(&site, &[("app/1.lua", ""), ("cc/10.lua", "")]);
    site.run("diff --users homes")
        .prints("(saver)")
        .prints("the modulefile lib/1 is removed")
        .prints("the collection `work` must be saved again")
        .prints("(typist)")
        .prints("loading cc gives cc/10 (was cc/9)")
        .never_says("idle");
}

#[test]
fn a_plan_carries_its_tree() {
    let site = adopted("", &FILES);
    write_modulefiles(&site, &[("lib/2", "setenv LIB /planned")]);
    site.run("diff --out plan").exits(1);
    site.sh("rm tree/lib/2");
    site.ok("apply plan");
    site.ok("gc");
    site.ok("fsck");
    assert!(site.read("early/current/modulefiles.d/apps/lib/2").contains("/planned"));
}

#[test]
fn a_user_is_named_whose_module_the_next_compiler_lacks() {
    let site = adopted("roots: [Core]", &[("Core/cc/9", "module use \"AT/9\""), ("9/fft/1", "")]);
    write_modulefiles(&site, &[("Core/cc/10", "module use \"AT/10\""), ("10/mpi/1", "")]);
    site.write("homes/ann/.bashrc", "module load cc fft");
    site.run("diff --users homes").prints("loading fft no longer finds a modulefile");
}
