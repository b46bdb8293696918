//! Agents that leave and restart keep the store.

use std::fs::File;
use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, RwLock};
use std::thread;

use serde_json::json;

use crate::support::{Agent, agent, run, until, write};

impl Agent {
    fn wait_until_ready(&self) {
        until("/readyz", || self.request("GET /readyz", &[], b"").0 == 200);
    }
}

#[test]
fn a_value_that_is_set_just_before_a_leave_survives() {
    let (dir, value) = (tempfile::tempdir().unwrap(), vec![b'x'; 1 << 20]);
    let (file, a) = (write(&dir, "value", &value), Agent::named("a", &[]));
    for key in (0..8).map(|n| n.to_string()) {
        let b = Agent::named("b", &["--join", &a.addr]);
        run(b.command(&["set", &key, "-"]).stdin(File::open(&file).unwrap())).text();
        assert_eq!(b.run(&["leave", "--json"]).json(), json!({"farewell": "heard"}));
        assert!(a.run(&["get", &key]).stdout == value, "{key} is lost");
    }
}

#[test]
fn a_leave_that_cannot_hand_over_says_so_in_its_output_and_its_log() {
    let small = Agent::named("small", &["--store-max-size", "1000"]);
    let a = Agent::named("a", &["--join", &small.addr]);
    a.wait_until_ready();
    a.run(&["set", "key", &"x".repeat(5000)]).text();

    let left = a.run(&["leave"]);

    left.fails(1, "data may have been lost");
    let output = String::from_utf8(left.stdout).unwrap();
    assert!(
        output.contains("could not hand everything over") && output.contains("is full"),
        "{output}"
    );
    assert!(a.log.find("work undone").contains("WARN"));
}

#[test]
fn readyz_needs_no_token_and_gives_the_reason() {
    let (dir, silent) = (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    let (token, seed) = (write(&dir, "token", "s3cret"), silent.local_addr().unwrap().to_string());
    for extensions in ["--wire-extensions=true", "--wire-extensions=false"] {
        let founder = Agent::named("founder", &["--token-file", &token, extensions]);
        assert_eq!(founder.request("GET /readyz", &[], b"").0, 200);
        let waiting =
            Agent::named("waiting", &["--token-file", &token, "--join", &seed, extensions]);
        let (status, body) = waiting.request("GET /readyz", &[], b"");
        assert!(status == 503 && body.contains("a seed has not answered"), "{status} {body}");
    }
}

#[test]
fn a_store_setting_that_is_out_of_range_is_refused() {
    run(&mut agent(&["--store-max-value-len", "9000000"])).fails(2, "above the maximum of 8388608");
    run(&mut agent(&["--store-sync-interval", "10ms"])).fails(2, "below the minimum of 1s");
}

/// Three agents hold `megabytes`, and are restarted in turn while a client writes to all of them.
/// Each restart waits for nothing but the last one's `/readyz`.
fn rolling_restarts(megabytes: usize, restarts: usize) {
    let first = Agent::named("n0", &[]);
    let others = ["n1", "n2"].map(|name| Agent::named(name, &["--join", &first.addr]));
    let [second, third] = others;
    let agents = [first, second, third];
    agents.iter().for_each(Agent::wait_until_ready);
    let value = |n: usize| vec![b'a' + (n % 26) as u8; 1_000_000];
    for n in 0..megabytes {
        assert_eq!(agents[n % 3].request(&format!("PUT /v1/info/bulk/{n}"), &[], &value(n)).0, 204);
    }

    let apis = RwLock::new(agents.each_ref().map(|agent| agent.http.clone()));
    let (agents, done) = (Mutex::new(agents), AtomicBool::new(false));
    let written: Vec<usize> = thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let attempts = (0..).take_while(|_| !done.load(Ordering::Relaxed));
            let succeeds = |n: &usize| {
                let api = apis.read().unwrap()[n % 3].clone();
                let mut set = crate::support::swimlist(&["set", &format!("live/{n}"), "value"]);
                run(set.env("SWIMLIST_HTTP", api)).code == Some(0)
            };
            attempts.filter(succeeds).collect()
        });
        let restart_all = scope.spawn(|| {
            let mut agents = agents.lock().unwrap();
            for index in (0..3).cycle().take(restarts) {
                let seeds = agents.each_ref().map(|agent| agent.addr.clone()).join(",");
                assert_eq!(
                    agents[index].run(&["leave", "--json"]).json(),
                    json!({"farewell": "heard"})
                );
                assert_eq!(agents[index].process.exit_code(), Some(0));
                agents[index] = Agent::named(&format!("n{index}"), &["--join", &seeds]);
                apis.write().unwrap()[index] = agents[index].http.clone();
                agents[index].wait_until_ready();
            }
        });
        let restarted = restart_all.join();
        done.store(true, Ordering::Relaxed);
        restarted.unwrap();
        writer.join().unwrap()
    });

    assert!(written.len() >= restarts, "only {} writes succeeded", written.len());
    println!("{} writes succeeded during {restarts} restarts", written.len());
    for agent in agents.lock().unwrap().iter() {
        let get = |key: String| agent.request(&format!("GET /v1/info/{key}"), &[], b"");
        for n in &written {
            until(&format!("live/{n}"), || get(format!("live/{n}")).0 == 200);
        }
        for n in 0..megabytes {
            assert!(get(format!("bulk/{n}")).1.as_bytes() == value(n), "bulk/{n} is lost");
        }
    }
}

#[test]
fn rolling_restarts_that_are_gated_on_readyz_keep_every_write() {
    rolling_restarts(10, 6);
}

#[test]
#[ignore = "moves 2 GB, which takes about a minute"]
fn a_hundred_megabytes_survive_twenty_rolling_restarts() {
    rolling_restarts(100, 20);
}
