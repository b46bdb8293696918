//! Agents on hosts of their own, through rollouts and renewals that go wrong.

use std::time::{Duration, Instant, SystemTime};

use serde_json::Value;

use crate::agent::{Agent, binary};
use crate::lab::Lab;
use crate::support::authority::{Authority, DAY, Identity};
use crate::support::process::{Process, run};
use crate::support::wait::{throughout, until};

/// Longer than `founding_wait`.
const LONG_ENOUGH_TO_GIVE_UP: Duration = Duration::from_secs(40);

/// An agent on a host of its own, as an orchestrator sees it.
struct Pod {
    agent: Agent,
    host: usize,
}

impl Pod {
    async fn start(lab: &mut Lab, seed: usize, flags: &[String]) -> Pod {
        let host = lab.add_host();
        Pod::start_on(lab, host, seed, flags).await
    }

    async fn start_on(lab: &Lab, host: usize, seed: usize, flags: &[String]) -> Pod {
        let (seed, bind) = (Lab::ip(seed).to_string(), format!("{}:7946", Lab::ip(host)));
        let mut all = vec!["--join", &seed, "--http=127.0.0.1:7380"];
        all.extend(flags.iter().map(String::as_str));
        let (command, name) = (lab.command(host, binary()).into(), format!("n{host}"));
        Pod { agent: Agent::start_with(command, &name, &bind, &all).await, host }
    }

    fn get(&self, lab: &Lab, path: &str) -> String {
        let url = format!("http://127.0.0.1:7380{path}");
        run(lab.command(self.host, "curl").args([
            "-s",
            "--noproxy",
            "*",
            "-w",
            "\n%{http_code}",
            &url,
        ]))
    }

    /// What `/readyz` says, unless that is 200.
    fn unready_reason(&self, lab: &Lab) -> Option<String> {
        Some(self.get(lab, "/readyz")).filter(|answer| !answer.ends_with("\n200"))
    }

    async fn until_ready(&self, lab: &Lab) {
        until("readiness", || self.unready_reason(lab).is_none()).await;
    }

    fn stat(&self, lab: &Lab, name: &str) -> u64 {
        let status: Value =
            serde_json::from_str(self.get(lab, "/v1/status").trim_end_matches("200")).unwrap();
        status["stats"][name].as_u64().unwrap()
    }

    fn run(&self, lab: &Lab, args: &[&str]) -> String {
        run(lab.command(self.host, binary()).args(args))
    }

    /// Checks that `/readyz`, the log and `doctor` all give `cause`.
    async fn assert_kept_out(&self, lab: &Lab, cause: &str) {
        let says_so = || self.unready_reason(lab).is_some_and(|reason| reason.contains(cause));
        until(cause, says_so).await;
        self.assert_complains(lab, cause).await;
    }

    async fn assert_complains(&self, lab: &Lab, cause: &str) {
        let is_warning = |line: &String| line.contains("WARN") && line.contains(cause);
        self.agent.process.log.wait_for(cause, is_warning).await;
        let doctor = lab.command(self.host, binary()).arg("doctor").output().unwrap();
        assert!(String::from_utf8_lossy(&doctor.stderr).contains(cause), "{doctor:?}");
    }
}

/// Three ready pods, the first of them the seed, that hold one entry.
async fn trio(lab: &mut Lab, files: &[Identity; 3], flags: &[String]) -> Vec<Pod> {
    let mut pods = Vec::new();
    for identity in files {
        pods.push(Pod::start(lab, 0, &[&identity.flags(), flags].concat()).await);
        pods.last().unwrap().until_ready(lab).await;
    }
    pods[0].run(lab, &["set", "key", "value"]);
    pods
}

fn assert_no_suspicions(pods: &[Pod]) {
    pods.iter().for_each(|pod| assert_eq!(pod.agent.reported("suspected"), [""; 0]));
}

