//! Requests to one member, and their answers.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use swimlist::sim::{Cluster, NodeId, Protocol, Setup};
use swimlist::{
    Bytes, Cause, Channel, Config, Context, Delegate, Error, Farewell, Request, Response,
};

use crate::support::{formed_with, like_go, millis, secs, with};

/// Echoes a request, after acting on its first word.
#[derive(Default)]
struct Server {
    seen: Mutex<Vec<Bytes>>,
    held: Mutex<Vec<Request>>,
}

impl Server {
    fn release(&self) {
        for request in std::mem::take(&mut *self.held.lock().unwrap()) {
            let echo = request.payload().clone();
            request.reply(echo);
        }
    }

    fn count(&self) -> usize {
        self.seen.lock().unwrap().len()
    }
}

impl Delegate for Server {
    fn on_request(&self, _: &Context, request: Request) {
        let payload = request.payload().clone();
        self.seen.lock().unwrap().push(payload.clone());
        match payload.split(|byte| *byte == b' ').next().unwrap() {
            b"hold" => self.held.lock().unwrap().push(request),
            b"refuse" => request.refuse("not today"),
            b"drop" => drop(request),
            b"grow" => request.reply(payload.repeat(1000)),
            _ => request.reply(payload),
        }
    }
}

struct Pair {
    cluster: Cluster,
    nodes: Vec<NodeId>,
    server: Arc<Server>,
    client: Context,
}

/// `s` serves, and node 1 asks. Two more nodes keep both in the cluster when a path fails.
fn pair(seed: u64) -> Pair {
    let server = Arc::<Server>::default();
    let serving = with(Config::lan().name("s")).delegate(server.clone());
    let (cluster, nodes) = formed_with(seed, [serving, Setup::new(), Setup::new(), Setup::new()]);
    Pair { client: cluster.context(nodes[1]), cluster, nodes, server }
}

impl Pair {
    fn wait(&mut self, response: Response) -> Result<Bytes, Error> {
        self.cluster.block_on(secs(40), response).expect("a request ends")
    }

    fn ask(&mut self, payload: impl Into<Bytes>) -> Result<Bytes, Error> {
        self.wait(self.client.request("s", payload))
    }
}

#[test]
fn a_small_request_takes_one_round_trip_and_no_stream() {
    let mut pair = pair(1);
    let (start, streams) = (pair.cluster.now(), pair.cluster.traffic().tcp_connections());
    assert_eq!(pair.ask("hello").unwrap(), "hello");
    assert!(pair.cluster.now() - start <= millis(2));
    assert_eq!(pair.cluster.traffic().tcp_connections(), streams);
}

#[test]
fn every_size_comes_back_whole() {
    let mut pair = pair(2);
    for len in (1200..1400).chain([0, 1 << 20]) {
        assert_eq!(pair.ask(vec![7; len]).unwrap(), vec![7; len]);
    }
    assert_eq!(pair.ask("grow").unwrap(), "grow".repeat(1000));
    assert_eq!(pair.server.count(), 203);
    assert!(matches!(
        pair.ask(vec![0; swimlist::MAX_STREAM_PAYLOAD + 1]),
        Err(Error::TooLarge { .. })
    ));
}

#[test]
fn loss_duplication_and_reordering_deliver_each_request_once() {
    for seed in 0..10 {
        let mut pair = pair(seed);
        pair.cluster.set_loss(0.3);
        pair.cluster.set_duplication(0.3);
        pair.cluster.set_reordering(0.3);
        let text = |number: usize| format!("{} {number}", ["echo", "grow", "hold"][number % 3]);
        let mut responses = Vec::new();
        for number in 0..600 {
            responses.push(pair.client.request("s", text(number)));
            pair.cluster.run_for(millis(number as u64 % 7));
        }
        for _ in 0..10 {
            pair.cluster.run_for(secs(1));
            pair.server.release();
        }
        for (number, response) in responses.into_iter().enumerate() {
            assert!(pair.wait(response).unwrap().starts_with(text(number).as_bytes()));
        }
        pair.cluster.run_for(secs(60));
        let seen = pair.server.seen.lock().unwrap();
        assert_eq!((seen.len(), BTreeSet::from_iter(&*seen).len()), (600, 600));
    }
}

#[test]
fn either_udp_or_tcp_is_enough() {
    for (blocked, one_way) in
        [(Protocol::Udp, false), (Protocol::Udp, true), (Protocol::Tcp, false)]
    {
        let mut pair = pair(3);
        pair.cluster.block(&pair.nodes[..1], &pair.nodes[1..2], blocked);
        if !one_way {
            pair.cluster.block(&pair.nodes[1..2], &pair.nodes[..1], blocked);
        }
        let start = pair.cluster.now();
        assert_eq!(pair.ask("hello").unwrap(), "hello");
        assert!(pair.cluster.now() - start < millis(500), "{blocked:?}");
        assert_eq!(pair.server.count(), 1);
    }
}

