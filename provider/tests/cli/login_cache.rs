//! The hook and its cache, in real shells.

use std::{
    fs::{self, File},
    time::{Duration, SystemTime},
};

use crate::{
    harness::{Ran, Scratch},
    shells::{SHELLS, Shell, assert_has},
};

const KEYS: &str = "keys:
  a: { path: [/a], env: { CC: a } }
  b: { path: [/b, $HOME/b], env: { WHERE: $HOST, GROWS: $GROWS+ } }
  trial: { beta: true, path: [/trial] }
";

/// The environment after logging in, and whether that started any process.
#[track_caller]
fn login_on(
    site: &Scratch,
    shell: Shell,
    host: &str,
    inherited: &[(&str, &str)],
) -> (String, bool) {
    // What a shell does before its first command is its own affair.
    let script = format!("cd /usr\n{}exec /usr/bin/printenv PATH\n", shell.hook(site, host));
    let mut strace = site.program("strace");
    strace
        .args(["-qq", "-o", "trace", "-e", "trace=%process,chdir,fchdir"])
        .args(shell.words(site, &script));
    let ran = Ran::of(strace.envs(inherited.iter().copied())).exits(0);
    assert_eq!(ran.stderr, "");
    let is_fork = |call: &str| {
        (call.starts_with("clone") || call.contains("fork(")) && !call.contains("CLONE_THREAD")
    };
    (
        ran.stdout.trim().to_owned(),
        site.read("trace").split_once("chdir(").unwrap().1.lines().any(is_fork),
    )
}

#[track_caller]
fn assert_rebuilds(site: &Scratch, shell: Shell, path: &str) {
    assert_eq!(login_on(site, shell, "late", &[]), (path.into(), true), "cold in {}", shell.name);
    assert_eq!(login_on(site, shell, "late", &[]), (path.into(), false), "warm in {}", shell.name);
}

fn cache(shell: Shell) -> String {
    format!("home/.software-cache.d/v2,test,sun4,sitewide.{}", shell.family)
}

#[test]
fn a_good_cache_starts_no_process_and_any_edit_rebuilds_whatever_the_clock_says() {
    let site = Scratch::with_user(KEYS, "");
    site.write("home/.software-cache.sh", "the old tools'");
    let when = SystemTime::now() + Duration::from_secs(86_400);
    for shell in SHELLS {
        let edits = [
            ("a tool", "/a:/tool-1/bin"),
            ("tool a", "/tool-1/bin:/a"),
            ("\u{feff}# é'!\r\n\r\n\ta\\ a \r\n", "/a"),
            ("", "/tool-1/bin"),
        ];
        for (text, path) in edits {
            site.write("home/.software", text);
            File::open(site.path("home/.software")).unwrap().set_modified(when).unwrap();
            assert_rebuilds(&site, shell, path);
        }
    }
    assert_eq!(site.read("home/.software-cache.sh"), "the old tools'");
}

#[test]
fn a_cache_that_is_deleted_or_damaged_is_rebuilt() {
    let site = Scratch::with_user(KEYS, "a");
    for shell in SHELLS {
        let _ = fs::remove_dir_all(site.path("home/.software-cache.d"));
        assert_rebuilds(&site, shell, "/a");
        let (path, good) = (cache(shell), site.read(&cache(shell)));
        for damaged in
            ["", &good[..good.len() / 2], "echo garbage; exit 3; '(", &good.replace("'/a'", "'/x'")]
        {
            site.write(&path, damaged);
            assert_rebuilds(&site, shell, "/a");
        }
        // A crash can lose a file's content and keep its time.
        let mtime = site.mtime(&path);
        site.write(&path, "");
        File::open(site.path(&path)).unwrap().set_modified(mtime).unwrap();
        assert_rebuilds(&site, shell, "/a");
    }
}

