//! Watches the files, takes new credentials into use, and warns of those that are unfit.

use std::mem;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use rand::seq::IndexedRandom;
use rustls::pki_types::UnixTime;
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::{Instant, sleep, timeout};

use super::certificate::date;
use super::changeover::Changeover;
use super::credentials::Credentials;
use super::files::Contents;
use super::{InUse, Tls, trial};
use crate::error::Error;
use crate::net::transport::tcp::config::Files;
use crate::net::transport::tcp::node_contact::NodeContact;

/// The files are read, and not only dated, since a mounted secret changes by a swap of symlinks.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// How often a fault that lasts is reported again.
const REMINDER_INTERVAL: Duration = Duration::from_secs(60);

/// How many trials are made after each reading. After one has failed, only one is.
const TRIALS_AT_ONCE: usize = 64;
const TRIAL_TIMEOUT: Duration = Duration::from_secs(2);

/// A changeover goes on for this long after its last trial, so that the members can finish theirs.
const LINGER_AFTER_TRIALS: Duration = Duration::from_secs(3);

pub(super) struct Reloader<'a> {
    tls: &'a Tls,
    node: &'a NodeContact,
    /// The latest reading. It is acted on only if the next is the same, since the three files are not
    /// written at one stroke.
    latest: Result<Contents, String>,
    /// Why the files are not in use.
    failure: Option<String>,
    next_review: Instant,
    last_trial: Instant,
    has_failed_trial: bool,
}

