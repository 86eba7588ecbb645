use proptest::prelude::*;
use softprov_core::{
    diagnostic::{Findings, Source},
    formats::legacy::Omissions,
};

use super::*;

fn listing(text: &str, release: &str, listing: Listing) -> Result<String, String> {
    let source = Source::new("f", text);
    let mut findings = Findings::default();
    let mut printed = String::new();
    if let Some(udb) = read(&source, &mut findings) {
        print(&udb, &source, release, listing, &mut printed, &mut findings);
    }
    findings
        .refuse_errors()
        .map(|()| printed)
        .map_err(|all| all.iter().map(|finding| finding.one_line()).collect())
}

const DEFAULTS: &str = "{ a : defaults dest = <DEST>; perm = <MODE> perm = 0555 type = <TYPE> note = }
{ default : defaults install_target = type = file mode = <MODE> owner = <OWNER> link_source = <LNK> a_out_location = <SRC> }\n";

#[test]
fn the_original_tools_faults_are_not_imitated() {
    let text = format!(
        "{DEFAULTS}bin/[{{a dest=/x\\:y status=s}}{{default install_target=/[ owner=}}\n# aside\nnext {{a dest = /next}}"
    );
    assert_eq!(
        listing(&text, "a", Listing::Lst).unwrap(),
        "/x:y 0555 bin/[ file   s  \n/next 0555 next file     \n"
    );
    assert_eq!(listing(&text, "b", Listing::Lst).unwrap(), "/[ 0444 bin/[ file     \n");
}

#[test]
fn a_syntax_error_has_its_line() {
    for (rest, expected) in [
        ("x { a\n b = c", "f:3: this block is not closed"),
        ("x\ny { a }", "f:3: expected a source and"),
        ("x { a\nb = c d }", "f:4: expected `keyword"),
        ("}", "f:3: expected a source or"),
    ] {
        let error = listing(&format!("{DEFAULTS}{rest}"), "a", Listing::Db).unwrap_err();
        assert!(error.starts_with(expected), "{error}");
    }
    assert!(
        listing("{ a : defaults }", "b", Listing::Db).unwrap_err().contains("no defaults for `b`")
    );
}

proptest! {
    #![proptest_config(softprov_core::arbitrary::seeded(500))]

    /// The sources start with `/` or `./`, since any other source of a link gains a `./`.
    #[test]
    fn a_product_is_written_as_it_was_read(
        records in r"((\./x|/y) (\{ (a|b|default) (dest|install_target) = /[cd] ((mode|perm|owner|note) = (1|q|); |(link_source|a_out_location) = (\./p|/q|); |type = (file|sym_link|directory|fifo) ){0,3}\}){1,3}\n){0,4}",
    ) {
        // What is written declares every keyword, so the source must too if they are to be listed alike.
        let defaults = DEFAULTS
            .replace("note = }", "note = install_target = mode = owner = link_source = a_out_location = }")
            .replace("<SRC> }", "<SRC> dest = perm = note = }");
        let source = Source::new("f", format!("{defaults}{records}"));
        let mut findings = Findings::default();
        let mut architectures = ["c".parse().unwrap()].into();
        let mut omitted = Omissions::default();
        let product = product(&read(&source, &mut findings).unwrap(), &source, "p", &mut architectures, &mut findings);
        let written = write(&product, &product.filesets[0], &architectures, &mut omitted);
        prop_assert_eq!(omitted.finish(), []);
        for (release, form) in architectures.iter().flat_map(|release| [(release, Listing::Lst), (release, Listing::Db)]) {
            prop_assert_eq!(listing(&written, release, form), listing(&source.text, release, form), "{}", written);
        }
    }

    #[test]
    fn no_text_stops_the_reader(text in r"([{}:;=\\# \né]|a|default|defaults){0,30}") {
        let printed = listing(&text, "a", Listing::Db);
        prop_assert!(printed.is_err() || text.contains("defaults"));
    }
}
