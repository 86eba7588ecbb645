//! Writes `softenv.db`, avoiding everything that SoftEnv rejects or misreads.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    fmt::Write,
};

use super::{
    ARCHITECTURES, inherited,
    variants::{self, Table},
    word,
};
use crate::{
    formats::legacy::{MARK, Omission, Omissions},
    model::{
        Arch, Condition, Database, Entry, Key, Name, Origin, Rules, Step, Value, VarName, Variant,
        depth_first,
    },
};

/// The lines of a block: a variable, or `pointer`, `command` or `source`, each with its token.
type Lines = Vec<(String, String)>;

/// A block's condition with its rank, or `None` for a block without one. Blocks are sorted by this.
type Selector = Option<(usize, String)>;

struct SoftEnvWriter<'a> {
    rules: &'a Rules,
    tables: &'a HashMap<&'a Name, Table<'a>>,
    /// The keys that a pointer leads to, each with the architectures on which one does.
    targets: HashMap<&'a Name, HashSet<&'a Arch>>,
    /// The keys whose lines must keep their order. A pointer and its target must agree in that.
    ordered: HashSet<&'a Name>,
    omitted: Omissions,
    text: String,
}

pub fn write(database: &Database) -> (String, Vec<Omission>) {
    let rules = &database.rules;
    let tables = &variants::tables(database);
    let architectures: Vec<_> = rules.architectures.iter().map(|arch| &**arch).collect();
    let text = format!(
        "{MARK}. Change the site, not this file.\n{ARCHITECTURES} {}\n",
        architectures.join(" ")
    );
    let mut writer = SoftEnvWriter {
        rules,
        tables,
        targets: HashMap::new(),
        ordered: HashSet::new(),
        omitted: Omissions::default(),
        text,
    };
    writer.find_targets_and_ordered_keys();
    writer.write_settings();
    for (name, entry) in database.entries.iter().filter(|(name, _)| !name.is_macro()) {
        if let Some(key) = entry.key() {
            omit_fields(name, key, &mut writer.omitted);
        }
        let blocks = writer.blocks(Some(name), &tables[name]);
        writer.write_entry(name, entry, &blocks);
    }
    // SoftEnv writes no database at all if a macro is empty. Leaving one out can empty those that
    // contain it, so members are written first.
    let macros = database.macros().map(|(name, _)| name);
    let mut empty = HashSet::new();
    for name in depth_first(macros, |name| database.entries[name].members(), |_| {})
        .into_iter()
        .filter(|name| name.is_macro())
    {
        let entry = &database.entries[name];
        let members: String = entry
            .members()
            .iter()
            .filter(|member| !empty.contains(member))
            .map(|member| format!("  {}\n", spelled(member)))
            .collect();
        if members.is_empty() {
            writer.omitted.add(name, "members", "SoftEnv has no empty macro");
            empty.insert(name);
        } else {
            writer.write_entry(name, entry, &members);
        }
    }
    (writer.text, writer.omitted.finish())
}

fn omit_fields(name: &Name, key: &Key, omitted: &mut Omissions) {
    let Key {
        // SoftEnv cannot express these.
        requires,
        conflicts,
        family,
        // These are written.
        default: _,
        sections: _,
        when: _,
        pointer: _,
        run: _,
        // No login needs these.
        provides: _,
        optional: _,
        product: _,
    } = key;
    omitted.of_relations(name, requires, conflicts, family);
}

fn spelled(name: &Name) -> String {
    format!("{}{name}", if name.is_macro() { "" } else { "+" })
}

fn variants<'t, 'a>(table: &'t Table<'a>) -> impl Iterator<Item = &'t Variant<'a>> {
    table.on.values().flat_map(|on| on.all()).chain([&table.usual])
}

impl<'a> SoftEnvWriter<'a> {
    fn find_targets_and_ordered_keys(&mut self) {
        let mut neighbours: HashMap<&Name, Vec<&Name>> = HashMap::new();
        for (name, table) in self.tables {
            for (arch, to) in table.on.iter().flat_map(|(arch, on)| {
                on.all().filter_map(|variant| Some((*arch, variant.pointer?)))
            }) {
                self.targets.entry(to).or_default().insert(arch);
                neighbours.entry(name).or_default().push(to);
                neighbours.entry(to).or_default().push(name);
            }
        }
        let needs_order = |variant: &Variant| {
            let is_set_by_keys = |name: &VarName| !["HOME", "USER", "ARCH"].contains(&&**name);
            !variant.run.is_empty()
                || variant
                    .settings
                    .values()
                    .any(|value| value.has_output() || value.references().any(is_set_by_keys))
        };
        let roots = self
            .tables
            .iter()
            .filter(|(_, table)| variants(table).any(needs_order))
            .map(|(name, _)| *name);
        self.ordered =
            depth_first(roots, |name| neighbours.get(name).into_iter().flatten().copied(), |_| {})
                .into_iter()
                .collect();
    }