impl<'a> Reloader<'a> {
    pub(super) fn new(tls: &'a Tls, node: &'a NodeContact) -> Reloader<'a> {
        let (latest, now) = (Ok(tls.in_use().contents.clone()), Instant::now());
        Reloader {
            tls,
            node,
            latest,
            failure: None,
            next_review: now,
            last_trial: now,
            has_failed_trial: false,
        }
    }

    pub(super) async fn run(mut self) {
        let mut expired_before: usize = 0;
        loop {
            let expired: usize = self.tls.in_use().from_files.expired_parts();
            if mem::replace(&mut expired_before, expired) != expired
                || Instant::now() >= self.next_review
            {
                self.review();
            }
            sleep(POLL_INTERVAL).await;
            let files: Files = self.tls.source.files.clone();
            if let Ok(reading) = spawn_blocking(move || files.read().map_err(reason)).await {
                self.on_reading(reading);
            }
            self.advance_changeover().await;
        }
    }

    fn own_ip(&self) -> IpAddr {
        self.node.advertised_addr().ip()
    }

    fn on_reading(&mut self, reading: Result<Contents, String>) {
        if reading != self.latest {
            self.latest = reading;
            return;
        }
        let failure: Option<String> = reading.and_then(|contents| self.apply(contents)).err();
        if failure != self.failure {
            (self.failure, self.next_review) = (failure, Instant::now());
        }
    }

    fn apply(&mut self, contents: Contents) -> Result<(), String> {
        let before: Arc<InUse> = self.tls.in_use();
        if contents == before.contents {
            return Ok(());
        }
        let files: Credentials = self.tls.source.credentials(&contents).map_err(reason)?;
        let (old, began) = match &before.changeover {
            Some(changeover) => (&changeover.old, changeover.began),
            None => (&before.from_files, Instant::now()),
        };
        let (was_fit, fitness) = (old.check(self.own_ip()).is_ok(), files.check(self.own_ip()));
        let has_new_certificate: bool = files.identity.id != before.from_files.identity.id;
        let needs_changeover: bool = match (has_new_certificate, fitness) {
            _ if !was_fit => false,
            (true, Err(why)) => return Err(format!("the new certificate {why}")),
            // Either our certificate is new, or its authority has gone and a new one is still to come.
            (true, Ok(())) | (false, Err(_)) => true,
            // Removing an authority other than ours revokes its certificates, so that applies at once
            // and ends any changeover.
            (false, Ok(())) => {
                before.changeover.is_some() && files.trust.includes(&before.from_files.trust)
            }
        };
        let start = || {
            Changeover::new(
                &self.tls.source,
                (&old.identity, began),
                &files,
                self.node.peer_addrs(),
            )
        };
        let changeover = needs_changeover.then(start).transpose().map_err(reason)?;
        let (cert, until) =
            (self.tls.source.files.cert.display(), date(files.review(self.own_ip()).0));
        let (revision, files) = (before.revision + 1, Arc::new(files));
        *self.tls.in_use.write() =
            Arc::new(InUse { revision, contents, from_files: files, changeover });
        tracing::info!(target: "swimlist", %cert, valid_until = until, "reloaded the TLS files");
        (self.next_review, self.last_trial, self.has_failed_trial) =
            (Instant::now(), Instant::now(), false);
        Ok(())
    }

    /// Tries the new files on some members, or ends the changeover if it is no longer of use.
    async fn advance_changeover(&mut self) {
        let in_use: Arc<InUse> = self.tls.in_use();
        let Some(changeover) = &in_use.changeover else { return };
        let laggards: Vec<SocketAddr> = changeover.laggards(self.node.peer_addrs());
        let is_overdue: bool = changeover.began.elapsed() >= self.tls.overlap
            || changeover.old.check(self.own_ip()).is_err();
        if is_overdue || (laggards.is_empty() && self.last_trial.elapsed() >= LINGER_AFTER_TRIALS) {
            return self.end_changeover(&in_use, &laggards);
        }
        let count: usize = if self.has_failed_trial { 1 } else { TRIALS_AT_ONCE };
        let mut trials: JoinSet<(SocketAddr, bool)> = JoinSet::new();
        for &member in laggards.sample(&mut rand::rng(), count) {
            let files: Arc<Credentials> = in_use.from_files.clone();
            trials.spawn(async move {
                (member, matches!(timeout(TRIAL_TIMEOUT, trial(&files, member)).await, Ok(Ok(()))))
            });
        }
        self.has_failed_trial = false;
        while let Some(Ok((member, has_passed))) = trials.join_next().await {
            has_passed.then(|| changeover.on_trial_passed(member));
            self.has_failed_trial |= !has_passed;
            self.last_trial = Instant::now();
        }
    }

    fn end_changeover(&mut self, in_use: &InUse, laggards: &[SocketAddr]) {
        let (contents, files) = (in_use.contents.clone(), in_use.from_files.clone());
        let revision: u64 = in_use.revision + 1;
        *self.tls.in_use.write() =
            Arc::new(InUse { revision, contents, from_files: files, changeover: None });
        self.next_review = Instant::now();
        let cert = self.tls.source.files.cert.display();
        match laggards {
            [] => {
                tracing::info!(target: "swimlist", %cert, "dropped the old TLS files, which no member needs")
            }
            _ => {
                tracing::warn!(target: "swimlist", %cert, "dropped the old TLS files, though {}", lagging(laggards))
            }
        }
    }

    fn review(&mut self) {
        self.next_review = Instant::now() + REMINDER_INTERVAL;
        let in_use: Arc<InUse> = self.tls.in_use();
        let (end, fault) = in_use.from_files.review(self.own_ip());
        let left: u64 = end.as_secs().saturating_sub(UnixTime::now().as_secs());
        self.node.report_credentials_left(Duration::from_secs(left));
        let failure = self.failure.iter().map(|why| format!("keeping the old TLS files: {why}"));
        let overlap = in_use.changeover.as_ref().and_then(|it| self.lasting_changeover(it));
        let faults: Vec<String> = failure.chain(fault).chain(overlap).collect();
        let text: Option<String> = (!faults.is_empty()).then(|| faults.join("; "));
        self.node.report_credentials(text.as_deref());
    }

    /// The warning for a changeover that takes longer than new files usually take to get round.
    fn lasting_changeover(&self, changeover: &Changeover) -> Option<String> {
        let (laggards, age) =
            (changeover.laggards(self.node.peer_addrs()), changeover.began.elapsed());
        (age >= REMINDER_INTERVAL && !laggards.is_empty()).then(|| {
            let left: u64 = self.tls.overlap.saturating_sub(age).as_secs();
            format!(
                "the old TLS files stay in use for up to {left} s more, since {}",
                lagging(&laggards)
            )
        })
    }
}

fn lagging(laggards: &[SocketAddr]) -> String {
    format!(
        "{} of the members, such as {}, cannot do without them yet",
        laggards.len(),
        laggards[0]
    )
}

fn reason(error: Error) -> String {
    match error {
        Error::InvalidConfig { reason, .. } => reason,
        other => other.to_string(),
    }
}
