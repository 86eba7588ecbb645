//! Makes a site ten times as large in one dimension at a time, and prints what then costs more than
//! 15 times as much.

use std::{path::Path, time::Duration};

use anyhow::{Context, Result};

use crate::{
    login,
    measure::{Target, output, report, report_figure, softprov, time},
    site,
};

const MOST_GROWTH: f64 = 15.0;
const STEPS: [&str; 5] = ["build", "apply", "diff", "login", "status"];
/// Every dimension has this key, which is changed between `apply` and `diff`.
const BASE: &str = "keys: { base: { path: [/usr/bin], env: { BASE: VERSION } } }\n";
const MODULEFILES: &str = "targets: [modulefiles]\n";

/// The files of a site, by their paths. What is given for `softprov.yaml` is added to its start.
type Files = Vec<(String, String)>;

struct Dimension {
    name: &'static str,
    /// The smaller size.
    size: usize,
    files: fn(usize) -> Files,
}

fn each(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(|n| line(n) + "\n").collect()
}

fn names(count: usize) -> String {
    (0..count).map(|n| format!("k{n}, ")).collect()
}

/// The keys `k0`, `k1` and so on, each with a variable of its own and the fields that `more` gives.
fn keys(count: usize, more: impl Fn(usize) -> String) -> String {
    let key = |n| format!("  k{n}: {{ path: [/k{n}], env: {{ V{n}: x }}, {} }}", more(n));
    format!("keys:\n{}", each(count, key))
}

fn plain_keys(count: usize) -> String {
    keys(count, |_| String::new())
}

/// A site with this YAML, whose user asks for `wanted`.
fn asking(yaml: String, wanted: &str) -> Files {
    vec![("softprov.yaml".into(), yaml), ("home/.software".into(), wanted.into())]
}

fn all_in_default(count: usize, yaml: String) -> Files {
    asking(
        format!("{yaml}macros: {{ default: {{ members: [base, {}] }} }}\n", names(count)),
        "@default",
    )
}

fn chain(count: usize) -> String {
    keys(
        count,
        |n| if n == 0 { "requires: [base]".into() } else { format!("requires: [k{}]", n - 1) },
    )
}

fn with_soft_file(yaml: String, text: String) -> Files {
    vec![("softprov.yaml".into(), yaml), ("home/.soft".into(), text)]
}

fn tree(count: usize, text: fn(usize) -> String) -> Files {
    let mut files = asking("modulefiles: { apps: { from: lua, at: /apps } }\n".into(), "base");
    files.extend((0..count).map(|n| (format!("lua/m{n}/1.lua"), text(n))));
    files
}

fn with_files(mut files: Files, count: usize, file: fn(usize) -> (String, String)) -> Files {
    files.extend((0..count).map(file));
    files
}

