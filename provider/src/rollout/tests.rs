//! Gates, which need a clock and more hosts than a test of the binary would want.

use std::collections::BTreeSet;

use super::*;
use crate::model::*;

fn at(seconds: u64) -> Time {
    Time::from(std::time::UNIX_EPOCH) + Span::seconds(seconds)
}

fn name<T: std::str::FromStr<Err = Invalid>>(text: &str) -> T {
    text.parse().unwrap()
}

/// A release that reached `beta` at second 100 as serial 5, and a sitewide host of each architecture.
struct Scene {
    head: Head,
    fleet: Fleet,
    reports: Reports,
    changed: BTreeSet<Arch>,
}

impl Scene {
    fn new(gate: Gate, beta_hosts: &[(&str, &str)]) -> Self {
        let mut fleet = Fleet::default();
        let hosts = beta_hosts.iter().map(|host| ("beta", *host));
        for (stage, (host, arch)) in hosts.chain([("all", ("s1", "sun4")), ("all", ("s2", "aix"))])
        {
            let reach = Reach::Dir(host.into());
            fleet.hosts.insert(
                name(host),
                Host {
                    stage: name(stage),
                    arch: Some(name(arch)),
                    reach,
                    binary: None,
                    files: None,
                    keys: Vec::new(),
                },
            );
        }
        let stage = |stage, gate| Stage { name: name(stage), opt_in: None, gate, deployment: None };
        let desired = Desired {
            site: &name("site"),
            signers: &[],
            lifetime: Span::days(4),
            fleet: &fleet,
            stages: &[stage("beta", Some(gate)), stage("all", None)],
            release: Digest::of("new"),
            through: None,
        };
        let author =
            Author { who: "a".into(), commit: None, time: at(100), force: false, reason: None };
        let Ok(Decision::Publish(mut head)) = apply(None, &desired, &author) else { panic!() };
        head.stages[0].deployment.as_mut().unwrap().serial = Serial(5);
        Self { head: *head, fleet, reports: Reports::new(), changed: [name("sun4")].into() }
    }

    fn report(&mut self, host: &str, outcome: Outcome) -> &mut Report {
        let offered = Some(Digest::of("new"));
        let report = Report {
            site: name("site"),
            host: name(host),
            arch: None,
            serial: Serial(5),
            offered,
            running: offered.filter(|_| outcome == Outcome::Healthy),
            since: Some(at(110)),
            outcome,
            notes: Vec::new(),
            time: at(110),
        };
        self.reports.insert(name(host), report);
        self.reports.get_mut(host).unwrap()
    }

    fn verdict_at(&self, seconds: u64) -> String {
        let Self { head, fleet, reports, changed } = self;
        let verdict =
            verdict(head, 0, &Evidence { fleet, reports, changed, now: at(seconds) }).unwrap();
        format!("{}: {}", verdict.answer, verdict.why)
    }
}

const THREE: [(&str, &str); 3] = [("a", "sun4"), ("b", "sun4"), ("c", "sun4")];

#[test]
fn silence_and_errors_are_told_apart_and_are_never_health() {
    let mut scene = Scene::new(Gate { min_healthy: Amount::Percent(0), ..Gate::default() }, &THREE);
    scene.report("a", Outcome::Error("disk full".into()));
    let expected = "not enough evidence: 0 of 3 hosts healthy; had an error: a; silent: b, c; it needs 1 healthy";
    assert_eq!(scene.verdict_at(200), expected);
}

#[test]
fn a_report_from_before_or_of_another_release_counts_for_nothing() {
    let mut scene = Scene::new(Gate::default(), &THREE);
    scene.report("a", Outcome::Healthy).serial = Serial(4);
    scene.report("b", Outcome::Failed(Vec::new())).offered = Some(Digest::of("old"));
    scene.report("c", Outcome::Healthy).running = Some(Digest::of("old"));
    assert!(scene.verdict_at(200).contains("silent: a, b, c"));
}

#[test]
fn an_agents_report_grows_stale_and_a_pushed_hosts_does_not() {
    let mut scene = Scene::new(Gate::default(), &THREE[..2]);
    scene.fleet.hosts.get_mut("b").unwrap().reach = Reach::Pull;
    scene.report("a", Outcome::Healthy);
    scene.report("b", Outcome::Healthy);
    assert!(scene.verdict_at(3710).starts_with("passed"));
    assert!(scene.verdict_at(3711).contains("1 of 2 hosts healthy; silent: b"));
}

#[test]
fn shares_round_towards_safety() {
    let half = Amount::Percent(50);
    let mut scene =
        Scene::new(Gate { min_healthy: half, max_failed: half, ..Gate::default() }, &THREE);
    scene.report("a", Outcome::Healthy);
    scene.report("b", Outcome::Failed(Vec::new()));
    assert!(scene.verdict_at(200).ends_with("it needs 2 healthy"));
    scene.report("c", Outcome::Healthy);
    assert!(scene.verdict_at(200).starts_with("passed"));
    scene.report("c", Outcome::Failed(Vec::new()));
    assert_eq!(scene.verdict_at(200), "failed: 1 of 3 hosts healthy; failed checks: b, c");
}

#[test]
fn the_soak_runs_from_the_switch_and_a_slow_clock_does_not_shorten_it() {
    let mut scene = Scene::new(Gate { soak: Span::seconds(60), ..Gate::default() }, &THREE[..1]);
    scene.report("a", Outcome::Healthy);
    assert!(scene.verdict_at(169).ends_with("the soak of 1m is not over"));
    assert!(scene.verdict_at(170).starts_with("passed"));
    scene.report("a", Outcome::Healthy).since = Some(at(0));
    assert!(scene.verdict_at(159).starts_with("not enough evidence"));
}

#[test]
fn each_changed_architecture_needs_a_healthy_witness() {
    let gate = Gate { min_healthy: Amount::Count(1), ..Gate::default() };
    let mut scene = Scene::new(gate.clone(), &THREE[..1]);
    scene.report("a", Outcome::Healthy);
    assert!(scene.verdict_at(200).starts_with("passed"));
    scene.changed.insert(name("aix"));
    assert!(scene.verdict_at(200).contains("changes aix, and no host up to this stage"));
    scene.head.stages[0].gate.as_mut().unwrap().every_arch = false;
    assert!(scene.verdict_at(200).starts_with("passed"));

    let mut scene = Scene::new(gate, &[("a", "sun4"), ("x", "aix")]);
    scene.changed.insert(name("aix"));
    scene.report("a", Outcome::Healthy);
    assert!(scene.verdict_at(200).ends_with("silent: x; no healthy host has aix"));
}

#[test]
fn the_last_quarter_of_a_heads_life_earns_a_warning() {
    let (head, day) = (Scene::new(Gate::default(), &[]).head, 86_400);
    assert_eq!(expiry_warning(&head, at(2 * day)), None);
    assert!(expiry_warning(&head, at(3 * day + 100)).unwrap().contains("expires in 24h"));
    assert!(expiry_warning(&head, at(5 * day)).unwrap().contains("has expired"));
}
