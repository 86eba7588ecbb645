//! A store in a bucket that is slow, fails, or sits behind a CDN, and the identity that is used there.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    thread::sleep,
    time::{Duration, Instant},
};

use crate::{
    bucket::{Bucket, Request, answering, response, s3_error},
    harness::{Ran, Scratch, filler},
    servers::{client, eventually},
};

const PUT_HEAD: &str = "PUT /bucket/head";
const GET_HEAD: &str = "GET /bucket/head";

fn site_in_bucket(more: &str) -> (Scratch, Arc<Bucket>) {
    let mut site = Scratch::site_with(more);
    let bucket = Bucket::for_site(&mut site);
    (site, bucket)
}

fn gate(fields: &str) -> String {
    format!("stages: [{{ name: beta, groups: [beta], gate: {{ {fields} }} }}, {{ name: all }}]\n")
}

fn slow_down() -> Vec<u8> {
    s3_error("503 Service Unavailable", "SlowDown")
}

#[test]
fn a_cdn_is_told_to_keep_blobs_and_nothing_else() {
    let (site, bucket) = site_in_bucket("");
    site.ok("apply");
    for (start, expected) in [
        (PUT_HEAD, "no-cache"),
        ("PUT /bucket/reports/", "no-cache"),
        ("PUT /bucket/blobs/", "public, max-age=31536000, immutable"),
    ] {
        assert_eq!(bucket.requests(start)[0].header("cache-control"), expected, "{start}");
    }
}

#[test]
fn a_head_or_report_whose_reply_is_lost_counts_as_written() {
    let (site, bucket) = site_in_bucket("");
    bucket.behave(|request, carry_out| {
        let answer = carry_out();
        let is_conditional = request.line.starts_with("PUT") && !request.line.contains("/blobs/");
        if is_conditional && answer.starts_with(b"HTTP/1.1 200") { Vec::new() } else { answer }
    });
    site.ok("rollout");
    assert_eq!((site.serial(), site.tools()), (2, [Some(1), Some(1)]));
}

#[test]
fn a_head_on_which_another_writer_has_built_is_published_although_its_put_failed() {
    let (site, bucket) = site_in_bucket("");
    site.ok("apply");
    let colleague = Mutex::new(Some(site.command("hold --reason freeze")));
    bucket.behave(move |request, carry_out| {
        let answer = carry_out();
        let command = colleague.lock().unwrap().take_if(|_| request.line == PUT_HEAD);
        let Some(mut command) = command else { return answer };
        Ran::of(&mut command).exits(0);
        s3_error("400 Bad Request", "Garbled")
    });
    site.ok("renew").prints("serial 2").prints_on_stderr("written in spite of an error");
    assert_eq!(site.serial(), 3);
}

#[test]
fn a_failed_put_says_whether_the_head_may_have_changed() {
    let (site, bucket) = site_in_bucket("");
    site.ok("apply");
    let denied = || s3_error("403 Forbidden", "AccessDenied");
    bucket.behave(
        move |request, carry_out| if request.line == PUT_HEAD { denied() } else { carry_out() },
    );
    site.run("renew").exits(2).prints_on_stderr("needs s3:PutObject").never_says("may or may not");

    let has_put = AtomicBool::new(false);
    bucket.behave(move |request, carry_out| {
        has_put.fetch_or(request.line == PUT_HEAD, SeqCst);
        if has_put.load(SeqCst) { denied() } else { carry_out() }
    });
    site.run("renew").exits(2).prints_on_stderr("serial 2 may or may not be published");
    site.run("status").exits(2).prints_on_stderr("s3:ListBucket, without which");
}

#[test]
fn a_rollout_outlasts_an_outage_while_it_files_a_report_of_the_soak() {
    let (site, bucket) = site_in_bucket(&gate("soak: 1s"));
    site.ok("apply");
    // The client sends a request six times before it gives up.
    let failures = AtomicUsize::new(0);
    bucket.behave(move |request, carry_out| {
        let is_down =
            request.line == "PUT /bucket/reports/early" && failures.fetch_add(1, SeqCst) < 6;
        if is_down { slow_down() } else { carry_out() }
    });
    site.ok("rollout").prints_on_stderr("waiting for the store");
    assert_eq!(site.tools(), [Some(1), Some(1)]);
}