    fn write_settings(&mut self) {
        self.text += "\n(%accumulate) {\n  PATH { y : }\n  MANPATH { y : }\n";
        for (name, by) in &self.rules.accumulate {
            match &*by.to_string() {
                "|" => self.omitted.of_site(
                    "separators",
                    format!("SoftEnv would split {name} at every character"),
                ),
                " " => self.omitted.of_site(
                    "separators",
                    format!("in csh, SoftEnv would stop when it adds to a {name} that has a space"),
                ),
                by @ (":" | ",") => _ = writeln!(self.text, "  {name} {{ y {by} }}"),
                by => _ = writeln!(self.text, "  {name} {{ y \"'{by}'\" }}"),
            }
        }
        self.text += "}\n";
        if self.rules.keep_inherited {
            self.omitted.of_site("keepInherited", "SoftEnv always replaces PATH and MANPATH");
        }
        let initialize = variants::table(&self.rules.initialize, self.rules);
        let settings = variants(&initialize).flat_map(|variant| variant.settings.keys());
        for name in settings.filter(|name| self.rules.separator(name).is_none()) {
            let why =
                format!("SoftEnv sets {name} but does not export it in sh, so put it in a key");
            self.omitted.of_site("initialize", why);
        }
        let blocks = self.blocks(None, &initialize);
        if !blocks.is_empty() {
            self.text += &format!("\n(%initialize) {{\n{blocks}}}\n");
        }
    }

    fn write_entry(&mut self, name: &Name, entry: &Entry, body: &str) {
        let _ = writeln!(self.text, "\n({}) {{", spelled(name));
        for (option, field, text) in [
            ("desc", "description", &entry.description),
            ("group", "group", entry.group.as_ref().unwrap_or(&String::new())),
        ] {
            let one_line = text.replace(char::is_control, " ");
            if word::is_quotable(&one_line) {
                let _ = writeln!(self.text, "  {{{option}: \"{one_line}\"}}");
            }
            if !text.is_empty() && !word::is_quotable(text) {
                self.omitted.add(name, field, "SoftEnv would misread it");
            }
        }
        let marks = [
            ("hide", entry.hidden),
            ("auto", entry.origin == Origin::Auto),
            ("beta", entry.origin == Origin::Beta),
            ("ordered", self.ordered.contains(name)),
        ];
        let marks = marks.into_iter().filter(|(_, is)| *is).map(|(mark, _)| format!(" {mark}"));
        let flags: String =
            entry.flags.iter().map(|flag| format!(" {flag}")).chain(marks).collect();
        let arches: String = entry.architectures.iter().map(|arch| format!(" {arch}")).collect();
        for (option, words) in
            [("flags", flags), ("arches", arches)].iter().filter(|(_, words)| !words.is_empty())
        {
            let _ = writeln!(self.text, "  {{{option}:{words}}}");
        }
        self.text.extend([body, "}\n"]);
    }

    /// Here and below, `owner` is the key being written, or `None` for the site's `initialize`.
    fn omit(&mut self, owner: Option<&Name>, field: &str, why: String) {
        match owner {
            Some(name) => self.omitted.add(name, field, why),
            None => self.omitted.of_site("initialize", why),
        }
    }

    /// Whether a variable is sure to be set under SoftEnv. It unsets every list in csh, and it
    /// cannot set a variable that some shell keeps for itself.
    fn can_read(&self, name: &VarName) -> bool {
        self.rules.separator(name).is_none()
            && (&**name == "ARCH" || VarName::assignable(name).is_ok())
    }

