//! The agent's own output, and how it ends.

use std::io::{self, PipeReader, PipeWriter, Write};
use std::net::TcpListener;
use std::thread;

use crate::support::{Agent, Lines, Process, agent, run, until};

#[cfg(unix)]
#[test]
fn a_signal_leaves_gracefully_and_a_crash_is_a_failure() {
    let a = Agent::named("a", &[]);
    for (signal, event, code) in
        [("TERM", "left", Some(0)), ("INT", "left", Some(0)), ("KILL", "failed", None)]
    {
        let mut b = Agent::named(signal, &["--join", &a.addr, "--meta", "m"]);
        let rest =
            format!(r#""addr":"{}","meta":"m","generation":{}"#, b.addr, b.ready["generation"]);
        let line = |event| format!(r#"{{"event":"{event}","name":"{signal}",{rest}}}"#);
        assert_eq!(b.ready.to_string(), line("ready"));
        assert_eq!(a.events.find("joined"), line("joined"));
        b.events.find("joined");
        b.process.signal(signal);
        assert_eq!(b.process.exit_code(), code);
        let end = a.events.find(event);
        assert!(end.starts_with(line(event).trim_end_matches('}')), "{end}");
        assert_eq!(end.contains(r#""reported_by":"a""#), event == "failed");
    }
}

/// A pipe that a thread keeps full for as long as the reader is open.
fn full_pipe() -> (PipeReader, PipeWriter) {
    let (reader, writer) = io::pipe().unwrap();
    let mut filler = writer.try_clone().unwrap();
    thread::spawn(move || filler.write_all(&vec![b'\n'; 4 << 20]));
    (reader, writer)
}

#[cfg(unix)]
#[test]
fn blocked_or_closed_output_stalls_neither_probes_nor_shutdown() {
    for closed in [false, true] {
        let a = Agent::named("a", &["--probe-interval", "200ms", "--probe-timeout", "150ms"]);
        let (reader, writer) = full_pipe();
        let _reader: Option<PipeReader> = (!closed).then_some(reader);
        let mut command = agent(&["--name", "b", "--join", &a.addr]);
        command.env("RUST_LOG", "debug").stdout(writer.try_clone().unwrap()).stderr(writer);
        let mut b = Process::spawn(&mut command);
        until("b to answer a probe", || a.run(&["members", "--json"]).json()[1]["rtt_ms"].is_f64());
        b.signal("TERM");
        assert_eq!(b.exit_code(), Some(0));
        a.events.find(r#""left","name":"b""#);
    }
}

#[test]
fn what_comes_from_the_network_stays_plain_text() {
    const ACTIVE: &str = "x\x1b[2J\u{9b}\u{202e}\u{7f}\n\"y";
    let a = Agent::start(agent(&["--name", "a"]).env("RUST_LOG", "debug"));
    let b = Agent::named(ACTIVE, &["--join", &a.addr, "--meta", ACTIVE]);
    let event: String = a.events.find("joined");
    b.run(&["set", ACTIVE, ACTIVE]).text();
    until("the entry", || a.stat("store_entries") == 1);
    let mut watch = Process::spawn(&mut a.command(&["watch", "--prefix", "x"]));

    for text in [
        event,
        a.log.find("2J"),
        Lines::of(watch.0.stdout.take().unwrap()).find("set"),
        a.run(&["members"]).text(),
        a.run(&["members", "--json"]).text(),
        a.run(&["get"]).text(),
        a.run(&["get", ACTIVE, "--json"]).text(),
        a.run(&["get", &ACTIVE[1..]]).stderr,
        a.request("GET /v1/status", &[], b"").1,
        b.request("GET /metrics", &[], b"").1,
    ] {
        assert!(text.contains("[2J") && !text.contains("\n\"y"), "{text:?}");
        assert!(text.chars().all(|c| matches!(c, ' '..='~' | '\n')), "{text:?}");
    }
    assert_eq!(a.run(&["members", "--json"]).json()[1]["meta"], ACTIVE);
}

#[test]
fn a_taken_api_port_stops_the_agent_before_it_is_ready() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let outcome = run(&mut agent(&["--http", &taken.local_addr().unwrap().to_string()]));
    outcome.fails(1, "cannot listen");
    assert!(outcome.stdout.is_empty());
}

#[test]
fn without_wire_extensions_the_agent_runs_with_no_store() {
    let a = Agent::named("a", &["--wire-extensions", "off"]);
    a.run(&["set", "key", "value"]).fails(1, "wire_extensions");
    assert_eq!(a.stat("members"), 1);
}

#[test]
fn an_empty_rust_log_is_as_if_unset() {
    let a = Agent::start(crate::support::agent(&["--name", "a"]).env("RUST_LOG", ""));
    a.log.find("started");
}

#[cfg(unix)]
#[test]
fn a_second_signal_that_cuts_the_handover_short_is_a_failure() {
    let mut a = Agent::named("a", &["--drain-timeout", "60s"]);
    let b = Agent::named("b", &["--join", &a.addr]);
    crate::support::until("readiness", || b.request("GET /readyz", &[], b"").0 == 200);
    b.process.signal("STOP");
    a.run(&["set", "key", "value"]).text();
    crate::support::until("the exit", || {
        a.process.signal("TERM");
        a.process.0.try_wait().unwrap().is_some()
    });
    assert_eq!(a.process.exit_code(), Some(1));
    a.log.find("second signal");
}
