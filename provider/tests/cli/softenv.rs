//! SoftEnv's database and `~/.soft`, and the commands that a site may have logins run.

use crate::{
    harness::{Ran, Scratch},
    shells::{SHELLS, assert_has},
};

const KEYS: &str = "keys:
  a: { path: [/a], env: { X: a }, group: letters, flags: [power] }
  b: { path: [/b], env: { X: b } }
  old: { pointer: b }
macros:
  both: { members: [a, b] }
  irix: { arch: irix-6, members: [a] }
";

fn with_soft_file(more: &str, text: &str) -> Scratch {
    let site = Scratch::site_with(more);
    site.ok("rollout");
    site.write("home/.soft", text);
    site
}

#[test]
fn a_soft_file_has_softenvs_meaning() {
    let site = with_soft_file(KEYS, "");
    for (text, expected) in [
        ("@both", "PATH=/a:/b\nX=b"),
        ("+b\na\n+b", "PATH=/b:/a\nX=b"),
        ("X = mine\n+a", "X=a"),
        ("+a\nX = \"$X too\"\nY=$X\n+b", "X=b\nY=a too"),
        ("+a\nPATH = /first:$PATH\nPATH += ~/last", "PATH=/first:/a:/home/u/last"),
        ("@both\nPATH = /only\n+b", "PATH=/only:/b"),
        ("@remove @both\n+a\n+old", "PATH=/b"),
        ("@irix\n+b", "PATH=/b"),
        ("if NONE=\"\" then +a\nif X != a then +b\nif X=a then PATH += /x", "PATH=/a:/x"),
        ("+a\nOWN += /1\nOWN += /2", "OWN=/1:/2"),
        ("+a +b\n+gone\nY = `touch ran`\n+b", "PATH=/b\nY"),
        ("# nothing\n", "PATH=/tool-1/bin"),
    ] {
        site.write("user.soft", text);
        for shell in [SHELLS[0], SHELLS[4], SHELLS[5]] {
            assert_has(
                shell,
                &shell.after_env(&site, "--arch sun4 --file user.soft", &[("HOME", "/home/u")]),
                expected,
            );
        }
    }
    site.write("user.soft", "+a\n\n+a +b\n");
    site.ok("env --arch sun4 --file user.soft")
        .prints_on_stderr("`+a +b` is not a valid line")
        .prints_on_stderr("user.soft:3");
    site.write("user.soft", format!("A = xx\n{}", "A = $A$A\n".repeat(6000)));
    site.ok("env --arch sun4 --file user.soft")
        .prints_on_stderr("longer than 128 KiB")
        .prints_on_stderr("limit of 5000");
    assert!(!site.path("ran").exists());
}

#[test]
fn a_login_takes_soft_unless_there_is_software_or_nosoft() {
    let site = with_soft_file(&format!("{KEYS}softFile: .softenvrc\n"), "+tool");
    site.write("home/.softenvrc", "@both\n");
    for shell in SHELLS {
        let each_way = |expected| {
            (0..2).for_each(|_cold_then_warm| {
                assert_has(shell, &shell.login(&site, "", &[]), expected)
            })
        };
        each_way("PATH=/a:/b\nX=b");
        site.write("home/.nosoft", "");
        each_way("PATH=/usr/local/bin:/usr/bin:/bin\nX");
        std::fs::remove_file(site.path("home/.nosoft")).unwrap();
        site.write("home/.software", "@both\n");
        each_way("PATH=/a:/b\nX=a");
        std::fs::remove_file(site.path("home/.software")).unwrap();
    }
}

