//! Filling a module's inputs into its tree. Values go into scalars and never into the YAML text, so
//! they cannot change its shape, and every node keeps its place.

use std::collections::BTreeMap;

use super::tree::{Node, NodeId, NodeKind, SyntaxTree};
use crate::{
    diagnostic::{Findings, Source, did_you_mean},
    formats::text,
};

/// Limits are needed since lists that are used within lists multiply, and so do inputs that are
/// used within inputs.
const MOST_VALUES: usize = 5_000_000;
const MOST_TEXT: usize = text::LARGEST as usize;
const LONGEST_DEFAULT: usize = 1 << 20;

#[derive(Debug, Clone)]
pub enum Filling {
    Text(String),
    /// An item or entry that names this input is repeated for each value.
    List(Vec<String>),
    /// Like a list of architectures. Within each repetition, `input` has that architecture's text.
    Architectures {
        input: String,
        texts: BTreeMap<String, String>,
    },
}

impl Filling {
    /// Returns how often what names this input is repeated, or `None` for a text.
    fn count(&self) -> Option<usize> {
        match self {
            Self::Text(_) => None,
            Self::List(values) => Some(values.len()),
            Self::Architectures { texts, .. } => Some(texts.len()),
        }
    }

    fn mean_length(&self) -> usize {
        let total: usize = match self {
            Self::Text(text) => text.len(),
            Self::List(values) => values.iter().map(String::len).sum(),
            Self::Architectures { texts, .. } => texts.keys().map(String::len).sum(),
        };
        total.div_ceil(self.count().unwrap_or(1).max(1))
    }

    /// Returns, for each repetition, the inputs that stand for one text in it.
    fn repetitions(&self, name: &str) -> Option<Vec<Vec<(String, String)>>> {
        let pair = |input: &str, text: &String| (input.to_owned(), text.clone());
        match self {
            Self::Text(_) => None,
            Self::List(values) => {
                Some(values.iter().map(|value| vec![pair(name, value)]).collect())
            }
            Self::Architectures { input, texts } => Some(
                texts
                    .iter()
                    .map(|(arch, text)| vec![pair(name, arch), pair(input, text)])
                    .collect(),
            ),
        }
    }
}

pub type Fillings = BTreeMap<String, Filling>;

/// Returns each `{{ name }}` in a text, with the name in it.
fn placeholders(text: &str) -> impl Iterator<Item = (&str, &str)> {
    text.match_indices("{{").filter_map(|(start, _)| {
        let placeholder = &text[start..start + text[start..].find("}}")? + 2];
        let name = placeholder[2..placeholder.len() - 2].trim();
        if name.contains('{') { None } else { Some((placeholder, name)) }
    })
}

/// Fills earlier inputs into the default of another. An error completes "the input `NAME` ...".
pub fn fill_default(text: &str, earlier: &Fillings) -> Result<String, String> {
    let lengths = placeholders(text).filter_map(|(_, name)| earlier.get(name));
    if lengths.map(Filling::mean_length).sum::<usize>() > LONGEST_DEFAULT {
        return Err("has a default that expands past the limit of 1 MiB".into());
    }
    fill_text(text, earlier)
        .map_err(|name| format!("uses `{name}`, which is not an earlier text input"))
}

/// Fills the placeholders of a text. The error is the first name that is not that of a text input.
fn fill_text(mut text: &str, fillings: &Fillings) -> Result<String, String> {
    let mut filled = String::new();
    while let Some((placeholder, name)) = placeholders(text).next()
        && let Some((before, after)) = text.split_once(placeholder)
    {
        let Some(Filling::Text(value)) = fillings.get(name) else { return Err(name.to_owned()) };
        filled.extend([before, value]);
        text = after;
    }
    Ok(filled + text)
}

/// Works out how large a module will be once it is filled, without filling it.
struct Estimate<'t, 'a> {
    tree: &'t SyntaxTree<'a>,
    fillings: &'t Fillings,
    lengths: BTreeMap<&'t str, usize>,
    /// The list inputs for whose values the present node is being repeated.
    repeating: Vec<&'t str>,
    values: usize,
    text: usize,
}

impl Estimate<'_, '_> {
    fn is_too_large(&self) -> bool {
        self.values > MOST_VALUES || self.text > MOST_TEXT
    }

    fn add(&mut self, id: NodeId, copies: usize) {
        self.values = self.values.saturating_add(copies);
        if copies == 0 || self.is_too_large() {
            return;
        }
        let tree = self.tree;
        match &tree[id].kind {
            NodeKind::List(items) => items.chunks(1).for_each(|item| self.add_group(item, copies)),
            NodeKind::Map(pairs) => pairs.chunks(2).for_each(|pair| self.add_group(pair, copies)),
            NodeKind::Plain(text) | NodeKind::Quoted(text) => {
                let filled = placeholders(text).filter_map(|(_, name)| self.lengths.get(name));
                let length = text.len() + filled.sum::<usize>();
                self.text = self.text.saturating_add(length.saturating_mul(copies));
            }
        }
    }

