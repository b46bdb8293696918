//! Watches the files, takes new credentials into use, and warns of those that are unfit.

use std::mem;
use std::sync::Arc;
use std::time::Duration;

use rustls::pki_types::UnixTime;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};

use super::Tls;
use super::certificate::date;
use super::credentials::Credentials;
use super::files::Contents;
use crate::error::Error;
use crate::net::transport::tcp::config::Files;
use crate::net::transport::tcp::node_contact::NodeContact;

/// The files are read, and not only dated, since a mounted secret changes by a swap of symlinks.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// How often a fault that lasts is reported again.
const REMINDER_INTERVAL: Duration = Duration::from_secs(60);

pub(super) struct Reloader<'a> {
    tls: &'a Tls,
    node: &'a NodeContact,
    /// The latest reading. It is acted on only if the next is the same, since the three files are not
    /// written at one stroke.
    latest: Result<Contents, String>,
    /// Why the files are not in use.
    failure: Option<String>,
    next_review: Instant,
}

impl<'a> Reloader<'a> {
    pub(super) fn new(tls: &'a Tls, node: &'a NodeContact) -> Reloader<'a> {
        let latest = Ok(tls.credentials().contents.clone());
        Reloader { tls, node, latest, failure: None, next_review: Instant::now() }
    }

    pub(super) async fn run(mut self) {
        let mut was_valid: bool = true;
        loop {
            let is_valid: bool = self.tls.credentials().facts.is_valid_at(UnixTime::now());
            if mem::replace(&mut was_valid, is_valid) != is_valid
                || Instant::now() >= self.next_review
            {
                self.review();
            }
            sleep(POLL_INTERVAL).await;
            let files: Files = self.tls.files.clone();
            if let Ok(reading) = spawn_blocking(move || files.read().map_err(reason)).await {
                self.on_reading(reading);
            }
        }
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
        let (old, addr) = (self.tls.credentials(), self.node.advertised_addr().ip());
        if contents == old.contents {
            return Ok(());
        }
        let Tls { files, server_name, provider, credentials } = self.tls;
        let new = Credentials::new(
            files,
            contents,
            server_name.clone(),
            provider.clone(),
            old.generation + 1,
        );
        let new: Credentials = new.map_err(reason)?;
        // A change of the authorities alone is always taken, since it may be meant to shut one out.
        if !new.has_certificate_of(&old) && old.check(addr).is_ok() {
            new.check(addr).map_err(|why| format!("the new certificate {why}"))?;
        }
        let until: String = date(new.facts.not_after);
        *credentials.write() = Arc::new(new);
        tracing::info!(target: "swimlist", cert = %files.cert.display(), valid_until = until, "reloaded the TLS files");
        self.next_review = Instant::now();
        Ok(())
    }

    fn review(&mut self) {
        self.next_review = Instant::now() + REMINDER_INTERVAL;
        let failure = self.failure.iter().map(|why| format!("keeping the old TLS files: {why}"));
        let fault = self.tls.credentials().fault(self.node.advertised_addr().ip());
        let faults: Vec<String> = failure.chain(fault).collect();
        let text: Option<String> = (!faults.is_empty()).then(|| faults.join("; "));
        self.node.report_credentials(text.as_deref());
    }
}

fn reason(error: Error) -> String {
    match error {
        Error::InvalidConfig { reason, .. } => reason,
        other => other.to_string(),
    }
}