#[test]
fn a_release_rebuilds_only_the_caches_that_it_can_change() {
    for shell in SHELLS {
        let site = Scratch::with_user(KEYS, "TOOL");
        site.write("tester/.software", "trial");
        let tester = site.path("tester");
        let of_tester = || login_on(&site, shell, "late", &[("HOME", tester.to_str().unwrap())]);
        assert_rebuilds(&site, shell, "/tool-1/bin");
        of_tester();
        site.edit("softprov.yaml", "/trial", "/trial-2");
        site.ok("rollout");
        assert_eq!(login_on(&site, shell, "late", &[]), ("/tool-1/bin".into(), false));
        assert_eq!(of_tester(), ("/trial-2".into(), true));
        site.write("auto.yaml", "keys:\n  found: { path: [/found] }");
        site.write("home/.software", "found");
        for (version, command) in
            [("/found", "rollout"), ("/found-2", "rollout"), ("/found", "rollback")]
        {
            site.write("auto.yaml", format!("keys:\n  found: {{ path: [{version}] }}"));
            site.ok(command);
            assert_rebuilds(&site, shell, version);
        }
    }
}

#[test]
fn one_home_serves_hosts_of_other_architectures_and_stages_without_rebuilding() {
    let more =
        "  twin: { arch: sun4, dir: twin }\n  sgi: { arch: irix-6, groups: [beta], dir: sgi }\n";
    let site = Scratch::with_user(more, "tool PATH=/$ARCH\nif HOST = twin then PATH=/only-$HOST");
    site.set_tool(2);
    site.ok("apply");
    let hosts = [
        ("late", "/tool-1/bin:/sun4"),
        ("early", "/tool-2/bin:/sun4"),
        ("sgi", "/tool-2/bin:/irix-6"),
        ("twin", "/tool-1/bin:/sun4:/only-twin"),
    ];
    for shell in SHELLS {
        hosts.iter().for_each(|(host, _)| drop(login_on(&site, shell, host, &[])));
        for (host, path) in hosts {
            assert_eq!(
                login_on(&site, shell, host, &[]),
                (path.into(), false),
                "{host} in {}",
                shell.name
            );
        }
    }
}

#[test]
fn conditions_are_decided_at_login_without_a_rebuild() {
    let text = "if STACK = gnu then a\nif STACK != gnu then tool\nif X=\"\" then if ARCH = sun4 then PATH=/sun\nif CC = a then PATH=/saw-cc";
    let site = Scratch::with_user(KEYS, text);
    for shell in SHELLS {
        login_on(&site, shell, "late", &[]);
        assert_eq!(
            login_on(&site, shell, "late", &[("STACK", "gnu")]),
            ("/a:/sun:/saw-cc".into(), false)
        );
        assert_eq!(
            login_on(&site, shell, "late", &[("STACK", "-f *"), ("X", "1")]),
            ("/tool-1/bin".into(), false)
        );
    }
}

#[test]
fn more_conditions_than_a_cache_can_hold_still_give_the_right_answer() {
    let site = Scratch::with_user(
        "",
        &(0..10).map(|n| format!("if C{n} = y then PATH=/{n}\n")).collect::<String>(),
    );
    for shell in SHELLS {
        assert_eq!(login_on(&site, shell, "late", &[("C9", "y")]).0, "/9");
        assert_eq!(login_on(&site, shell, "late", &[("C0", "y"), ("C5", "y")]).0, "/0:/5");
    }
}

#[test]
fn twice_or_nested_is_the_same_as_once() {
    for keep in ["", "keepInherited: true\n"] {
        let site = Scratch::with_user(&format!("{keep}{KEYS}"), "a b");
        for shell in SHELLS {
            let (hook, grows) = (shell.hook(&site, "late"), [("GROWS", "x")]);
            let ours = |script: &str| {
                let mut variables = shell.variables(&site, script, &grows);
                variables.retain(|name, _| ["PATH", "CC", "GROWS", "WHERE"].contains(&&**name));
                variables
            };
            let once = ours(&hook);
            assert_has(shell, &once, "GROWS=x+\nWHERE=late");
            assert_eq!(ours(&hook.repeat(2)), once);
            // A nested login shell's startup files reset PATH before they source the hook.
            for reset in [String::new(), shell.export("PATH", "/usr/bin")] {
                let inner = SHELLS[1].words(
                    &site,
                    &format!(
                        "{}/usr/bin/printf START; /usr/bin/env -0",
                        SHELLS[1].hook(&site, "late")
                    ),
                );
                assert_eq!(
                    ours(&format!("{hook}{reset}exec {}\n", inner.join(" "))),
                    once,
                    "in {}",
                    shell.name
                );
            }
        }
    }
}

