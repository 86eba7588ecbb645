//! Input past a limit is refused, and input within them is not multiplied.

use crate::harness::{Ran, Scratch, binary};

/// Runs under a cap on memory and processor time, which anything that multiplies its input would pass.
fn capped(site: &Scratch, arguments: &str) -> Ran {
    let script = format!("ulimit -v 2000000; ulimit -t 120; exec \"$0\" {arguments}");
    Ran::of(site.program("bash").args(["-c", &script]).arg(binary()))
}

#[test]
fn a_huge_or_endless_file_is_refused() {
    let site = Scratch::site();
    capped(&site, "env --arch sun4 --file /dev/zero").exits(2).prints_on_stderr("limit of 1 MiB");
    std::fs::File::create(site.path("keys/huge.yaml")).unwrap().set_len(1 << 40).unwrap();
    capped(&site, "validate")
        .exits(2)
        .prints_on_stderr("huge.yaml: it is larger than the limit of 512 MiB");
    capped(&site, "import keys/huge.yaml --into new").exits(2).prints_on_stderr("limit of 512 MiB");
}

#[test]
fn deep_nesting_and_multiplying_aliases_are_refused() {
    let site = Scratch::site();
    for depth in [100, 1_000_000] {
        site.write("keys/deep.yaml", format!("keys: {}{}", "[".repeat(depth), "]".repeat(depth)));
        capped(&site, "validate").exits(2).prints_on_stderr("deeper than the limit of 64");
    }
    let level = |n: u32| format!("a{n}: &a{n} [{}]\n", format!("*a{}, ", n - 1).repeat(9));
    site.write("keys/deep.yaml", format!("a0: &a0 x\n{}", (1..30).map(level).collect::<String>()));
    capped(&site, "validate").exits(2).prints_on_stderr("with aliases expanded");
}

#[test]
fn a_range_of_too_many_hosts_is_refused() {
    let site = Scratch::site_with("  n[0:99999]-[0:99999]: { arch: sun4, dir: '{host}' }\n");
    capped(&site, "validate").exits(2).prints_on_stderr("at most 1000000 hosts");
}

#[test]
fn macros_that_nest_deeply_and_double_at_each_level_cost_only_their_text() {
    let site = Scratch::site();
    let level = |n: u32| format!("  m{n}: {{ members: ['@m{0}', '@m{0}'] }}\n", n - 1);
    site.write(
        "macros/deep.yaml",
        format!(
            "macros:\n  m0: {{ members: [tool] }}\n{}",
            (1..=20_000).map(level).collect::<String>()
        ),
    );
    capped(&site, "env --arch sun4 @m20000").exits(0).prints("/tool-1/bin");
    capped(&site, "rollout").exits(0);
    site.set_tool(2);
    capped(&site, "diff").exits(1).prints("20002 macros reached");
}

#[test]
fn variables_that_double_by_reference_are_left_out() {
    let site = Scratch::site();
    site.write(
        "user",
        (1..100).map(|n| format!("V{n}=$V{0}$V{0} A=$A$A-\n", n - 1)).collect::<String>() + "V0=xx",
    );
    capped(&site, "env --arch sun4 --file user").exits(0).prints_on_stderr("longer than 128 KiB");
}

#[test]
fn every_other_stated_limit_refuses_under_the_cap() {
    let site = Scratch::rolled_out();
    site.sh("mkdir -p d/catalog/p/f; truncate -s 1T huge d/catalog/p/f/script; printf 'product\\ntag p\\nfileset\\ntag f\\n' >d/catalog/INDEX");
    site.write("d/catalog/p/f/INFO", "control_file\npath script\n");
    site.write("conditions", "if A = b then tool\n".repeat(101));
    site.write("many.soft", "+tool\n".repeat(6000));
    site.write("name.yaml", format!("keys: {{ {}: {{}} }}", "k".repeat(201)));
    let cases = [
        ("udb --release a --to lst huge", "limit of 512 MiB"),
        ("swpackage -s huge @ depot", "limit of 256 MiB"),
        ("swmodify -p -c /dev/zero @ .", "limit of 256 MiB"),
        ("swlist -s d", "limit of 16 MiB"),
        ("swlist -X /dev/zero -s d", "limit of 512 MiB"),
        ("apply huge", "larger than the limit"),
        ("env --arch sun4 --file conditions", "100"),
        ("env --arch sun4 --file many.soft", "limit of 5000 statements"),
    ];
    cases
        .iter()
        .for_each(|(arguments, limit)| _ = capped(&site, arguments).prints_on_stderr(limit));
    site.sh("mv name.yaml keys; ln -f huge d/catalog/p/f/INFO; ln -f huge .softprov/store/head");
    capped(&site, "validate").exits(2).prints_on_stderr("at most 200 characters");
    capped(&site, "swlist -s d").exits(1).prints_on_stderr("larger than the limit");
    capped(&site, "status").exits(2).prints_on_stderr("limit of 4 MiB");
}

#[test]
fn a_module_that_would_expand_past_its_limit_is_refused_before_it_does() {
    let site = Scratch::site_with("");
    let use_with = |inputs: &str| {
        site.write(
            "keys/use.yaml",
            format!("modules: [{{ use: module.yml, with: {{ {inputs} }} }}]"),
        );
        capped(&site, "validate").exits(2)
    };
    let items = |count: usize| (0..count).map(|n| format!("x{n}, ")).collect::<String>();
    site.write(
        "module.yml",
        "inputs: { a: { type: list }, b: { type: list }, text: { default: x } }
keys: { 'k{{ a }}-{{ b }}': { description: '{{ text }}' } }",
    );
    use_with(&format!("a: [{0}], b: [{0}]", items(10_000))).prints_on_stderr("5000000 values");
    use_with(&format!("a: [{0}], b: [{0}], text: {1}", items(300), "x".repeat(100_000)))
        .prints_on_stderr("or 512 MiB");

    let doubling =
        |n: usize| format!("  i{n}: {{ default: '{{{{ i{0} }}}}{{{{ i{0} }}}}' }}\n", n - 1);
    site.write(
        "module.yml",
        format!("inputs:\n  i0: {{}}\n{}", (1..60).map(doubling).collect::<String>()),
    );
    use_with("i0: x").prints_on_stderr("expands past the limit of 1 MiB");
}
