//! One running node, and the calls that a history makes on it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use swimlist::store::{Change as KeyChange, StoreConfig};
use swimlist::{Builder, Channel, Error, Event, InfoStore, Member, MemberState, Memberlist};
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::app::{App, Brake, REACTIONS, id_in, payload};
use super::journal::Journal;
use crate::history::*;

pub(crate) struct Node {
    pub(crate) life: Life,
    pub(crate) list: Memberlist,
    pub(crate) brake: Arc<Brake>,
    store: InfoStore,
    journal: Journal,
    seed_count: usize,
    /// The calls in progress that keep a clone of `list`.
    calls: JoinSet<()>,
}

/// How a life ends.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Exit {
    Crash,
    Shutdown,
    Leave,
    /// The first call to `leave` is dropped at once, and a second one follows.
    LeaveTwice,
}

fn contents(store: &InfoStore) -> Contents {
    store.list("").iter().map(|info| (info.key().to_owned(), id_in(info.value()))).collect()
}

impl Node {
    /// `seeds` are the lives at the addresses that `builder` has as seeds.
    pub(crate) async fn start(
        journal: &Journal,
        builder: Builder,
        seeds: Vec<Option<Life>>,
        panics: bool,
    ) -> Node {
        let (life, settings) = {
            let history = journal.history();
            (history.lives.len(), history.settings)
        };
        let config = StoreConfig::new().tombstone_lifetime(settings.tombstone_lifetime);
        let store = InfoStore::with_config(config.founding_wait(settings.founding_wait));
        let (journal, brake, seed_count) = (journal.of(life), Arc::<Brake>::default(), seeds.len());
        journal.record(Fact::Started { seeds });
        let app = App { journal: journal.clone(), brake: brake.clone(), panics };
        let list = builder.delegate(app).delegate(store.clone()).start().await.unwrap();
        let own = list.local_member();
        let (name, addr, generation) =
            (own.name().to_owned(), own.addr(), own.generation().unwrap());
        journal.history().lives.push(Identity { name, addr, generation });
        journal.note(format_args!("listens at {addr}"));
        let node = Node { life, list, brake, store, journal, seed_count, calls: JoinSet::new() };
        node.observe();
        node
    }

    /// Writes down the node's events, its store's changes, and when that is first ready.
    fn observe(&self) {
        let (journal, mut events) = (self.journal.clone(), self.list.subscribe());
        tokio::spawn(async move {
            while let Some(event) = events.next().await {
                let change = match event {
                    Event::Joined(_) => Change::Joined,
                    Event::Left(_) => Change::Left,
                    Event::Failed(_) => Change::Failed,
                    Event::Conflict { .. } => continue,
                    _ => Change::Other,
                };
                journal.record(Fact::Saw(change, event.member().generation()));
            }
        });
        let (journal, mut watch) = (self.journal.clone(), self.store.watch(""));
        tokio::spawn(async move {
            while let Some(change) = watch.next().await {
                let id = matches!(change, KeyChange::Set(_)).then(|| id_in(change.info().value()));
                journal.record(Fact::Shows { key: change.info().key().to_owned(), id });
            }
        });
        let (journal, store) = (self.journal.clone(), self.store.clone());
        tokio::spawn(async move {
            if store.ready().await.is_ok() {
                journal.record(Fact::Ready(contents(&store)));
            }
        });
    }

    pub(crate) fn name(&self) -> String {
        self.list.local_member().name().to_owned()
    }

    pub(crate) fn addr(&self) -> SocketAddr {
        self.list.local_member().addr()
    }

    fn failed_members(&self) -> usize {
        self.list.departed().iter().filter(|it| it.member().state() == MemberState::Failed).count()
    }

    pub(crate) fn view(&self) -> View {
        let describe =
            |it: &Member| (it.generation(), it.state(), it.tag("tag").map(str::to_owned));
        View {
            life: self.life,
            members: self.list.members().iter().map(describe).collect(),
            contents: contents(&self.store),
            unready_reason: self.store.unready_reason(),
            pulls: self.store.stats().pulls(),
        }
    }

    /// The work that it has done since its start.
    pub(crate) fn work(&self) -> Work {
        let (stats, store) = (self.list.stats(), self.store.stats());
        Work {
            node_seconds: 0,
            contacts: (self.failed_members() + self.seed_count) as u64,
            packets: stats.packets_sent(),
            streams: stats.streams_opened(),
            pulls: store.pulls() + store.failed_pulls(),
        }
    }

    /// Joins in the background, and drops the call after `patience`.
    pub(crate) fn join(&mut self, seeds: Vec<SocketAddr>, patience: Duration) {
        let (journal, list) = (self.journal.clone(), self.list.clone());
        self.seed_count += seeds.len();
        journal.note(format_args!("joins {seeds:?}"));
        self.calls.spawn(async move {
            let result = timeout(patience, list.join(seeds)).await;
            journal.note(format_args!(
                "its join ends: {:?}",
                result.map(|it| it.map_err(|it| it.to_string()))
            ));
        });
    }

