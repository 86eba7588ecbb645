//! Taking variables back: moving a shell from the environment that softprov applied to another one,
//! or to none, without losing what the user has changed by hand.
//!
//! [`super::records`] describes how a shell remembers what was applied to it.
//!
//! # The user's own changes
//!
//! A variable whose value differs from its record was changed by the user or by a startup file.
//! What happens to such a change depends on the [`Cause`]:
//!
//! | cause | a variable was changed or unset | elements were added to a list | elements were removed from a list |
//! | --- | --- | --- | --- |
//! | `Login` | overwritten | kept | the list counts as reset, and is overwritten as a whole |
//! | `Resoft` | overwritten | kept | put back |
//! | `Add` | kept, unless the keys now give another value | kept | put back |
//! | `Delete` | kept, unless the keys now give another value | kept | stay removed |
//!
//! A variable that the new environment does not set gets its original value back, or is unset if
//! it had none. But a value of the user's own is then kept, whatever the cause. A variable that
//! [a set-id program drops](is_dropped_by_set_id) is not the user's doing if it is missing, and
//! always comes back.
//!
//! # Merging lists
//!
//! [`merge`] is a three-way merge of the list as it was applied, as it is now, and as it should be.
//! The new list decides the order of softprov's elements. What the user put in front stays in
//! front. Any other element of the user's goes before the next of softprov's that followed it and
//! is still there, or else at the end:
//!
//! ```text
//! applied   /a:/b:/c
//! now       /front:/a:/middle:/b:/c:/back
//! new       /new:/a:/c
//! merged    /front:/new:/a:/middle:/c:/back
//! ```

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    hash::{DefaultHasher, Hash, Hasher},
};

use softprov_core::{
    model::VarName,
    resolve::{Resolution, room_for_value},
};

use super::{
    modules::{has_loaded_modules, split_by_origin},
    records::{self, ID, Recorded, RecordedValue, Variables, checksum},
};

/// What the records in a shell's environment say.
#[derive(Debug, Default)]
pub struct Applied {
    /// `None` if nothing was applied.
    pub id: Option<String>,
    recorded: Recorded,
}

/// Why the environment changes. The module's table says what each does to the user's own changes.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Cause {
    /// The hook, at a login or in a nested shell.
    Login,
    Resoft,
    /// `soft add` or `soft append`.
    Add,
    /// `soft delete` or `soft purge`.
    Delete,
}

/// The environment that a shell is to get.
#[derive(Debug)]
pub struct NextEnvironment {
    pub id: String,
    pub variables: Variables,
    /// The records of how it came about: the edits, and the file that was named.
    pub origin: Variables,
}

/// What has to change in a shell.
#[derive(Debug, Default)]
pub struct Changes {
    /// The new value of each variable and record, or `None` to unset it.
    pub variables: Vec<(VarName, Option<String>)>,
    /// The variables that are left out, because no program could start with them.
    pub too_long: Vec<VarName>,
}

/// Returns the id of an environment, which is the same whether a cache or softprov applies it.
pub fn id_of(Resolution { environment, selection }: &Resolution, origin: &Variables) -> String {
    let steps: Vec<_> = selection.run.iter().map(|(_, step)| step.to_string()).collect();
    let mut hasher = DefaultHasher::new();
    (&environment.variables, steps, origin).hash(&mut hasher);
    format!("{:x}", hasher.finish())
}

/// Whether the dynamic linker takes this variable from a set-id program such as `screen` or
/// `newgrp`, and so from the shells that it starts.
pub fn is_dropped_by_set_id(name: &str) -> bool {
    const OTHERS: &str = "GCONV_PATH GETCONF_DIR GLIBC_TUNABLES HOSTALIASES LIBPATH LOCALDOMAIN \
        LOCPATH NIS_PATH NLSPATH RESOLV_HOST_CONF RES_OPTIONS SHLIB_PATH TMPDIR TZDIR";
    ["LD_", "DYLD_", "MALLOC_"].iter().any(|prefix| name.starts_with(prefix))
        || OTHERS.split(' ').any(|other| other == name)
}

impl Applied {
    pub fn read(current: &Variables) -> Self {
        Self { id: records::applied_id(current).cloned(), recorded: Recorded::read(current) }
    }

    /// Returns the value that a variable would have without softprov.
    fn original<'a>(&'a self, name: &VarName, current: &'a Variables) -> Option<&'a String> {
        let Recorded { applied, originals } = &self.recorded;
        if applied.contains_key(name) { originals.get(name) } else { current.get(name) }
    }

