//! Sends a key query to the members, and collects an answer or a problem for each of them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;

use super::{KeyQuery, KeyReport, NOT_ENFORCED, Problems, departed, ensure_none, problems_for};
use crate::serf::codec::Blob;
use crate::serf::message::{Body, KeyAnswer, KeyRequest};
use crate::serf::{Query, Reply, Serf, SerfError};
use crate::{Context, Key, MemberState};

/// How many times a silent member is asked, since gossip and datagrams can be lost.
const ROUNDS: usize = 3;

/// A query is filtered to the awaited members only if their names fit in this many bytes.
const MAX_FILTER_LEN: usize = 512;

/// Short enough to end before a member that cannot decrypt its probes is declared failed.
const ONCE_TIMEOUT: Duration = Duration::from_secs(1);

const FAILED: &str = "has failed, and could not come back after a change of keys";
const FAILED_REMEDY: &str = "bring it back or forget it";

/// Whose answers to wait for.
#[derive(Clone, Copy)]
pub(super) enum Targets<'a> {
    /// Every member, those that join meanwhile included.
    Everyone,
    Only(&'a BTreeSet<String>),
    /// Only these members, asked a single time with [`ONCE_TIMEOUT`].
    Once(&'a BTreeSet<String>),
}

/// Sends key queries. Creating one fails if this node allows plaintext or is still seeking seeds.
pub(super) struct KeyPoll<'a> {
    serf: &'a Serf,
    pub(super) cx: Context,
}

