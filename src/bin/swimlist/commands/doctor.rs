//! `doctor`: why is this node not in the cluster?

use hyper::Method;
use hyper::body::Bytes;

use super::{Nothing, Output};
use crate::api::{Diagnosis, PeerReport};
use crate::client::Client;
use crate::failure::Failure;
use crate::text::plain;

/// After the first two, each is the name of a check.
const COLUMNS: [&str; 11] = [
    "PEER",
    "ADDRESS",
    "DNS",
    "TCP",
    "LABEL",
    "KEY",
    "LARGE_TCP",
    "CLUSTER",
    "UDP",
    "LARGE_UDP",
    "REACH_BACK",
];

pub(super) async fn doctor(_: Nothing, client: &Client, output: Output) -> Result<(), Failure> {
    let diagnosis: Diagnosis = client.json(Method::POST, "/v1/doctor", Bytes::new()).await?;
    if !output.json && !diagnosis.peers.is_empty() {
        output.table(&diagnosis.peers, COLUMNS, cells)?;
    }
    output.line(&diagnosis, findings(&diagnosis))?;
    match diagnosis.likely_cause {
        Some(cause) => Err(Failure::Failed(format!("most likely cause: {}", plain(cause)))),
        None => Ok(()),
    }
}

fn cells(peer: &PeerReport) -> [String; 11] {
    COLUMNS.map(|column| match (column, peer.checks.get(&column.to_lowercase())) {
        ("PEER", _) => plain(&peer.name),
        ("ADDRESS", _) => peer.addr.map_or_else(|| "-".to_owned(), |addr| addr.to_string()),
        (_, Some(true)) => "ok".to_owned(),
        (_, Some(false)) => "FAIL".to_owned(),
        (_, None) => "-".to_owned(),
    })
}

/// What follows the table.
fn findings(diagnosis: &Diagnosis) -> String {
    let fault = |peer: &PeerReport| {
        Some(format!("\n{}: {}", plain(&peer.name), plain(peer.fault.as_ref()?)))
    };
    match (&diagnosis.likely_cause, diagnosis.peers.is_empty()) {
        (Some(_), _) => diagnosis.peers.iter().filter_map(fault).collect(),
        (None, true) => {
            "this node is a cluster of one: it has no other seed or member to try".to_owned()
        }
        (None, false) => "\nno fault found".to_owned(),
    }
}

#[test]
fn every_check_has_a_column() {
    let names: Vec<String> =
        swimlist::Check::ALL.iter().map(|it| it.name().to_uppercase()).collect();
    assert_eq!(COLUMNS[2..], names);
}
