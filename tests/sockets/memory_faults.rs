//! What each fault of the in-memory network does to bare transports.

use std::net::SocketAddr;
use std::time::Duration;

use swimlist::{MemoryNetwork, MemoryStream, MemoryTransport, NetworkFault, Transport};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep, timeout};

const MINUTE: Duration = Duration::from_secs(60);

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn three(seed: u64) -> (MemoryNetwork, [MemoryTransport; 3], [SocketAddr; 3]) {
    let network = MemoryNetwork::with_seed(seed);
    let ends = [(); 3].map(|()| network.transport());
    let addrs = ends.each_ref().map(Transport::local_addr);
    (network, ends, addrs)
}

/// Sends numbered datagrams of 100 bytes, and returns the number and the delay of each arrival.
async fn arrivals(from: &MemoryTransport, to: &MemoryTransport, count: u8) -> Vec<(u8, Duration)> {
    let (start, mut buffer, mut seen) = (Instant::now(), [0; 100], Vec::new());
    for number in 0..count {
        from.send_to(&[number; 100], to.local_addr()).await.unwrap();
    }
    while timeout(MINUTE, to.recv_from(&mut buffer)).await.is_ok() {
        seen.push((buffer[0], start.elapsed()));
    }
    seen
}

async fn connect(from: &MemoryTransport, to: &MemoryTransport) -> Option<[MemoryStream; 2]> {
    let near = timeout(MINUTE, from.connect(to.local_addr())).await.ok()?.unwrap();
    Some([near, to.accept().await.unwrap().0])
}

/// Sends `len` bytes and the end of the stream, and returns how long they took to arrive whole.
async fn transfer([mut near, mut far]: [MemoryStream; 2], len: usize) -> Duration {
    let (start, mut received) = (Instant::now(), Vec::new());
    let sent: Vec<u8> = (0..len).map(|at| (at % 251) as u8).collect();
    let write = async {
        near.write_all(&sent).await.unwrap();
        drop(near);
    };
    tokio::join!(write, far.read_to_end(&mut received)).1.unwrap();
    assert!(received == sent);
    start.elapsed()
}

#[tokio::test(start_paused = true)]
async fn without_a_fault_everything_arrives_once_and_at_once() {
    let (_network, [a, b, _], _) = three(0);
    assert_eq!(arrivals(&a, &b, 3).await, [(0, ms(0)), (1, ms(0)), (2, ms(0))]);
    assert_eq!(transfer(connect(&a, &b).await.unwrap(), 3 << 20).await, ms(0));
}

#[tokio::test(start_paused = true)]
async fn the_seed_decides_what_is_lost_doubled_and_overtaken() {
    let run = async |seed, fault| {
        let (network, [a, b, _], _) = three(seed);
        network.inject(fault);
        arrivals(&a, &b, 250).await
    };
    for (fault, expected) in [
        (NetworkFault::loss(0.2), 180..=220),
        (NetworkFault::duplication(0.2), 280..=320),
        (NetworkFault::delay(ms(10)..=ms(50)), 250..=250),
    ] {
        let first = run(1, fault.clone()).await;
        assert!(expected.contains(&first.len()), "{fault:?}: {}", first.len());
        assert_eq!(first, run(1, fault.clone()).await);
        assert_ne!(first, run(2, fault).await);
    }
    let delayed = run(1, NetworkFault::delay(ms(10)..=ms(50))).await;
    assert!(delayed.iter().all(|(_, delay)| (ms(10)..=ms(50)).contains(delay)));
    assert!(!delayed.is_sorted());
}

