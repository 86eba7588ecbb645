//! `scan`.

use std::os::unix::fs::symlink;

use crate::harness::Scratch;

/// A tree at `software/` with one package on two architectures.
pub fn tree(site: &Scratch) {
    site.write("software/sun4/gnu/packages/emacs-19/bin/emacs", "");
    site.write(
        "software/sun4/gnu/packages/emacs-19/admin/pkginfo",
        "NAME=emacs\nONELINER=The editor\n",
    );
    site.write(
        "software/sun4/gnu/packages/emacs-19/admin/env",
        "\u{feff}# Set these\r\nEDITOR=emacs\r\n",
    );
    site.write("software/irix-6/gnu/packages/emacs-19/man/man1/emacs.1", "");
}

#[test]
fn a_tree_becomes_sorted_keys_with_a_section_for_each_architecture() {
    let site = Scratch::site();
    tree(&site);
    site.write("software/sun4/x/packages/Awk/bin/awk", "");
    site.write("software/sun4/x/packages/Awk/admin/pkginfo", "\nPatterns\nand more\n");
    site.ok("scan software --deny-warnings");
    let expected = "keys:
  Awk:
    description: Patterns
    arch:
      sun4:
        path: [TREE/sun4/x/packages/Awk/bin]

  emacs-19:
    description: The editor
    arch:
      irix-6:
        manpath: [TREE/irix-6/gnu/packages/emacs-19/man]
      sun4:
        path: [TREE/sun4/gnu/packages/emacs-19/bin]
        env:
          EDITOR: emacs
";
    let written = site.read("auto.yaml").replace(site.path("software").to_str().unwrap(), "TREE");
    assert!(written.ends_with(expected), "{written}");
    site.run("diff").exits(1).prints("+ key emacs-19");
}

#[test]
fn faults_in_the_tree_are_warnings_and_a_missing_tree_leaves_the_file_alone() {
    let site = Scratch::site();
    tree(&site);
    site.write("software/sun4/gnu/packages/no good/bin/x", "");
    site.write("software/sun4/later/packages/emacs-19/bin/x", "");
    site.write("software/vax/gnu/packages/ed/bin/ed", "");
    site.write("software/irix-6/gnu/packages/emacs-19/admin/env", "A=b\nnonsense\n");
    symlink("loop", site.path("software/sun4/gnu/packages/loop")).unwrap();
    symlink("..", site.path("software/sun4/gnu/packages/up")).unwrap();
    let ran = site
        .ok("scan software")
        .prints_on_stderr("no good is left out")
        .prints_on_stderr("loop is left out")
        .prints_on_stderr("up is left out");
    ran.prints_on_stderr("an earlier collection")
        .prints_on_stderr("vax is left out")
        .prints_on_stderr("admin/env:2:1")
        .prints("1 key");
    let before = site.read("auto.yaml");
    site.run("scan missing").exits(2);
    std::fs::create_dir_all(site.path("unmounted/sun4")).unwrap();
    site.run("scan unmounted").exits(2).prints_on_stderr("is it mounted?");
    assert_eq!(site.read("auto.yaml"), before);
    site.ok("validate");
}

#[test]
fn the_packages_of_common_are_the_default_for_every_architecture() {
    let site = Scratch::site();
    site.sh("mkdir -p tree/common/apps/packages/plot/bin tree/irix-6/apps/packages/plot/bin plain");
    site.ok("scan tree --deny-warnings");
    site.ok("-C plain make-auto-db tree");
    for (arch, folder) in [("sun4", "common"), ("irix-6", "irix-6")] {
        let bin = format!("tree/{folder}/apps/packages/plot/bin");
        site.ok(&format!("env --arch {arch} plot")).prints(&bin);
        site.write("home/.software", "plot");
        site.ok(&format!("-C plain make-sw-cache --arch {arch}"));
        assert!(site.read("home/.software-cache.sh").contains(&bin));
    }
}
