//! Key rotation, which makes a new key the only one in the cluster.
//!
//! A straggler is a node that joins mid-rotation with only the old key. It is admitted while that
//! key is accepted, but can decrypt nothing once the others switch. So each step that could cut one
//! off is followed by a check, and finding one rolls back to the old key and starts again.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::poll::{KeyPoll, Targets};
use super::{IN_FLIGHT_WAIT, KeyQuery, KeyReport, Problems, departed, problems_for};
use crate::serf::{Serf, SerfError};
use crate::{Key, MemberState};

/// How many times a rotation is tried before it gives up because stragglers keep joining.
const ATTEMPTS: usize = 3;

const CHECKING: &str = "checking the members";
const BUSY: &str = "is rotating the key already; wait until that is over";

/// Clears `is_rotating` on drop. A rotation sets that flag, which key listings report, before it
/// lists the keys. So of two concurrent rotations, at least one sees the other.
struct RotationGuard<'a>(&'a AtomicBool);

impl Drop for RotationGuard<'_> {
    fn drop(&mut self) {
        self.0.store(false, SeqCst);
    }
}

struct Rotation<'a> {
    poll: KeyPoll<'a>,
    key: &'a Key,
    /// The members that are known to have the new key.
    holders: BTreeSet<String>,
}

enum Attempt {
    Done(KeyReport),
    /// These members have joined without the new key.
    Stragglers(BTreeSet<String>),
}

impl Serf {
    /// Makes `key` the cluster's only key: removes the keys that no member encrypts with, installs
    /// this one, switches to it, and removes the rest. It stops before any step that would cut a
    /// member off, and starts again if a node joins without the new key meanwhile.
    ///
    /// # Errors
    ///
    /// As for each of those steps, and if a member is already rotating. The members can still all
    /// communicate after any of these errors.
    pub async fn rotate_key(&self, key: &Key) -> Result<KeyReport, SerfError> {
        let poll = KeyPoll::for_change(self, CHECKING).await?;
        if self.0.is_rotating.swap(true, SeqCst) {
            return Err(poll.local_error(CHECKING, BUSY));
        }
        let _guard = RotationGuard(&self.0.is_rotating);
        let before: KeyReport = poll.list(Targets::Everyone).await?;
        let rotating = before.rotating.iter().filter(|name| *name != poll.cx.local_name());
        before.ensure_complete(CHECKING, problems_for(rotating.cloned(), BUSY))?;

        let mut rotation = Rotation { poll, key, holders: BTreeSet::new() };
        let (in_use, unused): (Vec<&Key>, Vec<&Key>) = (before.distinct_keys().into_iter())
            .filter(|other| *other != key)
            .partition(|other| before.members().any(|(_, keys)| keys.first() == Some(other)));
        rotation.remove_unused(&unused).await?;
        let mut stragglers: BTreeSet<String> = BTreeSet::new();
        for _ in 0..ATTEMPTS {
            stragglers = match rotation.attempt().await? {
                Attempt::Done(report) => return Ok(report),
                Attempt::Stragglers(stragglers) => stragglers,
            };
            rotation.roll_back(&in_use).await?;
        }
        let why = "joined meanwhile without the new key; rotate when no nodes are starting";
        let problems = problems_for(stragglers, why).into_iter().collect();
        Err(SerfError::Keys { step: "taking in new members", problems })
    }
}

impl Rotation<'_> {
    /// Removes the keys that aborted rotations left behind, because a keyring's size is limited.
    async fn remove_unused(&self, unused: &[&Key]) -> Result<(), SerfError> {
        if !unused.is_empty() {
            self.poll.cx.sleep(IN_FLIGHT_WAIT).await?;
        }
        for key in unused {
            let step = "removing a key that no member uses";
            self.poll.apply(step, Targets::Everyone, KeyQuery::Remove, key).await?;
        }
        Ok(())
    }

    async fn attempt(&mut self) -> Result<Attempt, SerfError> {
        let key: &Key = self.key;
        self.poll.apply("installing the key", Targets::Everyone, KeyQuery::Install, key).await?;
        let report: KeyReport = self.poll.list(Targets::Everyone).await?;
        report.ensure_complete("checking that every member has the key", Problems::new())?;
        self.holders = report.names_where(|keys| keys.contains(key));
        let lacking: BTreeSet<String> = report.names_where(|keys| !keys.contains(key));
        if !lacking.is_empty() {
            return Ok(Attempt::Stragglers(lacking));
        }

        self.apply("switching to the key", KeyQuery::Use, key).await?;
        let report: KeyReport = match self.check("checking that every member has switched").await? {
            Attempt::Done(report) => report,
            overtaken => return Ok(overtaken),
        };
        for old in report.distinct_keys().into_iter().filter(|old| *old != key) {
            self.apply("removing a key", KeyQuery::Remove, old).await?;
        }
        self.check("checking the result").await
    }

    async fn apply(&self, step: &'static str, kind: KeyQuery, key: &Key) -> Result<(), SerfError> {
        self.poll.apply(step, Targets::Only(&self.holders), kind, key).await
    }

    /// Waits for packets in flight, then checks that every member encrypts with the new key.
    async fn check(&mut self, step: &'static str) -> Result<Attempt, SerfError> {
        let (poll, key): (&KeyPoll<'_>, &Key) = (&self.poll, self.key);
        let has_switched = |keys: &[Key]| keys.first() == Some(key);
        poll.cx.sleep(IN_FLIGHT_WAIT).await?;
        loop {
            let report: KeyReport = poll.list(Targets::Only(&self.holders)).await?;
            let known = &poll.live() | &departed(&poll.cx, MemberState::Failed);
            let newcomers: BTreeSet<String> = &known - &self.holders;
            if newcomers.is_empty() {
                let others = report.names_where(|keys| !has_switched(keys));
                report.ensure_complete(step, problems_for(others, "encrypts with another key"))?;
                return Ok(Attempt::Done(report));
            }
            let switched = poll.list(Targets::Once(&newcomers)).await?.names_where(has_switched);
            let stragglers: BTreeSet<String> = &newcomers - &switched;
            self.holders.extend(switched);
            if !stragglers.is_empty() {
                return Ok(Attempt::Stragglers(stragglers));
            }
        }
    }

    /// Reinstalls the keys that were in use before the rotation, and switches back to one of them.
    async fn roll_back(&self, in_use: &[&Key]) -> Result<(), SerfError> {
        let step = "going back to the old key for a new member";
        for old in in_use {
            self.apply(step, KeyQuery::Install, old).await?;
        }
        match in_use.first() {
            Some(old) => self.apply(step, KeyQuery::Use, old).await,
            None => Ok(()),
        }
    }
}
