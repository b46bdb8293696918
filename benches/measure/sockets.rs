//! CPU and memory of one real node, beside a Go node that gets the same bytes over loopback.

use std::io::{Read, Write};
use std::net::{TcpStream, UdpSocket};
use std::time::{Duration, Instant};

use rand::rngs::Xoshiro256PlusPlus;
use rand::{RngExt, SeedableRng};

use crate::process::{Kind, Pinned, Process};
use crate::{Result, go_wire, median, short, table};

pub(crate) const MEMBERS: usize = 10_000;
const ROUNDS: usize = 7;

// Tickers that would only add noise to a figure.
pub(crate) const NO_PROBES: &str = "-probe-interval=3600000000ms";
const NO_GOSSIP: &str = "-gossip-interval=3600000000ms";
pub(crate) const NO_PUSH_PULL: &str = "-push-pull-interval=3600000000ms";

pub(crate) fn socket() -> Result<UdpSocket> {
    let socket = UdpSocket::bind("127.0.0.1:0")?;
    socket.set_read_timeout(Some(Duration::from_secs(5)))?;
    Ok(socket)
}

/// Microseconds of the process's CPU for each request, sent one at a time.
fn cpu_per_request(
    process: &Process,
    socket: &UdpSocket,
    count: u32,
    mut request: impl FnMut() -> Vec<u8>,
) -> Result<f64> {
    let (before, mut reply) = (process.cpu()?, [0; 2048]);
    for _ in 0..count {
        socket.send_to(&request(), process.addr)?;
        socket.recv(&mut reply)?;
    }
    Ok((process.cpu()? - before).as_secs_f64() * 1e6 / f64::from(count))
}

pub(crate) fn exchange(process: &Process, push_pull: &[u8]) -> Result {
    let mut stream = TcpStream::connect(process.addr)?;
    stream.write_all(push_pull)?;
    stream.read_to_end(&mut Vec::new())?;
    Ok(())
}

/// Sends a push/pull, and returns the CPU that the process spends until it is idle again.
fn cpu_to_merge(process: &Process, push_pull: &[u8]) -> Result<Duration> {
    let before = process.cpu()?;
    exchange(process, push_pull)?;
    Ok(process.cpu_once_idle(Duration::from_millis(100), 0.2)? - before)
}

/// Reads until nothing has come for a second.
fn await_silence(sink: &UdpSocket) -> Result {
    let start = Instant::now();
    sink.set_read_timeout(Some(Duration::from_secs(1)))?;
    while sink.recv(&mut [0; 2048]).is_ok() {
        if start.elapsed() > Duration::from_secs(120) {
            return Err("the gossip never died down".into());
        }
    }
    Ok(())
}

pub(crate) fn expect_members(process: &mut Process, count: usize) -> Result {
    let merged = process.report("count")? as usize - 1;
    if merged == count {
        Ok(())
    } else {
        Err(format!("{merged} of {count} members were merged").into())
    }
}

pub(crate) fn ping() -> Result {
    let subjects: [(&str, Kind, &[&str]); 4] = [
        ("swimlist", Kind::Swimlist, &[]),
        ("bare tokio UDP echo", Kind::Echo, &[]),
        ("Go", Kind::Go, &[]),
        ("Go, compression off", Kind::Go, &["-compress=false"]),
    ];
    let socket = socket()?;
    let ping = go_wire::ping(socket.local_addr()?);
    let names: Vec<&str> = subjects.iter().map(|(name, ..)| *name).collect();
    table(
        &[&["CPU to answer a ping (µs)"], &names[..], &["swimlist ÷ echo", "Go ÷ swimlist"]]
            .concat(),
    );
    // Waking a sleeping core costs more than the answer does, so placement has to be fixed.
    for (placement, client_cores, cores) in
        [("on the client's core", "0", "0"), ("on a core of its own", "0", "1")]
    {
        let processes: Vec<Process> = subjects
            .iter()
            .map(|(_, kind, flags)| Process::start(*kind, flags))
            .collect::<Result<_>>()?;
        processes.iter().try_for_each(|process| process.pin(cores))?;
        let _pinned = Pinned::to(client_cores)?;
        let mut samples: [Vec<f64>; 4] = Default::default();
        // Taking turns spreads the machine's moods evenly.
        for _ in 0..3 * ROUNDS {
            for (process, samples) in processes.iter().zip(&mut samples) {
                samples.push(cpu_per_request(process, &socket, 2000, || ping.clone())?);
            }
        }
        let [ours, echo, go, uncompressed] = samples.map(median);
        let cells = [ours, echo, go, uncompressed, ours / echo, go / ours].map(short);
        println!("| {placement} | {} |", cells.join(" | "));
    }
    Ok(())
}

pub(crate) fn merge() -> Result {
    let sink = socket()?;
    let push_pull = go_wire::push_pull(MEMBERS, sink.local_addr()?.port(), true);
    let mut samples: [[Vec<f64>; 2]; 2] = Default::default();
    for _ in 0..ROUNDS {
        for (index, kind) in [Kind::Swimlist, Kind::Go].into_iter().enumerate() {
            let mut process =
                Process::start(kind, &[go_wire::KEY_FLAG, NO_PROBES, NO_GOSSIP, NO_PUSH_PULL])?;
            for case in &mut samples {
                case[index].push(cpu_to_merge(&process, &push_pull)?.as_secs_f64() * 1e3);
            }
            expect_members(&mut process, MEMBERS)?;
        }
    }
    table(&[
        "a push/pull of 10,000 members, compressed and encrypted",
        "swimlist (ms)",
        "Go (ms)",
        "Go ÷ swimlist",
    ]);
    for (case, samples) in
        ["all new to the node", "all known, and sent back in reply"].into_iter().zip(samples)
    {
        let [ours, go] = samples.map(median);
        println!("| {case} | {} | {} | {} |", short(ours), short(go), short(go / ours));
    }
    let waits = [Kind::Swimlist, Kind::Go]
        .map(|kind| longest_wait_for_an_ack(kind, sink.local_addr()?.port()));
    let [ours, go] = waits;
    println!(
        "\nLongest wait for an ack meanwhile: swimlist {} ms, Go {} ms.",
        short(ours?),
        short(go?)
    );
    Ok(())
}

