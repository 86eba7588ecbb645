//! Which stage's release a login gets.

use crate::{
    harness::Scratch,
    shells::{SHELLS, assert_has},
};

#[test]
fn a_user_gets_the_stage_asked_for_then_the_one_opted_in_to_then_the_hosts() {
    let site = Scratch::with_user("", "tool");
    site.set_tool(2);
    let read_at_login =
        || ["current", "login"].map(|folder| site.snapshot(&format!("late/{folder}")));
    let before = (read_at_login(), site.mtime("late/software-env.sh"));
    site.ok("apply");
    site.set_tool(3);
    site.ok("apply --stage admins");
    assert!((read_at_login(), site.mtime("late/software-env.sh")) == before);
    for shell in SHELLS {
        assert_has(shell, &shell.login(&site, "", &[]), "PATH=/tool-1/bin");
        assert_has(
            shell,
            &shell.login(&site, "", &[("SOFTPROV_STAGE", "../x")]),
            "PATH=/tool-1/bin",
        );
        site.write("home/.software-beta", "");
        assert_has(shell, &shell.login(&site, "", &[]), "PATH=/tool-2/bin");
        assert_has(
            shell,
            &shell.login(&site, "", &[("SOFTPROV_STAGE", "admins")]),
            "PATH=/tool-3/bin",
        );
        assert_has(
            shell,
            &shell.login(&site, &(shell.export("SOFTPROV_STAGE", "admins") + "resoft"), &[]),
            "PATH=/tool-3/bin",
        );
        std::fs::remove_file(site.path("home/.software-beta")).unwrap();
    }
}

#[test]
fn a_user_whose_stage_has_no_release_gets_the_old_tools() {
    let site = Scratch::site();
    site.write(
        "hosts/legacy.yaml",
        format!("legacyHook: {:?}", site.path("old tools/software-env.sh")),
    );
    site.write("home/.software", "tool");
    for shell in SHELLS {
        site.write(
            format!("old tools/software-env.{}", shell.family),
            shell.export("TOOLS", "old"),
        );
    }
    let expect = |expected| {
        SHELLS.iter().for_each(|shell| assert_has(*shell, &shell.login(&site, "", &[]), expected))
    };
    site.ok("apply");
    expect("TOOLS=old\nPATH=/usr/local/bin:/usr/bin:/bin");
    site.ok("promote");
    expect("TOOLS\nPATH=/tool-1/bin");
    site.ok("rollback");
    expect("TOOLS=old\nPATH=/usr/local/bin:/usr/bin:/bin");
}

#[test]
fn the_old_tools_alias_does_not_garble_the_hook() {
    let site = Scratch::with_user("", "tool");
    for shell in SHELLS.into_iter().filter(|shell| shell.family == "sh") {
        let script = format!(
            "shopt -s expand_aliases 2>/dev/null || :\nalias resoft='. /old'\n{}resoft",
            shell.hook(&site, "late")
        );
        assert_has(shell, &shell.variables(&site, &script, &[]), "PATH=/tool-1/bin");
    }
}
