//! What a site or a user typed stays text: in a shell, in a legacy file, on a terminal.

use serde_json::json;

use crate::{
    harness::{Scratch, samples},
    shells::SHELLS,
};

/// Text made of everything that means something to some shell.
pub fn nasty_values(count: usize) -> Vec<String> {
    let known = [
        "a!b",
        "[x]*(y)",
        "`touch ran`",
        "$(touch ran)",
        "'; touch ran; '",
        "a\\\nb",
        "\\",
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
    let values = nasty_values(300);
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
    for shell in SHELLS {
        let variables = shell.after_env(&site, "--arch sun4 nasty", &inherited);
        for (n, value) in values.iter().enumerate() {
            let mut list = vec!["/a"];
            value
                .split(':')
                .for_each(|it| list.extend((!it.is_empty() && !list.contains(&it)).then_some(it)));
            let got = ["W", "R", "L"].map(|kind| variables[&format!("{kind}{n}")].clone());
            assert_eq!(got, [value.clone(), value.clone(), list.join(":")], "in {}", shell.name);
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
        ran = ran.says(&format!("the target sw cannot express `{field}` of the key `odd`"));
    }
    assert!(site.read("out/sw.db").contains("(odd) \"a' { (evil)\" {\n  []\n    /good\n}\n"));
    site.run("build --out denied --deny-warnings").exits(2);
    assert!(!site.path("denied").exists());
}

#[test]
fn control_characters_do_not_reach_a_terminal() {
    let site = Scratch::site();
    site.write(
        "keys/odd.yaml",
        "keys:\n  odd: { description: \"\\e[2J\", env: { A: \"\\e[2J\" } }\n",
    );
    site.run("diff").exits(1).says(r"\u{1b}[2J").never_says("\x1b");
}
