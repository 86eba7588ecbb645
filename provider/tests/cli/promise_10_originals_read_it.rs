//! Nothing is written in a form that SoftEnv, CDE's `udbToAny` or GNU swbis misreads. The forms that
//! these tests ask for were tried on those tools.

use crate::harness::Scratch;

/// Returns `softenv.db` with single spaces between its words, and the warnings.
fn softenv_db(more: &str) -> (String, String) {
    let site = Scratch::site_with(more);
    let warnings = site.ok("build --target softenv --out built").stderr;
    let text = site.read("built/softenv.db");
    site.ok("import built/softenv.db --into again").never_says("printenv").never_says("uname");
    (text.split_whitespace().collect::<Vec<_>>().join(" "), warnings)
}

#[test]
fn softenv_gets_references_quoted_and_the_variables_that_they_read_set() {
    let (text, warnings) = softenv_db(
        "keys:
  k: { env: { A: $CFLAGS, B: $PATH }, when: [{ if: HOST = lab, path: [/lab] }] }
  off: { path: [/off], arch: { irix-6: { inherit: false } } }",
    );
    for form in [
        r#"A ""$CFLAGS"""#,
        r#"CFLAGS ""`/usr/bin/printenv CFLAGS`"""#,
        r#"HOST "`/bin/uname -n | /usr/bin/cut -d. -f1`""#,
        "(+off) { [sun4] { PATH /off } }",
    ] {
        assert!(text.contains(form), "no {form} in {text}");
    }
    assert!(warnings.contains("`env.B`") && !text.contains("$PATH"), "{warnings}");
}

#[test]
fn softenv_gets_no_list_that_csh_cannot_add_to_and_no_condition_twice() {
    let (text, warnings) = softenv_db(
        "accumulate: [FLAGS]
separators: { FLAGS: ' ' }
keys:
  k:
    path: [/a b, /c]
    when: [{ if: A = b, env: { X: first } }, { if: A = b, env: { X: second } }]",
    );
    assert!(warnings.contains("misread `/a b`") && warnings.contains("a FLAGS that has a space"));
    assert!(text.contains("PATH /c") && text.contains("X first"), "{text}");
    assert!(["/a b", "FLAGS", "second"].iter().all(|word| !text.contains(word)), "{text}");
}

#[test]
fn a_long_initialize_runs_in_order_although_softenv_sorts_its_numbers_as_text() {
    let chain: Vec<_> = (1..12).map(|n| format!("V{n}: $V{}", n - 1)).collect();
    let (text, warnings) =
        softenv_db(&format!("initialize: {{ env: {{ V0: x, {} }} }}", chain.join(", ")));
    let names = text.split(' ').filter(|word| word.starts_with('V'));
    let mut numbered: Vec<_> =
        names.zip(1..).map(|(name, number)| format!("{number}:{name}")).collect();
    numbered.sort();
    let order: Vec<_> = numbered.iter().map(|line| line.split_once(":V").unwrap().1).collect();
    assert_eq!(order, Vec::from_iter((0..12).map(|n| n.to_string())));
    assert!(warnings.contains("does not export it in sh"));
}

#[test]
fn a_udb_has_no_link_keyword_or_name_that_cdes_tool_misreads() {
    let site = Scratch::site_with(
        "products:
  p:
    filesets:
      run:
        defaults: { mode: '0644' }
        entries:
          - { from: file, to: /opt/one, keywords: { status: special } }
          - { from: one, to: /opt/link, type: symlink }
          - { from: file, to: '/opt/A::B.3' }
          - { from: file, to: '/opt/[' }
          - { from: file, to: /opt/$ARCHIVE }",
    );
    site.write("file", "");
    site.ok("build --target udb --out built")
        .prints_on_stderr("A::B.3` cannot be written")
        .prints_on_stderr("/opt/[` cannot be written")
        .prints_on_stderr("`$ARCHIVE` stays text");
    let text = site.read("built/run.udb");
    assert!(text.contains("defaults\n\tstatus = \n") && text.contains("\n./one\n"), "{text}");
    assert!(text.contains("= /opt/$ARCHIVE\n") && !text.contains("B.3"), "{text}");
}

#[test]
fn an_archive_has_what_swbis_needs() {
    let site = Scratch::with_depot();
    site.write("psf", format!("distribution\nlayout_version 1.0\n{}", crate::xdsa::PSF));
    site.ok("swpackage -s psf @ all.tar");
    let read = |path| site.sh(&format!("tar -xOf all.tar catalog/{path}"));
    assert_eq!(read("INDEX").matches("layout_version").count(), 1);
    assert_eq!(read("dfiles/INFO"), site.read("depot/catalog/dfiles/INFO"));
    let info = read("App/run/INFO");
    let links: Vec<_> =
        info.split("\nfile\n").filter(|file| file.contains("link_source")).collect();
    assert!(links.len() == 2 && links.iter().all(|link| link.contains("  uid ")), "{info}");

    site.write("bare", "product\ntag App\nfileset\ntag run\nfile -t d none /opt/folder\n");
    site.ok("swpackage -s bare @ all.tar");
    assert!(read("INDEX").contains("revision \"\"\n"));
    assert!(read("App/run/INFO").contains("owner root\n"));
}
