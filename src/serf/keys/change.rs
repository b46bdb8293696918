//! The individual steps of a key change, each checked so that it cuts no member off.

use super::poll::{KeyPoll, Targets::Everyone};
use super::{IN_FLIGHT_WAIT, KeyQuery, KeyReport, problems_for};
use crate::Key;
use crate::serf::{Serf, SerfError};

/// These need a node that [encrypts all of its traffic](crate::Keyring::is_enforced). Each can be
/// repeated after an error.
impl Serf {
    /// Lists every member's keys. [`KeyReport::missing`] names those that did not report theirs.
    ///
    /// # Errors
    ///
    /// [`SerfError::Keys`] or [`SerfError::NotInCluster`] if this node cannot ask.
    pub async fn list_keys(&self) -> Result<KeyReport, SerfError> {
        KeyPoll::new(self, "listing the keys").await?.list(Everyone).await
    }

    /// Makes every member accept `key` in addition to its other keys.
    ///
    /// # Errors
    ///
    /// As for [`list_keys`](Self::list_keys), and [`SerfError::Keys`] with each member that refused
    /// or did not answer.
    pub async fn install_key(&self, key: &Key) -> Result<(), SerfError> {
        let step = "installing the key";
        KeyPoll::new(self, step).await?.apply(step, Everyone, KeyQuery::Install, key).await
    }

    /// Makes every member encrypt with `key`, after checking that all of them have it.
    ///
    /// # Errors
    ///
    /// As for [`install_key`](Self::install_key), for each member that lacks the key or has failed,
    /// and if this node has never met another.
    pub async fn use_key(&self, key: &Key) -> Result<(), SerfError> {
        let step = "checking that every member has the key";
        let poll = KeyPoll::for_change(self, step).await?;
        let report: KeyReport = poll.list(Everyone).await?;
        let lacking = report.names_where(|keys| !keys.contains(key));
        report.ensure_complete(step, problems_for(lacking, "lacks the key"))?;
        poll.apply("switching to the key", Everyone, KeyQuery::Use, key).await
    }

    /// Makes every member stop accepting `key`, after checking that none encrypts with it.
    ///
    /// # Errors
    ///
    /// As for [`install_key`](Self::install_key), for each member that uses the key or has failed,
    /// and if this node has never met another.
    pub async fn remove_key(&self, key: &Key) -> Result<(), SerfError> {
        let step = "checking that no member needs the key";
        let poll = KeyPoll::for_change(self, step).await?;
        let check = async || {
            let report: KeyReport = poll.list(Everyone).await?;
            let users = report.names_where(|keys| keys.first() == Some(key));
            report.ensure_complete(step, problems_for(users, "encrypts with the key"))
        };
        check().await?;
        poll.cx.sleep(IN_FLIGHT_WAIT).await?;
        // A member may have joined meanwhile.
        check().await?;
        poll.apply("removing a key", Everyone, KeyQuery::Remove, key).await
    }
}
