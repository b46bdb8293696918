//! The agent as a container or a unit runs it.

use std::net::IpAddr;
use std::path::Path;

use serde_json::Value;
use swimlist::Key;
use yaml_rust2::{Yaml, YamlLoader};

use crate::agent::{Agent, binary};
use crate::lab::Lab;
use crate::support::process::{Process, run};
use crate::support::wait::until;

/// The manifest's one container.
fn container() -> Yaml {
    let all = YamlLoader::load_from_str(include_str!("../../examples/deploy/kubernetes.yaml"));
    let set = all.unwrap().into_iter().find(|it| it["kind"].as_str() == Some("StatefulSet"));
    set.unwrap()["spec"]["template"]["spec"]["containers"][0].clone()
}

/// Runs the container's arguments as a kubelet would, with `dir` as its secret and its DNS.
fn start_pod(lab: &Lab, host: usize, ip: IpAddr, dir: &Path) -> Process {
    let (container, name) = (container(), format!("swimlist-{host}"));
    let expand = |arg: &Yaml| {
        container["env"].as_vec().unwrap().iter().fold(
            arg.as_str().unwrap().to_owned(),
            |arg, it| {
                let value = match it["valueFrom"]["fieldRef"]["fieldPath"].as_str().unwrap() {
                    "metadata.name" => name.clone(),
                    "metadata.namespace" => "default".to_owned(),
                    "status.podIP" => ip.to_string(),
                    other => panic!("{other}"),
                };
                arg.replace(&format!("$({})", it["name"].as_str().unwrap()), &value)
            },
        )
    };
    let secrets = container["volumeMounts"][0]["mountPath"].as_str().unwrap();
    // `ip netns exec` gives the command mounts of its own.
    let script = format!(
        r#"set -e; mount -t tmpfs none /run; mkdir -p {secrets}; mount --bind -r "$0" {secrets}
           mount --bind "$0/hosts" /etc/hosts; exec "$@""#
    );
    let mut command: tokio::process::Command = lab.command(host, "sh").into();
    command.args(["-c", &script]).arg(dir).arg(binary()).env_remove("SWIMLIST_BIN");
    Process::spawn(&name, command.args(container["args"].as_vec().unwrap().iter().map(expand)))
}

fn get(lab: &Lab, from: usize, url: &str) -> Option<String> {
    let flags = ["-sfg", "--noproxy", "*", "-m", "5", "-H", "Authorization: Bearer secret", url];
    let output = lab.command(from, "curl").args(flags).output().unwrap();
    output.status.success().then(|| String::from_utf8(output.stdout).unwrap())
}

#[tokio::test]
#[ignore = "needs root, iproute2 and curl"]
async fn the_manifests_pods_pass_their_probes_with_either_family_or_both() {
    for (has_v4, is_v6_first) in [(true, false), (false, true), (true, true)] {
        let (mut lab, dir) = (Lab::new(), tempfile::tempdir().unwrap());
        let ips = [(); 4].map(|()| lab.add_host()).map(|host| {
            if !has_v4 {
                lab.run_ip(host, "-4 address flush dev eth0");
            }
            if !is_v6_first {
                return IpAddr::from(Lab::ip(host));
            }
            lab.run_ip(host, &format!("address add fd77::{}/64 dev eth0 nodad", host + 1));
            format!("fd77::{}", host + 1).parse().unwrap()
        });
        let (pods, kubelet) = (&ips[..3], 3);
        let hosts: String = pods.iter().map(|ip| format!("{ip} swimlist\n")).collect();
        let files =
            [("hosts", hosts), ("key", Key::generate().to_base64()), ("token", "secret".into())];
        files.iter().for_each(|(name, text)| std::fs::write(dir.path().join(name), text).unwrap());
        let _running: Vec<Process> = pods
            .iter()
            .enumerate()
            .map(|(host, ip)| start_pod(&lab, host, *ip, dir.path()))
            .collect();

        for ip in pods {
            let url = |port: i64, path: &str| {
                format!("http://{}{path}", std::net::SocketAddr::new(*ip, port as u16))
            };
            for kind in ["livenessProbe", "readinessProbe"] {
                let probe = &container()[kind]["httpGet"];
                let url = url(probe["port"].as_i64().unwrap(), probe["path"].as_str().unwrap());
                until(&url, || get(&lab, kubelet, &url).is_some()).await;
            }
            let members = get(&lab, kubelet, &url(7380, "/v1/members")).unwrap();
            assert_eq!(serde_json::from_str::<Vec<Value>>(&members).unwrap().len(), 3, "{ip}");
        }
    }
}

#[tokio::test]
#[ignore = "needs root, iproute2 and curl"]
async fn the_streams_of_a_client_whose_host_has_vanished_are_closed() {
    let mut lab = Lab::new();
    let [server, client, kubelet] = [(); 3].map(|()| lab.add_host());
    let (mut command, http) = (lab.command(server, binary()), format!("{}:7380", Lab::ip(server)));
    command.env("SWIMLIST_TOKEN", "secret");
    let _agent = Agent::start_with(command.into(), "a", "127.0.0.1:0", &["--http", &http]).await;
    let script = format!(
        r#"for n in $(seq 128); do exec {{fd}}<>/dev/tcp/{}/7380
           printf 'GET /v1/events HTTP/1.1\r\nAuthorization: Bearer secret\r\n\r\n' >&$fd; read -r <&$fd
           done; echo '{{"event": "leaked", "name": "all"}}'; read -r"#,
        Lab::ip(server)
    );
    let mut command: tokio::process::Command = lab.command(client, "bash").into();
    let leaker = Process::spawn("leaker", command.args(["-c", &script]));
    leaker.wait_for("leaked", "all").await;
    let open =
        || run(lab.command(server, "ss").args(["-Ht", "state", "established"])).lines().count();
    assert_eq!(open(), 128);

    lab.set_link(client, "down");
    let vanished = std::time::Instant::now();
    until("the end of the streams", || {
        assert!(get(&lab, kubelet, &format!("http://{http}/healthz")).is_some());
        open() == 0
    })
    .await;
    println!("they were closed after {:.1?}", vanished.elapsed());
}

#[tokio::test]
#[ignore = "needs root and iproute2"]
async fn a_key_file_that_is_a_mount_of_its_own_is_saved() {
    let (mut lab, dir) = (Lab::new(), tempfile::tempdir().unwrap());
    let (host, old) = (lab.add_host(), Key::generate().to_base64());
    let [source, target, other] = ["source", "target", "other"].map(|name| dir.path().join(name));
    [&source, &target, &other]
        .into_iter()
        .for_each(|path| std::fs::write(path, format!("# kept\n{old}\n")).unwrap());
    let mut command = lab.command(host, "sh");
    command.args(["-c", r#"mount --bind "$0" "$1" && shift && exec "$@""#]);
    command.args([&source, &target]).arg(binary());
    let flags = ["--http=127.0.0.1:7380", "--key-file", target.to_str().unwrap()];
    let a = Agent::start_with(command.into(), "a", "127.0.0.1:7946", &flags).await;
    let flags = ["--join=127.0.0.1:7946", "--key-file", other.to_str().unwrap()];
    let _b =
        Agent::start_with(lab.command(host, binary()).into(), "b", "127.0.0.1:0", &flags).await;
    a.wait_for_members(&["a", "b"]).await;

    run(lab.command(host, binary()).args(["keys", "rotate"]));
    let [saved, others] = [source, other].map(|path| std::fs::read_to_string(path).unwrap());
    assert!(saved == others && saved.starts_with("# kept\n") && !saved.contains(&old), "{saved}");
}