#[test]
fn a_wait_ends_at_its_timeout_and_asks_nothing_of_a_bucket_that_wants_a_rest() {
    let mut site = Scratch::pulling();
    site.write("hosts/stages.yaml", gate("timeout: 3s"));
    let bucket = Bucket::for_site(&mut site);
    site.ok("apply");
    let heads = Arc::new(AtomicUsize::new(0));
    let counted = heads.clone();
    bucket.behave(move |request, carry_out| {
        if request.line == GET_HEAD && counted.fetch_add(1, SeqCst) > 0 {
            return s3_error("503 Service Unavailable\r\nRetry-After: 500", "SlowDown");
        }
        carry_out()
    });
    let started = Instant::now();
    site.run("promote --wait")
        .exits(2)
        .prints_on_stderr("the store was still unavailable at the timeout")
        .prints_on_stderr("503 Service Unavailable: SlowDown");
    assert!(started.elapsed() >= Duration::from_secs(3));
    assert_eq!(heads.load(SeqCst), 2);
}

#[test]
fn a_wait_lists_the_reports_about_once_a_second_and_an_agent_reads_at_its_interval() {
    let mut site = Scratch::pulling();
    site.write("hosts/stages.yaml", gate("timeout: 3s"));
    let bucket = Bucket::for_site(&mut site);
    site.write("trust", site.ok("trust").stdout);
    site.ok("apply");
    let mut agent = site.agent("late", "s3://bucket --interval 10m");
    let _agent = site.start(agent.env("AWS_ACCESS_KEY_ID", "agent"), "agent.log");
    eventually("it has reported", || !bucket.requests("PUT /bucket/reports/late").is_empty());
    let by_agent = |request: &&Request| request.header("authorization").contains("=agent/");
    let agents_reads = || bucket.requests(GET_HEAD).iter().filter(by_agent).count();
    let reads_before = agents_reads();
    let listings_before = bucket.requests("GET /bucket?").len();
    site.run("promote --wait").exits(1);
    assert!(bucket.requests("GET /bucket?").len() - listings_before <= 4);
    assert_eq!(agents_reads(), reads_before);
}

#[test]
fn a_silent_request_is_sent_again_and_a_slow_upload_is_not() {
    let (mut site, bucket) = site_in_bucket("");
    site.write("keys/many.yaml", filler(3000));
    site.variables.insert("AWS_READ_TIMEOUT", "1s".into());
    let is_first = AtomicBool::new(true);
    let is_large = |request: &Request| request.body.len() > 40_000;
    bucket.behave(move |request, carry_out| {
        if is_first.swap(false, SeqCst) {
            sleep(Duration::from_secs(600));
        } else if is_large(request) {
            sleep(Duration::from_secs(2));
        }
        carry_out()
    });
    site.ok("apply");
    let mut uploads: Vec<_> =
        bucket.requests("PUT").into_iter().filter(is_large).map(|put| put.line).collect();
    let count = uploads.len();
    uploads.sort();
    uploads.dedup();
    assert!(count > 0 && uploads.len() == count, "{count} uploads of {uploads:?}");
}

#[test]
fn serve_reads_different_blobs_at_once_and_each_only_once() {
    let (site, bucket) = site_in_bucket("");
    let server = site.serve("");
    let arrived = Arc::new(AtomicUsize::new(0));
    let counted = arrived.clone();
    bucket.behave(move |request, carry_out| {
        // The server also reads the head of its own accord.
        if !request.line.contains("/blobs/") {
            return carry_out();
        }
        counted.fetch_add(1, SeqCst);
        eventually("all are being read", || counted.load(SeqCst) >= 4);
        response("200 OK\r\nETag: \"1\"", "blob")
    });
    let client = client();
    std::thread::scope(|scope| {
        for digit in ["1", "1", "2", "2", "3", "3", "4", "4"] {
            let request = client.get(format!("{}/blobs/{}.gz", server.url, digit.repeat(64)));
            scope.spawn(|| assert_eq!(request.send().unwrap().text().unwrap(), "blob"));
        }
    });
    assert_eq!(arrived.load(SeqCst), 4);
}

