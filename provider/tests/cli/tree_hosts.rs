//! A site's own modulefile trees on hosts: the link, the trial, stand-ins and the spider cache.

use crate::module_tools::{
    AT, MODULE_TOOLS, ModuleTool, adopted, site_with_tree, write_modulefiles,
};

const CC: (&str, &str) = ("cc/9", "prepend-path PATH SOFT/old/bin");

#[test]
fn status_follows_the_adoption_and_a_rollback_leaves_no_link_dangling() {
    let site = site_with_tree("", &[CC]);
    site.sh(&format!("cp -a tree {AT}"));
    site.ok("apply");
    site.run("status").prints("apps is on 1 of 2 hosts, and not on late").prints("must wait");
    site.ok("promote");
    let status = site.ok("status").prints("apps is on every host").stdout;
    site.sh(status.split("is not linked yet: ").nth(1).unwrap().lines().next().unwrap());
    site.ok("push");
    site.ok("status").prints("all is linked\n");

    let refusal = site.run("rollback").exits(1).prints_on_stderr("a link to nothing").stderr;
    site.sh(refusal.lines().find(|line| line.starts_with("  rm ")).unwrap());
    site.ok("push");
    site.ok("rollback");
    assert!(site.path(AT).join("cc/9").is_file() && !site.path(AT).is_symlink());
}

#[test]
fn taking_a_linked_tree_out_of_the_site_needs_force() {
    let site = adopted("", &[CC]);
    site.write("softprov.yaml", format!("{}keys: {{ a: {{}} }}", crate::harness::SITE));
    site.run("apply").exits(1).prints_on_stderr("a link to nothing");
    site.ok("apply --force --reason agreed").prints_on_stderr("a link to nothing");
}

#[test]
fn a_file_or_a_default_that_swaps_a_directory_for_nothing_stops_at_beta() {
    let site = adopted("", &[CC]);
    let sitewide = site.snapshot("late/current");
    write_modulefiles(&site, &[("cc/9", "prepend-path PATH SOFT/olb/bin")]);
    site.run("rollout").exits(1).prints("apps/cc/9 replaces").prints("off admins, beta");
    write_modulefiles(&site, &[CC, ("cc/10", "prepend-path PATH SOFT/nwe/bin")]);
    site.run("rollout").exits(1).prints("the default of apps/cc replaces");
    assert_eq!(site.snapshot("late/current"), sitewide);
    write_modulefiles(&site, &[("cc/10", "prepend-path PATH SOFT/new/bin")]);
    site.ok("rollout");
    assert!(site.path(AT).join("cc/10").exists());
}

#[test]
fn a_host_that_allows_checks_loads_what_changed_and_counts_only_new_failures() {
    let opener = ("Core/cc/9", "module use \"AT/On/cc\"");
    for tool in MODULE_TOOLS {
        let site = adopted(
            "roots: [Core]",
            &[opener, ("On/cc/lib/1", ""), ("On/cc/app/1", ""), ("Core/bad/1", "module load no")],
        );
        write_modulefiles(&site, &[("On/cc/app/1", "prereq lib\nsetenv WHO [exec id -u]")]);
        tool.give_to(&site, "early", "");
        site.ok("rollout").prints("0 loaded");

        tool.give_to(&site, "early", "allowChecks: true");
        write_modulefiles(
            &site,
            &[
                ("On/cc/app/1", "prereq lib\nsetenv A b"),
                ("Core/bad/1", "module load no\nsetenv A b"),
                ("Core/paid/1", "error {Ask for a licence}"),
                ("Core/user/1", "if {[exec id -u] == 0} { misspelt }"),
            ],
        );
        site.ok("rollout")
            .prints("4 loaded")
            .prints("as before this release")
            .prints("its own refusal");

        write_modulefiles(&site, &[("On/cc/app/1", "setenv A [exec false]")]);
        site.run("rollout").exits(1).prints("loading apps/On/cc/app/1");
    }
}