#[tokio::test]
#[ignore = "needs root, iproute2 and curl"]
async fn a_pod_whose_certificate_is_refused_is_never_ready_until_that_is_mended() {
    let (mut lab, home) = (Lab::new(), Authority::new());
    let files = [(); 3].map(|()| home.issue(&["node"]));
    let old = trio(&mut lab, &files, &[]).await;
    let wrong = Authority::new().issue(&["node"]);
    let new = Pod::start(&mut lab, 0, &wrong.flags()).await;

    throughout(LONG_ENOUGH_TO_GIVE_UP, || {
        assert!(new.unready_reason(&lab).is_some());
        assert_eq!(old[0].unready_reason(&lab), None);
    })
    .await;
    new.assert_kept_out(&lab, "unknown authority").await;

    wrong.replace_with(&home.issue(&["node"]));
    new.until_ready(&lab).await;
    assert_eq!(new.run(&lab, &["get", "key"]).trim(), "value");
}

#[tokio::test]
#[ignore = "needs root, iproute2, curl and haproxy"]
async fn one_replica_behind_a_balancer_starts_by_itself_and_survives_surge_rollouts() {
    let (mut lab, dir) = (Lab::new(), tempfile::tempdir().unwrap());
    let (balancer, hosts) = (lab.add_host(), [lab.add_host(), lab.add_host()]);
    let servers = hosts.map(|host| format!(" server n{host} {}:7946\n", Lab::ip(host))).concat();
    let settings = "defaults\n mode tcp\n timeout connect 1s\n timeout client 1m\n timeout server 1m\n \
                    retries 0\nlisten gossip\n bind :7946\n balance random\n";
    let path = dir.path().join("haproxy.cfg");
    std::fs::write(&path, format!("{settings}{servers}")).unwrap();
    let mut command: tokio::process::Command = lab.command(balancer, "haproxy").into();
    let _haproxy = Process::spawn("haproxy", command.args(["-db", "-f"]).arg(&path));

    let started = Instant::now();
    let mut old = Pod::start_on(&lab, hosts[0], balancer, &[]).await;
    old.until_ready(&lab).await;
    println!("the first pod was ready after {:.1?}", started.elapsed());
    old.run(&lab, &["set", "key", "value"]);
    for host in hosts.into_iter().cycle().skip(1).take(8) {
        let started = Instant::now();
        let new = Pod::start_on(&lab, host, balancer, &[]).await;
        new.until_ready(&lab).await;
        println!("a new pod was ready after {:.1?}", started.elapsed());
        old.agent.process.kill().await;
        assert_eq!(new.run(&lab, &["get", "key"]).trim(), "value");
        old = new;
    }
}

#[tokio::test]
#[ignore = "needs root, iproute2 and curl"]
async fn a_pod_whose_authority_is_taken_out_is_not_ready() {
    let (mut lab, kept, dropped) = (Lab::new(), Authority::new(), Authority::new());
    let files = [&kept, &kept, &dropped].map(|authority| authority.issue(&["node"]));
    files.iter().for_each(|identity| identity.write("ca", kept.pem() + &dropped.pem()));
    let pods = trio(&mut lab, &files, &[]).await;

    files[..2].iter().for_each(|identity| identity.write("ca", kept.pem()));
    pods[2].assert_kept_out(&lab, "refuse its certificate").await;
    pods[0].agent.wait_for_members(&["n0", "n1"]).await;
    assert_eq!(pods[0].unready_reason(&lab), None);
}