    pub(crate) fn change_tag(&self) {
        self.journal.note("changes a tag");
        self.list.set_tag("tag", &self.journal.next_id().to_string()).unwrap();
    }

    pub(crate) fn broadcast(&self, len: usize) {
        let id = self.journal.next_id();
        let has_peers = self.list.members().len() > 1 || self.failed_members() > 0;
        self.journal.record(Fact::Broadcast { id, has_peers });
        self.list.broadcast(payload(&[id], len)).unwrap();
    }

    /// `lens` are those of the request and of its answer.
    pub(crate) fn request(
        &self,
        to: &str,
        reaction: Reaction,
        lens: [usize; 2],
        patience: Duration,
    ) {
        let (journal, id) = (self.journal.clone(), self.journal.next_id());
        let code = REACTIONS.iter().position(|it| *it == reaction).unwrap() as u64;
        journal.record(Fact::Asked {
            id,
            to: self.list.member(to).and_then(|it| it.generation()),
            reaction,
        });
        let response = self.list.request(to, payload(&[id, code, lens[1] as u64], lens[0]));
        tokio::spawn(async move {
            let outcome = match timeout(patience, response).await {
                Err(_) => Outcome::GivenUp,
                Ok(Ok(answer)) => Outcome::Answer(id_in(&answer)),
                Ok(Err(Error::Refused { .. })) => Outcome::Refused,
                Ok(Err(it @ (Error::NoAnswer { .. } | Error::Stopped))) => {
                    Outcome::Perhaps(it.to_string())
                }
                Ok(Err(it)) => Outcome::No(it.to_string()),
            };
            journal.record(Fact::Ended { id, outcome });
        });
    }

    /// Sends a reliable message, and with `patience` waits that long for its receipt.
    pub(crate) fn send(&mut self, to: String, len: usize, patience: Option<Duration>) {
        let (journal, list, id) = (self.journal.clone(), self.list.clone(), self.journal.next_id());
        journal.record(Fact::Sent { id, is_awaited: patience.is_some() });
        let Some(patience) = patience else {
            if list.context(Channel::SHARED).send_reliable(&to, payload(&[id], len)).is_err() {
                journal.record(Fact::Undelivered { id });
            }
            return;
        };
        self.calls.spawn(async move {
            if let Ok(result) =
                timeout(patience, list.send_reliable(&to, payload(&[id], len))).await
            {
                journal.record(Fact::Receipt { id, error: result.err().map(|it| it.to_string()) });
            }
        });
    }

    pub(crate) fn write(&self, key: String, kind: WriteKind, len: usize) {
        let (store, id) = (&self.store, self.journal.next_id());
        let (replaced, value) =
            (store.get_info(&key).map(|it| id_in(it.value())), payload(&[id], len));
        let result = match kind {
            WriteKind::Value => store.add_info(&key, value, None),
            WriteKind::Expiring(ttl) => store.add_info(&key, value, Some(ttl)),
            WriteKind::Ephemeral => store.add_ephemeral_info(&key, value, None),
            WriteKind::Removal => store.remove_info(&key).map(drop),
        };
        match result {
            Ok(()) => self.journal.record(Fact::Wrote { id, key, kind, replaced }),
            Err(error) => self.journal.note(error),
        }
    }

    /// Returns a call to `flush`, which is dropped after `patience`.
    pub(crate) fn flush(&self, patience: Duration) -> impl Future<Output = ()> + use<> {
        let (journal, store) = (self.journal.clone(), self.store.clone());
        async move {
            let (after, began) = (journal.next_id(), journal.now());
            match timeout(patience, store.flush()).await {
                Ok(Ok(())) => journal.record(Fact::Flushed { after, began }),
                other => journal.note(format_args!("its flush ends: {other:?}")),
            }
        }
    }

    /// Ends the life. Its address is free afterwards.
    pub(crate) async fn exit(mut self, how: Exit) {
        self.calls.shutdown().await;
        let Node { list, journal, .. } = self;
        if how == Exit::Crash {
            return journal.record(Fact::Crashed);
        }
        journal.record(Fact::Exiting);
        if how == Exit::LeaveTwice {
            let _given_up = timeout(Duration::ZERO, list.leave()).await;
        }
        if how != Exit::Shutdown {
            let farewell = list.leave().await.unwrap();
            journal.record(Fact::Left { farewell, unfinished: list.unfinished_work().len() });
        }
        list.shutdown().await;
        journal.record(Fact::Stopped { unfinished: list.unfinished_work() });
    }
}
