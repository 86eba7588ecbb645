//! Filling a module's inputs into its tree. Values go into scalars and never into the YAML text, so
//! they cannot change its shape, and every node keeps its place.

use std::collections::BTreeMap;

use super::tree::{Node, NodeId, NodeKind, SyntaxTree};
use crate::diagnostic::{Findings, Source, did_you_mean};

/// A limit is needed since lists that are used within lists multiply.
const MOST_NODES: usize = 5_000_000;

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
    /// Returns, for each repetition, the inputs that stand for one text in it.
    fn repetitions<'a>(&'a self, name: &'a str) -> Option<Vec<Vec<(&'a str, &'a str)>>> {
        match self {
            Self::Text(_) => None,
            Self::List(values) => Some(values.iter().map(|value| vec![(name, &**value)]).collect()),
            Self::Architectures { input, texts } => Some(
                texts.iter().map(|(arch, text)| vec![(name, &**arch), (input, text)]).collect(),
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

/// Fills the placeholders of a text. The error is the first name that is not that of a text input.
pub fn fill_text(mut text: &str, fillings: &Fillings) -> Result<String, String> {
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

pub struct Filler<'t, 'a> {
    pub tree: &'t mut SyntaxTree<'a>,
    pub source: &'t Source,
    pub findings: &'t mut Findings,
}

impl Filler<'_, '_> {
    /// Fills every field of the module but `inputs` and `description`.
    pub fn fill_module(&mut self, fillings: &Fillings) {
        let Some(root) = self.tree.root else { return };
        let NodeKind::Map(children) = &self.tree[root].kind else { return };
        let mut children = children.clone();
        for pair in children.chunks_exact_mut(2) {
            if !matches!(self.tree[pair[0]].scalar(), Some("inputs" | "description")) {
                pair[1] = self.fill(pair[1], fillings);
            }
        }
        if self.tree.len() > MOST_NODES {
            self.findings
                .error(format!("this module expands to more than the limit of {MOST_NODES} values"))
                .at(self.source.place(0, 1));
        }
        self.tree.root = Some(self.tree.push(Node { kind: NodeKind::Map(children), offset: 0 }));
    }

    fn fill(&mut self, id: NodeId, fillings: &Fillings) -> NodeId {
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
    fn repeat(&mut self, nodes: &[NodeId], group: usize, fillings: &Fillings) -> Vec<NodeId> {
        let mut filled = Vec::new();
        for nodes in nodes.chunks_exact(group) {
            let first = self.tree[nodes[0]].scalar().unwrap_or_default();
            let repetitions = placeholders(first).find_map(|(_, name)| {
                let (name, filling) = fillings.get_key_value(name)?;
                filling.repetitions(name)
            });
            if self.tree.len() > MOST_NODES {
                break;
            }
            match repetitions {
                None => filled.extend(nodes.iter().map(|node| self.fill(*node, fillings))),
                Some(repetitions) => {
                    let mut one = fillings.clone();
                    for texts in repetitions {
                        for (name, text) in texts {
                            one.insert(name.into(), Filling::Text(text.into()));
                        }
                        filled.extend(self.repeat(nodes, group, &one));
                    }
                }
            }
        }
        filled
    }
}