#[rustfmt::skip]
const DIMENSIONS: &[Dimension] = &[
    Dimension { name: "keys", size: 2000, files: |n| asking(plain_keys(n), "k0") },
    Dimension { name: "keys in every target", size: 500, files: |n| {
        asking(plain_keys(n) + "targets: [sw, software-env, softenv, html, modulefiles]\n", "k0")
    } },
    Dimension { name: "files of a site", size: 300, files: |n| {
        with_files(asking(String::new(), "base"), n, |n| (format!("keys/{n}.yaml"), format!("keys: {{ k{n}: {{ path: [/k] }} }}")))
    } },
    Dimension { name: "members of @default", size: 300, files: |n| all_in_default(n, plain_keys(n)) },
    Dimension { name: "members of @default with `provides`", size: 300, files: |n| {
        all_in_default(n, keys(n, |_| "provides: [sh], arch: { a: { path: [/bin] } }".into()))
    } },
    Dimension { name: "members of @default, as modulefiles", size: 300, files: |n| {
        all_in_default(n, plain_keys(n) + MODULEFILES)
    } },
    Dimension { name: "members of @default with `when`", size: 300, files: |n| {
        all_in_default(n, keys(n, |_| "when: [{ if: MODE = debug, env: { A: b } }]".into()))
    } },
    Dimension { name: "a chain of `requires`", size: 200, files: |n| asking(chain(n), &format!("k{}", n - 1)) },
    Dimension { name: "a chain of `requires`, as modulefiles", size: 200, files: |n| asking(chain(n) + MODULEFILES, "k0") },
    Dimension { name: "nested macros", size: 300, files: |n| {
        let macros = each(n, |n| format!("  m{}: {{ members: ['@m{n}'] }}", n + 1));
        asking(format!("macros:\n  m0: {{ members: [base] }}\n{macros}"), &format!("@m{n}"))
    } },
    Dimension { name: "keys in one family", size: 500, files: |n| {
        asking(keys(n, |_| "family: f".into()) + MODULEFILES, "k0 k1")
    } },
    Dimension { name: "conflicts of one key", size: 300, files: |n| {
        asking(format!("{}  one: {{ path: [/one], conflicts: [{}] }}\n", plain_keys(n), names(n)), "one")
    } },
    Dimension { name: "variables of one key", size: 500, files: |n| {
        let variables = each(n, |n| format!("      V{n}: $V{}-x", n / 2));
        asking(format!("{MODULEFILES}keys:\n  k:\n    env:\n{variables}"), "k")
    } },
    Dimension { name: "`when` sections of one key", size: 200, files: |n| {
        let sections = each(n, |n| format!("      - {{ if: HOST = h{n}, env: {{ A: b }} }}"));
        asking(format!("targets: []\nkeys:\n  k:\n    path: [/k]\n    when:\n{sections}"), "k")
    } },
    Dimension { name: "architectures", size: 20, files: |n| {
        let mut files = asking(keys(100, |n| format!("arch: {{ a{}: {{ path: [/own] }} }}", n % 20)), "k0");
        files.push(("keys/more.yaml".into(), format!("architectures:\n{}", each(n, |n| format!("  a{n}: {{}}")))));
        files
    } },
    Dimension { name: "keys in ~/.software", size: 300, files: |n| asking(plain_keys(n), &each(n, |n| format!("k{n}"))) },
    Dimension { name: "keys in ~/.soft", size: 300, files: |n| with_soft_file(plain_keys(n), each(n, |n| format!("+k{n}"))) },
    Dimension { name: "`+=` lines in ~/.soft", size: 500, files: |n| {
        with_soft_file(String::new(), each(n, |n| format!("PATH += $HOME/{n}")))
    } },
    Dimension { name: "users", size: 500, files: |n| {
        with_files(asking(plain_keys(100), "k0"), n, |n| (format!("homes/u{n}/.software"), format!("base k{} k{}", n % 100, n / 100)))
    } },
    Dimension { name: "hosts that pull", size: 5000, files: |n| {
        with_files(asking(String::new(), "base"), n / 5000, |n| (format!("hosts/{n}.yaml"), format!("hosts: {{ 'n{n}-[1:5000]': {{ arch: a }} }}")))
    } },
    Dimension { name: "directory hosts", size: 10, files: |n| {
        with_files(asking(String::new(), "base"), n, |n| (format!("hosts/{n}.yaml"), format!("hosts: {{ n{n}: {{ arch: a, dir: roots/{n} }} }}")))
    } },
    Dimension { name: "checks", size: 10, files: |n| {
        asking(format!("checks:\n{}", each(n, |n| format!("  c{n}: {{ run: 'true' }}"))), "base")
    } },
    Dimension { name: "uses of a module", size: 200, files: |n| {
        let uses = each(n, |n| format!("  - {{ use: module.yml, with: {{ name: k{n} }} }}"));
        let mut files = asking(format!("modules:\n{uses}"), "k0");
        files.push(("module.yml".into(), "inputs: { name: {} }\nkeys: { '{{ name }}': { path: [/k] } }".into()));
        files
    } },
    Dimension { name: "items of a module's list", size: 1000, files: |n| {
        let mut files = asking(format!("modules: [{{ use: module.yml, with: {{ name: [{}] }} }}]\n", names(n)), "k0");
        files.push(("module.yml".into(), "inputs: { name: { type: list } }\nkeys: { '{{ name }}': { path: [/k] } }".into()));
        files
    } },
    Dimension { name: "files of a product", size: 100, files: |n| {
        let product = "products: { p: { filesets: { run: { entries: [{ tree: source, to: /opt/p }] } } } }\n";
        with_files(asking(product.into(), "base"), n, |n| (format!("source/{n}"), n.to_string()))
    } },
    Dimension { name: "modulefiles in a tree", size: 300, files: |n| tree(n, |n| format!("setenv('V{n}', 'x')")) },
    Dimension { name: "modulefiles that load each other", size: 300, files: |n| {
        tree(n, |n| if n == 0 { String::new() } else { format!("depends_on('m{}')", n / 2) })
    } },
];

fn write_site(dir: &Path, files: Files) -> Result<()> {
    const ROOT: &str = "version: 1\nname: bench\narchitectures: { a: {} }\nstages: [{ name: all }]
hosts: { one: { arch: a, dir: root, files: files } }\n";
    for (path, text) in files {
        let text = if path == "softprov.yaml" { text + ROOT } else { text };
        site::write(&dir.join(path), text)?;
    }
    site::write(&dir.join("keys/base.yaml"), BASE.replace("VERSION", "one"))?;
    site::write(&dir.join("files/bin/.keep"), "")?;
    Ok(std::fs::create_dir_all(dir.join("homes"))?)
}

/// Returns the time of each of the [`STEPS`].
fn run_steps(files: Files) -> Result<[Duration; 5]> {
    let scratch = tempfile::tempdir()?;
    let dir = scratch.path();
    write_site(dir, files)?;
    let timed = |arguments: &str| {
        let start = std::time::Instant::now();
        output(&mut softprov(dir, arguments)?)?;
        anyhow::Ok(start.elapsed())
    };
    let build = timed("build --out built")?;
    let apply = timed("apply")?;
    site::write(&dir.join("keys/base.yaml"), BASE.replace("VERSION", "two"))?;
    let diff = timed("diff --exit-zero --users homes")?;
    let login = time(&mut login::bash(dir, ". root/software-env.sh; [ -n \"$_SOFTPROV_ID\" ]"))?;
    let start = std::time::Instant::now();
    // It exits 1 while a host that pulls is silent.
    softprov(dir, "status")?.output()?;
    Ok([build, apply, diff, login, start.elapsed()])
}

pub fn run() -> Result<()> {
    let mut above = 0;
    let mut measured = 0;
    for Dimension { name, size, files } in DIMENSIONS {
        let steps = |size| run_steps(files(size)).with_context(|| format!("{size} {name}"));
        let few = steps(*size)?;
        let many = steps(10 * size)?;
        eprintln!("{name}: {few:.0?} for {size}, {many:.0?} for ten times that");
        for (step, (few, many)) in STEPS.into_iter().zip(few.into_iter().zip(many)) {
            measured += 1;
            if many > few.mul_f64(MOST_GROWTH) {
                above += 1;
                let what = format!("{step}, {name}: {}", 10 * size);
                report(&what, many, ("a tenth of that", few), Target::Within(MOST_GROWTH));
            }
        }
    }
    let what = format!(
        "steps that grow more than {MOST_GROWTH} times, in {} dimensions",
        DIMENSIONS.len()
    );
    report_figure(&what, &format!("{above} of {measured}"), above == 0, "none");
    Ok(())
}
