//! Ordinary users can run the softprov that the hooks name, and read all that a login reads.

use std::os::unix::fs::symlink;

use crate::{
    harness::{Ran, Scratch, binary, not_run},
    shells::SHELLS,
};

/// A site that others can enter, with a user who is not root. Only root can make one.
fn site() -> Option<Scratch> {
    if !rustix::process::geteuid().is_root() {
        not_run("only root can log in as another user");
        return None;
    }
    let site = Scratch::site();
    site.write("home/.software", "tool");
    site.sh("chmod 755 .; mkdir xdg; chown -R 4001 home xdg");
    Some(site)
}

#[track_caller]
fn assert_the_user_gets(site: &Scratch, path: &str) {
    for shell in SHELLS {
        let words =
            shell.words(site, &(shell.hook(site, "late") + "resoft\n/usr/bin/printenv PATH\n"));
        let ran = Ran::of(
            site.program("setpriv")
                .args(["--reuid=4001", "--regid=4001", "--clear-groups"])
                .args(words),
        );
        assert_eq!((ran.stdout.trim(), &*ran.stderr), (path, ""), "{}", shell.name);
    }
}

#[test]
fn a_softprov_in_a_private_home_is_copied_until_users_can_run_it() {
    let Some(site) = site() else { return };
    site.sh("mkdir -m 750 admin; chgrp 4002 admin");
    site.copy(binary(), "admin/softprov");
    site.sh("admin/softprov rollout");
    assert_the_user_gets(&site, "/tool-1/bin");
    // The copy knows its ROOT, so that a crontab needs no more than its path.
    site.sh("chown -R 0 home");
    assert_eq!(site.sh("late/bin/softprov soft run -- /usr/bin/printenv PATH"), "/tool-1/bin\n");
    site.sh("chown -R 4001 home; chmod 755 admin; admin/softprov push");
    assert_eq!(site.path("late/bin/softprov").read_link().unwrap(), site.path("admin/softprov"));
    assert_the_user_gets(&site, "/tool-1/bin");
}

#[test]
fn the_hooks_name_softprov_and_root_by_the_links_that_were_given() {
    let Some(site) = site() else { return };
    site.sh("mkdir bin version-1 disk-1; ln -s disk-1 late");
    site.copy(binary(), "version-1/softprov");
    symlink("../version-1/softprov", site.path("bin/softprov")).unwrap();
    site.sh("PATH=$PWD/bin:$PATH softprov -C keys/.. rollout");
    site.sh("mv version-1 version-2; ln -sf ../version-2/softprov bin/; mv disk-1 disk-2; ln -sfn disk-2 late");
    assert_the_user_gets(&site, "/tool-1/bin");
}

#[test]
fn a_push_repairs_the_modes_of_all_that_a_login_reads() {
    let Some(site) = site() else { return };
    site.sh("umask 077; $0 rollout");
    assert_the_user_gets(&site, "/tool-1/bin");
    site.sh("chmod -R go= late; rm -r home/.software-cache.d");
    site.ok("push");
    assert!(site.state_of("late").to_string().contains("repaired the mode of"));
    assert_the_user_gets(&site, "/tool-1/bin");
}