/// Milliseconds, as the median of several merges into a fresh node.
fn longest_wait_for_an_ack(kind: Kind, port: u16) -> Result<f64> {
    let (socket, push_pull) = (socket()?, go_wire::push_pull(MEMBERS, port, false));
    let mut waits: Vec<f64> = Vec::new();
    for _ in 0..ROUNDS {
        let process = Process::start(kind, &[NO_PROBES, NO_GOSSIP, NO_PUSH_PULL])?;
        let mut stream = TcpStream::connect(process.addr)?;
        stream.write_all(&push_pull)?;
        let (start, mut longest) = (Instant::now(), Duration::ZERO);
        while start.elapsed() < Duration::from_millis(300) {
            let sent = Instant::now();
            socket.send_to(&go_wire::ping(socket.local_addr()?), process.addr)?;
            socket.recv(&mut [0; 2048])?;
            longest = longest.max(sent.elapsed());
            std::thread::sleep(Duration::from_micros(200));
        }
        waits.push(longest.as_secs_f64() * 1e3);
    }
    Ok(median(waits))
}

pub(crate) fn memory() -> Result {
    let sink = socket()?;
    let per_member = |kind: Kind, count: usize| -> Result<f64> {
        // Fast gossip drains the news of the join, which is not part of what a member costs.
        let mut process = Process::start(kind, &[NO_PROBES, "-gossip-interval=1ms", NO_PUSH_PULL])?;
        let mut heap_with = |count: usize| {
            exchange(&process, &go_wire::push_pull(count, sink.local_addr()?.port(), false))?;
            await_silence(&sink)?;
            expect_members(&mut process, count)?;
            process.report("bytes")
        };
        // Two small merges pay for the buffers that are set up once.
        heap_with(50)?;
        let before = heap_with(100)?;
        Ok((heap_with(100 + count)? - before) / count as f64)
    };
    table(&["live heap for each member", "swimlist (bytes)", "Go (bytes)", "Go ÷ swimlist"]);
    for count in [1000, MEMBERS] {
        let (ours, go) = (per_member(Kind::Swimlist, count)?, per_member(Kind::Go, count)?);
        println!("| {count} members | {} | {} | {} |", short(ours), short(go), short(go / ours));
    }
    Ok(())
}

pub(crate) fn scaling() -> Result {
    // The nodes inherit this. On one core, the cost of waking another does not hide a difference.
    let _pinned = Pinned::to("0")?;
    let mut samples: [[Vec<f64>; 2]; 3] = Default::default();
    for _ in 0..3 {
        for (index, count) in [100, MEMBERS].into_iter().enumerate() {
            for (row, cost) in samples.iter_mut().zip(costs_with(count)?) {
                row[index].push(cost);
            }
        }
    }
    table(&["swimlist's CPU for", "100 members (µs)", "10,000 members (µs)", "ratio"]);
    for (name, row) in
        ["a ping", "a packet with 10 new claims, and a full reply", "a probe tick and its ack"]
            .into_iter()
            .zip(samples)
    {
        let [small, large] = row.map(median);
        println!("| {name} | {} | {} | {} |", short(small), short(large), short(large / small));
    }
    Ok(())
}

fn costs_with(count: usize) -> Result<[f64; 3]> {
    let (socket, members) = (socket()?, socket()?);
    let (from, port) = (socket.local_addr()?, members.local_addr()?.port());
    let loaded = |flags: &[&str]| -> Result<Process> {
        let mut process = Process::start(Kind::Swimlist, flags)?;
        exchange(&process, &go_wire::push_pull(count, port, false))?;
        process.cpu_once_idle(Duration::from_secs(1), 0.01)?;
        expect_members(&mut process, count).map(|()| process)
    };
    // One socket acks for every member, until it has been quiet for its read timeout.
    let responder = members.try_clone()?;
    std::thread::spawn(move || {
        let mut datagram = [0; 2048];
        while let Ok((len, from)) = responder.recv_from(&mut datagram) {
            go_wire::ack_to(&datagram[..len]).map(|ack| responder.send_to(&ack, from));
        }
    });

    let process = loaded(&[NO_PROBES, NO_PUSH_PULL])?;
    let ping = cpu_per_request(&process, &socket, 20_000, || go_wire::ping(from))?;
    let (mut rng, mut incarnation) = (Xoshiro256PlusPlus::seed_from_u64(1), 1);
    let gossip = cpu_per_request(&process, &socket, 10_000, || {
        incarnation += 1;
        go_wire::gossip(from, (0..10).map(|_| rng.random_range(0..count)), port, incarnation)
    })?;

    let mut process = loaded(&["-probe-interval=50ms", "-probe-timeout=40ms", NO_PUSH_PULL])?;
    let (probes, before) = (process.report("probes")?, process.cpu()?);
    std::thread::sleep(Duration::from_secs(5));
    let spent = process.cpu()? - before;
    Ok([ping, gossip, spent.as_secs_f64() * 1e6 / (process.report("probes")? - probes)])
}
