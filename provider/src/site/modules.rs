//! Uses a module: validates its inputs, fills them in, and makes the result one more file of the site.

use std::{collections::BTreeMap, path::Path};

use glob::{MatchOptions, Pattern};
use serde::Serialize;
use softprov_core::{
    diagnostic::{Findings, Place, Severity, Source, did_you_mean, listed},
    formats::{
        text,
        yaml::{self, Filling, Fillings},
    },
    model::Name,
};
use softprov_modules::BUILTIN;
use softprov_schema::{Argument, Document, Module, Text, Use};
use softprov_system::disk;

use super::file::SiteFile;

const BY_ARCHITECTURE: &str = "byArchitecture";
const TYPES: [&str; 6] = ["text", "name", "path", "flag", "list", BY_ARCHITECTURE];

/// The site's architectures, each with the `os` and `machine` of its `match`, as in `linux-aarch64`.
pub type Architectures = BTreeMap<String, String>;

pub fn architectures_of(files: &[SiteFile]) -> Architectures {
    let mut architectures = Architectures::new();
    for (name, declared) in files.iter().flat_map(|file| &file.document.architectures.0) {
        let parts = declared.r#match.iter().flat_map(|own| [&own.os, &own.machine]).flatten();
        let parts: Vec<_> = parts.map(|text| &*text.value).collect();
        architectures.insert(name.value.clone(), parts.join("-"));
    }
    architectures
}

fn place(source: &Source, text: &Text) -> Option<Place> {
    Some(source.place(text.offset?, text.value.len()))
}

fn type_of(input: &softprov_schema::Input) -> &str {
    input.r#type.as_ref().map_or("text", |name| &name.value)
}

/// Returns the keys and macros of one use of a module in the file `user`, or `None` after an error.
pub fn instantiate(
    dir: &Path,
    user: &Source,
    used: &Use,
    architectures: &Architectures,
    findings: &mut Findings,
) -> Option<SiteFile> {
    let Some(name) = &used.r#use else {
        let at = user.text.find("modules").map(|offset| user.place(offset, "modules".len()));
        findings
            .error("an entry of `modules` has no `use`")
            .at(at)
            .help("write `- use: builtin:NAME`, or a file's path");
        return None;
    };
    let used_at = place(user, name)?;
    let mut source = open(dir, &name.value, &used_at, findings)?;
    source.used_at = Some(used_at.clone().into());
    // Until the inputs are filled in, only the syntax and the inputs can be judged.
    let mut early = Findings::default();
    let Some(module) = yaml::read::<Module>(&source, &mut early) else {
        findings.extend(early);
        return None;
    };
    let Some(fillings) = fillings(&module, &source, used, user, &used_at, architectures, findings)
    else {
        // A warning may explain the error, as that of an invisible character in an input's name does.
        findings.extend(early.without(|finding| finding.severity == Severity::Error));
        return None;
    };
    let Module { accumulate, keys, macros, .. } =
        yaml::read_filled(&source, Some(&fillings), findings)?;
    let mut document = Document::default();
    document.accumulate = accumulate;
    document.keys = keys;
    document.macros = macros;
    Some(SiteFile { source, document })
}

fn open(dir: &Path, name: &str, used_at: &Place, findings: &mut Findings) -> Option<Source> {
    let Some(builtin) = name.strip_prefix("builtin:") else {
        let bytes = disk::read(&dir.join(name), text::LARGEST)
            .map_err(|error| _ = findings.error(format!("{error:#}")).at(used_at.clone()));
        return text::decode(name, bytes.ok()?, findings);
    };
    let found = BUILTIN.iter().find(|(own, _)| *own == builtin);
    if found.is_none() {
        let names = || BUILTIN.iter().map(|(name, _)| *name);
        let finding =
            findings.error(format!("there is no built-in module `{builtin}`")).at(used_at.clone());
        finding
            .help(format!("there are {}", listed(names())))
            .suggest(did_you_mean(builtin, names()));
    }
    found.map(|(_, text)| Source::new(name, *text))
}

/// Returns the value of each of the module's inputs, or `None` if any is missing or invalid.
fn fillings(
    module: &Module,
    source: &Source,
    used: &Use,
    user: &Source,
    used_at: &Place,
    architectures: &Architectures,
    findings: &mut Findings,
) -> Option<Fillings> {
    let mut fillings = Fillings::new();
    let mut own = Findings::default();
    // Stands in for a bad input, so that later defaults which use it report no further error.
    let stand_in = || Filling::Text("x".into());
    let names = || module.inputs.0.iter().map(|(name, _)| &*name.value);
    for (index, (name, _)) in used.with.0.iter().enumerate() {
        if names().all(|known| known != name.value) {
            let finding = own
                .error(format!("{} has no input `{}`", source.name, name.value))
                .at(place(user, name));
            finding
                .help(format!("it has {}", listed(names())))
                .suggest(did_you_mean(&name.value, names()));
        } else if used.with.0[..index].iter().any(|(earlier, _)| earlier.value == name.value) {
            own.error(format!("the input `{}` is given twice", name.value)).at(place(user, name));
        }
    }
    for (name, input) in &module.inputs.0 {
        let kind = type_of(input);
        let given = used.with.0.iter().find(|(given, _)| given.value == name.value);
        let (at, argument) = match given {
            Some((given_name, value)) => (place(user, given_name), Some(value)),
            None => (place(source, name), input.default.as_ref()),
        };
        let filling = match argument {
            _ if !TYPES.contains(&kind) => {
                Err(format!("has the unknown type `{kind}`: use one of {}", listed(TYPES)))
            }
            // A default may build on the inputs before it.
            Some(default) if given.is_none() => filling(default, kind, Some(&fillings)),
            Some(argument) => filling(argument, kind, None),
            None => {
                let about = input.description.as_ref().map_or("", |text| &text.value);
                own.error(format!("{} needs the input `{}`", source.name, name.value))
                    .at(used_at.clone())
                    .help(format!("give it under `with`: {about}"));
                Ok(stand_in())
            }
        };
        let filling = match filling {
            Ok(rules) if kind == BY_ARCHITECTURE => {
                by_architecture(rules, architectures).map(|TextByArchitecture { usual, others }| {
                    let input = name.value.clone();
                    let listing = format!("{input}.arch");
                    fillings.insert(listing, Filling::Architectures { input, texts: others });
                    Filling::Text(usual)
                })
            }
            other => other,
        };
        let filling = filling.unwrap_or_else(|why| {
            own.error(format!("the input `{}` {why}", name.value)).at(at);
            stand_in()
        });
        fillings.insert(name.value.clone(), filling);
    }
    let is_sound = !own.has_errors();
    findings.extend(own);
    is_sound.then_some(fillings)
}

