//! Real legacy files give the answers of the original tools.

use crate::{
    harness::{Scratch, corpus},
    shells::{SHELLS, assert_has},
};

#[test]
fn the_papers_database_rolls_out_and_gives_the_papers_environment() {
    let Some(folder) = corpus("soft-1994") else { return };
    let site = Scratch::new();
    site.ok(&format!("import {folder}/software-env.db --into . --arch sun4 --deny-warnings"));
    site.write(
        "hosts/two.yaml",
        "hosts:\n  a: { arch: sun4, groups: [beta], dir: a }\n  b: { arch: sun4, dir: b }",
    );
    site.write("home/.software", "");
    site.ok("rollout --deny-warnings");
    assert!(
        site.read("b/current/software-env.db").contains("(GNU) /local/gnu/bin /local/gnu/man\n")
    );
    let expected = std::fs::read_to_string(format!("{folder}/complex.env")).unwrap();
    for shell in SHELLS {
        let home = [("HOME", "/home/u")];
        let variables =
            shell.after_env(&site, &format!("--arch sun4 --file {folder}/complex.software"), &home);
        assert_has(shell, &variables, &expected);
        site.copy(format!("{folder}/complex.software"), "home/.software");
        for _cold_then_warm in 0..2 {
            let through_hook = shell.variables(&site, &shell.hook(&site, "b"), &[]);
            assert_has(
                shell,
                &through_hook,
                &expected.replace("/home/u", site.path("home").to_str().unwrap()),
            );
        }
        let before = shell.variables(&site, "", &home);
        let set = variables
            .iter()
            .filter(|(name, value)| *name != "_" && before.get(*name) != Some(value));
        assert_eq!(
            set.map(|(name, value)| format!("{name}={value}\n")).collect::<String>(),
            expected
        );
    }
}

#[test]
fn argonnes_entry_gives_its_three_answers() {
    let Some(file) = corpus("soft-argonne/sw.db") else { return };
    let site = Scratch::new();
    site.ok(&format!("import {file} --into . --arch solaris-2"));
    let variables = |arch| site.json(&format!("env --arch {arch} gcc"))["variables"].to_string();
    assert_eq!(
        variables("sun4"),
        r#"{"MANPATH":"/usr/local/gcc/man","PATH":"/usr/local/gcc/bin"}"#
    );
    assert_eq!(variables("irix-6"), "{}");
    assert_eq!(variables("solaris-2"), r#"{"MANPATH":"/soft/gnu/man","PATH":"/soft/gnu/bin"}"#);
}
