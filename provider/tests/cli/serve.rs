//! `serve`: the protocol, its limits, the metrics and the page.

use std::{
    fs::File,
    io::{Read, Write},
    net::TcpStream,
    time::Duration,
};

use rustix::process::Signal;

use crate::{
    harness::{Ran, Scratch, filler},
    servers::{Server, client, eventually},
    team::Team,
};

fn get(server: &Server, path: &str) -> reqwest::blocking::Response {
    client().get(format!("{}{path}", server.url)).send().unwrap()
}

fn post(server: &Server, report: impl Into<reqwest::blocking::Body>) -> u16 {
    client().post(format!("{}/reports", server.url)).body(report).send().unwrap().status().as_u16()
}

#[test]
fn a_head_has_an_etag_and_can_be_waited_on_at_any_of_several_servers() {
    let site = Scratch::pulling();
    std::fs::create_dir(site.path(".softprov/store")).unwrap();
    let [one, two] = [site.serve(""), site.serve("--store .softprov/store")];
    assert_eq!(
        (get(&one, "/head").status().as_u16(), get(&one, "/healthz").status().as_u16()),
        (404, 200)
    );
    site.ok("apply");
    let etag = get(&one, "/head").headers()["etag"].clone();
    let again = |wait| {
        client()
            .get(format!("{}/head", two.url))
            .header("if-none-match", &etag)
            .header("prefer", wait)
            .send()
            .unwrap()
    };
    assert_eq!(again("wait=0").status(), 304);
    std::thread::scope(|scope| {
        let waiting = scope.spawn(|| again("wait=80").text().unwrap());
        eventually("it waits", || {
            get(&two, "/metrics").text().unwrap().contains("softprov_waiting_requests 1")
        });
        site.ok("renew");
        assert_eq!(waiting.join().unwrap(), site.read(".softprov/store/head"));
    });

    let blob = get(&one, &format!("/blobs/{}.gz", site.release("beta")));
    assert!(blob.headers()["cache-control"].to_str().unwrap().contains("immutable"));
    assert!(blob.bytes().unwrap().starts_with(b"\x1f\x8b"));
    assert_eq!(get(&one, "/blobs/..%2f..%2fsigning-key").status(), 404);
    site.write(".softprov/store/head", "damaged");
    assert_eq!(get(&one, "/healthz").status(), 503);
}

#[test]
fn a_forged_or_replayed_report_counts_for_nothing_even_if_it_gets_into_the_store() {
    let site = Scratch::pulling();
    let (server, report) = (site.serve(""), ".softprov/store/reports/early");
    site.ok("apply");
    site.pull("early", &server.url).exits(0);
    let old = site.read(report);
    site.set_tool(2);
    site.ok("apply");
    let forged = old.replace("\"serial\": 1", "\"serial\": 2");
    assert_eq!([post(&server, old.clone()), post(&server, forged.clone())], [409, 400]);
    site.copy("late.key", "early.key");
    site.pull("early", &server.url).exits(1).prints_on_stderr("does not list this key for `early`");

    site.copy(".softprov/signing-key", "early.key");
    site.pull("early", &server.url).exits(1).prints_on_stderr("does not list this key");
    for planted in [old, forged] {
        site.write(report, planted);
        site.run("promote").exits(1).prints("silent: early");
    }
}

#[test]
fn size_rate_and_slow_clients_are_limited() {
    let site = Scratch::rolled_out();
    let server = site.serve("--rate 1");
    let slow = [
        "GET /head HTTP/1.1\r\n",
        "POST /reports HTTP/1.1\r\nHost: x\r\nContent-Length: 100\r\n\r\nx",
    ]
    .map(|start| {
        let mut stream = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
        stream.write_all(start.as_bytes()).unwrap();
        stream
    });
    assert_eq!(post(&server, vec![b'x'; 70_000]), 413);
    assert_eq!(
        client().get(&server.url).header("x", "x".repeat(17_000)).send().unwrap().status(),
        431
    );
    assert!((0..200).any(|_| get(&server, "/healthz").status() == 429));
    for mut stream in slow {
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream.read_to_end(&mut Vec::new()).expect("the server hangs up");
    }
}

