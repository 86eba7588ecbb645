//! The real binary in a scratch folder, used as a person would.

mod harness;
mod shells;

mod build;
mod corpus;
mod diff;
mod env;
mod import;
mod limits;
mod promise_1_whole_releases;
mod promise_2_one_writer;
mod promise_3_gates;
mod promise_4_trust;
mod promise_6_text_stays_text;
mod rollback;
mod rollout;
mod validate;
