//! Views, on the in-memory network.

use std::time::Duration;

use swimlist::view::{Change, Changes, ViewConfig};
use swimlist::{Config, Error, Member, MemberState, Memberlist, MemoryNetwork, NetworkFault, View};
use tokio::time::{sleep, timeout};

use crate::support::journal::Journal;

fn secs(count: u64) -> Duration {
    Duration::from_secs(count)
}

fn is_web(member: &Member) -> bool {
    member.tag("role") == Some("web")
}

/// A client, and the backends `w0`, `w1` and so on.
struct Pool {
    network: MemoryNetwork,
    client: Memberlist,
    backends: Vec<Memberlist>,
}

impl Pool {
    async fn new(size: usize) -> Pool {
        let network = MemoryNetwork::new();
        let builder = Memberlist::builder(Config::lan().name("client"));
        let client = builder.transport(network.transport()).start().await.unwrap();
        let mut pool = Pool { network, client, backends: Vec::new() };
        for index in 0..size {
            pool.backends.push(pool.start(&format!("w{index}"), pool.network.transport()).await);
        }
        sleep(secs(5)).await;
        pool
    }

    async fn start(&self, name: &str, transport: swimlist::MemoryTransport) -> Memberlist {
        let config = Config::lan().name(name).seeds([self.client.local_member().addr()]);
        Memberlist::builder(config.tag("role", "web")).transport(transport).start().await.unwrap()
    }

    /// Crashes the last backend, and starts it again at once at its address.
    async fn restart_last(&mut self) {
        let old = self.backends.pop().unwrap().local_member();
        self.backends.push(self.start(old.name(), self.network.bind(old.addr()).unwrap()).await);
    }

    /// For ten cycles, `node` hears nothing for 20 s in every 40.
    async fn flap(&self, node: &Memberlist) {
        let all = self.backends.iter().chain([&self.client]).map(|it| it.local_member().addr());
        let deaf = node.local_member().addr();
        let fault = NetworkFault::cut().one_way(all.filter(|addr| *addr != deaf), [deaf]);
        for _ in 0..10 {
            self.network.inject(fault.clone());
            sleep(secs(20)).await;
            self.network.heal();
            sleep(secs(20)).await;
        }
    }
}

fn describe(update: &[Change]) -> String {
    let describe = |change: &Change| match change {
        Change::Insert(member) => format!("+{}", member.name()),
        Change::Remove(member) => format!("-{}", member.name()),
        other => format!("~{}", other.member().name()),
    };
    Vec::from_iter(update.iter().map(describe)).join(" ")
}

/// Writes down each update as it comes, such as `-w0 +w1`.
fn follow(view: &View) -> Journal<String> {
    let (journal, mut changes) = (Journal::default(), view.changes());
    let updates = journal.clone();
    tokio::spawn(async move {
        while let Some(update) = changes.next().await {
            updates.push(describe(&update));
        }
    });
    journal
}

fn count(updates: &Journal<String>, change: &str) -> usize {
    updates.all().join(" ").split(' ').filter(|it| *it == change).count()
}

async fn next(changes: &mut Changes) -> Option<String> {
    timeout(secs(60), changes.next()).await.unwrap().map(|update| describe(&update))
}

#[tokio::test(start_paused = true)]
async fn a_view_follows_its_filter_and_a_restart_is_a_removal_and_an_insert() {
    let mut pool = Pool::new(3).await;
    let view = pool.client.view(is_web);
    assert_eq!(view.members().len(), 3, "it has the present members at once");
    let mut changes = view.changes();
    assert_eq!(next(&mut changes).await.unwrap(), "+w0 +w1 +w2");

    pool.backends[0].set_tag("load", "1").unwrap();
    assert_eq!(next(&mut changes).await.unwrap(), "~w0");
    assert_eq!(view.members().member("w0").unwrap().tag("load"), Some("1"));
    pool.backends[0].set_tag("role", "draining").unwrap();
    assert_eq!(next(&mut changes).await.unwrap(), "-w0");

    // The reader is late, and the member is equal to what it was.
    pool.restart_last().await;
    pool.backends[1].leave().await.unwrap();
    sleep(secs(5)).await;
    assert_eq!(next(&mut changes).await.unwrap(), "-w1 -w2 +w2");
    assert_eq!(changes.members()[0].generation(), pool.backends[2].local_member().generation());

    pool.client.shutdown().await;
    assert_eq!([next(&mut changes).await, next(&mut changes).await], [Some("-w2".into()), None]);
    assert!(matches!(view.wait_for(|members| !members.is_empty()).await, Err(Error::Stopped)));
}