    /// Returns the token for as much of a value as SoftEnv can read, and records the rest as omitted.
    fn token(&mut self, owner: Option<&Name>, name: &VarName, value: &Value) -> Option<String> {
        let field = name.field();
        if ["pointer", "command", "source", "SOFT_VAR_ORDER"]
            .iter()
            .any(|word| name.starts_with(word))
        {
            self.omit(owner, &field, format!("SoftEnv takes {name} for one of its keywords"));
            return None;
        }
        let is_list = self.rules.separator(name) == Some(':');
        let is_accumulated = self.rules.separator(name).is_some_and(|by| !" |".contains(by));
        // An empty element that means the current directory must not reach SoftEnv.
        let elements = if is_list { value.elements_of(name, ':') } else { vec![value.clone()] };
        let parts = if name.is_search_path() || elements.is_empty() {
            elements
        } else {
            vec![Value::join(elements, ':')]
        };
        let (kept, left_out): (Vec<_>, Vec<_>) = parts.into_iter().partition(|part| {
            let is_safe = !is_accumulated || word::can_be_added_to(part);
            is_safe
                && word::encode(part, is_list).is_some()
                && part.references().all(|to| self.can_read(to))
        });
        for part in &left_out {
            self.omit(owner, &field, format!("SoftEnv would misread `{part}`"));
        }
        if kept.is_empty() { None } else { word::encode(&Value::join(kept, ':'), is_list) }
    }

    /// Each variable comes after those that it refers to, and captured ones last.
    fn lines(&mut self, owner: Option<&Name>, variant: &Variant) -> Lines {
        let settings = &*variant.settings;
        let mut roots: Vec<_> = settings.keys().collect();
        roots.sort_by_key(|name| {
            (settings[*name].has_output(), &***name != "PATH", !name.is_search_path())
        });
        let order = depth_first(
            roots,
            |name| settings[name].references().filter(|to| settings.contains_key(*to)),
            |_| {},
        );
        let mut lines =
            Vec::from_iter(variant.pointer.map(|to| ("pointer".to_owned(), spelled(to))));
        lines.extend(order.into_iter().filter_map(|name| {
            Some((name.to_string(), self.token(owner, name, &settings[name])?))
        }));
        for step in &variant.run {
            let line = match step {
                Step::Command { text, shell: None } if word::is_quotable(text) => {
                    Some(("command", format!("\"{text}\"")))
                }
                Step::Command { .. } => None,
                Step::Source(path) => word::encode(path, false).map(|token| ("source", token)),
            };
            match line {
                Some((word, token)) => lines.push((word.into(), token)),
                None => self.omit(owner, "run", format!("SoftEnv has no form for `{step}`")),
            }
        }
        lines
    }

    /// Whether the key must be written without a default block.
    ///
    /// SoftEnv applies the default block on every architecture. A block cannot take back the
    /// default's steps or pointer, and in an ordered key `!` empties a variable and does not drop it.
    /// A key that needs any of that is written out in full for each architecture.
    fn is_flat(&mut self, owner: Option<&'a Name>, table: &Table) -> bool {
        let usual = self.lines(owner, &table.usual);
        let others = || variants(table).filter(|variant| **variant != table.usual);
        let lacks_one = others().any(|variant| {
            let lines = self.lines(owner, variant);
            usual.iter().any(|(name, _)| lines.iter().all(|(own, _)| own != name))
        });
        let Some(name) = owner else {
            // `%initialize` has no `!`, and its default comes before ARCH is set.
            return lacks_one
                || table
                    .usual
                    .settings
                    .values()
                    .flat_map(Value::references)
                    .any(|name| &**name == "ARCH");
        };
        let run = &table.usual.run;
        // SoftEnv takes an architecture for which nothing is left for one that has no block.
        let is_off_somewhere =
            table.on.values().any(|on| self.lines(owner, &on.otherwise).is_empty());
        (lacks_one && (is_off_somewhere || self.ordered.contains(name)))
            || others().any(|variant| {
                !variant.run.starts_with(run)
                    || (variant.pointer != table.usual.pointer && !usual.is_empty())
            })
            || (!run.is_empty() && self.targets.contains_key(name))
    }

