//! The real binary in a scratch folder, used as a person would.

mod harness;
mod shells;

mod build;
mod corpus;
mod diff;
mod env;
mod import;
mod legacy_tools;
mod limits;
mod login_cache;
mod login_stages;
mod promise_1_whole_releases;
mod promise_2_one_writer;
mod promise_3_gates;
mod promise_4_trust;
mod promise_5_logins_never_fail;
mod promise_6_text_stays_text;
mod relations;
mod rollback;
mod rollout;
mod scan;
mod soft;
mod validate;
