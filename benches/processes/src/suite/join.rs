//! How long a join takes to be known to a large cluster.

use std::thread;
use std::time::Duration;

use anyhow::Result;

use super::{SETTLE, rest};
use crate::cluster::Cluster;
use crate::go_peer;
use crate::kind::Kind;
use crate::table::{self, Summary};

const JOINS: usize = 15;

/// A join that some node does not know of by then counts as never known.
const GRACE: Duration = Duration::from_secs(2);

pub fn run(nodes: usize, kinds: &[Kind]) -> Result<()> {
    go_peer::build()?;
    // One after the other, since so many processes keep the cores busy even when they idle.
    let row = |kind: &Kind| -> Result<Vec<String>> {
        eprintln!("forming a cluster of {}", kind.title());
        let mut cluster = Cluster::form(kind.programs(), nodes)?;
        thread::sleep(SETTLE);
        let trial = |round: usize| {
            rest(0.0);
            cluster.join(round % nodes, GRACE)
        };
        let seconds: Vec<f64> = (0..JOINS).map(trial).collect::<Result<_>>()?;
        Ok(vec![kind.title().to_owned(), Summary::of(&seconds).cell(1e3)])
    };
    let rows: Vec<Vec<String>> = kinds.iter().map(row).collect::<Result<_>>()?;
    println!("{nodes} nodes. Median (min to max) of {JOINS} joins.\n");
    table::print(&["cluster", "a join known to all, ms"], &rows);
    Ok(())
}
