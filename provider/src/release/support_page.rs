//! The target `html`: one static page on which users look up the site's keys and macros.
//!
//! The page may be public, so it shows no value and no condition. Either could name a host.

use std::collections::BTreeMap;

use maud::{Markup, PreEscaped, html};
use softprov_core::model::{Arch, Database, Entry, Name, Origin, SiteName};

pub const FILE: &str = "index.html";
const START: &str =
    "<!DOCTYPE html>\n<!-- Written by softprov. Change the site, not this file. -->\n";

/// Whether softprov wrote this page.
pub fn is_ours(bytes: &[u8]) -> bool {
    bytes.starts_with(START.as_bytes())
}

pub fn write(site: &SiteName, database: &Database) -> String {
    let page = Page { database };
    let markup = html! {
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { "Software at " (site) }
                style { (PreEscaped(include_str!("support_page.css"))) }
            }
            body {
                h1 { "Software at " (site) }
                p {
                    "To use a key or a macro, run " code { "soft add NAME" } ". To keep it, put its name in "
                    code { "~/.software" } " and run " code { "resoft" } ", or use " code { "soft edit" } "."
                }
                // The architectures are radio buttons so that the style sheet alone can filter by them.
                form {
                    input #search type="search" placeholder="Search" aria-label="Search" hidden;
                    label { input type="radio" name="arch" checked; " all architectures" }
                    @for arch in &database.rules.architectures {
                        label { input type="radio" name="arch" value=(arch); " " (arch) }
                    }
                }
                style { (PreEscaped(page.architecture_filters())) }
                (page.table("Macros", |name| name.is_macro()))
                (page.table("Keys", |name| !name.is_macro()))
                script { (PreEscaped(SEARCH)) }
            }
        }
    };
    format!("{START}{}\n", markup.into_string())
}

/// Shows the search field, and hides the rows that lack one of the words typed there.
const SEARCH: &str = r#"
const search = document.getElementById("search");
const rows = [...document.querySelectorAll("tbody tr")].map(row => [row, row.textContent.toLowerCase()]);
const filter = () => {
  const words = search.value.toLowerCase().split(/\s+/);
  for (const [row, text] of rows) row.hidden = !words.every(word => text.includes(word));
};
search.hidden = false;
search.value = new URLSearchParams(location.search).get("q") ?? "";
search.addEventListener("input", filter);
search.form.addEventListener("submit", event => event.preventDefault());
addEventListener("hashchange", () => {
  search.value = "";
  filter();
  document.getElementById(decodeURIComponent(location.hash.slice(1)))?.scrollIntoView();
});
filter();
"#;

struct Page<'a> {
    database: &'a Database,
}

impl Page<'_> {
    /// For each architecture, a rule that hides what is not for it while it is chosen. The name of
    /// an architecture has no character that is special in a style sheet's string.
    fn architecture_filters(&self) -> String {
        let rule = |arch| {
            format!(
                "body:has([value=\"{arch}\"]:checked) [data-arch]:not([data-arch~=\"{arch}\"]) {{ display: none }}\n"
            )
        };
        self.database.rules.architectures.iter().map(rule).collect()
    }

    fn table(&self, title: &str, is_wanted: impl Fn(&Name) -> bool) -> Markup {
        let entries = self.database.entries.iter();
        html! {
            h2 { (title) }
            table {
                thead { tr { th { "Name" } th { "About" } th { "Architectures" } } }
                tbody {
                    @for (name, entry) in entries.filter(|(name, entry)| is_wanted(name) && !entry.hidden) {
                        (self.row(name, entry)) "\n"
                    }
                }
            }
        }
    }

    fn row(&self, name: &Name, entry: &Entry) -> Markup {
        let all = &self.database.rules.architectures;
        let available: Vec<_> = all.iter().filter(|arch| entry.is_available(arch)).collect();
        let mut by_target: BTreeMap<&Name, Vec<&Arch>> = BTreeMap::new();
        for &arch in &available {
            if let Some(target) = entry.key().and_then(|key| key.pointer_on(arch)) {
                by_target.entry(target).or_default().push(arch);
            }
        }
        html! {
            tr id=(name) data-arch=(joined(&available, " ")) {
                th scope="row" { code { (name) } " " }
                td {
                    (entry.description) " "
                    @if let Some(group) = &entry.group { small { (group) } " " }
                    @for flag in &entry.flags { small { (flag) } " " }
                    @if entry.origin == Origin::Beta { small { "beta" } " " }
                    @if let Some(message) = &entry.deprecated { p { strong { "Deprecated. " } (message) " " } }
                    @if !entry.help.is_empty() { p.help { (entry.help) " " } }
                    @for (target, architectures) in by_target {
                        div data-arch=(joined(&architectures, " ")) {
                            @if architectures == available {
                                (self.links("Stands for", [target]))
                            } @else {
                                (self.links(&format!("On {}, stands for", joined(&architectures, ", ")), [target]))
                            }
                        }
                    }
                    (self.links("Contains", entry.members()))
                    @if let Some(key) = entry.key() {
                        (self.links("Comes with", &key.requires))
                        (self.links("Conflicts with", &key.conflicts))
                    }
                }
                td { @if available.len() == all.len() { "all" } @else { (joined(&available, ", ")) } }
            }
        }
    }

    /// Returns a line of links to those of the names that are not hidden, if there are any.
    fn links<'n>(&self, label: &str, names: impl IntoIterator<Item = &'n Name>) -> Markup {
        let is_shown =
            |name: &&Name| self.database.entries.get(*name).is_some_and(|entry| !entry.hidden);
        let shown: Vec<_> = names.into_iter().filter(is_shown).collect();
        html! {
            @if !shown.is_empty() {
                p { (label) " " @for name in shown { a href={ "#" (name) } { code { (name) } } " " } }
            }
        }
    }
}

fn joined(architectures: &[&Arch], separator: &str) -> String {
    architectures.iter().map(|arch| &***arch).collect::<Vec<_>>().join(separator)
}