#[test]
fn a_nested_shell_keeps_the_users_own_path_and_starts_no_process() {
    let site = Scratch::with_user(KEYS, "a");
    for shell in SHELLS {
        let mut outer = shell.login(&site, "", &[]);
        outer.insert("PATH".into(), format!("/venv:{}:/usr/bin", outer["PATH"]));
        let inherited: Vec<_> = outer.iter().map(|(name, value)| (&**name, &**value)).collect();
        assert_eq!(
            login_on(&site, shell, "late", &inherited),
            ("/venv:/a:/usr/bin".into(), false),
            "in {}",
            shell.name
        );
    }
}

#[test]
fn without_a_file_only_the_commands_are_exported_and_no_process_starts() {
    let site = Scratch::rolled_out();
    for shell in SHELLS {
        assert!(!login_on(&site, shell, "late", &[]).1);
        let [mut before, mut after] =
            [shell.variables(&site, "", &[]), shell.login(&site, "", &[])];
        before.remove("_");
        after.retain(|name, _| {
            !["_", "BASH_ENV"].contains(&&**name) && !name.starts_with("BASH_FUNC_")
        });
        assert_eq!(before, after);
    }
}

#[test]
fn running_the_hook_again_keeps_what_the_user_put_between_its_directories() {
    let site = Scratch::with_user(KEYS, "a tool");
    for shell in SHELLS.iter().flat_map(|shell| [shell; 2]) {
        let commands = shell.export("PATH", "/a:/mine:/tool-1/bin")
            + &shell.export("CC", "mine")
            + &shell.hook(&site, "late");
        assert_has(
            *shell,
            &shell.login(&site, &commands, &[]),
            "PATH=/a:/mine:/tool-1/bin\nCC=mine",
        );
    }
}

#[test]
fn a_key_with_steps_is_cached_and_its_steps_still_run() {
    let keys =
        "allowCommands: true\nkeys:\n  vendor: { path: [/v], run: [{ source: $HOME/vendor }] }\n";
    let site = Scratch::with_user(keys, "vendor");
    for shell in SHELLS {
        let _ = fs::remove_dir_all(site.path("home/.software-cache.d"));
        let file = format!("home/vendor.{}", shell.family);
        site.write(&file, shell.export("PATH", "/one:$PATH"));
        assert_rebuilds(&site, shell, "/one:/v");
        site.write(&file, shell.export("PATH", "/two:$PATH"));
        assert_eq!(
            login_on(&site, shell, "late", &[]),
            ("/two:/v".into(), false),
            "{}",
            shell.name
        );
    }
}

#[test]
fn a_site_from_softenv_gives_default_without_a_file_and_prefers_the_soft_file() {
    let site = Scratch::site_with("keys: { new: { path: [/new] }, stale: { path: [/stale] } }");
    site.write("softenv.db", "(+other) { [] { PATH /other } }");
    for _ in 0..2 {
        site.ok("import softenv.db --into . --force");
    }
    site.ok("rollout");
    for shell in SHELLS {
        site.sh("rm -rf home; mkdir home");
        assert_rebuilds(&site, shell, "/tool-1/bin");
        site.write("home/.software", "stale");
        assert_rebuilds(&site, shell, "/stale");
        site.write("home/.soft", "+new");
        assert_rebuilds(&site, shell, "/new");
        site.sh("rm home/.soft home/.software");
        assert_rebuilds(&site, shell, "/tool-1/bin");
        for (home, file) in [("/root", "home/unused"), ("home", "home/.nosoft")] {
            site.write(file, "");
            let home = site.path(home).display().to_string();
            assert_ne!(login_on(&site, shell, "late", &[("HOME", &home)]).0, "/tool-1/bin");
        }
    }
    site.sh(
        "mkdir -p homes/none homes/both; touch homes/both/.soft homes/both/.software homes/file",
    );
    let usage = site.json("usage --users homes");
    let counts = [&usage["withoutFile"], &usage["withBothFiles"], &usage["used"]["tool"]];
    assert_eq!(counts, [1, 1, 2]);
    site.sh("rm keys/softenv-users.yaml");
    site.run("diff").prints("users who have no file lose @default, at once");
}