#[tokio::test(start_paused = true)]
async fn a_fault_hits_only_its_paths_and_its_kind_of_traffic() {
    let cut = NetworkFault::cut;
    let [a, b, c] = three(0).2;
    // Whether datagrams and streams pass from a to b, from b to a, and from a to c.
    for (fault, expected) in [
        (cut(), "-- -- --"),
        (cut().at(b), "-- -- ds"),
        (cut().between([b, c], [a]), "-- -- --"),
        (cut().between([b], [c]), "ds ds ds"),
        (cut().one_way([a], [b]), "-- d- ds"),
        (cut().at(b).datagrams_only(), "-s -s ds"),
        (cut().at(b).streams_only(), "d- d- ds"),
        (NetworkFault::loss(1.0), "-s -s -s"),
        (NetworkFault::slow_connects(Duration::MAX).one_way([a], [b]), "d- ds ds"),
    ] {
        let (network, [a, b, c], _) = three(0);
        network.inject(fault.clone());
        let mut found = Vec::new();
        for (from, to) in [(&a, &b), (&b, &a), (&a, &c)] {
            let datagrams = if arrivals(from, to, 1).await.is_empty() { '-' } else { 'd' };
            found.push(format!("{datagrams}{}", connect(from, to).await.map_or('-', |_| 's')));
        }
        assert_eq!(found.join(" "), expected, "{fault:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_stands_still_until_its_own_cut_is_healed() {
    let (network, [a, b, c], [_, at_b, at_c]) = three(0);
    let stream = connect(&a, &b).await.unwrap();
    let cuts = [at_c, at_b].map(|addr| network.inject(NetworkFault::cut().at(addr)));
    network.partition([a.local_addr()], [at_c]);
    let heal = async {
        for cut in cuts {
            sleep(ms(1000)).await;
            network.heal_fault(cut);
        }
    };
    assert_eq!(tokio::join!(transfer(stream, 1 << 20), heal).0, ms(2000));
    assert!(connect(&a, &c).await.is_none());
    network.heal();
    assert!(connect(&a, &c).await.is_some());
}

#[tokio::test(start_paused = true)]
async fn a_cut_hides_that_the_other_end_is_gone() {
    let (network, [a, b, _], _) = three(0);
    let [mut near, far] = connect(&a, &b).await.unwrap();
    network.inject(NetworkFault::cut());
    drop(far);
    assert!(timeout(MINUTE, near.write(b"x")).await.is_err());
    assert!(timeout(MINUTE, near.read_u8()).await.is_err());
    network.heal();
    assert!(near.write(b"x").await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_delay_costs_a_connect_a_round_trip_and_bytes_and_their_end_one_way() {
    let (network, [a, b, _], _) = three(0);
    network.inject(NetworkFault::delay(ms(30)..=ms(30)));
    let start = Instant::now();
    let stream = connect(&a, &b).await.unwrap();
    assert_eq!((start.elapsed(), transfer(stream, 10_000).await), (ms(60), ms(30)));
    assert_eq!(transfer(connect(&a, &b).await.unwrap(), 0).await, ms(30));
}

#[tokio::test(start_paused = true)]
async fn what_is_held_up_reaches_whoever_has_the_address_by_then() {
    let (network, [a, b, _], [_, addr, _]) = three(0);
    network.inject(NetworkFault::slow_connects(ms(500)));
    network.inject(NetworkFault::delay(ms(400)..=ms(400)).datagrams_only());
    a.send_to(b"late", addr).await.unwrap();
    let restart = async {
        sleep(ms(100)).await;
        drop(b);
        network.bind(addr).unwrap()
    };
    let (start, (stream, b)) = (Instant::now(), tokio::join!(a.connect(addr), restart));
    assert_eq!((start.elapsed(), stream.is_ok()), (ms(500), true));
    assert_eq!(b.accept().await.unwrap().1, a.local_addr());
    assert_eq!(b.recv_from(&mut [0; 9]).await.unwrap().0, 4);
}

#[tokio::test(start_paused = true)]
async fn streams_share_a_slow_link_and_leave_room_for_datagrams() {
    let (network, [a, b, c], _) = three(0);
    network.inject(NetworkFault::bandwidth(100_000));
    let (to_b, to_c) = (connect(&a, &b).await.unwrap(), connect(&a, &c).await.unwrap());
    let datagram = async {
        sleep(ms(1000)).await;
        arrivals(&a, &b, 1).await[0].1
    };
    let (long, short, datagram) =
        tokio::join!(transfer(to_b, 400_000), transfer(to_c, 100_000), datagram);
    assert!((ms(5000)..ms(5050)).contains(&long), "{long:?}");
    assert!((ms(1950)..ms(2050)).contains(&short), "{short:?}");
    assert!(datagram < ms(25), "{datagram:?}");

    network.heal();
    network.inject(NetworkFault::bandwidth(1000));
    assert_eq!(arrivals(&a, &b, 50).await.len(), 11, "a second's worth waits");
}
