//! The control API, as any HTTP client sees it.

use serde_json::Value;

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::{Agent, Lines, agent, run, until, write};

#[test]
fn values_are_raw_bodies_under_keys_with_slashes() {
    let a = Agent::named("a", &[]);
    assert_eq!(a.request("PUT /v1/info/a/b?ttl=30s", &[], b"<p>").0, 204);
    assert_eq!(a.request("GET /v1/info/a/b", &[], b""), (200, "<p>".to_owned()));
    let head = Lines::of(a.open("GET /v1/info/a/b", &[], b""));
    head.find("application/octet-stream");
    head.find("nosniff");
    assert!(a.request("GET /v1/info?prefix=a/", &[], b"").1.contains(r#""key":"a/b""#));
    assert_eq!(a.request("GET /v1/info?prefix=b", &[], b"").1, "[]\n");
    assert_eq!(a.request("DELETE /v1/info/a/b", &[], b"").0, 204);
    assert_eq!(a.request("GET /v1/info/a/b", &[], b"").0, 404);
}

#[test]
fn every_error_is_json_that_names_the_cause() {
    let a = Agent::named("a", &["--store-max-value-len", "4"]);
    for (line, length, body, status, cause) in [
        ("GET /v2", None, "", 404, "path"),
        ("GET /v1/leave", None, "", 405, "method"),
        ("GET /v1/info/%ff", None, "", 400, "UTF-8"),
        ("GET /v1/events?only=x", None, "", 400, "members"),
        ("PUT /v1/info/k?ttl=30", None, "", 400, "30s"),
        ("PUT /v1/info/k?tll=30s", None, "", 400, "tll"),
        ("PUT /v1/info/k", None, "12345", 413, "max_value_len"),
        ("PUT /v1/info/k", Some("9000000"), "", 413, "8388608"),
        ("POST /v1/join", Some("70000"), "", 413, "65536"),
        ("POST /v1/join", None, "{", 400, "seeds"),
        ("POST /v1/keys", None, "AAAA", 400, "not 3"),
    ] {
        let headers: Vec<_> = length.map(|length| ("Content-Length", length)).into_iter().collect();
        let (actual, body) = a.request(line, &headers, body.as_bytes());
        let error: Value = serde_json::from_str(&body).expect(line);
        assert!(
            actual == status && error["error"].as_str().unwrap().contains(cause),
            "{line}: {actual} {body}"
        );
    }
}

#[test]
fn web_pages_cannot_drive_it() {
    let a = Agent::named("a", &[]);
    for header in [
        ("Origin", "http://page.example"),
        ("Origin", "null"),
        ("Sec-Fetch-Site", "cross-site"),
        ("Host", "page.example:7380"),
        ("Host", "127.0.0.1.page.example"),
    ] {
        assert_eq!(a.request("POST /v1/leave", &[header], b"").0, 403, "{header:?}");
    }
    for header in [("Host", "localhost:1"), ("Host", "[::1]:1"), ("Sec-Fetch-Site", "none")] {
        assert_eq!(a.request("GET /healthz", &[header], b"").0, 200, "{header:?}");
    }
}

#[test]
fn a_token_guards_everything_but_the_health_check() {
    let dir = tempfile::tempdir().unwrap();
    let file = write(&dir, "token", "\u{feff}s3cret\r\n");
    let a = Agent::named("a", &["--token-file", &file]);
    assert_eq!(a.request("GET /healthz", &[], b"").0, 200);
    for line in ["GET /metrics", "GET /v1/events", "POST /v1/leave"] {
        assert_eq!(a.request(line, &[], b"").0, 401);
        assert_eq!(a.request(line, &[("Authorization", "Bearer s3cre")], b"").0, 401);
    }
    a.run(&["members"]).fails(5, "SWIMLIST_TOKEN");
    a.run(&["members", "--token-file", &file]).text();
    run(a.command(&["members"]).env("SWIMLIST_TOKEN", "s3cret")).text();
}

#[test]
fn beyond_loopback_it_does_not_start_without_a_token() {
    // An address for documentation: no host has it, so nothing would listen even without the check.
    run(&mut agent(&["--http", "192.0.2.1:0"])).fails(2, "needs a bearer token");
    run(agent(&["--http", "127.0.0.1:0"]).env("SWIMLIST_TOKEN", "")).fails(2, "no token");
}

#[test]
fn events_are_server_sent_and_can_be_filtered() {
    let a = Agent::named("a", &[]);
    let lines = Lines::of(a.open("GET /v1/events?only=info&prefix=in/", &[], b""));
    lines.find("text/event-stream");
    a.run(&["set", "out/1", "x"]).text();
    a.run(&["set", "in/1", "x"]).text();
    assert_eq!(lines.find("event:"), "event: set");
    assert!(lines.find("data:").contains("in/1"));
}

#[test]
fn metrics_are_prometheus_text_with_escaped_labels() {
    let a = Agent::named(r#"a"\"#, &[]);
    let (_, text) = a.request("GET /metrics", &[], b"");
    for line in [
        "# TYPE swimlist_probes_total counter",
        "# TYPE swimlist_members gauge",
        r#"swimlist_members{node="a\"\\"} 1"#,
        r#"swimlist_store_pulls_total{node="a\"\\"} 0"#,
    ] {
        assert!(text.lines().any(|actual| actual == line), "{line} in {text}");
    }
}

#[test]
fn streams_past_their_limit_are_refused_and_idle_connections_hold_up_no_probe() {
    let a = Agent::named("a", &[]);
    let open = || {
        let (mut stream, mut status) = (a.open("GET /v1/events", &[], b""), [0; 12]);
        stream.read_exact(&mut status).unwrap();
        (status == *b"HTTP/1.1 200").then_some(stream)
    };
    let mut streams: Vec<TcpStream> = (0..128).map(|_| open().unwrap()).collect();
    a.run(&["watch"]).fails(1, "128 streams");

    let idle: Vec<TcpStream> = (0..400).map(|_| TcpStream::connect(&a.http).unwrap()).collect();
    assert_eq!(a.request("GET /healthz", &[], b"").0, 200);
    a.log.find("closed an idle connection");
    let newest = idle.last().unwrap();
    newest.set_nonblocking(true).unwrap();
    assert!(newest.peek(&mut [0]).is_err(), "the probe waited for connections to time out");

    a.run(&["set", "still", "served"]).text();
    Lines::of(streams.remove(0)).find("served");
    streams.pop();
    until("a free slot", || open().is_some());
}

#[test]
fn a_probe_needs_no_host_header() {
    let (a, mut answer) = (Agent::named("a", &[]), String::new());
    let mut stream = TcpStream::connect(&a.http).unwrap();
    stream.write_all(b"GET /healthz HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    assert!(answer.starts_with("HTTP/1.0 200"), "{answer}");
}