#[test]
fn each_source_of_credentials_signs_the_requests() {
    let (mut site, bucket) = site_in_bucket("");
    site.variables.retain(|name, _| !name.contains("ACCESS_KEY"));
    let json = |id: &str| {
        format!(
            r#"{{"AccessKeyId": "{id}", "SecretAccessKey": "s", "Token": "t", "Expiration": "2100-01-01T00:00:00Z"}}"#
        )
    };
    let service = answering(move |request| {
        let has_token = request.header("x-aws-ec2-metadata-token") == "pass";
        let body = match &*request.line {
            "GET /container" if request.header("authorization") == "pass" => json("container"),
            "PUT /latest/api/token" => "pass".into(),
            "GET /latest/meta-data/iam/security-credentials/" if has_token => "role".into(),
            "GET /latest/meta-data/iam/security-credentials/role" if has_token => json("instance"),
            "POST /" if request.body.ends_with(b"WebIdentityToken=pass") => {
                "<AccessKeyId>web</AccessKeyId><SecretAccessKey>s</SecretAccessKey>\
                 <SessionToken>t</SessionToken><Expiration>2100-01-01T00:00:00Z</Expiration>"
                    .into()
            }
            _ => return response("401 Unauthorized", ""),
        };
        response("200 OK", body)
    });
    site.variables.insert("AWS_EC2_METADATA_SERVICE_ENDPOINT", service.clone());
    site.variables.insert("AWS_ENDPOINT_URL_STS", service.clone());
    site.write("token", "pass\n");
    site.write("keys.json", json("process"));
    site.write("home/.aws/credentials", "[file]\naws_access_key_id=file\naws_secret_access_key=s");
    site.write(
        "home/.aws/config",
        "[profile process]\ncredential_process = cat keys.json\n\
         [profile broken]\ncredential_process = cat missing.json\n\
         [profile web]\nrole_arn = arn\nweb_identity_token_file = token\n\
         [profile sso]\nsso_account_id = 1\n",
    );
    let status_with = |variables: &str| {
        let variables = variables.split(' ').map(|pair| pair.split_once('=').unwrap());
        Ran::of(site.command("status").envs(variables))
    };
    let container = format!(
        "AWS_CONTAINER_CREDENTIALS_FULL_URI={service}/container AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE=token"
    );
    for (id, variables) in [
        ("file", "AWS_PROFILE=file"),
        ("process", "AWS_PROFILE=process"),
        ("web", "AWS_PROFILE=web"),
        ("container", &container),
        ("instance", "AWS_EC2_METADATA_DISABLED=false"),
    ] {
        status_with(variables).exits(0);
        let last = bucket.requests("").pop().unwrap();
        assert!(last.header("authorization").contains(&format!("Credential={id}/")), "{id}");
    }

    let requests = bucket.requests("").len();
    for (profile, why) in
        [("sso", "uses `sso_account_id`"), ("broken", "missing.json"), ("typo", "`typo`")]
    {
        status_with(&format!("AWS_PROFILE={profile} {container}")).exits(2).prints_on_stderr(why);
    }
    assert_eq!(bucket.requests("").len(), requests, "another identity was used");
}

#[test]
fn keys_that_have_expired_are_fetched_again() {
    let (mut site, bucket) = site_in_bucket("");
    site.variables.retain(|name, _| !name.contains("ACCESS_KEY"));
    site.write_program(
        "get-keys",
        r#"echo '{"Version": 1, "AccessKeyId": "'$$'", "SecretAccessKey": "s", "Expiration": "2001-01-01T00:00:00Z"}'"#,
    );
    site.write("home/.aws/config", "[default]\ncredential_process = ./get-keys\n");
    site.ok("apply");
    let key_of = |start| {
        bucket.requests(start)[0].header("authorization").split('/').next().map(String::from)
    };
    assert_ne!(key_of(GET_HEAD), key_of(PUT_HEAD));
}

#[test]
fn a_private_authority_is_trusted_only_if_the_ca_bundle_has_it() {
    let (mut site, _bucket) = site_in_bucket("");
    let nginx = site.nginx_with_tls(&site.variables["AWS_ENDPOINT_URL"]);
    site.variables.insert("AWS_ENDPOINT_URL_S3", format!("https://127.0.0.1:{}", nginx.port));
    site.run("status").exits(2).prints_on_stderr("that signed it with AWS_CA_BUNDLE");
    site.variables.insert("AWS_CA_BUNDLE", "ca.pem".into());
    site.ok("status");
}
