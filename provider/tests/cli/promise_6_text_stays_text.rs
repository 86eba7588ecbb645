//! What a site or a user typed stays text: in a shell, in a legacy file, on a terminal.

use serde_json::json;

use crate::{
    harness::{Scratch, samples},
    shells::SHELLS,
};

/// Text made of everything that means something to some shell.
fn nasty_values(count: usize) -> Vec<String> {
    let known = [
        "a!b",
        "[x]*(y)",
        "`touch ran`",
        "$(touch ran)",
        "'; touch ran; '",
        "a\\\nb",
        "\\",
        "' #\nendif\ntouch ran\n",
        "-n",
        "~",
        "{a,b}",
        "é",
        "",
    ];
    known
        .map(String::from)
        .into_iter()
        .chain(samples(r#"[ -~\t\n\r\x01\x1b'"\\!$é€😀]{0,8}"#, count))
        .collect()
}

#[test]
fn any_value_is_the_same_bytes_in_every_shell_written_or_inherited() {
    let values = nasty_values(150);
    let (mut env, mut lists) = (serde_json::Map::new(), Vec::new());
    for (n, value) in values.iter().enumerate() {
        let written = value.replace('$', r"\$");
        env.insert(format!("W{n}"), json!(written));
        env.insert(format!("R{n}"), json!(format!("$I{n}")));
        env.insert(format!("L{n}"), json!(format!("/a:$I{n}:{written}:/a")));
        lists.push(format!("L{n}"));
    }
    let site = Scratch::site();
    site.write("foo (foo)", "");
    site.write(
        "keys/nasty.json",
        json!({ "accumulate": lists, "keys": { "nasty": { "env": env } } }).to_string(),
    );
    let names: Vec<_> = (0..values.len()).map(|n| format!("I{n}")).collect();
    let inherited: Vec<_> =
        names.iter().zip(&values).map(|(name, value)| (&**name, &**value)).collect();
    site.ok("rollout");
    // Under a condition, a shell also has to skip the same text without harm.
    site.write("home/.software", "if A = b then nasty tool\nif A != b then tool nasty");
    for (shell, way) in SHELLS
        .into_iter()
        .flat_map(|shell| ["env", "cold", "warm", "resoft"].map(|way| (shell, way)))
    {
        let variables = match way {
            "env" => shell.after_env(&site, "--arch sun4 nasty", &inherited),
            "resoft" => shell.login(&site, "resoft", &inherited),
            _ => shell.login(&site, "", &inherited),
        };
        for (n, value) in values.iter().enumerate() {
            let mut list = vec!["/a"];
            value
                .split(':')
                .for_each(|it| list.extend((!it.is_empty() && !list.contains(&it)).then_some(it)));
            // An empty element is kept where it was written, and not where it was inherited.
            if value.split(':').any(str::is_empty) {
                list.push("");
            }
            let got = ["W", "R", "L"].map(|kind| variables[&format!("{kind}{n}")].clone());
            assert_eq!(
                got,
                [value.clone(), value.clone(), list.join(":")],
                "{way} in {}",
                shell.name
            );
        }
    }
    assert!(!site.path("ran").exists());
}

#[test]
fn what_the_old_tools_would_misread_is_left_out_of_their_files_with_a_warning() {
    let site = Scratch::site();
    let key = r#"{ description: "a\" {\n(evil)", path: [/good, /a b], env: { FLAGS: -O2 -g, RUN: "`id`", DASH: "-" } }"#;
    site.write("keys/odd.yaml", format!("keys:\n  odd: {key}\n"));
    let mut ran = site.ok("build --out out --target sw");
    for field in ["description", "path", "env.FLAGS", "env.RUN", "env.DASH"] {
        ran = ran
            .prints_on_stderr(&format!("the target sw cannot express `{field}` of the key `odd`"));
    }
    assert!(site.read("out/sw.db").contains("(odd) \"a' { (evil)\" {\n  []\n    /good\n}\n"));
    site.run("build --out denied --deny-warnings").exits(2);
    assert!(!site.path("denied").exists());
}

#[test]
fn markdown_keeps_it_inside_a_fence_and_fits_a_comment() {
    let site = Scratch::rolled_out();
    site.write("keys/odd.yaml", "keys:\n  odd: { description: \"````\\n</details>| @all\" }\n");
    let comment = site.run("diff --format markdown").exits(1).stdout;
    let (before, inside) = comment.split_once("\n`````diff\n").unwrap();
    assert!(
        before.ends_with("<details open><summary>What changes</summary>\n")
            && inside.ends_with("\n`````\n\n</details>\n")
    );
    site.write("auto.yaml", crate::harness::filler(5000));
    let comment = site
        .run("diff --format markdown")
        .prints("<details><summary>")
        .prints("more lines; `softprov diff` shows all")
        .stdout;
    assert!(comment.len() < 65_536 && comment.ends_with("```\n\n</details>\n"));
}

#[test]
fn control_characters_do_not_reach_a_terminal() {
    let site = Scratch::site();
    site.write(
        "keys/odd.yaml",
        "keys:\n  odd: { description: \"\\e[2J\", env: { A: \"\\e[2J\" } }\n",
    );
    site.run("diff").exits(1).prints(r"\u{1b}[2J").never_says("\x1b");
}

#[test]
fn any_inherited_value_comes_back_when_its_key_is_deleted() {
    let values = nasty_values(100);
    let names: Vec<_> = (0..values.len()).map(|n| format!("V{n}")).collect();
    let env: Vec<_> = names.iter().map(|name| format!("{name}: ours")).collect();
    let site =
        Scratch::with_user(&format!("keys:\n  all: {{ env: {{ {} }} }}", env.join(", ")), "all");
    let inherited: Vec<_> =
        names.iter().zip(&values).map(|(name, value)| (&**name, &**value)).collect();
    for shell in SHELLS {
        let variables = shell.login(&site, "\nsoft delete all", &inherited);
        inherited
            .iter()
            .for_each(|(name, value)| assert_eq!(variables[*name], *value, "in {}", shell.name));
    }
}
