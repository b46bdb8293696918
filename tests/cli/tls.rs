//! `certs`, and the flags that choose a transport.

use tempfile::TempDir;

use crate::support::{Agent, agent, run, swimlist};

/// Makes a certificate, and gives the flags of the command that is printed for it.
fn certify(dir: &TempDir, args: &[&str]) -> Vec<String> {
    let printed = run(swimlist(&["certs", "--dir"]).arg(dir.path()).args(args)).text();
    printed.split_whitespace().skip(2).map(str::to_owned).collect()
}

#[test]
fn agents_run_with_the_commands_that_certs_prints_and_a_stranger_is_told_why_not() {
    let (home, abroad) = (TempDir::new().unwrap(), TempDir::new().unwrap());
    let a = Agent::start(agent(&[]).args(certify(&home, &["a=127.0.0.1"])));
    let b = Agent::start(agent(&["--join", &a.addr]).args(certify(&home, &["b"])));
    a.events.find(r#""joined","name":"b""#);
    assert!(b.run(&["doctor"]).text().contains("no fault found"));

    let stranger = Agent::start(agent(&["--join", &a.addr]).args(certify(&abroad, &["c"])));
    stranger.run(&["doctor"]).fails(1, "unknown authority");
    a.log.find("unknown authority");
    Agent::named("d", &["--join", &a.addr]).run(&["doctor"]).fails(1, "the same transport");
}

#[test]
fn certs_keeps_its_keys_private_and_overwrites_nothing() {
    let dir = TempDir::new().unwrap();
    certify(&dir, &["a"]);
    #[cfg(unix)]
    for key in ["ca.key", "a.key"] {
        use std::os::unix::fs::PermissionsExt;
        assert_eq!(dir.path().join(key).metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }
    let certs = |args: &[&str]| run(swimlist(&["certs", "--dir"]).arg(dir.path()).args(args));
    certs(&["b", "a"]).fails(2, "never overwritten");
    certs(&["b", "b"]).fails(2, "a name of its own");
    certs(&["../b"]).fails(2, "not a DNS name");
    certs(&["b=10.0.0.1:7946"]).fails(2, "without a port");
    certs(&["b=0.0.0.0"]).fails(2, "the address that peers dial");
    certs(&["b", "--days", "3650"]).fails(2, "give fewer --days");
    std::fs::copy(dir.path().join("a.key"), dir.path().join("ca.key")).unwrap();
    certs(&["b"]).fails(2, "not the key of");
    std::fs::copy(dir.path().join("a.crt"), dir.path().join("ca.crt")).unwrap();
    certs(&["b"]).fails(2, "not an authority's");
    assert!(!dir.path().join("b.key").exists());
}

#[test]
fn settings_that_contradict_each_other_are_refused() {
    for (args, cause) in [
        (&["--transport", "tls"][..], "needs --tls-ca"),
        (&["--transport", "tcp", "--tls-key", "k"], "--tls-key: the transport is tcp"),
        (&["--tls-ca", "absent", "--tls-cert", "c", "--tls-key", "k"], "--tls-ca: absent: "),
        (&["--max-connections", "9"], "only the transports tcp and tls"),
        (&["--transport", "tcp", "--max-connections", "0"], "--max-connections: must be from 1"),
    ] {
        run(&mut agent(args)).fails(2, cause);
    }
}
