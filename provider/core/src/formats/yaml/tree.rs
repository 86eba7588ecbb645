//! Parses YAML text into a tree of untyped scalars with their places, limiting its depth and size.

use std::{
    borrow::Cow,
    collections::{HashMap, HashSet},
};

use granit_parser::{ErrorKind, Event, Parser, ScalarStyle, ScanError, Tag};

use crate::diagnostic::{Findings, Source};

/// A site needs eight levels.
pub const DEEPEST: usize = 64;
/// A file's weight is its values with aliases expanded, a long one counting once for each
/// `BYTES_PER_VALUE`. A file of 250,000 keys weighs about 5 million.
const HEAVIEST: u64 = 50_000_000;
const BYTES_PER_VALUE: u64 = 32;

pub type NodeId = u32;

pub enum NodeKind<'a> {
    Plain(Cow<'a, str>),
    Quoted(Cow<'a, str>),
    List(Vec<NodeId>),
    /// Keys and values in turn.
    Map(Vec<NodeId>),
}

pub struct Node<'a> {
    pub kind: NodeKind<'a>,
    pub offset: usize,
}

impl Node<'_> {
    pub fn scalar(&self) -> Option<&str> {
        match &self.kind {
            NodeKind::Plain(text) | NodeKind::Quoted(text) => Some(text),
            _ => None,
        }
    }

    pub fn is_null(&self) -> bool {
        matches!(&self.kind, NodeKind::Plain(text) if matches!(&**text, "" | "~" | "null"))
    }
}

/// An alias shares its anchor's node, so the tree is no larger than its text.
#[derive(Default)]
pub struct SyntaxTree<'a> {
    nodes: Vec<Node<'a>>,
    pub root: Option<NodeId>,
}

impl<'a> SyntaxTree<'a> {
    pub fn push(&mut self, node: Node<'a>) -> NodeId {
        self.nodes.push(node);
        (self.nodes.len() - 1) as NodeId
    }
}

impl<'a> std::ops::Index<NodeId> for SyntaxTree<'a> {
    type Output = Node<'a>;

    fn index(&self, id: NodeId) -> &Node<'a> {
        &self.nodes[id as usize]
    }
}

/// Whose YAML a text is.
#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Site,
    /// It may have Ansible's tags, which are dropped. It may have secrets, so no message quotes it.
    Ansible,
}

/// Why parsing stopped.
pub enum Stop {
    Reported,
    /// Not reported: the rest of the file can still be read, with [`mend_unquoted_macros`].
    UnquotedMacro,
}

/// A list or map whose end has not been read yet.
struct Open {
    is_map: bool,
    offset: usize,
    anchor: usize,
    weight_before: u64,
    children: Vec<NodeId>,
}

struct Builder<'a, 's> {
    source: &'s Source,
    dialect: Dialect,
    findings: &'s mut Findings,
    tree: SyntaxTree<'a>,
    open: Vec<Open>,
    /// The node and the weight of each anchor.
    anchors: HashMap<usize, (NodeId, u64)>,
    weight: u64,
}

/// Replaces each `@` that starts a word with `a`, so that the text parses and every offset stays the
/// same. [`Builder::as_typed`] then puts each `@` back, and reports it.
pub fn mend_unquoted_macros(text: &str) -> String {
    let mut previous = ' ';
    let mend = |c: char| {
        let before = std::mem::replace(&mut previous, c);
        if c == '@' && " \t\n[{,".contains(before) { 'a' } else { c }
    };
    text.chars().map(mend).collect()
}

/// `text` is the source's, or its mended form.
pub fn parse<'a>(
    source: &Source,
    text: &'a str,
    dialect: Dialect,
    findings: &mut Findings,
) -> Result<SyntaxTree<'a>, Stop> {
    let mut builder = Builder {
        source,
        dialect,
        findings,
        tree: SyntaxTree::default(),
        open: Vec::new(),
        anchors: HashMap::new(),
        weight: 0,
    };
    for next in Parser::new_from_str(text) {
        match next {
            Ok((event, span)) => builder.take(event, span.start.byte_offset().unwrap_or(0))?,
            Err(error) => {
                let at_sign = *error.kind() == ErrorKind::UnexpectedCharacter { character: '@' };
                let is_mended = !std::ptr::eq(text, &*source.text);
                if at_sign && !is_mended && dialect == Dialect::Site {
                    return Err(Stop::UnquotedMacro);
                }
                return Err(builder.refuse_syntax(&error));
            }
        }
    }
    Ok(builder.tree)
}

