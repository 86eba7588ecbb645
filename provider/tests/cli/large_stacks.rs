//! Environments near the kernel's limit on the length of one variable.

use crate::{
    harness::Scratch,
    shells::{SHELLS, Shell, Variables, assert_has},
};

const LISTS: [&str; 5] =
    ["PATH", "MANPATH", "LD_LIBRARY_PATH", "PKG_CONFIG_PATH", "CMAKE_PREFIX_PATH"];

/// A user who has `count` keys, each like a package of Spack's.
fn stack(count: usize, settings: &str) -> Scratch {
    let mut yaml = format!("{settings}accumulate: {:?}\nkeys:\n", &LISTS[2..]);
    let mut file = String::new();
    for n in 1..=count {
        let prefix = format!("/{}/package-{n:04}-", "x".repeat(108));
        yaml += &format!(
            "  p{n}: {{ path: [{prefix}/bin], manpath: [{prefix}/share/man], env: {{ P{n}_ROOT: {prefix},
    LD_LIBRARY_PATH: {prefix}/lib, PKG_CONFIG_PATH: {prefix}/lib/pkgconfig, CMAKE_PREFIX_PATH: {prefix} }} }}\n"
        );
        file += &format!("p{n}\n");
    }
    Scratch::with_user(&yaml, &file)
}

/// The environment after each of the commands, in one login. The linker would search every
/// directory of LD_LIBRARY_PATH for each program, so few programs are started.
fn after_each<const N: usize>(site: &Scratch, shell: Shell, commands: [&str; N]) -> [Variables; N] {
    let script = commands.map(|command| format!("{command}\n/usr/bin/env -0\necho @@@\n")).concat();
    let ran = shell.after_login(site, &script).exits(0);
    let mut dumps = ran.stdout.split("@@@\n");
    commands.map(|_| {
        let pairs = dumps.next().unwrap().split('\0').filter_map(|pair| pair.split_once('='));
        pairs.map(|(name, value)| (name.into(), value.into())).collect()
    })
}

fn packages_in(variables: &Variables) -> [usize; 5] {
    LISTS.map(|name| variables.get(name).map_or(0, |list| list.matches("/package-").count()))
}

#[test]
fn nine_hundred_keys_are_applied_and_taken_back_with_small_records() {
    let site = stack(900, "");
    // The first shell of each family writes the cache.
    for shell in SHELLS.into_iter().chain([SHELLS[4], SHELLS[5]]) {
        let edit = shell.export("MANPATH", "/mine:$MANPATH") + "soft delete p7";
        let [login, deleted, purged] = after_each(&site, shell, ["", &edit, "soft purge"]);
        assert_eq!(packages_in(&login), [900; 5], "{}", shell.name);
        let records = login.iter().filter(|(name, _)| name.starts_with("_SOFTPROV"));
        assert!(records.map(|(_, value)| value.len()).sum::<usize>() < 60_000);
        assert_eq!(packages_in(&deleted), [899; 5], "{}", shell.name);
        assert!(deleted.values().all(|value| !value.contains("package-0007")));
        assert_has(shell, &purged, "MANPATH=/mine\nPATH=/usr/local/bin:/usr/bin:/bin\nP900_ROOT");
    }
}

#[test]
fn of_a_thousand_keys_the_lists_that_do_not_fit_are_left_out_and_named() {
    let site = stack(1000, "");
    for shell in SHELLS {
        let [login, deleted] = after_each(&site, shell, ["", "soft delete p7"]);
        assert_eq!(packages_in(&login), [1000, 0, 1000, 0, 1000], "{}", shell.name);
        assert_eq!(packages_in(&deleted), [999, 0, 999, 0, 999], "{}", shell.name);
    }
    SHELLS[1]
        .on_terminal(&site, &(SHELLS[1].hook(&site, "late") + "resoft"))
        .prints("MANPATH is left out: it would be longer than 128 KiB");
}

#[test]
fn a_variable_that_an_inherited_value_would_make_too_long_is_left_out_even_with_a_cache() {
    let site = Scratch::with_user("", "tool TWICE=$BIG$BIG");
    let big = "é".repeat(40_000);
    for shell in SHELLS {
        assert_has(shell, &shell.login(&site, "", &[("BIG", "x")]), "TWICE=xx");
        assert_has(shell, &shell.login(&site, "", &[("BIG", &big)]), "TWICE\nPATH=/tool-1/bin");
        shell
            .on_terminal(&site, &(shell.export("BIG", &big) + &shell.hook(&site, "late")))
            .prints("TWICE is left out");
    }
}

#[test]
fn inherited_values_right_at_the_limit_come_back() {
    let site = Scratch::with_user("", "tool A=1 B=2 MANPATH=/man");
    let longest = |name: &str| format!(";%%;{}", "x".repeat(128 * 1024 - name.len() - 6));
    let values = ["A", "B", "MANPATH"].map(|name| (name, longest(name)));
    for shell in SHELLS {
        shell.login(&site, "", &[]);
        for count in [3, 1] {
            let inherited: Vec<_> =
                values.iter().rev().take(count).map(|(name, value)| (*name, &**value)).collect();
            let after = shell.login(&site, "\nsoft purge", &inherited);
            assert!(inherited.iter().all(|(name, value)| after[*name] == *value), "{}", shell.name);
        }
    }
}

#[test]
fn soft_add_refuses_a_key_that_would_not_fit() {
    let [one, two] = ["a", "b"].map(|letter| letter.repeat(70_000));
    let keys = format!("keys:\n  one: {{ path: [/{one}] }}\n  two: {{ path: [/{two}] }}\n");
    let site = Scratch::with_user(&keys, "one");
    for shell in SHELLS {
        shell
            .after_login(&site, "soft add two")
            .exits(2)
            .prints_on_stderr("PATH would be longer than 128 KiB");
    }
}
