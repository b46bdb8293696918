//! Debian's Alertmanager, gossiping over mutual TLS on loopback.

use std::net::{SocketAddr, TcpListener};

use tokio::process::Command;

use super::authority::{Authority, Identity};
use super::node::LOOPBACK;
use super::process::Process;

const TLS_SETTINGS: &str = "\
tls_server_config:
  {cert_file: cert, key_file: key, client_ca_file: ca, client_auth_type: RequireAndVerifyClientCert}
tls_client_config:
  {cert_file: cert, key_file: key, ca_file: ca}
";

pub(crate) struct Alertmanager {
    process: Process,
    pub(crate) addr: SocketAddr,
    _files: Identity,
}

impl Alertmanager {
    pub(crate) async fn start(authority: &Authority, seed: Option<SocketAddr>) -> Alertmanager {
        let files = authority.issue(&["127.0.0.1"]);
        files.write("tls.yml", TLS_SETTINGS);
        files.write("alerts.yml", "route: {receiver: none}\nreceivers: [{name: none}]\n");
        // It does not say which port it got for port 0, so it is given one that was just free.
        let addr = TcpListener::bind(LOOPBACK).unwrap().local_addr().unwrap();
        let mut command = Command::new("prometheus-alertmanager");
        command.current_dir(files.0.path()).args([
            "--config.file=alerts.yml",
            "--storage.path=data",
            "--web.listen-address=127.0.0.1:0",
            "--log.level=debug",
            "--cluster.tls-config=tls.yml",
            &format!("--cluster.listen-address={addr}"),
            &format!("--cluster.advertise-address={addr}"),
        ]);
        command.args(seed.map(|seed| format!("--cluster.peer={seed}")));
        let process = Process::spawn("alertmanager", &mut command);
        process.log.wait_for("Alertmanager to start", |line| line.contains("Listening on")).await;
        Alertmanager { process, addr, _files: files }
    }

    /// Waits until it has heard of the member `name`.
    pub(crate) async fn wait_for(&self, notice: &str, name: &str) {
        let wanted = |line: &String| line.contains(notice) && line.contains(name);
        self.process.log.wait_for(notice, wanted).await;
    }

    #[track_caller]
    pub(crate) fn assert_no_complaints(&self) {
        let marks =
            ["level=warn", "level=error", "[WARN]", "[ERR", "uspect", "Failed", "NotifyLeave"];
        let complaints =
            self.process.log.matching(|line| marks.iter().any(|mark| line.contains(mark)));
        assert!(complaints.is_empty(), "{complaints:#?}");
    }
}
