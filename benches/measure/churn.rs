//! How long an ack can take while a node with 10,000 members works on its whole table.

use std::thread;
use std::time::{Duration, Instant};

use crate::process::{Kind, Process};
use crate::sockets::{MEMBERS, NO_PROBES, NO_PUSH_PULL, exchange, expect_members, socket};
use crate::{Result, go_wire, short, table};

const LENGTH: Duration = Duration::from_secs(20);
const STEP: Duration = Duration::from_millis(20);

pub(crate) fn run() -> Result {
    table(&[
        "wait for an ack at 10,000 members under churn, ms",
        "median",
        "99 %",
        "99.9 %",
        "longest",
    ]);
    for (name, kind) in [("swimlist", Kind::Swimlist), ("Go", Kind::Go)] {
        let waits = waits(kind)?;
        let at = |share: f64| short(waits[((waits.len() - 1) as f64 * share) as usize]);
        println!("| {name} | {} |", [0.5, 0.99, 0.999, 1.0].map(at).join(" | "));
    }
    Ok(())
}

/// In milliseconds and in order.
fn waits(kind: Kind) -> Result<Vec<f64>> {
    let (pinger, sink) = (socket()?, socket()?);
    let port = sink.local_addr()?.port();
    let mut process = Process::start(kind, &[NO_PROBES, NO_PUSH_PULL])?;
    let push_pull = go_wire::push_pull(MEMBERS, port, false);
    exchange(&process, &push_pull)?;
    process.cpu_once_idle(Duration::from_millis(200), 0.2)?;
    expect_members(&mut process, MEMBERS)?;

    let (start, ping) = (Instant::now(), go_wire::ping(pinger.local_addr()?));
    let churn = || -> Result {
        let (socket, pull) = (socket()?, go_wire::pull(MEMBERS / 2));
        for step in (1..).take_while(|_| start.elapsed() < LENGTH) {
            let members = (0..10).map(|nth| (10 * step + nth) % MEMBERS);
            socket.send_to(
                &go_wire::gossip(sink.local_addr()?, members, port, 1 + step as u64),
                process.addr,
            )?;
            match step % 50 {
                0 => exchange(&process, &push_pull)?,
                nth if nth % 10 == 0 => exchange(&process, &pull)?,
                _ => thread::sleep(STEP),
            }
        }
        Ok(())
    };
    thread::scope(|scope| {
        let churn = scope.spawn(|| churn().map_err(|error| error.to_string()));
        let mut waits: Vec<f64> = Vec::new();
        while start.elapsed() < LENGTH {
            let sent = Instant::now();
            pinger.send_to(&ping, process.addr)?;
            pinger.recv(&mut [0; 2048])?;
            waits.push(sent.elapsed().as_secs_f64() * 1e3);
            thread::sleep(Duration::from_micros(200));
        }
        churn.join().expect("it does not panic")?;
        waits.sort_by(f64::total_cmp);
        Ok(waits)
    })
}