#[test]
fn a_removed_modulefile_unloads_whole_and_is_otherwise_gone() {
    let tcl = ("cc/10", "prepend-path PATH /ten\nsetenv CC ten");
    let lua = ("cc/10.lua", "prepend_path('PATH', '/ten') setenv('CC', 'ten')");
    for (tool, removed) in
        [(ModuleTool::Lmod, lua), (ModuleTool::Lmod, tcl), (ModuleTool::Modules, tcl)]
    {
        let site = adopted("", &[CC, removed]);
        tool.run(&site, "module load cc; export -p >job; echo $CC").prints("ten");
        site.sh(&format!("rm tree/{}", removed.0));
        site.ok("rollout");
        // The stand-in outlasts later releases.
        write_modulefiles(&site, &[("other/1", "")]);
        site.ok("rollout");
        let ran = tool.run(&site, ". ./job; module unload cc; echo $PATH $CC $LOADEDMODULES");
        assert_eq!(ran.stdout, "/usr/bin:/bin\n", "{tool:?}: {ran}");
        tool.run(&site, "module -t avail").prints_on_stderr("cc/9").never_says("cc/10");
        tool.run(&site, "module load cc; echo $LOADEDMODULES").prints("cc/9\n");
        tool.run(&site, "module load cc/10").prints_on_stderr("has been removed");
        site.ok("diff");

        site.edit("softprov.yaml", "from: tree", "keepRemoved: 0s, from: tree");
        site.ok("rollout");
        assert_eq!(site.contents(AT), site.contents("tree"));
    }
}

#[test]
fn the_spider_cache_follows_each_switch_and_beats_a_users_stale_one() {
    let lmod = ModuleTool::Lmod;
    let counted = |name| (name, "exec sh -c {echo >>$HOME/evaluated}");
    let site = adopted("", &[counted("a/1")]);
    let avail =
        || lmod.run(&site, ". late/software-env.sh; LMOD_SHORT_TIME=0 module avail").exits(0);
    avail();
    assert!(site.sh("find home -name 'spiderT*'").contains("spiderT"));

    lmod.give_to(&site, "late", "allowChecks: true");
    write_modulefiles(&site, &[counted("b/1")]);
    site.ok("rollout");
    site.sh("rm home/evaluated");
    avail().prints_on_stderr("a/1").prints_on_stderr("b/1");
    lmod.run(&site, ". late/software-env.sh; module spider b").prints_on_stderr("b/1");
    site.ok("rollback");
    avail().prints_on_stderr("a/1").never_says("b/1");
    assert!(!site.path("home/evaluated").exists());
}

#[test]
fn generated_modulefiles_get_a_cache_without_checks_unless_they_run_commands() {
    let site = crate::harness::Scratch::site_with("targets: [modulefiles]\nallowCommands: true\n");
    ModuleTool::Lmod.give_to(&site, "late", "");
    let caches = || site.sh("find late/stages/sitewide/as-sitewide -name spiderT.lua");
    site.ok("rollout");
    assert_eq!(caches().lines().count(), 1);
    site.write("keys/more.yaml", "keys: { more: { capture: { WHO: id -u } } }");
    site.ok("rollout");
    assert_eq!(caches(), "");
}

#[test]
fn a_stand_in_never_keeps_users_from_another_module() {
    let site = adopted(
        "roots: [Core, Apps]",
        &[
            ("Core/moved/1.lua", ""),
            ("Core/v/1", ""),
            ("Core/v/2", ""),
            ("Core/v/.version", "set ModulesVersion 1"),
            ("Core/app/1", "depends-on v/2\nsetenv APP 1"),
            ("Apps/other/1.lua", ""),
        ],
    );
    let lmod = |commands: &str| {
        ModuleTool::Lmod.run(&site, &format!("MODULEPATH=$AT/Core:$AT/Apps; {commands}"))
    };
    lmod("module load app other; export -p >job");
    site.sh("mv tree/Core/moved tree/Apps; rm tree/Core/v/1 tree/Core/app/1");
    site.ok("validate").prints_on_stderr("v/1 is named as the default, but does not exist");
    site.ok("rollout");
    lmod("module load moved v; echo $LOADEDMODULES").prints("moved/1:v/2");
    lmod(". ./job; module unload other; echo $LOADEDMODULES; module purge; echo \"<$APP>\"")
        .prints("v/2:app/1\n<>");
}

#[test]
fn a_compiler_that_opens_a_mistyped_branch_stops_at_beta() {
    let opening = |branch| ("Core/cc/9", branch);
    let site = adopted("roots: [Core]", &[opening("module use \"AT/On\""), ("On/lib/1", "")]);
    write_modulefiles(&site, &[opening("module use \"AT/Om\"")]);
    site.run("rollout")
        .exits(1)
        .prints("no modulefile adds apps/On to MODULEPATH any more")
        .prints("all/Om, which has no modulefile");
}