#[test]
fn a_refusal_says_why_and_whether_the_delegate_had_the_request() {
    let mut pair = pair(4);
    assert_eq!(
        pair.ask("refuse").unwrap_err().to_string(),
        r#""s" refused the request: not today"#
    );
    assert!(pair.ask("drop").unwrap_err().to_string().contains("without a reply"));
    let elsewhere =
        pair.cluster.context_on(pair.nodes[1], Channel::named("other")).request("s", "");
    assert!(matches!(
        pair.wait(elsewhere),
        Err(Error::Unreachable { cause: Cause::NoDelegate, .. })
    ));
    assert!(matches!(
        pair.wait(pair.client.request("nobody", "")),
        Err(Error::UnknownMember { .. })
    ));

    let go = crate::support::add(&mut pair.cluster, with(like_go()), pair.nodes[1]);
    let to_go = pair.client.request(pair.cluster.name(go), "");
    assert!(matches!(pair.wait(to_go), Err(Error::NotSwimlist { .. })));
}

#[test]
fn a_request_fails_as_soon_as_its_member_is_declared_gone() {
    let mut pair = pair(5);
    let response = pair.client.request("s", "hold");
    pair.cluster.run_for(secs(3));
    pair.cluster.crash(pair.nodes[0]);
    let start = pair.cluster.now();
    assert!(matches!(pair.wait(response), Err(Error::NoAnswer { cause: Cause::Departed, .. })));
    assert!(pair.cluster.now() - start < millis(200));
}

#[test]
fn a_restarted_member_does_not_get_what_its_earlier_process_may_have_handled() {
    for answer_is_lost in [true, false] {
        let mut pair = pair(6);
        if answer_is_lost {
            pair.cluster.block(&pair.nodes[..1], &pair.nodes[1..2], Protocol::All);
        }
        let response = pair.client.request("s", "hold");
        pair.cluster.run_for(millis(50));
        pair.cluster.vanish(pair.nodes[0]);
        let again = with(Config::lan().name("s")).delegate(pair.server.clone());
        pair.cluster.restart(pair.nodes[0], again).unwrap();
        pair.cluster.heal();
        assert!(matches!(
            pair.wait(response),
            Err(Error::NoAnswer { cause: Cause::Restarted, .. })
        ));
        pair.cluster.run_for(millis(10));
        assert_eq!((pair.server.count(), pair.ask("new").unwrap()), (1, "new".into()));
    }
}

#[test]
fn a_delegate_that_never_replies_is_named_after_the_timeout() {
    let mut pair = pair(7);
    let start = pair.cluster.now();
    assert!(matches!(pair.ask("hold"), Err(Error::NoAnswer { cause: Cause::NoReply(_), .. })));
    assert_eq!(
        (pair.cluster.now() - start, pair.cluster.stats(pair.nodes[1]).failed_requests()),
        (secs(30), 1)
    );
}

#[test]
fn askers_wait_while_a_delegate_holds_too_many() {
    let mut pair = pair(8);
    let responses: Vec<_> =
        (0..5000).map(|number| pair.client.request("s", format!("hold {number}"))).collect();
    pair.cluster.run_for(secs(3));
    assert_eq!(pair.server.count(), 2048);
    for _ in 0..5 {
        pair.server.release();
        pair.cluster.run_for(secs(3));
    }
    assert!(responses.into_iter().all(|response| pair.wait(response).is_ok()));
    assert_eq!(pair.server.count(), 5000);
}

#[test]
fn a_node_that_is_alone_can_ask_itself_without_a_packet() {
    let server = Arc::<Server>::default();
    let (mut cluster, nodes) = formed_with(9, [with(Config::lan().name("s")).delegate(server)]);
    let mut response = cluster.context(nodes[0]).request("s", "grow");
    cluster.run_for(millis(0));
    assert_eq!(response.try_take().unwrap().unwrap(), "grow".repeat(1000));
    assert_eq!(cluster.traffic().bytes(), 0);
}

/// Replies two ticks after a request has come.
#[derive(Default)]
struct Slow(Mutex<[Vec<Request>; 2]>);

impl Delegate for Slow {
    fn on_request(&self, _: &Context, request: Request) {
        self.0.lock().unwrap()[0].push(request);
    }

    fn on_tick(&self, _: &Context) {
        let mut waiting = self.0.lock().unwrap();
        waiting.swap(0, 1);
        waiting[0].drain(..).for_each(|request| request.reply(vec![1; 5000]));
    }
}

#[test]
fn a_leave_waits_for_the_replies_that_are_owed_and_reports_those_that_never_come() {
    let (mut cluster, nodes) =
        formed_with(10, [with(Config::lan().name("s")).delegate(Slow::default()), Setup::new()]);
    let response = cluster.context(nodes[1]).request("s", "");
    cluster.run_for(millis(5));
    assert_eq!(cluster.leave(nodes[0]), Farewell::Heard);
    assert_eq!(cluster.block_on(secs(1), response).unwrap().unwrap().len(), 5000);

    let mut pair = pair(10);
    let _response = pair.client.request("s", "hold");
    pair.cluster.run_for(millis(5));
    assert_eq!(pair.cluster.leave(pair.nodes[0]), Farewell::Incomplete);
}

#[test]
fn requests_that_wait_behind_a_full_delegate_name_it_and_were_not_delivered() {
    let mut pair = pair(1);
    let responses: Vec<Response> = (0..3000).map(|_| pair.client.request("s", "hold")).collect();
    let errors: Vec<Error> = responses.into_iter().map(|it| pair.wait(it).unwrap_err()).collect();
    let is_unsent =
        |error: &&Error| matches!(error, Error::Unreachable { cause: Cause::DelegateBusy, .. });
    // The delegate takes 2,048, and 64 more are on their way.
    assert_eq!((pair.server.count(), errors.iter().filter(is_unsent).count()), (2048, 888));
}
