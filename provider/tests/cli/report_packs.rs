//! The packs of reports that `serve` keeps in a bucket save requests, and can change no verdict.

use std::io::{Read, Write};

use flate2::{Compression, read::GzDecoder, write::GzEncoder};

use crate::{
    bucket::{Bucket, response},
    harness::Scratch,
    servers::eventually,
};

#[test]
fn a_packed_report_counts_only_if_it_is_the_latest_and_its_signature_is_good() {
    let mut site = Scratch::pulling();
    let bucket = Bucket::for_site(&mut site);
    site.write("hosts/many.yaml", "hosts: { 'n[1:1000]': { arch: sun4 } }");
    site.ok("apply");
    site.write("trust", site.ok("trust").stdout);
    site.pull("early", "s3://bucket").exits(0);
    let packs = || {
        let mut puts = bucket.requests("PUT /bucket/reports/%2Cpack");
        puts.retain(|put| !put.line.ends_with("packing"));
        puts
    };
    let server = site.serve("");
    eventually("the report is packed", || !packs().is_empty());
    drop(server);
    // Returns the state of the host, and whether its report was fetched by itself.
    let judge = || {
        let fetches = || bucket.requests("GET /bucket/reports/early").len();
        let before = fetches();
        let state = site.state_of("early")["state"].as_str().unwrap().to_owned();
        (state, fetches() > before)
    };
    assert_eq!(judge(), ("healthy".into(), false));
    site.ok("fsck");

    let pack = packs().remove(0);
    let mut joined = Vec::new();
    GzDecoder::new(&pack.body[..]).read_to_end(&mut joined).unwrap();
    let at = joined.windows(11).position(|bytes| bytes == b"\"serial\": 1").unwrap();
    joined[at + 10] = b'0';
    let mut forged = GzEncoder::new(Vec::new(), Compression::fast());
    forged.write_all(&joined).unwrap();
    for body in [forged.finish().unwrap(), b"damaged".to_vec()] {
        let line = pack.line.replace("PUT", "GET");
        bucket.behave(move |request, carry_out| {
            if request.line == line {
                response("200 OK\r\nETag: \"x\"", &body)
            } else {
                carry_out()
            }
        });
        assert_eq!(judge(), ("healthy".into(), true));
    }

    bucket.behave(|_, carry_out| carry_out());
    site.break_tool();
    site.ok("apply");
    site.pull("early", "s3://bucket").exits(1);
    assert_eq!(judge(), ("failed".into(), true));
}
