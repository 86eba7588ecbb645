//! Nothing that a user's environment or shell holds stops the hook or its commands.

use crate::{
    harness::{PEERS, Ran, Scratch},
    shells::{SHELLS, Shell, assert_has},
};

const KEYS: &str = "accumulate: [LD_LIBRARY_PATH]
keys:
  a: { path: [/a, $OTHER/a], env: { TEXT: \"it's\\n$OTHER''!%\", LD_LIBRARY_PATH: /a/lib, CC: a } }
  b: { path: [/b], env: { B: \"b''\" } }
";

/// Logs in twice, to write the cache and to read it, and uses the commands. `setup` comes before
/// the hook, and `check` must print `kept` afterwards.
#[track_caller]
fn works_after(site: &Scratch, shell: Shell, setup: &str, check: &str) {
    site.sh("rm -rf home/.software-cache.d");
    let hook = shell.hook(site, "late");
    let hook = match shell.family {
        "sh" => format!("\\{hook}"),
        "csh" => hook.replacen("source", "s\\ource", 1),
        _ => format!("builtin {hook}"),
    };
    let show = "/usr/bin/printenv PATH TEXT\n";
    let script = format!(
        "{setup}\n{hook}{show}soft add b\n/usr/bin/printenv B\nresoft\n{show}soft list\n{check}\n"
    );
    let state = "/a:/o/a\nit's\n/o''!%\n";
    for _ in 0..2 {
        let ran = shell.lenient().run(site, &script, &[("OTHER", "/o")]);
        let expected = format!("{state}b''\n{state}a\nkept\n");
        assert_eq!((&*ran.stdout, &*ran.stderr), (&*expected, ""), "{}: {setup}", shell.name);
    }
}

#[test]
fn aliases_and_functions_named_like_built_in_commands_are_not_used_and_stay() {
    let site = Scratch::with_user(KEYS, "a");
    for shell in SHELLS {
        let (words, define, check): (_, fn(&str) -> String, _) = match shell.family {
            "sh" => (
                ". : command eval exec export false read return set true unset test alias unalias",
                |word| format!("\\alias '{word}=echo hijacked;'\n"),
                "\\alias export >/dev/null && echo kept",
            ),
            "csh" => (
                "eval exec exit printenv set setenv source unset unsetenv",
                |word| format!("alias {word} 'echo hijacked; echo'\n"),
                "echo kept",
            ),
            _ => (
                "path source contains",
                |word| format!("function {word}; echo hijacked; end\n"),
                "echo kept",
            ),
        };
        let start = if shell.name == "bash" { "shopt -s expand_aliases\n" } else { "" };
        works_after(
            &site,
            shell,
            &(start.to_owned() + &words.split(' ').map(define).collect::<String>()),
            check,
        );
    }
}

#[test]
fn options_make_no_difference_and_stay() {
    let site = Scratch::with_user(KEYS, "a");
    let [_, bash, zsh, _, tcsh, fish] = SHELLS;
    for shell in &SHELLS[..4] {
        let check =
            "case $- in *a*) /usr/bin/printenv _softprov_text _softprov_one || echo kept;; esac";
        works_after(&site, *shell, "set -aC -o noglob; IFS=/a_", check);
    }
    works_after(&site, bash, "set -k -o pipefail -o posix", "[[ -o keyword ]] && echo kept");
    works_after(
        &site,
        bash,
        "shopt -s nocasematch failglob extglob",
        "shopt -q nocasematch && echo kept",
    );
    let options = "rcquotes cshjunkiequotes ksharrays shwordsplit globsubst rcexpandparam ignorebraces \
        warncreateglobal warnnestedvar errreturn posixbuiltins magicequalsubst extendedglob";
    works_after(
        &site,
        zsh,
        &format!("setopt {options}; alias -g sh=hijacked"),
        "[[ -o rcquotes ]] && echo kept",
    );
    let variables = "set noclobber noglob backslash_quote anyerror nonomatch; set histchars = '%^'";
    works_after(&site, tcsh, variables, "if ( $?histchars ) echo kept");
    works_after(&site, fish, "set -g IFS /", "echo kept");
}

#[test]
fn a_change_of_case_in_the_file_is_noticed_although_bash_ignores_case() {
    let site = Scratch::with_user("", "");
    let script = format!("shopt -s nocasematch\n{}", SHELLS[1].hook(&site, "late"));
    for text in ["A=x", "A=X"] {
        site.write("home/.software", text);
        assert_has(SHELLS[1], &SHELLS[1].variables(&site, &script, &[]), text);
    }
}

#[test]
fn libraries_that_would_stop_softprov_are_kept_from_it_and_stay() {
    let site = Scratch::with_user(KEYS, "tool");
    let source = "#include <errno.h>\n#include <string.h>\n#include <unistd.h>
        __attribute__((constructor)) void stop(void) {
            if (!strcmp(program_invocation_short_name, \"softprov\")) _exit(9);
        }";
    site.write("stop.c", source);
    site.sh("mkdir lib; cc -D_GNU_SOURCE -shared -fPIC -o lib/stop.so stop.c; echo junk >lib/libgcc_s.so.1");
    let [folder, preload] =
        ["lib", "lib/stop.so"].map(|path| site.path(path).display().to_string());
    Ran::of(site.command("--version").env("LD_PRELOAD", &preload)).exits(9);
    for shell in SHELLS {
        site.sh("rm -rf home/.software-cache.d");
        let start =
            shell.export("LD_LIBRARY_PATH", &folder) + &shell.export("LD_PRELOAD", &preload);
        let login = start + &shell.hook(&site, "late");
        let added = shell.variables(&site, &format!("{login}soft add a"), &[]);
        assert_has(
            shell,
            &added,
            &format!("LD_LIBRARY_PATH=/a/lib:{folder}\nLD_PRELOAD={preload}\n_S_PRELOAD"),
        );
        let deleted =
            shell.variables(&site, &format!("{login}soft add a\nsoft delete a\nresoft"), &[]);
        assert_has(shell, &deleted, &format!("LD_LIBRARY_PATH={folder}\nPATH=/tool-1/bin"));
        let ran =
            shell.run(&site, &format!("{login}soft run -- /usr/bin/printenv LD_PRELOAD\n"), &[]);
        assert_eq!(ran.stdout.trim(), preload);
    }
    for shell in &SHELLS[..4] {
        let start = format!("export LD_PRELOAD={preload}; readonly LD_PRELOAD\n");
        let script = start + &shell.hook(&site, "late") + "soft add b";
        assert_has(*shell, &shell.variables(&site, &script, &[]), "PATH=/b:/tool-1/bin");
    }
}

#[test]
fn what_a_set_id_program_dropped_comes_back_and_the_users_changes_stay() {
    let site = Scratch::with_user(KEYS, "a");
    for shell in SHELLS {
        for before in ["", "soft append b"] {
            let mut outer = shell.login(&site, before, &[]);
            outer.remove("LD_LIBRARY_PATH").unwrap();
            outer.insert("CC".into(), "mine".into());
            let inherited: Vec<_> = outer.iter().map(|(name, value)| (&**name, &**value)).collect();
            assert_has(
                shell,
                &shell.login(&site, "", &inherited),
                "LD_LIBRARY_PATH=/a/lib\nCC=mine",
            );
        }
    }
}

#[test]
fn shells_that_are_not_supported_pass_through_the_hook() {
    let site = Scratch::with_user(KEYS, "a");
    site.write("login", SHELLS[4].hook(&site, "late") + "echo $PATH\n");
    let csh = Ran::of(site.program(format!("{PEERS}/bin/bsd-csh")).args(["-fe", "login"])).exits(0);
    assert_eq!((&*csh.stdout, &*csh.stderr), ("/usr/local/bin:/usr/bin:/bin\n", ""));
    // No Bourne shell is at hand, but the hook tells one by the lack of this variable.
    let script = format!("unset PPID\n{}", SHELLS[0].hook(&site, "late"));
    assert_has(
        SHELLS[0],
        &SHELLS[0].variables(&site, &script, &[]),
        "PATH=/usr/local/bin:/usr/bin:/bin",
    );
}

#[test]
fn a_shell_has_its_options_back_by_the_time_that_soft_run_can_be_interrupted() {
    let site = Scratch::with_user(KEYS, "a");
    for shell in SHELLS.into_iter().filter(|shell| shell.family == "sh") {
        let commands = "set -a; trap 'case $- in *a*) echo kept ;; esac; exit' USR1
            soft run b -- /bin/sh -c \"kill -USR1 $$\"";
        assert_eq!(shell.after_login(&site, commands).stdout, "kept\n", "{}", shell.name);
    }
}

#[test]
fn a_failure_that_a_script_handles_does_not_end_it_under_set_e() {
    let site = Scratch::with_user(KEYS, "a");
    for shell in SHELLS.into_iter().filter(|shell| shell.family == "sh") {
        let commands = "soft add no || echo $?; soft run a -- /bin/false || echo $?
            software no || echo $?; resoft /no || echo $?; soft add no; echo not reached";
        assert_eq!(shell.after_login(&site, commands).stdout, "2\n1\n1\n2\n", "{}", shell.name);
    }
}