    /// Whether a block for `arch` is needed although it would say what the default says.
    fn is_needed(&mut self, name: &Name, table: &Table<'a>, arch: &Arch) -> bool {
        let differs = |this: &mut Self, to: &'a Name| {
            let target = &this.tables[to];
            target.on[arch].all().any(|variant| *variant != target.usual)
                || this.is_flat(Some(to), target)
        };
        self.targets.get(name).is_some_and(|on| on.contains(arch))
            || table.usual.pointer.is_some_and(|to| differs(self, to))
    }

    /// Returns the text of a key's blocks. Architectures that get the same lines share a block.
    fn blocks(&mut self, owner: Option<&'a Name>, table: &Table<'a>) -> String {
        if table.is_approximate {
            self.omit(
                owner,
                "when",
                "SoftEnv cannot combine its conditions with those of the key that it points to"
                    .into(),
            );
        }
        let is_flat = self.is_flat(owner, table);
        let default = if is_flat { Lines::new() } else { self.lines(owner, &table.usual) };
        let inherited_steps = default.iter().filter(|(word, _)| is_step(word)).count();
        // Blocks say all that a variant sets, since a pointer copies nothing of its target's default.
        let over_default = |mut lines: Lines| {
            let dropped: Lines = default
                .iter()
                .filter(|(name, _)| !is_step(name) && lines.iter().all(|(own, _)| own != name))
                .map(|(name, _)| (name.clone(), "!".into()))
                .collect();
            let first_step =
                lines.iter().position(|(word, _)| is_step(word)).unwrap_or(lines.len());
            lines.splice(first_step..(first_step + inherited_steps).min(lines.len()), dropped);
            lines
        };
        let mut blocks: BTreeMap<(Selector, Lines), Vec<&str>> = BTreeMap::new();
        for (arch, on) in &table.on {
            let lines = self.lines(owner, &on.otherwise);
            let is_needed =
                !lines.is_empty() && owner.is_some_and(|name| self.is_needed(name, table, arch));
            for (rank, condition, variant) in &on.conditional {
                let own = self.lines(owner, variant);
                // An empty block is not written, so it cannot override what applies otherwise.
                let would_be_lost = own.is_empty() && !lines.is_empty();
                let mut read = condition.value.references().chain([&condition.variable]);
                match selector(condition) {
                    Some(text) if !would_be_lost && read.all(|name| self.can_read(name)) => blocks
                        .entry((Some((*rank, text)), over_default(own)))
                        .or_default()
                        .push(arch),
                    _ => self.omit(
                        owner,
                        "when",
                        format!("SoftEnv has no form for the section `if: {condition}`"),
                    ),
                }
            }
            if lines != default || is_needed {
                blocks.entry((None, over_default(lines))).or_default().push(arch);
            }
        }
        blocks.retain(|(_, lines), _| !lines.is_empty());
        // If every block is conditional and for all architectures, the selectors need not name them.
        let is_general = table.usual.pointer.is_none()
            && owner.is_some_and(|name| !self.targets.contains_key(name))
            && blocks
                .iter()
                .all(|((condition, _), on)| condition.is_some() && on.len() == table.on.len());
        let block = |selector: &str, lines: &Lines| match owner {
            Some(_) => block(selector, lines),
            None => block(selector, &in_order_of_initialize(lines)),
        };
        let mut first = default.clone();
        if owner.is_none() {
            let mut read = inherited::lines(self.tables.values().chain([table]), self.rules);
            read.retain(|(name, _)| default.iter().all(|(own, _)| own != name));
            first.splice(..0, read);
        }
        let mut text = if first.is_empty() { String::new() } else { block("", &first) };
        for ((condition, lines), on) in &blocks {
            // A selector of `%initialize` names one architecture.
            for on in on.chunks(if owner.is_some() { on.len() } else { 1 }) {
                let names = if is_general { String::new() } else { on.join("|") };
                let selector = match condition {
                    Some((_, condition)) => format!("{names} ({condition})"),
                    None => names,
                };
                text += &block(selector.trim(), lines);
            }
        }
        text
    }
}

/// SoftEnv numbers the lines of `%initialize`, and runs them with the numbers sorted as text, so
/// that 10 comes before 2. Returns the lines arranged so that they then run in their given order.
fn in_order_of_initialize(lines: &Lines) -> Lines {
    let mut numbers: Vec<_> = (1..=lines.len()).collect();
    numbers.sort_by_key(|number| format!("{number}:"));
    let by_number: BTreeMap<_, _> = numbers.into_iter().zip(lines).collect();
    by_number.into_values().cloned().collect()
}

fn is_step(word: &str) -> bool {
    word == "command" || word == "source"
}

fn selector(Condition { variable, equal, value }: &Condition) -> Option<String> {
    let word = word::encode(value, false).filter(|word| !word.contains(['"', ':', '=']));
    let word =
        word.or(value.literal().filter(|text| ["", "0"].contains(text)).map(str::to_owned))?;
    Some(format!("{variable}{}{word}", if *equal { "=" } else { "!=" }))
}

fn block(selector: &str, lines: &Lines) -> String {
    let lines: String = lines.iter().map(|(name, token)| format!("    {name} {token}\n")).collect();
    format!("  [{selector}] {{\n{lines}  }}\n")
}