#[test]
fn a_client_is_not_cut_off_for_time_that_the_server_has_lost() {
    let site = Scratch::rolled_out();
    let server = site.serve("");
    let mut clients = [
        ("GET /head HTTP/1.1\r\n", "Host: x\r\n\r\n", "HTTP/1.1 200"),
        ("POST /reports HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\nx", "x", "HTTP/1.1 400"),
    ]
    .map(|(start, rest, expected)| {
        let mut stream = TcpStream::connect(("127.0.0.1", server.port)).unwrap();
        stream.write_all(start.as_bytes()).unwrap();
        (stream, rest, expected)
    });
    assert_eq!(get(&server, "/healthz").status(), 200);
    server.signal(Signal::STOP);
    std::thread::sleep(Duration::from_secs(11));
    server.signal(Signal::CONT);
    // The server has noticed the time before the rest arrives, as when it is behind with its reading.
    std::thread::sleep(Duration::from_millis(300));
    for (stream, rest, expected) in &mut clients {
        stream.write_all(rest.as_bytes()).unwrap();
        let mut status = [0; 12];
        stream.read_exact(&mut status).unwrap();
        assert_eq!(String::from_utf8_lossy(&status), *expected);
    }
}

#[test]
fn promtool_accepts_the_metrics() {
    let site = Scratch::pulling();
    site.ok("apply");
    let server = site.serve("");
    get(&server, "/healthz");
    site.write("metrics", get(&server, "/metrics").text().unwrap());
    Ran::of(
        site.program("promtool")
            .args(["check", "metrics"])
            .stdin(File::open(site.path("metrics")).unwrap()),
    )
    .exits(0);
    for series in [
        "softprov_hosts{stage=\"beta\",state=\"silent\"} 1",
        "answer=\"not enough evidence\"} 1",
        "{code=\"200\"} 1",
        "softprov_rollbacks_total 0",
    ] {
        assert!(site.read("metrics").contains(series), "{series}");
    }
}

#[test]
fn in_a_browser_the_page_puts_trouble_first_among_ten_thousand_hosts_and_text_stays_text() {
    let site = Scratch::site_with("  node[00001:10000]: { arch: sun4 }\n");
    site.write("auto.yaml", filler(500));
    site.write(
        "keys/odd.yaml",
        "keys:\n  odd: { description: \"<script>document.title='owned'</script>\" }",
    );
    site.ok("apply");
    site.ok("promote --reason <b>why</b>");
    site.break_tool();
    site.run("apply").exits(1);
    let server = site.serve("");
    let browse = |query: &str| site.browse(&format!("{}/{query}", server.url));
    let page = browse("")
        .prints("failed checks: early")
        .prints("10000 silent")
        .prints("The first 100 of 10002")
        .prints("&lt;b&gt;why");
    let page = page.never_says("<script").stdout;
    assert!(
        page.find("tool provides").unwrap() < page.find("node00001").unwrap()
            && page.len() < 100_000
    );
    assert!(!page.contains("src=") && !page.contains("=\"http"));
    browse("?q=DOCUMENT&hosts=node0999")
        .prints("&lt;script&gt;document.title")
        .prints("node09995")
        .never_says("Package 1")
        .never_says("node00001");
}

#[test]
fn the_page_its_json_and_the_metrics_show_levers_rollbacks_and_what_a_release_changed() {
    let team = Team::rolled_out();
    let site = &team.first;
    let server = site.serve("");
    let text = |path: &str| get(&server, path).text().unwrap();
    site.break_tool();
    site.run("rollout").exits(1);
    site.set_tool(2);
    site.add_key("two");
    site.write("keys/odd.yaml", "keys: { odd: { env: { ODD: <b>bold</b> } } }");
    site.ok("apply");
    site.ok("pin late --reason benchmark");
    site.ok("hold --reason <i>exams</i>");

    let release = site.release("beta");
    let page = text("/");
    let link = format!("href=\"?release={release}\"");
    for shown in [
        "http-equiv=\"refresh\"",
        &link,
        "&lt;i&gt;exams",
        ": benchmark",
        "> dirty<",
        "early: tool provides",
    ] {
        assert!(page.contains(shown), "{shown}");
    }
    let page = text(&format!("/?release={release}"));
    for shown in ["- /tool-1/bin", "+ /tool-2/bin", "+ &lt;b&gt;bold", "in admins, beta"] {
        assert!(page.contains(shown), "{shown}");
    }
    assert_eq!(get(&server, "/?release=0000").status(), 404);

    let facts: serde_json::Value = serde_json::from_str(&text("/status.json")).unwrap();
    let status = site.json("status");
    for part in ["stages", "hosts", "levers", "rejected"] {
        assert_eq!(facts[part], status[part], "{part}");
    }
    assert_eq!(facts["history"], site.json("history"));
    for series in [
        "softprov_rollbacks_total 1",
        "softprov_failed_gates_total 1",
        "softprov_hold 1",
        "state=\"pinned\"} 1",
    ] {
        assert!(text("/metrics").contains(series), "{series}");
    }
}