    /// Adds what [`Filler::repeat`] makes of one item, or of one key with its value.
    fn add_group(&mut self, nodes: &[NodeId], mut copies: usize) {
        let depth = self.repeating.len();
        for (_, name) in placeholders(self.tree[nodes[0]].scalar().unwrap_or_default()) {
            if let Some(count) = self.fillings.get(name).and_then(Filling::count)
                && !self.repeating.contains(&name)
            {
                self.repeating.push(name);
                copies = copies.saturating_mul(count);
            }
        }
        for node in nodes {
            self.add(*node, copies);
        }
        self.repeating.truncate(depth);
    }
}

pub struct Filler<'t, 'a> {
    pub tree: &'t mut SyntaxTree<'a>,
    pub source: &'t Source,
    pub findings: &'t mut Findings,
}

impl Filler<'_, '_> {
    /// Fills every field of the module but `inputs` and `description`. Returns `None` if the result
    /// would be too large.
    pub fn fill_module(&mut self, fillings: &Fillings) -> Option<()> {
        let Some(root) = self.tree.root else { return Some(()) };
        let NodeKind::Map(children) = &self.tree[root].kind else { return Some(()) };
        let mut children = children.clone();
        let is_filled =
            |name: NodeId| !matches!(self.tree[name].scalar(), Some("inputs" | "description"));
        let fields = children.chunks_exact_mut(2).filter(|pair| is_filled(pair[0]));
        let fields: Vec<&mut NodeId> = fields.map(|pair| &mut pair[1]).collect();

        let lengths = fillings.iter().map(|(name, filling)| (&**name, filling.mean_length()));
        let mut estimate = Estimate {
            tree: self.tree,
            fillings,
            lengths: lengths.collect(),
            repeating: Vec::new(),
            values: 0,
            text: 0,
        };
        for field in &fields {
            estimate.add(**field, 1);
        }
        if estimate.is_too_large() {
            let limit = format!("{MOST_VALUES} values or {} MiB", MOST_TEXT >> 20);
            self.findings
                .error(format!("this module expands to more than the limit of {limit}"))
                .at(self.source.place(0, 1))
                .help("shorten its list inputs: one that is used within another multiplies it");
            return None;
        }

        let mut fillings = fillings.clone();
        for field in fields {
            *field = self.fill(*field, &mut fillings);
        }
        self.tree.root = Some(self.tree.push(Node { kind: NodeKind::Map(children), offset: 0 }));
        Some(())
    }

    fn fill(&mut self, id: NodeId, fillings: &mut Fillings) -> NodeId {
        let offset = self.tree[id].offset;
        let kind = match &self.tree[id].kind {
            NodeKind::List(items) => NodeKind::List(self.repeat(&items.clone(), 1, fillings)),
            NodeKind::Map(pairs) => NodeKind::Map(self.repeat(&pairs.clone(), 2, fillings)),
            NodeKind::Plain(text) | NodeKind::Quoted(text) if !text.contains("{{") => return id,
            NodeKind::Plain(text) | NodeKind::Quoted(text) => match fill_text(text, fillings) {
                // Unquoted, an empty input leaves its field out, and `true` is a flag.
                Ok(text) if matches!(&*text, "" | "true" | "false") => NodeKind::Plain(text.into()),
                Ok(text) => NodeKind::Quoted(text.into()),
                Err(name) => {
                    let place = self.source.place(offset, text.len() + 2);
                    let finding = if fillings.contains_key(&name) {
                        self.findings
                            .error(format!("the input `{name}` is a list"))
                            .help("use it in a list's item, or in a key's name")
                    } else {
                        self.findings
                            .error(format!("unknown input `{name}`"))
                            .suggest(did_you_mean(&name, fillings.keys().map(String::as_str)))
                    };
                    finding.at(place);
                    NodeKind::Plain("".into())
                }
            },
        };
        self.tree.push(Node { kind, offset })
    }

    /// Fills the children of a list (`group` is 1) or of a map (`group` is 2: a key and its value).
    /// A group whose first node names a list input is repeated for each value of that list.
    fn repeat(&mut self, nodes: &[NodeId], group: usize, fillings: &mut Fillings) -> Vec<NodeId> {
        let mut filled = Vec::new();
        for nodes in nodes.chunks_exact(group) {
            let first = self.tree[nodes[0]].scalar().unwrap_or_default();
            let repetitions =
                placeholders(first).find_map(|(_, name)| fillings.get(name)?.repetitions(name));
            let Some(repetitions) = repetitions else {
                filled.extend(nodes.iter().map(|node| self.fill(*node, fillings)));
                continue;
            };
            for texts in repetitions {
                let bind = |(name, text): (String, String)| {
                    let outer = fillings.insert(name.clone(), Filling::Text(text))?;
                    Some((name, outer))
                };
                let outer: Vec<_> = texts.into_iter().filter_map(bind).collect();
                filled.extend(self.repeat(nodes, group, fillings));
                fillings.extend(outer);
            }
        }
        filled
    }
}
