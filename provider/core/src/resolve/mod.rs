//! The resolver: turns the keys that a user asks for into the variables that a login sets.
//!
//! Logins, trials, `diff` and the modulefile writer all use [`Resolver`], so they cannot disagree.
//! It takes a database, a [`Request`] and the [`Facts`] of a login. It runs no command and reads no
//! environment: whatever only the login can know stays in the result as a reference, `$NAME`.
//!
//! # Selecting
//!
//! The first step (`select.rs`) follows the request's [`Statement`]s in order and expands each name
//! depth first. A macro brings its members. A key gives its own values, and then brings the key
//! that it points to and the keys that it requires. Each name is expanded once, so a key keeps the
//! position at which it first appeared. A key is left out if it conflicts with an active key or is
//! in the same family as one. Such problems become [`Notice`]s and not errors, because a login must
//! not fail. A user's file that yields no key and no variable falls back to `@default`.
//!
//! The result is a [`Selection`]. Its main part is a flat list of [`Contribution`]s, each of which
//! says "this key, or the user, gives this value to this variable".
//!
//! # Ranks and combining
//!
//! The second step (`combine.rs`) merges the contributions to each variable by their [`Rank`]:
//!
//! | rank        | comes from            | a list, such as PATH | a plain variable                  |
//! | ----------- | --------------------- | -------------------- | --------------------------------- |
//! | `Initial`   | `initialize`          | does not occur       | is used if no key gives a value   |
//! | `Usual`     | a key                 | is appended          | the first key wins                |
//! | `Usual`     | the user's `A=x`      | is appended          | overrides keys; `$A` is the value so far |
//! | `Replacing` | last-wins mode        | discards all before  | discards all before               |
//! | `Appended`  | SoftEnv's `A+=x`      | is appended          | is appended, after a colon        |
//!
//! A list keeps the first of equal elements. It drops empty ones, unless they were typed so and the
//! list is not one of programs or libraries. A list with no other element is not set.
//!
//! # The order of variables
//!
//! A reference reads the *final* value of a variable, whichever key sets it. An [`Environment`]
//! therefore lists each variable after those that it refers to. That is impossible in a cycle, such
//! as `A=$A-x`; there the reference that closes the cycle reads what the login inherited. Literal
//! values are substituted here, so that most scripts only have to export constants.
//!
//! # Conditions
//!
//! A condition often depends on an inherited variable, which is unknown when a script is cached.
//! The selector reduces each condition to a [`Test`] on inherited variables, and asks a [`Decider`]
//! for the answer. [`Resolver::resolve`] answers from the facts. [`Resolver::resolve_every_outcome`]
//! resolves the whole request once for each combination of answers, and returns a decision tree
//! ([`Decisions`]) with a complete result at each leaf. A script is that tree as nested `if`s, so no
//! shell has to know about conflicts, families or ranks.
//!
//! # SoftEnv's last-wins mode
//!
//! SoftEnv ran a `~/.soft` from top to bottom, like a script. [`Statement::LastWins`] gives the same
//! results, by changing only how contributions are selected:
//!
//! - A key's plain value replaces earlier ones, except that of a key which brought it.
//! - A user's assignment replaces the variable, even a list.
//! - A reference reads the value at its own line, and keeps it if the variable is replaced later.
//! - A name that is given again, also by a macro, takes effect again.
//! - Removing a macro removes its members too.

mod combine;
mod decide;
mod directories;
mod facts;
mod resolver;
mod select;
mod selection;
#[cfg(test)]
mod tests;

pub use combine::{Environment, Expander, LONGEST_VARIABLE, List, Variable, room_for_value};
pub use decide::{Decisions, Test};
pub use directories::{is_relative, is_system};
pub use facts::{Facts, Reuse};
pub use resolver::{Decider, Request, Resolution, Resolver};
pub use selection::{Capture, Contribution, Notice, Rank, Selection, Statement};