#[test]
fn soft_and_softenv_serve_a_user_of_softenv() {
    let site = with_soft_file(KEYS, "# Mine\n+b\n");
    for shell in SHELLS {
        assert_has(shell, &shell.login(&site, "\nsoft add +a\n", &[]), "PATH=/a:/b\nX=a");
        shell
            .run(&site, &(shell.hook(&site, "late") + "softenv -k letters\n"), &[])
            .exits(0)
            .prints("+a  [letters, power]")
            .never_says("+b");
    }
    SHELLS[1].login(&site, "\nsoft append --save a\n", &[]);
    assert_eq!(site.read("home/.soft"), "# Mine\n+b\n+a\n");
    site.run("softenv -a sun4 -k irix").exits(1).never_says("@irix");
    site.ok("softenv -a irix-6 -k irix").prints("@irix");
    site.ok("softenv -a irix-6 -k +old").prints("+old  (-> b)");
}

#[test]
fn a_review_counts_the_users_of_soft_files() {
    let site = with_soft_file(KEYS, "");
    for (file, text) in [
        ("last/.soft", "@both"),
        ("first/.software", "@both"),
        ("first/.soft", "+b"),
        ("out/.soft", "+b"),
        ("out/.nosoft", ""),
    ] {
        site.write(format!("homes/{file}"), text);
    }
    site.edit("softprov.yaml", "X: b", "X: c");
    site.run("diff --users homes")
        .exits(1)
        .prints("1 of 2 users")
        .prints("(last):\n    X becomes c");
}

const COMMANDS: &str = r#"allowCommands: true
initialize:
  path: [/usr/bin]
  env: { SITE: ours }
  capture: { BITS: "echo 6'4' | cat" }
keys:
  wide:
    path: [/usr/bin]
    env: { LIB: /lib$BITS }
    capture: { SEEN: 'echo "$SITE $ARCH, it''s $KIND!"' }
    when: [{ if: BITS = 64, env: { KIND: wide } }]
    run:
      - source: $HOME/setup
      - source: /missing
      - command: echo noise; no-such-command
      - { command: "export FROM=sh", shell: sh }
      - { command: "setenv FROM csh", shell: csh }
      - { command: "set -gx FROM fish; echo noise", shell: fish }
  slow: { capture: { SLOW: sleep 60 }, path: [/usr/bin] }
"#;

#[test]
fn commands_run_in_every_shell_and_print_nothing() {
    let site = Scratch::with_user(COMMANDS, "wide");
    site.write("home/setup.sh", "export SOURCED=$LIB\n");
    site.write("home/setup.fish", "set -gx SOURCED $LIB\n");
    site.write("home/setup.csh", "setenv SOURCED $LIB\n");
    for shell in SHELLS.map(|shell| shell.lenient()) {
        let expected = format!(
            "PATH=/usr/bin\nSITE=ours\nLIB=/lib64\nKIND=wide\nSEEN=ours sun4, it's wide!\nSOURCED=/lib64\nFROM={}",
            shell.family
        );
        assert_has(shell, &shell.after_env(&site, "--arch sun4 wide", &[]), &expected);
        assert_has(shell, &shell.login(&site, "", &[]), &expected);
        site.write("home/.software", "tool");
        assert_has(shell, &shell.login(&site, "\nsoft add wide\n", &[]), "SOURCED=/lib64");
        site.write("home/.software", "wide");
        shell.on_terminal(&site, &shell.hook(&site, "late")).prints("noise");
    }
}

#[test]
fn a_captured_command_cannot_hang_a_login() {
    let site = Scratch::with_user(COMMANDS, "slow");
    let script = SHELLS[1].hook(&site, "late") + "echo \"[$SLOW] $BITS\"";
    SHELLS[1]
        .on_terminal(&site, &script)
        .prints("`sleep 60` did not finish within 3s")
        .prints("[] 64");
}

#[test]
fn commands_need_the_sites_consent_and_stand_out_in_a_review() {
    let site = Scratch::rolled_out();
    site.write(
        "keys/run.yaml",
        "keys:\n  noisy: { run: [{ command: touch ran }], capture: { A: touch ran } }\n",
    );
    site.run("validate")
        .exits(2)
        .prints_on_stderr("this would run at login")
        .prints_on_stderr("allowCommands: true");
    site.edit(
        "softprov.yaml",
        "name: test",
        "name: test\nallowCommands: true\ninitialize: { env: { B: c } }",
    );
    site.run("diff")
        .exits(1)
        .prints("RISK noisy makes logins run: command touch ran")
        .prints("A  + `touch ran`")
        .prints("setting initialize")
        .prints_on_stderr("cannot express `run`");
    site.ok("rollout");
    assert_eq!(site.json("env --arch sun4 noisy")["commands"].as_array().unwrap().len(), 2);
    assert!(!site.path("ran").exists());
}

