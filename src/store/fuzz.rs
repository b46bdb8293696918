//! The fuzz target for the store's messages. It lives here because they are private.

use std::collections::BTreeMap;
use std::time::Duration;

use arbitrary::{Result, Unstructured};

use super::InfoStore;
use super::config::StoreConfig;
use super::data::OriginId;
use super::data::watch::Change;
use super::wire::{Batch, Coverage, PullRequest, SnapshotInfo, StoreMessage, Write};
use crate::Config;
use crate::sim::{Cluster, Setup};
use crate::util::Ranges;

const NAMES: [&str; 3] = ["node-00000", "node-00001", "gone"];
const KEYS: [&str; 4] = ["", "a", "b", "too long a key"];
const MAX_SIZE: usize = 400;

/// What the fuzzer does next.
#[derive(Clone, Copy)]
enum FuzzStep {
    RawMessage,
    PassTime,
    Add,
    Remove,
    WellFormedMessage,
}

/// One byte of input picks from this table, so a step that is listed more often is more likely.
const STEPS: [FuzzStep; 8] = [
    FuzzStep::RawMessage,
    FuzzStep::PassTime,
    FuzzStep::Add,
    FuzzStep::Remove,
    FuzzStep::WellFormedMessage,
    FuzzStep::WellFormedMessage,
    FuzzStep::WellFormedMessage,
    FuzzStep::WellFormedMessage,
];

/// The variants of [`StoreMessage`].
#[derive(Clone, Copy)]
enum StoreMessageKind {
    Summary,
    Announce,
    Compare,
    Differ,
    Pull,
    Next,
    Write,
    Chunk,
}

/// The messages that carry writes are twice as likely as the others.
const MESSAGE_KINDS: [StoreMessageKind; 10] = [
    StoreMessageKind::Summary,
    StoreMessageKind::Announce,
    StoreMessageKind::Compare,
    StoreMessageKind::Differ,
    StoreMessageKind::Pull,
    StoreMessageKind::Next,
    StoreMessageKind::Write,
    StoreMessageKind::Write,
    StoreMessageKind::Chunk,
    StoreMessageKind::Chunk,
];

/// Feeds a store raw and well-formed messages, between local writes and ticks of its clock.
pub fn store(data: &[u8]) {
    let _out_of_bytes = run(&mut Unstructured::new(data));
}

fn run(u: &mut Unstructured<'_>) -> Result<()> {
    let short = Duration::from_secs(3);
    let config = StoreConfig::new()
        .max_key_len(4)
        .max_size(MAX_SIZE)
        .tombstone_lifetime(short)
        .forget_origins_after(short);
    let store = InfoStore::with_config(config);
    let mut cluster = Cluster::new(0, Config::lan());
    cluster
        .start_formed([Setup::new().delegate(store.clone()), Setup::new()])
        .expect("valid settings");
    let (mut watch, mut replayed) = (store.watch(""), BTreeMap::new());
    let handle = |bytes: &[u8]| {
        store
            .with_engine(|engine, replica| engine.on_message(replica, NAMES[1], bytes))
            .expect("it runs")
    };
    let digest = || store.with(|state| state.replica.digest());

    while !u.is_empty() {
        match u.choose(&STEPS)? {
            FuzzStep::RawMessage => {
                // A fuzzer cannot guess a checksum, so the raw bytes are given a valid one.
                let body: &[u8] = u.arbitrary()?;
                let before = (digest(), store.stats().bad_messages());
                handle(&[&[1], &crc32fast::hash(body).to_be_bytes()[..], body].concat());
                assert!(
                    store.stats().bad_messages() == before.1 || digest() == before.0,
                    "a corrupt message changed the store"
                );
            }
            FuzzStep::PassTime => cluster.run_for(Duration::from_millis(u.int_in_range(0..=4000)?)),
            FuzzStep::Add => drop(store.add_ephemeral_info(u.choose(&KEYS)?, "x", Some(short))),
            FuzzStep::Remove => drop(store.remove_info(u.choose(&KEYS)?)),
            FuzzStep::WellFormedMessage => {
                let (session, own) = store
                    .with_engine(|engine, _| (engine.session_with(NAMES[1]), engine.local_origin()))
                    .expect("it runs");
                handle(&message(u, session.unwrap_or(0), own.unwrap_or(OriginId(0)))?.encode(None));
            }
        }

        let contents: BTreeMap<String, Vec<u8>> =
            store.list("").iter().map(|info| (info.key().into(), info.value().into())).collect();
        while let Some(change) = watch.try_next() {
            match &change {
                Change::Set(info) => {
                    drop(replayed.insert(info.key().to_owned(), info.value().to_vec()))
                }
                _ => assert!(
                    replayed.remove(change.info().key()).is_some(),
                    "{change:?} was never set"
                ),
            }
        }
        assert_eq!(replayed, contents, "changes replay to the contents");
        assert!(store.stats().size() <= MAX_SIZE + MAX_SIZE / 8);
    }
    Ok(())
}