impl<'a> Builder<'a, '_> {
    fn refuse(&mut self, offset: usize, problem: impl Into<String>, help: &str) -> Stop {
        self.findings.error(problem).at(self.source.place(offset, 1)).help(help);
        Stop::Reported
    }

    fn refuse_syntax(&mut self, error: &ScanError) -> Stop {
        let offset = error.marker().byte_offset().unwrap_or(0);
        let line = self.source.place(offset, 1).source;
        let indentation = &line[..line.len() - line.trim_start().len()];
        let (problem, help) = match error.kind() {
            ErrorKind::RecursionLimitExceeded => return self.refuse_depth(offset),
            _ if indentation.contains('\t') => {
                ("a tab is used for indentation".into(), "YAML indents with spaces only")
            }
            _ if indentation.contains('\u{a0}') => {
                ("a no-break space is used for indentation".into(), "type plain spaces instead")
            }
            _ if line.contains("${") => {
                (error.info(), "inside [ ] and { }, quote a value with ${NAME}")
            }
            _ if line.split([' ', '[', ',']).any(|word| word.starts_with('!')) => {
                (error.info(), "quote text that starts with !")
            }
            _ => (
                error.info(),
                "check the indentation, and quote text that has any of : # [ ] { } ,",
            ),
        };
        self.refuse(offset, format!("this is not valid YAML: {problem}"), help)
    }

    fn refuse_depth(&mut self, offset: usize) -> Stop {
        let problem = format!("lists and maps are nested deeper than the limit of {DEEPEST}");
        self.refuse(offset, problem, "look for a missing ] or }")
    }

    fn take(&mut self, event: Event<'a>, offset: usize) -> Result<(), Stop> {
        self.check_tag(event.tag(), offset)?;
        let is_map = matches!(event, Event::MappingStart { .. });
        match event {
            Event::Scalar { value, style, anchor_id, .. } => {
                let weight_before = self.weight;
                self.weigh(1 + value.len() as u64 / BYTES_PER_VALUE, offset)?;
                let kind = match style {
                    ScalarStyle::Plain { implicit: true, .. } => NodeKind::Plain("".into()),
                    ScalarStyle::Plain { .. } => NodeKind::Plain(self.as_typed(value, offset)),
                    _ => NodeKind::Quoted(value),
                };
                self.add(Node { kind, offset }, anchor_id, weight_before)
            }
            Event::SequenceStart { anchor_id, .. } | Event::MappingStart { anchor_id, .. } => {
                if self.open.len() == DEEPEST {
                    return Err(self.refuse_depth(offset));
                }
                self.open.push(Open {
                    is_map,
                    offset,
                    anchor: anchor_id,
                    weight_before: self.weight,
                    children: Vec::new(),
                });
                self.weigh(1, offset)
            }
            Event::SequenceEnd { .. } | Event::MappingEnd { .. } => {
                let Some(open) = self.open.pop() else { return Ok(()) };
                let kind = if open.is_map {
                    NodeKind::Map(self.merged(open.children)?)
                } else {
                    NodeKind::List(open.children)
                };
                self.add(Node { kind, offset: open.offset }, open.anchor, open.weight_before)
            }
            Event::Alias { anchor_id, .. } => {
                let Some(&(id, weight)) = self.anchors.get(&anchor_id) else {
                    return Err(self.refuse(
                        offset,
                        "this alias is inside its own anchor",
                        "remove it",
                    ));
                };
                self.weigh(weight, offset)?;
                self.attach(id)
            }
            _ => Ok(()),
        }
    }

    fn check_tag(&mut self, tag: Option<&Tag>, offset: usize) -> Result<(), Stop> {
        match tag.filter(|tag| !matches!(tag.core_suffix(), Some("str" | "seq" | "map"))) {
            None => Ok(()),
            Some(tag) if self.dialect == Dialect::Ansible => {
                let is_ansibles = matches!(tag.suffix(), "unsafe" | "vault" | "vault-encrypted");
                if is_ansibles || tag.handle().starts_with("tag:yaml.org") {
                    return Ok(());
                }
                let problem = "Ansible does not know this YAML tag";
                Err(self.refuse(offset, problem, "quote text that starts with !"))
            }
            Some(tag) => {
                let problem =
                    format!("`{}` is a YAML tag, which a site cannot use", tag.original());
                let help = format!("quote text that starts with !, as in \"{}\"", tag.original());
                Err(self.refuse(offset, problem, &help))
            }
        }
    }

    /// Returns a plain scalar as the file has it. If its `@` was mended, that is reported.
    fn as_typed(&mut self, value: Cow<'a, str>, offset: usize) -> Cow<'a, str> {
        let typed = self.source.text.get(offset..).unwrap_or_default();
        let Some(rest) = value.strip_prefix('a').filter(|_| typed.starts_with('@')) else {
            return value;
        };
        let finding = self.findings.error(format!("`@{rest}` needs quotes: YAML reserves the @"));
        finding.at(self.source.place(offset, value.len())).help(format!("quote it: \"@{rest}\""));
        format!("@{rest}").into()
    }

    fn weigh(&mut self, weight: u64, offset: usize) -> Result<(), Stop> {
        self.weight += weight;
        if self.weight <= HEAVIEST {
            return Ok(());
        }
        let problem =
            format!("with aliases expanded, this file is past the limit of {HEAVIEST} values");
        Err(self.refuse(offset, problem, "use fewer aliases of aliases, or split the file"))
    }

    fn add(&mut self, node: Node<'a>, anchor: usize, weight_before: u64) -> Result<(), Stop> {
        let id = self.tree.push(node);
        if anchor != 0 {
            self.anchors.insert(anchor, (id, self.weight - weight_before));
        }
        self.attach(id)
    }

    fn attach(&mut self, id: NodeId) -> Result<(), Stop> {
        match self.open.last_mut() {
            Some(parent) => parent.children.push(id),
            None if self.tree[id].is_null() => {}
            None if self.tree.root.is_none() => self.tree.root = Some(id),
            None => {
                let help = "remove the `---` above it, or move the rest to a file of its own";
                return Err(self.refuse(
                    self.tree[id].offset,
                    "a second YAML document starts here",
                    help,
                ));
            }
        }
        Ok(())
    }

    /// Returns a map's own entries, followed by those with new keys from the maps that `<<` names.
    fn merged(&mut self, children: Vec<NodeId>) -> Result<Vec<NodeId>, Stop> {
        let tree = &self.tree;
        let is_merge =
            |pair: &&[NodeId]| matches!(&tree[pair[0]].kind, NodeKind::Plain(key) if key == "<<");
        if !children.chunks_exact(2).any(|pair| is_merge(&pair)) {
            return Ok(children);
        }
        let (merges, mut pairs): (Vec<_>, Vec<_>) = children.chunks_exact(2).partition(is_merge);
        let mut keys: HashSet<_> = pairs.iter().map(|pair| tree[pair[0]].scalar()).collect();
        let maps = merges.iter().flat_map(|pair| match &tree[pair[1]].kind {
            NodeKind::List(maps) => maps,
            _ => &pair[1..],
        });
        for &map in maps {
            let NodeKind::Map(entries) = &tree[map].kind else {
                let offset = tree[merges[0][0]].offset;
                return Err(self.refuse(
                    offset,
                    "`<<` merges only maps",
                    "give it the alias of a map",
                ));
            };
            pairs
                .extend(entries.chunks_exact(2).filter(|pair| keys.insert(tree[pair[0]].scalar())));
        }
        Ok(pairs.concat())
    }
}