#[tokio::test(start_paused = true)]
async fn owners_in_a_view_are_those_of_the_node() {
    let pool = Pool::new(9).await;
    let members = pool.client.view(is_web).members();
    for key in (0..100).map(|number| format!("key-{number}")) {
        assert_eq!(members.owners(&key, 3), pool.client.owners(&key, 3, is_web));
        assert_eq!(members.owner(&key), pool.client.owner(&key, is_web));
    }
}

#[tokio::test(start_paused = true)]
async fn a_batched_rollout_is_a_few_updates_and_a_lone_change_is_not_late() {
    let mut pool = Pool::new(50).await;
    let view = pool.client.view_with(ViewConfig::new().batch(secs(2)), is_web);
    let (batched, plain) = (follow(&view), follow(&pool.client.view(is_web)));
    let start = tokio::time::Instant::now();
    for index in 0..50 {
        pool.backends.remove(0).leave().await.unwrap();
        sleep(secs(1) / 10).await;
        pool.backends.push(pool.start(&format!("x{index}"), pool.network.transport()).await);
        sleep(secs(1) / 10).await;
    }
    // The first update has the present members, and one more can follow the last change.
    let most = 3 + start.elapsed().as_secs() as usize / 2;
    sleep(secs(10)).await;
    assert!(
        batched.len() <= most && plain.len() > 5 * most,
        "{} and {}",
        batched.len(),
        plain.len()
    );
    assert_eq!(*view.members(), pool.client.members()[1..]);

    pool.backends[0].leave().await.unwrap();
    sleep(secs(1) / 10).await;
    assert_eq!(view.members().len(), 49);
}