fn number(u: &mut Unstructured<'_>) -> Result<u64> {
    if u.ratio(1, 16)? { u.arbitrary() } else { u.int_in_range(0..=5) }
}

fn several<'a, T>(
    u: &mut Unstructured<'a>,
    item: impl Fn(&mut Unstructured<'a>) -> Result<T>,
) -> Result<Vec<T>> {
    (0..u.int_in_range(0..=3)?).map(|_| item(u)).collect()
}

fn maybe<'a, T>(
    u: &mut Unstructured<'a>,
    item: impl Fn(&mut Unstructured<'a>) -> Result<T>,
) -> Result<Option<T>> {
    u.arbitrary::<bool>()?.then(|| item(u)).transpose()
}

fn message<'a>(u: &mut Unstructured<'a>, session: u32, own: OriginId) -> Result<StoreMessage<'a>> {
    let origin =
        |u: &mut Unstructured<'a>| u.choose(&[OriginId(1), OriginId(2), OriginId(3), own]).copied();
    let ranges = |u: &mut Unstructured<'a>| {
        Ok(several(u, |u| u.int_in_range(0..=5))?.into_iter().collect::<Ranges>())
    };
    let write = |u: &mut Unstructured<'a>| {
        Ok(Write {
            seq: number(u)?,
            stamp: number(u)?,
            key: u.choose(&KEYS)?,
            value: maybe(u, |u| u.bytes(1))?,
            ttl: maybe(u, |u| Ok(number(u)?.wrapping_mul(1000)))?,
            ephemeral: u.arbitrary()?,
            hops: u.arbitrary()?,
        })
    };
    let batch = |u: &mut Unstructured<'a>| {
        Ok(Batch { origin: origin(u)?, name: u.choose(&NAMES)?, writes: several(u, write)? })
    };
    let coverage = |u: &mut Unstructured<'a>| {
        Ok(Coverage {
            origin: origin(u)?,
            name: (*u.choose(&NAMES)?).to_owned(),
            seen: ranges(u)?,
            live_digest: number(u)?,
            live: maybe(u, ranges)?,
            forget_in: maybe(u, number)?,
        })
    };
    let index = u.int_in_range(0..=1)?;
    Ok(match u.choose(&MESSAGE_KINDS)? {
        StoreMessageKind::Summary => {
            StoreMessage::Summary { digest: number(u)?, is_answer: u.arbitrary()? }
        }
        StoreMessageKind::Announce => {
            StoreMessage::Announce { origin: origin(u)?, seq: number(u)? }
        }
        StoreMessageKind::Compare => {
            StoreMessage::Compare { session, buckets: several(u, |u| u.arbitrary())? }
        }
        StoreMessageKind::Differ => {
            StoreMessage::Differ { session, buckets: several(u, |u| u.arbitrary())? }
        }
        StoreMessageKind::Pull => {
            let seen = several(u, |u| Ok((origin(u)?, ranges(u)?)))?;
            StoreMessage::Pull(PullRequest {
                session,
                compared: u.arbitrary()?,
                audit: u.arbitrary()?,
                seen,
            })
        }
        StoreMessageKind::Next => StoreMessage::Next { session, index },
        StoreMessageKind::Write => StoreMessage::Write(batch(u)?),
        StoreMessageKind::Chunk => {
            let end = maybe(u, |u| {
                Ok(SnapshotInfo { clock: number(u)?, origins: several(u, coverage)? })
            })?;
            StoreMessage::Chunk { session, index, batches: several(u, batch)?, end }
        }
    })
}
