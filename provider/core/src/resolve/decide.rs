//! Conditions that only the login can decide, as a decision tree with a complete result at each leaf.
//!
//! Through conflicts, families and requirements, the effect of one condition can depend on another.
//! Resolving once for each combination of answers keeps all of that logic out of the shell.

use std::collections::{HashMap, HashSet};

use anyhow::Result;

use crate::model::{Value, VarName};

/// Each independent condition doubles the tree, so branches past this many leaves stay unexplored.
const MOST_LEAVES: usize = 64;

/// The question whether two values are equal. Their references read what the login inherited.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Test {
    pub left: Value,
    pub right: Value,
}

impl Test {
    /// Returns the test with the references that `known` has a value for filled in.
    pub fn with_known(&self, known: impl Fn(&VarName) -> Option<Value>) -> Self {
        Self { left: self.left.with_known(&known), right: self.right.with_known(&known) }
    }

    /// The answer for a login that inherits these variables.
    pub fn holds(&self, inherited: impl Fn(&VarName) -> Option<String>) -> bool {
        let test = self.with_known(|name| Some(Value::text(&inherited(name).unwrap_or_default())));
        test.left == test.right
    }

    pub fn depends_on_the_login(&self) -> bool {
        self.left.literal().is_none() || self.right.literal().is_none()
    }

    /// The condition that holds if the answer is `is_equal`, as a site would write it.
    pub fn describe(&self, is_equal: bool) -> String {
        let left = self.left.to_string();
        let operator = if is_equal { "=" } else { "!=" };
        let right = if self.right.is_empty() { "\"\"".into() } else { self.right.to_string() };
        format!("{} {operator} {right}", left.strip_prefix('$').unwrap_or(&left))
    }
}

/// The answers on the path from the root of a tree to a branch.
#[derive(Default)]
struct Answers {
    in_order: Vec<Test>,
    by_test: HashMap<Test, bool>,
    /// The left sides that were found to equal a literal.
    settled: HashSet<Value>,
}

impl Answers {
    /// The answer to a test, if it follows from the test itself or from these answers.
    fn implied(&self, test: &Test) -> Option<bool> {
        if test.left == test.right || !test.depends_on_the_login() {
            return Some(test.left == test.right);
        }
        if let Some(answer) = self.by_test.get(test) {
            return Some(*answer);
        }
        // A value that equals one literal cannot equal another.
        if test.right.literal().is_some() && self.settled.contains(&test.left) {
            return Some(false);
        }
        None
    }

    fn push(&mut self, test: Test, answer: bool) {
        if answer && test.right.literal().is_some() {
            self.settled.insert(test.left.clone());
        }
        self.by_test.insert(test.clone(), answer);
        self.in_order.push(test);
    }

    fn pop(&mut self) -> Option<(Test, bool)> {
        let test = self.in_order.pop()?;
        let answer = self.by_test.remove(&test)?;
        if answer && test.right.literal().is_some() {
            self.settled.remove(&test.left);
        }
        Some((test, answer))
    }
}

/// A decision tree: the result of some work for each combination of answers to its tests.
#[derive(Debug)]
pub enum Decisions<T> {
    Leaf(T),
    Ask {
        test: Test,
        yes: Box<Self>,
        no: Box<Self>,
    },
    /// A branch that was not worked out, because the tree had too many leaves.
    Unexplored,
}

/// A computation that asks for the answers to tests. Given the same answers, it must ask the same
/// tests in the same order.
type Work<'a, T> = &'a dyn Fn(&mut dyn FnMut(&Test) -> bool) -> Result<T>;

impl<T> Decisions<T> {
    /// Runs `work` once for each combination of answers. The answers of `actual` are explored
    /// first, so their leaf exists however large the tree would be.
    pub fn explore(work: Work<T>, actual: &dyn Fn(&Test) -> bool) -> Result<Self> {
        Self::grow(work, actual, &mut Answers::default(), &mut 0)
    }

    /// Returns the subtree below the answers in `answered`, and leaves `answered` as it was.
    ///
    /// The tests are not known beforehand, since an answer decides which keys are visited next. So
    /// `work` is run once, and each new test is recorded and answered by `actual`. That gives one
    /// path down to a leaf. The path is then climbed from the bottom, and at each test the opposite
    /// answer grows the other branch. A test whose answer follows from those above it is not
    /// recorded, so it adds no branch.
    fn grow(
        work: Work<T>,
        actual: &dyn Fn(&Test) -> bool,
        answered: &mut Answers,
        leaves: &mut usize,
    ) -> Result<Self> {
        if *leaves == MOST_LEAVES {
            return Ok(Self::Unexplored);
        }
        let depth = answered.in_order.len();
        let result = work(&mut |test| {
            answered.implied(test).unwrap_or_else(|| {
                let answer = actual(test);
                answered.push(test.clone(), answer);
                answer
            })
        })?;
        *leaves += 1;
        let mut tree = Self::Leaf(result);
        while answered.in_order.len() > depth
            && let Some((test, answer)) = answered.pop()
        {
            answered.push(test.clone(), !answer);
            let other = Self::grow(work, actual, answered, leaves)?;
            answered.pop();
            let (yes, no) = if answer { (tree, other) } else { (other, tree) };
            tree = Self::Ask { test, yes: yes.into(), no: no.into() };
        }
        Ok(tree)
    }

    /// The leaf that these answers lead to, or `None` if that branch was not explored.
    pub fn decide(&self, answer: impl Fn(&Test) -> bool) -> Option<&T> {
        match self {
            Self::Leaf(leaf) => Some(leaf),
            Self::Ask { test, yes, no } => {
                let branch = if answer(test) { yes } else { no };
                branch.decide(answer)
            }
            Self::Unexplored => None,
        }
    }

    pub fn map<'a, U>(&'a self, change: &impl Fn(&'a T) -> U) -> Decisions<U> {
        match self {
            Self::Leaf(leaf) => Decisions::Leaf(change(leaf)),
            Self::Ask { test, yes, no } => Decisions::Ask {
                test: test.clone(),
                yes: yes.map(change).into(),
                no: no.map(change).into(),
            },
            Self::Unexplored => Decisions::Unexplored,
        }
    }

    pub fn is_complete(&self) -> bool {
        self.leaves().iter().all(Option::is_some)
    }

    /// Every leaf, and None for each branch that was not explored.
    pub fn leaves(&self) -> Vec<Option<&T>> {
        let mut leaves = Vec::new();
        let mut pending = vec![self];
        while let Some(tree) = pending.pop() {
            match tree {
                Self::Leaf(leaf) => leaves.push(Some(leaf)),
                Self::Ask { yes, no, .. } => pending.extend([&**no, &**yes]),
                Self::Unexplored => leaves.push(None),
            }
        }
        leaves
    }
}