/// Validates an argument against the input's type. An error completes "the input `NAME` ...".
fn filling(argument: &Argument, kind: &str, earlier: Option<&Fillings>) -> Result<Filling, String> {
    let text = |item: &Text| {
        earlier.map_or(Ok(item.value.clone()), |earlier| yaml::fill_default(&item.value, earlier))
    };
    let mut items = argument.items.iter().map(text).collect::<Result<Vec<_>, _>>()?;
    if argument.is_list != (kind == "list") && kind != BY_ARCHITECTURE {
        return Err(if argument.is_list {
            format!("is a {kind}, not a list")
        } else {
            "is a list: write it in [ ]".into()
        });
    }
    if argument.is_list {
        return Ok(Filling::List(items));
    }
    let text = items.pop().unwrap_or_default();
    match kind {
        "name" if text.parse::<Name>().is_err() => {
            Err("is a name: use letters, digits and . - + _".into())
        }
        "path" if !text.starts_with(['/', '$']) => Err("is a path: start it with /".into()),
        "flag" if text != "true" && text != "false" => Err("is a flag: write true or false".into()),
        _ => Ok(Filling::Text(text)),
    }
}

/// The value of an input of the type `byArchitecture`.
struct TextByArchitecture {
    usual: String,
    /// The architectures that have another text.
    others: BTreeMap<String, String>,
}

/// Gives each architecture the text of the first rule `PATTERN=TEXT` that matches it. The text of
/// the last rule is the usual one. An error completes "the input `NAME` ...".
fn by_architecture(
    argument: Filling,
    architectures: &Architectures,
) -> Result<TextByArchitecture, String> {
    let written = match argument {
        Filling::List(rules) => rules,
        Filling::Text(text) => vec![format!("*={text}")],
        Filling::Architectures { .. } => Vec::new(),
    };
    let mut rules = Vec::new();
    for rule in &written {
        let parsed = rule.split_once('=').map(|(pattern, text)| (Pattern::new(pattern), text));
        let Some((Ok(pattern), text)) = parsed else {
            return Err(format!("has `{rule}`: write ARCH=TEXT, where ARCH may have wildcards"));
        };
        rules.push((pattern, text));
    }
    let usual = rules.last().ok_or("is empty: give it a text")?.1;
    let any_case = MatchOptions { case_sensitive: false, ..MatchOptions::new() };
    let mut others = BTreeMap::new();
    for (name, machine) in architectures {
        let (_, text) = rules
            .iter()
            .find(|(pattern, _)| {
                [name, machine].iter().any(|own| pattern.matches_with(own, any_case))
            })
            .ok_or_else(|| {
                format!("has no text for `{name}`: add {name}=TEXT, or end with *=TEXT")
            })?;
        if *text != usual {
            others.insert(name.clone(), (*text).to_owned());
        }
    }
    Ok(TextByArchitecture { usual: usual.to_owned(), others })
}

#[derive(Serialize)]
pub struct Described {
    pub name: String,
    pub description: String,
    pub inputs: Vec<DescribedInput>,
}

#[derive(Serialize)]
pub struct DescribedInput {
    pub name: String,
    pub r#type: String,
    pub description: String,
    pub default: Option<String>,
}

/// The built-in modules, with their inputs.
pub fn builtin() -> Vec<Described> {
    let text =
        |text: &Option<Text>| text.as_ref().map(|text| text.value.clone()).unwrap_or_default();
    let default = |argument: &Argument| {
        let items = argument.items.iter().map(|item| &*item.value).collect::<Vec<_>>().join(", ");
        if argument.is_list { format!("[{items}]") } else { items }
    };
    let describe = |(name, yaml): &(&str, &str)| {
        let module: Module = yaml::read(&Source::new(*name, *yaml), &mut Findings::default())?;
        let inputs = module.inputs.0.iter().map(|(name, input)| DescribedInput {
            name: name.value.clone(),
            r#type: type_of(input).into(),
            description: text(&input.description),
            default: input.default.as_ref().map(default),
        });
        Some(Described {
            name: format!("builtin:{name}"),
            description: text(&module.description),
            inputs: inputs.collect(),
        })
    };
    BUILTIN.iter().filter_map(describe).collect()
}