    /// Returns every variable as it would be without softprov.
    pub fn originals(&self, current: &Variables) -> Variables {
        let names = current.keys().chain(self.recorded.originals.keys());
        names
            .filter_map(|name| Some((name.clone(), self.original(name, current)?.clone())))
            .collect()
    }

    /// Whether PATH still has every directory that was applied.
    pub fn path_is_intact(&self, current: &Variables) -> bool {
        let applied = self.recorded.applied.get("PATH").and_then(|path| path.elements(':'));
        let Some(applied) = applied else { return true };
        current.get("PATH").is_some_and(|path| contains_all(path, &applied, ':'))
    }

    /// Returns what has to change, including the records. If `next` is `None`, everything is taken back.
    pub fn change_to(
        &self,
        next: Option<&NextEnvironment>,
        current: &Variables,
        separator: impl Fn(&VarName) -> Option<char>,
        cause: Cause,
    ) -> Changes {
        let new_value =
            |name, wanted| self.new_value(name, current.get(name), wanted, separator(name), cause);
        let fits = |name, value: &Option<String>| {
            value.as_ref().is_none_or(|text| text.len() <= room_for_value(name))
        };
        let mut too_long = Vec::new();
        let mut values = BTreeMap::new();
        let mut recorded = Recorded::default();
        for (name, wanted) in next.iter().flat_map(|next| &next.variables) {
            let mut value = new_value(name, Some(wanted));
            let mut original = self.original(name, current).cloned();
            if let (Some(inherited), Some(separator)) = (current.get(name), separator(name))
                && has_loaded_modules(current)
                && !self.recorded.applied.contains_key(name)
            {
                let (kept, rest) = keep_modules_elements(inherited, wanted, separator);
                (value, original) = (Some(kept), Some(rest));
            }
            // The elements that the user has added can make a list too long.
            if !fits(name, &value) {
                too_long.push(name.clone());
                continue;
            }
            values.insert(name.clone(), value);
            recorded.applied.insert(name.clone(), RecordedValue::of(name, wanted, separator(name)));
            recorded.originals.extend(original.map(|original| (name.clone(), original)));
        }
        for name in self.recorded.applied.keys() {
            if !values.contains_key(name) {
                let value = new_value(name, None);
                if fits(name, &value) {
                    values.insert(name.clone(), value);
                }
            }
        }

        let old_records = current.keys().filter(|name| records::is_record(name));
        values.extend(old_records.map(|name| (name.clone(), None)));
        if let Some(next) = next {
            let mut new_records = recorded.to_variables();
            new_records.extend(next.origin.clone());
            new_records.insert(VarName::own(ID), next.id.clone());
            values.extend(new_records.into_iter().map(|(name, text)| (name, Some(text))));
        }
        values.retain(|name, value| current.get(name) != value.as_ref());
        Changes { variables: values.into_iter().collect(), too_long }
    }

    /// Decides the value of one variable, by the module's table. Only a list has a `separator`.
    fn new_value(
        &self,
        name: &VarName,
        now: Option<&String>,
        wanted: Option<&String>,
        separator: Option<char>,
        cause: Cause,
    ) -> Option<String> {
        let original = self.recorded.originals.get(name);
        let was_dropped = now.is_none() && is_dropped_by_set_id(name);
        if let Some(recorded) = self.recorded.applied.get(name)
            && !recorded.matches(now)
            && !was_dropped
        {
            if let (Some(separator), Some(now)) = (separator, now)
                && let Some(applied) = recorded.elements(separator)
            {
                let was_reset = cause == Cause::Login && !contains_all(now, &applied, separator);
                if !was_reset {
                    let new = wanted.or(original).map_or("", String::as_str);
                    let merged = merge(now, &applied, new, separator, cause);
                    return if merged.is_empty() { None } else { Some(merged) };
                }
            }
            let is_soft_command = matches!(cause, Cause::Add | Cause::Delete);
            if wanted.is_none() || (is_soft_command && recorded.matches(wanted)) {
                return now.cloned();
            }
        }
        // An empty list is not restored: zsh has an empty MANPATH where other shells have none.
        let original = original.filter(|value| separator.is_none() || !value.is_empty());
        wanted.or(original).cloned()
    }
}

