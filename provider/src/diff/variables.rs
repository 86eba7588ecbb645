//! How one variable changes; for a list, as insertions, removals and moves.

use std::collections::{HashMap, HashSet};

use schemars::JsonSchema;
use serde::Serialize;
use softprov_core::model::{Rules, Settings, Value, VarName};

use super::differing;

#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
pub struct VariableChange {
    pub name: VarName,
    pub before: Option<Value>,
    pub after: Option<Value>,
    /// Empty unless the variable is a list.
    pub edits: Vec<Edit>,
}

#[derive(Debug, Clone, PartialEq, Serialize, JsonSchema)]
#[serde(tag = "edit", rename_all = "lowercase")]
pub enum Edit {
    Removed {
        element: Value,
    },
    /// `before` is the next element that stays in place: the first that this one hides commands of.
    Added {
        element: Value,
        before: Option<Value>,
    },
    Moved {
        element: Value,
        before: Option<Value>,
    },
}

impl VariableChange {
    /// Whether a reader would see no difference: of a list, only the edits are shown.
    pub fn reads_like(&self, other: &Self) -> bool {
        if self.edits.is_empty() {
            self == other
        } else {
            self.name == other.name && self.edits == other.edits
        }
    }
}

/// Returns the variables that differ, with PATH and MANPATH first.
pub fn compare(before: &Settings, after: &Settings, rules: &Rules) -> Vec<VariableChange> {
    let change = |(name, was, is): (&VarName, Option<&Value>, Option<&Value>)| {
        let edits = rules.separator(name).map(|separator| {
            let [was, is] = [was, is].map(|list| distinct_elements(name, list, separator));
            edits(&was, &is)
        });
        VariableChange {
            name: name.clone(),
            before: was.map(Value::shown),
            after: is.map(Value::shown),
            edits: edits.unwrap_or_default(),
        }
    };
    let mut changes: Vec<_> = differing(before, after).map(change).collect();
    changes.sort_by_key(|change| (&*change.name != "PATH", &*change.name != "MANPATH"));
    changes
}

fn distinct_elements(name: &VarName, list: Option<&Value>, separator: char) -> Vec<Value> {
    let Some(list) = list else { return Vec::new() };
    let mut seen = HashSet::new();
    let elements = list.shown().elements_of(name, separator).into_iter();
    let visible = |element: Value| if element.is_empty() { Value::text("\"\"") } else { element };
    elements.filter(|element| seen.insert(element.clone())).map(visible).collect()
}

/// Returns the fewest edits that turn one list into the other, removals first.
///
/// Of the elements that both lists have, the longest sequence that is in the same order in both
/// stays in place. The others count as moved.
pub(super) fn edits(before: &[Value], after: &[Value]) -> Vec<Edit> {
    let was_at: HashMap<_, _> = before.iter().zip(0..).collect();
    let kept: Vec<usize> =
        after.iter().filter_map(|element| was_at.get(element).copied()).collect();
    let in_place = longest_increasing_subsequence(&kept);
    let mut edits = Vec::new();
    let mut next_in_place = None;
    for element in after.iter().rev() {
        let before = next_in_place.clone();
        let element = element.clone();
        match was_at.get(&element) {
            Some(at) if in_place.contains(at) => next_in_place = Some(element),
            Some(_) => edits.push(Edit::Moved { element, before }),
            None => edits.push(Edit::Added { element, before }),
        }
    }
    let kept: HashSet<_> = kept.into_iter().collect();
    let removed = before.iter().enumerate().filter(|(at, _)| !kept.contains(at));
    removed
        .map(|(_, element)| Edit::Removed { element: element.clone() })
        .chain(edits.into_iter().rev())
        .collect()
}

/// Returns the members of a longest increasing subsequence, found by patience sorting.
///
/// `tails[n]` is the smallest number so far that ends an increasing subsequence of `n + 1` numbers,
/// and `previous` links each number to the one before it in its subsequence.
fn longest_increasing_subsequence(numbers: &[usize]) -> HashSet<usize> {
    let mut tails = Vec::new();
    let mut previous = HashMap::new();
    for &number in numbers {
        let length = tails.partition_point(|tail| *tail < number);
        if length > 0 {
            previous.insert(number, tails[length - 1]);
        }
        match tails.get_mut(length) {
            Some(tail) => *tail = number,
            None => tails.push(number),
        }
    }
    std::iter::successors(tails.last().copied(), |number| previous.get(number).copied()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_changes_by_the_fewest_edits() {
        let list = |text| Value::text(text).split(':');
        let element = Value::text;
        let before = |text| Some(Value::text(text));
        let expected = [
            Edit::Removed { element: element("x") },
            Edit::Moved { element: element("d"), before: before("a") },
            Edit::Added { element: element("n"), before: None },
        ];
        assert_eq!(edits(&list("a:b:x:c:d"), &list("d:a:b:c:n")), expected);
    }
}