#[tokio::test(start_paused = true)]
async fn a_member_that_flaps_is_held_down_until_it_is_steady() {
    for size in [2, 9] {
        let (pool, config) = (Pool::new(size).await, ViewConfig::new().hold_down(secs(60)));
        let is_alive = |member: &Member| is_web(member) && member.state() == MemberState::Alive;
        let plain = follow(&pool.client.view(is_web));
        let view = pool.client.view_with(config.clone(), is_web);
        let (held, strict) = (follow(&view), pool.client.view_with(config, is_alive));
        pool.flap(&pool.backends[0]).await;
        assert_eq!(count(&plain, "-w0"), 10);
        // The deaf member has suspected the others, and that holds none of them down.
        assert_eq!([&view, &strict].map(|it| it.members().len()), [size - 1; 2]);

        sleep(secs(60)).await;
        assert_eq!([count(&held, "-w0"), count(&held, "+w0") - 1], [2, 2], "{:?}", held.all());
        assert_eq!([&view, &strict].map(|it| it.members().len()), [size; 2]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_client_that_flaps_itself_keeps_its_backends() {
    let pool = Pool::new(2).await;
    let view = pool.client.view_with(ViewConfig::new().hold_down(secs(3600)), is_web);
    for _ in 0..3 {
        pool.network.inject(NetworkFault::cut().at(pool.client.local_member().addr()));
        timeout(secs(120), view.wait_for(|members| members.is_empty())).await.unwrap().unwrap();
        pool.network.heal();
        timeout(secs(60), view.wait_for(|members| members.len() == 2)).await.unwrap().unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn leaves_and_a_single_crash_hold_nobody_down() {
    let mut pool = Pool::new(3).await;
    let view = pool.client.view_with(ViewConfig::new().hold_down(secs(60)), is_web);
    for leaves in [true, true, false, true] {
        if leaves {
            pool.backends[2].leave().await.unwrap();
        }
        pool.restart_last().await;
        sleep(secs(5)).await;
        assert_eq!(view.members().len(), 3);
    }
}

#[tokio::test(start_paused = true)]
async fn a_filter_that_panics_costs_only_that_member() {
    let pool = Pool::new(2).await;
    let view = pool.client.view(|member| member.tag("role").unwrap() == "web");
    pool.client.set_tag("other", "tag").unwrap();
    pool.backends[0].leave().await.unwrap();
    sleep(secs(1)).await;
    assert_eq!(Vec::from_iter(view.members().iter().map(Member::name)), ["w1"]);
}

#[cfg(feature = "tower")]
#[tokio::test(start_paused = true)]
async fn a_balancer_gets_a_new_service_for_each_run_and_an_error_at_the_end() {
    use tower::load::{CompleteOnResponse, PendingRequestsDiscover};
    use tower::{Service, ServiceExt};

    let (mut pool, mut made) = (Pool::new(1).await, 0);
    let services = pool.client.view(is_web).discover(move |_| {
        made += 1;
        tower::service_fn(move |()| async move { Ok::<u32, Error>(made) })
    });
    let services = PendingRequestsDiscover::new(services, CompleteOnResponse::default());
    let mut balancer = tower::balance::p2c::Balance::new(services);
    let mut call = async || {
        sleep(secs(5)).await;
        balancer.ready().await?.call(()).await
    };
    pool.backends[0].set_tag("load", "1").unwrap();
    assert_eq!(call().await.unwrap(), 1);
    pool.backends[0].set_tag("load", "2").unwrap();
    assert_eq!(call().await.unwrap(), 1);
    pool.restart_last().await;
    assert_eq!(call().await.unwrap(), 2);
    pool.client.shutdown().await;
    assert!(call().await.unwrap_err().to_string().contains(&Error::Stopped.to_string()));
}

#[tokio::test(start_paused = true)]
async fn a_view_takes_in_what_a_seed_without_the_extensions_left_out() {
    let network = MemoryNetwork::new();
    let start = |config: Config| Memberlist::builder(config).transport(network.transport()).start();
    let seed = start(Config::lan().name("seed").wire_extensions(false)).await.unwrap();
    let joiner = |name| start(Config::lan().name(name).seeds([seed.local_member().addr()]));
    let first = joiner("first").await.unwrap();
    sleep(secs(60)).await;

    let second = joiner("second").await.unwrap();
    let mut events = second.subscribe();
    let views = [second.view(|it| it.generation().is_some()), second.view(|_| true)];
    sleep(secs(60)).await;
    let mut of_first =
        std::iter::from_fn(|| events.try_next()).filter(|it| it.member().name() == "first");
    assert_eq!(of_first.next().unwrap().member().generation(), None);
    assert_eq!(of_first.next(), None);
    for view in views {
        let shown = view.members().member("first").and_then(Member::generation);
        assert_eq!(shown, first.local_member().generation());
    }
}

#[tokio::test(start_paused = true)]
async fn a_view_of_a_node_that_has_stopped_is_empty_from_the_start() {
    let pool = Pool::new(2).await;
    pool.client.shutdown().await;
    let view = pool.client.view(is_web);
    assert!(view.members().is_empty());
    assert!(matches!(view.wait_for(|members| members.len() == 2).await, Err(Error::Stopped)));
}

#[tokio::test(start_paused = true)]
async fn replicas_are_spread_over_the_zones_and_start_with_the_owner() {
    let (network, mut nodes) = (MemoryNetwork::new(), Vec::<Memberlist>::new());
    for (index, zone) in ["a", "a", "a", "a", "b", "b", "c", ""].into_iter().enumerate() {
        let seeds = nodes.first().map(|first| first.local_member().addr());
        let config = Config::lan().name(format!("n{index}")).zone(zone).seeds(seeds);
        nodes.push(
            Memberlist::builder(config).transport(network.transport()).start().await.unwrap(),
        );
    }
    let members = nodes[0].view(|_| true).wait_for(|members| members.len() == 8).await.unwrap();
    for key in (0..50).map(|index| format!("key-{index}")) {
        let replicas = members.owners_across_zones(&key, 9);
        let zones = |range: std::ops::Range<usize>| {
            let mut zones =
                Vec::from_iter(replicas[range].iter().map(|it| it.zone().unwrap_or("-")));
            zones.sort_unstable();
            zones.concat()
        };
        assert_eq!([0..4, 4..6, 6..8].map(zones), ["-abc", "ab", "aa"]);
        assert_eq!(members.owners_across_zones(&key, 1), members.owners(&key, 1));
        assert_eq!(members.owners_across_zones(&key, 3), replicas[..3]);
    }
    sleep(secs(30)).await;
    assert!(nodes[4].stats().cross_zone_bytes() > 0 && nodes[7].stats().cross_zone_bytes() > 0);
}
