//! The real binary in a scratch folder, used as a person would.

mod harness;
mod servers;
mod shells;

mod agent;
mod build;
mod corpus;
mod diff;
mod env;
mod fleet;
mod import;
mod legacy_tools;
mod limits;
mod login_cache;
mod login_stages;
mod modules;
mod pipelines;
mod promise_1_whole_releases;
mod promise_2_one_writer;
mod promise_3_gates;
mod promise_4_trust;
mod promise_5_logins_never_fail;
mod promise_6_text_stays_text;
mod promise_7_site_checks;
mod relations;
mod review;
mod rollback;
mod rollout;
mod scan;
mod schemas;
mod serve;
mod soft;
mod ssh;
mod stores;
mod validate;