#[tokio::test]
#[ignore = "needs root, iproute2 and curl"]
async fn a_store_crosses_a_slow_link_once() {
    for kilobits in [700, 2000] {
        let (mut lab, dir) = (Lab::new(), tempfile::tempdir().unwrap());
        let old = Pod::start(&mut lab, 0, &[]).await;
        old.until_ready(&lab).await;
        for key in 0..30 {
            let (path, url) =
                (dir.path().join("value"), format!("http://127.0.0.1:7380/v1/info/{key}"));
            std::fs::write(&path, rand::random_iter().take(100_000).collect::<Vec<u8>>()).unwrap();
            run(lab.command(0, "curl").args(["-sf", "--noproxy", "*", &url, "-T"]).arg(path));
        }
        let shaper =
            format!("qdisc add dev eth0 root tbf rate {kilobits}kbit burst 16k latency 200ms");
        run(lab.command(0, "tc").args(shaper.split(' ')));

        let (new, started) = (Pod::start(&mut lab, 0, &[]).await, Instant::now());
        let shows_progress = || new.unready_reason(&lab).unwrap().contains("of 3.0 MB");
        until("a report of progress", shows_progress).await;
        new.until_ready(&lab).await;
        let sent = run(lab.command(0, "cat").arg("/sys/class/net/eth0/statistics/tx_bytes"));
        let sent: u64 = sent.trim().parse().unwrap();
        println!(
            "{kilobits} kbit/s: ready after {:.1?}, with {sent} bytes sent",
            started.elapsed()
        );
        assert!(new.stat(&lab, "store_entries") == 30 && sent < 3_500_000);
    }
}

#[tokio::test]
#[ignore = "needs root, iproute2 and curl"]
async fn a_swap_of_all_three_files_on_one_pod_at_a_time_costs_no_member() {
    let (mut lab, old, new) = (Lab::new(), Authority::new(), Authority::new());
    let files = [(); 3].map(|()| old.issue(&["node"]));
    let pods = trio(&mut lab, &files, &[]).await;
    for identity in &files {
        identity.replace_with(&new.issue(&["node"]));
        throughout(Duration::from_secs(15), || assert_no_suspicions(&pods)).await;
    }
    for pod in &pods {
        pod.agent
            .process
            .log
            .wait_for("the end", |line| line.contains("dropped the old TLS"))
            .await;
    }
    let outdated = old.issue(&["node"]);
    outdated.write("ca", old.pem() + &new.pem());
    Pod::start(&mut lab, 0, &outdated.flags())
        .await
        .assert_kept_out(&lab, "unknown authority")
        .await;
    assert_no_suspicions(&pods);
}

#[tokio::test]
#[ignore = "needs root, iproute2 and curl"]
async fn an_intermediate_that_ends_before_its_leaf_is_named_and_ends_the_sessions() {
    let (mut lab, root) = (Lab::new(), Authority::new());
    let end = SystemTime::now() + Duration::from_secs(20);
    let brief = root.intermediate("brief", |it| it.not_after = end.into());
    let files = [&root, &root, &brief].map(|issuer| issuer.issue(&["node"]));
    let pods = trio(&mut lab, &files, &[]).await;

    pods[2].assert_complains(&lab, "the intermediate \"CN=brief\", which expires").await;
    assert!(pods[2].stat(&lab, "certificate_seconds_left") <= 20);
    assert!(pods[0].stat(&lab, "certificate_seconds_left") > DAY.as_secs());
    assert!(pods[2].get(&lab, "/metrics").contains("swimlist_certificate_seconds_left "));
    pods[0].agent.process.wait_for("failed", "n2").await;
    pods[2].assert_complains(&lab, "the intermediate \"CN=brief\", which expired").await;
    until("unreadiness", || pods[2].unready_reason(&lab).is_some()).await;
}

#[tokio::test]
#[ignore = "needs root, iproute2 and curl"]
async fn another_workload_of_the_trust_domain_is_kept_out() {
    const OURS: &str = "spiffe://example.org/gossip";
    let (mut lab, authority) = (Lab::new(), Authority::new());
    let files = [(); 3].map(|()| authority.issue_uri(OURS));
    let pods = trio(&mut lab, &files, &[format!("--tls-server-name={OURS}")]).await;
    let web = authority.issue_uri("spiffe://example.org/web");
    Pod::start(&mut lab, 0, &web.flags()).await.assert_kept_out(&lab, "wrong name").await;
    assert_eq!(pods[0].agent.members(), ["n0", "n1", "n2"]);
}