#[test]
fn import_follows_databases_and_runs_nothing() {
    let site = Scratch::new();
    site.write("old/softenv.db", "(%accumulate) { LIBS { y \"';'\" } }\n(%databases) { more.db softenv.db lost.db }\n(%initialize) { [] { WHO \"`touch ran`\" } }\n# The first\n(+cc) { {desc: \"C\"} {group: tools} [a] { PATH /cc LIBS c } }\n(@default) { {arches: a} +cc +CC +ed }\n");
    site.write("old/more.db", "(+cc) { {flags: auto} [a] { PATH /scanned } }\n(+CC) { {flags: auto} [a] { PATH /CC LIBS d } }\n(+ed) { {flags: auto hide} [b] { PATH /ed } }\n");
    site.ok("import old/softenv.db --into .")
        .prints_on_stderr("there is no file old/lost.db")
        .prints("initialize: capture WHO from touch ran");
    assert!(
        site.read("keys/softenv.yaml")
            .contains("  # The first\n  cc:\n    description: C\n    group: tools\n")
    );
    assert!(site.read("auto.yaml").contains("hidden: true") && !site.path("ran").exists());
    assert_eq!(
        site.json("env --arch a")["variables"].to_string(),
        r#"{"LIBS":"c;d","PATH":"/cc:/CC","WHO":""}"#
    );
    assert_eq!(site.json("env --arch b")["keys"].to_string(), "[]");
    site.ok("build --out built");
    Ran::of(site.program("grep").args(["-F", "LIBS { y \"';'\" }", "built/softenv.db"])).exits(0);
}

#[test]
fn a_faulty_line_takes_no_other_with_it() {
    let site = Scratch::new();
    site.write("softenv.db", "(+a) { [] {\n CFLAGS -O2 -g\n EMPTY\n PATH /a # why\n X ${Y:-z}\n CC\n gcc\n} [linx] { CC cc } }\n");
    site.ok("import softenv.db --into . --arch lin")
        .prints_on_stderr("`CFLAGS` is left out: its line has a word too many")
        .prints_on_stderr("`EMPTY` is left out: it has no value")
        .prints_on_stderr("only ${NAME}")
        .prints_on_stderr("`linx`, which is not among --arch");
    assert_eq!(
        site.json("env --arch lin a")["variables"].to_string(),
        r#"{"CC":"gcc","PATH":"/a"}"#
    );
    site.run("softenv -a nope").exits(2).prints_on_stderr("unknown architecture `nope`");
}

#[test]
fn in_a_soft_file_a_key_keeps_the_value_that_it_has_read() {
    let key = |n| format!("  j{n}: {{ env: {{ JH: /j{n}, CP: $JH/lib }}, path: [$JH/bin] }}\n");
    let site = with_soft_file(&format!("keys:\n{}{}", key(1), key(2)), "+j1\n+j2\nJH = /mine\n");
    assert_eq!(
        site.json("env --arch sun4 --file home/.soft")["variables"].to_string(),
        r#"{"CP":"/j2/lib","JH":"/mine","PATH":"/j1/bin:/j2/bin"}"#
    );
}

#[test]
fn in_a_soft_file_a_key_that_a_macro_repeats_takes_effect_again() {
    let site = with_soft_file(&format!("{KEYS}  again: {{ members: ['@both', a] }}\n"), "@again");
    assert_has(SHELLS[0], &SHELLS[0].login(&site, "", &[]), "X=a\nPATH=/a:/b");
}