impl KeyPoll<'_> {
    pub(super) async fn new<'a>(
        serf: &'a Serf,
        step: &'static str,
    ) -> Result<KeyPoll<'a>, SerfError> {
        let poll = KeyPoll { serf, cx: serf.wait_for_join().await? };
        let keyring = poll.cx.keyring()?;
        let why: &str = if keyring.keys().is_empty() {
            "has no key, so its cluster is not encrypted"
        } else if !keyring.is_enforced() {
            NOT_ENFORCED
        } else if poll.cx.join_status().searching_for().is_some() && poll.is_alone() {
            "has not reached its seeds yet"
        } else {
            return Ok(poll);
        };
        Err(poll.local_error(step, why))
    }

    /// Like `new`, but refuses if this node has met no peer, since a change could lock it out.
    pub(super) async fn for_change<'a>(
        serf: &'a Serf,
        step: &'static str,
    ) -> Result<KeyPoll<'a>, SerfError> {
        serf.wait_for_listing().await?;
        let poll: KeyPoll<'a> = KeyPoll::new(serf, step).await?;
        if poll.is_alone() && poll.cx.departed().is_empty() {
            let why = "has met no other member since it started, and would be locked out of a \
                       cluster that it has yet to find; join it first or, if it is the only node, \
                       change its own keys with install, use and remove";
            return Err(poll.local_error(step, why));
        }
        Ok(poll)
    }

    fn is_alone(&self) -> bool {
        self.cx.members().len() == 1
    }

    pub(super) fn local_error(&self, step: &'static str, why: &str) -> SerfError {
        SerfError::Keys { step, problems: vec![(self.cx.local_name().to_owned(), why.to_owned())] }
    }

    pub(super) fn live(&self) -> BTreeSet<String> {
        self.cx.members().iter().map(|member| member.name().to_owned()).collect()
    }

    /// Asks the targets to install, use or remove `key`, and fails unless all of them do.
    pub(super) async fn apply(
        &self,
        step: &'static str,
        targets: Targets<'_>,
        kind: KeyQuery,
        key: &Key,
    ) -> Result<(), SerfError> {
        let raw: Vec<u8> = STANDARD.decode(key.to_base64()).unwrap_or_default();
        ensure_none(step, self.ask(targets, kind, raw).await?.1)
    }

    /// Lists the targets' keys. A member that any of them considers failed is reported as missing,
    /// because it may only be partitioned or down for a while, and would return with the old keys.
    pub(super) async fn list(&self, targets: Targets<'_>) -> Result<KeyReport, SerfError> {
        let (answers, mut missing) = self.ask(targets, KeyQuery::List, Vec::new()).await?;
        let (cx, mut report) = (&self.cx, KeyReport::default());
        let mut failed = Problems::new();
        for (name, answer) in &answers {
            report.add(name, answer);
            // A Serf agent says so when its keys do not fit one answer.
            if !answer.message.0.is_empty() {
                let why = format!("cut its list of keys short: {:?}", answer.message.0);
                missing.insert(name.clone(), format!("{why}; remove those that it does not need"));
            }
            let why = format!("{FAILED} ({name:?} saw it fail); {FAILED_REMEDY}");
            for member in &answer.failed {
                failed.entry(member.0.clone()).or_insert_with(|| why.clone());
            }
        }
        let (now, left) = (cx.uptime(), departed(cx, MemberState::Left));
        let in_states: Vec<String> = {
            let failures = &mut self.serf.0.engine.lock().failures;
            failed.keys().for_each(|name| failures.on_named_in_answer(name, now));
            failures.failed(now)
        };
        let in_states = in_states.into_iter().filter(|name| !left.contains(name));
        let own = departed(cx, MemberState::Failed).into_iter().chain(in_states);
        failed.extend(problems_for(own, &format!("{FAILED}; {FAILED_REMEDY}")));
        failed.retain(|name, _| !answers.contains_key(name));
        for (name, answer) in answers.iter().filter(|(name, _)| *name != cx.local_name()) {
            if answer.more_failed > 0 {
                let why = format!("holds {} more members as failed", answer.more_failed);
                failed.insert(name.clone(), format!("{why}; list and forget them there"));
            }
        }
        report.missing = missing.into_iter().chain(failed).collect();
        Ok(report)
    }

    /// Returns the successful answers, and a problem for each member that refused or stayed silent.
    /// A silent member is ignored only if it has left.
    async fn ask(
        &self,
        targets: Targets<'_>,
        kind: KeyQuery,
        key: Vec<u8>,
    ) -> Result<(BTreeMap<String, KeyAnswer>, Problems), SerfError> {
        let base = Query::new(kind.name(), KeyRequest { key: Blob(key.into()) }.encode());
        let (mut silent, rounds, base): (BTreeSet<String>, usize, Query) = match targets {
            Targets::Everyone => (self.live(), ROUNDS, base),
            Targets::Only(names) => (names.clone(), ROUNDS, base),
            Targets::Once(names) => (names.clone(), 1, base.timeout(ONCE_TIMEOUT)),
        };
        let is_for_all: bool = matches!(targets, Targets::Everyone);
        let mut answers: BTreeMap<String, KeyAnswer> = BTreeMap::new();
        for round in 0..rounds {
            let mut awaited: BTreeSet<String> = &silent & &self.live();
            let query: Query = match awaited.iter().map(|name| name.len() + 2).sum::<usize>() {
                0 => break,
                1..=MAX_FILTER_LEN if round > 0 || !is_for_all => base.clone().nodes(&awaited),
                _ => base.clone(),
            };
            let mut replies = self.serf.ask(&query).await?;
            while !awaited.is_empty()
                && let Some(reply) = replies.next().await
            {
                if let Reply::Answer { from, payload } = reply
                    && (awaited.remove(&from) || is_for_all)
                {
                    answers.insert(from, KeyAnswer::decode(&payload).unwrap_or_default());
                }
            }
            if is_for_all {
                silent.extend(self.live());
            }
            silent.retain(|name| !answers.contains_key(name));
        }
        // A stopped node lists no members, which must not be mistaken for everyone having answered.
        self.cx.local_member()?;
        let silent: BTreeSet<String> = &silent - &departed(&self.cx, MemberState::Left);
        let mut problems: Problems =
            problems_for(silent, "did not answer; it may be down, or run without Serf's queries");
        for (name, answer) in answers.iter().filter(|(_, answer)| !answer.result) {
            problems.insert(name.clone(), format!("refused: {:?}", answer.message.0));
        }
        answers.retain(|_, answer| answer.result);
        Ok((answers, problems))
    }
}