/// Returns the list `wanted` with the elements that modules have added to the inherited one, and
/// the inherited one without them. From then on they count as the user's own.
fn keep_modules_elements(inherited: &str, wanted: &str, separator: char) -> (String, String) {
    let ours: HashSet<_> = wanted.split(separator).collect();
    let [mut in_front, _, mut behind] = split_by_origin(inherited, separator);
    in_front.retain(|element| !ours.contains(element));
    behind.retain(|element| !ours.contains(element));
    let kept: HashSet<_> = in_front.iter().chain(&behind).copied().collect();
    let rest: Vec<_> =
        inherited.split(separator).filter(|element| !kept.contains(element)).collect();
    let separator = separator.to_string();
    ([in_front, vec![wanted], behind].concat().join(&separator), rest.join(&separator))
}

/// Whether a list has an element for each of the checksums.
fn contains_all(list: &str, checksums: &[u32], separator: char) -> bool {
    let present: HashSet<_> = list.split(separator).map(checksum).collect();
    checksums.iter().all(|sum| present.contains(sum))
}

/// An element of a list as the shell has it now.
struct Element<'a> {
    text: &'a str,
    is_users: bool,
}

/// Returns the list `new`, with the changes that the user made to get `now` from the list whose
/// elements have the checksums `applied`.
///
/// An element that both the user and `new` have is kept twice, so that the user's is still there
/// when softprov's is taken back.
fn merge(now: &str, applied: &[u32], new: &str, separator: char, cause: Cause) -> String {
    // Matching starts at the end: of two equal elements, the user added the one in front. What is
    // left unmatched is what the user removed.
    let mut unmatched: HashMap<u32, usize> = HashMap::new();
    for sum in applied {
        *unmatched.entry(*sum).or_default() += 1;
    }
    let mut elements = Vec::new();
    for text in now.rsplit(separator) {
        let count = unmatched.entry(checksum(text)).or_default();
        elements.push(Element { text, is_users: *count == 0 });
        *count = count.saturating_sub(1);
    }
    elements.reverse();

    let mut new: Vec<_> = if new.is_empty() { Vec::new() } else { new.split(separator).collect() };
    if cause == Cause::Delete {
        new.retain(|element| unmatched.get(&checksum(element)).is_none_or(|count| *count == 0));
    }

    let first_applied = elements.iter().position(|element| !element.is_users).unwrap_or(0);
    let (in_front, others) = elements.split_at(first_applied);
    let mut merged: Vec<_> = in_front.iter().map(|element| element.text).collect();
    let mut rest_of_new = &new[..];
    // The user's elements wait here for the next applied element that `new` has too.
    let mut waiting = Vec::new();
    for element in others {
        if element.is_users {
            waiting.push(element.text);
        } else if let Some(index) = rest_of_new.iter().position(|text| *text == element.text) {
            merged.extend(&rest_of_new[..index]);
            merged.append(&mut waiting);
            rest_of_new = &rest_of_new[index..];
        }
    }
    merged.extend(rest_of_new);
    merged.append(&mut waiting);
    merged.join(&separator.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    const CAUSES: [Cause; 4] = [Cause::Login, Cause::Resoft, Cause::Add, Cause::Delete];

    fn variables(pairs: &[(&str, &str)]) -> Variables {
        pairs.iter().map(|(name, value)| (name.parse().unwrap(), value.to_string())).collect()
    }

    /// Returns a shell's variables after a change to `wanted`. Names that end in PATH are lists.
    fn changed(shell: &Variables, wanted: Option<&[(&str, &str)]>, cause: Cause) -> Variables {
        let next = wanted.map(|wanted| NextEnvironment {
            id: "1".into(),
            variables: variables(wanted),
            origin: Variables::new(),
        });
        let separator = |name: &VarName| name.ends_with("PATH").then_some(':');
        let mut after = shell.clone();
        for (name, value) in
            Applied::read(shell).change_to(next.as_ref(), shell, separator, cause).variables
        {
            match value {
                Some(value) => after.insert(name, value),
                None => after.remove(&name),
            };
        }
        after
    }

    /// Returns a variable's value for each of `CAUSES`, if softprov set it to `applied`, the user
    /// then set it to `edited`, and the keys now give `wanted`.
    fn outcomes(name: &str, applied: &str, edited: &str, wanted: &str) -> [String; 4] {
        let mut shell = changed(&Variables::new(), Some(&[(name, applied)]), Cause::Login);
        shell.extend(variables(&[(name, edited)]));
        CAUSES.map(|cause| changed(&shell, Some(&[(name, wanted)]), cause)[name].clone())
    }

    #[test]
    fn the_records_are_enough_to_restore_the_original_variables() {
        let before = variables(&[("CC", "cc"), ("PATH", "/bin"), ("TERM", "xterm")]);
        let wanted = [("CC", "abc"), ("MANPATH", "/a/man"), ("PATH", "/a:/bin")];
        let after = changed(&before, Some(&wanted), Cause::Login);
        let expected = [
            ("CC", "abc"),
            ("MANPATH", "/a/man"),
            ("PATH", "/a:/bin"),
            ("TERM", "xterm"),
            ("_SOFTPROV_ID", "1"),
            ("_SOFTPROV_NEW_PATH", "/a:/bin"),
            ("_SOFTPROV_OLD_CC", "cc"),
            ("_SOFTPROV_OLD_PATH", "/bin"),
            ("_SOFTPROV_VARS", "CC#352441c2 MANPATH#8dd8b91f#8dd8b91f PATH"),
        ];
        assert_eq!(after, variables(&expected));
        assert_eq!(changed(&after, None, Cause::Resoft), before);
    }

    #[test]
    fn the_records_of_the_first_release_are_taken_back_too() {
        let shell = variables(&[
            ("CC", "abc"),
            ("MANPATH", "/mine:/a/man"),
            ("PATH", "/a:/bin"),
            ("_SOFTPROV_ID", "1"),
            ("_SOFTPROV_WAS", ";%%;CC=cc;%%;PATH=/bin"),
            ("_SOFTPROV_SET", ";%%;CC#352441c2;%%;MANPATH=/a/man"),
            ("_SOFTPROV_PATH", "/a:/bin"),
        ]);
        let expected = variables(&[("CC", "cc"), ("MANPATH", "/mine"), ("PATH", "/bin")]);
        assert_eq!(changed(&shell, None, Cause::Delete), expected);
    }

    #[test]
    fn a_list_that_the_users_elements_would_make_too_long_is_left_out() {
        let mine = "m".repeat(70_000);
        let mut shell = changed(&Variables::new(), Some(&[("PATH", "/a")]), Cause::Login);
        shell.extend(variables(&[("PATH", &format!("{mine}:/a"))]));
        let after = changed(&shell, Some(&[("PATH", &"n".repeat(70_000))]), Cause::Resoft);
        assert!(after["PATH"] == mine);
    }

    #[test]
    fn only_what_set_id_programs_drop_comes_back_with_soft_add() {
        let wanted = [("CC", "gcc"), ("LD_LIBRARY_PATH", "/lib")];
        let mut shell = changed(&Variables::new(), Some(&wanted), Cause::Login);
        shell.retain(|name, _| records::is_record(name));
        let mut after = changed(&shell, Some(&wanted), Cause::Add);
        after.retain(|name, _| !records::is_record(name));
        assert_eq!(after, variables(&wanted[1..]));
    }

    #[test]
    fn soft_keeps_the_users_value_unless_the_keys_give_a_new_one() {
        assert_eq!(outcomes("CC", "gcc", "mine", "gcc"), ["gcc", "gcc", "mine", "mine"]);
        assert_eq!(outcomes("CC", "gcc", "mine", "icc"), ["icc"; 4]);
    }

    #[test]
    fn taking_everything_back_keeps_what_is_the_users_own() {
        let before = variables(&[("CC", "cc"), ("PATH", "/bin")]);
        let mut shell = changed(&before, Some(&[("CC", "gcc"), ("PATH", "/a:/bin")]), Cause::Login);
        shell.extend(variables(&[("CC", "mine"), ("PATH", "/mine:/a:/bin")]));
        for cause in CAUSES {
            let expected = variables(&[("CC", "mine"), ("PATH", "/mine:/bin")]);
            assert_eq!(changed(&shell, None, cause), expected);
        }
    }

    #[test]
    fn the_cause_decides_what_happens_to_a_list_that_lost_an_element() {
        assert_eq!(
            outcomes("PATH", "/a:/b", "/mine:/b", "/a:/b:/c"),
            ["/a:/b:/c", "/mine:/a:/b:/c", "/mine:/a:/b:/c", "/mine:/b:/c"]
        );
    }

    #[test]
    fn what_the_user_added_keeps_its_place() {
        assert_eq!(
            outcomes("PATH", "/a:/b:/c", "/front:/a:/middle:/b:/c:/back", "/new:/a:/c"),
            ["/front:/new:/a:/middle:/c:/back"; 4]
        );
        let applied = ["/a", "/b", "/c"].map(checksum);
        assert_eq!(merge("/c:/a:/b:/c", &applied, "/a:/c", ':', Cause::Resoft), "/c:/a:/c");
        assert_eq!(merge("/a:/mine", &applied[..1], "", ':', Cause::Resoft), "/mine");
    }
}
