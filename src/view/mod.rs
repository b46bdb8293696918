//! The members that pass a filter, kept up to date: for balancers, pools and shards.
//!
//! [`Memberlist::view`](crate::Memberlist::view) makes a [`View`]. It gives a [`Snapshot`] of its
//! members, a stream of their [`Changes`] and, with the feature `tower`, services for a balancer.

mod changes;
mod config;
#[cfg(feature = "tower")]
mod discover;
mod flaps;
mod follower;
mod selection;
mod snapshot;

use std::fmt;

use tokio::runtime::Handle;
use tokio::sync::watch;

pub use changes::Changes;
pub use config::ViewConfig;
#[cfg(feature = "tower")]
pub use discover::Discover;
pub use snapshot::{Change, Snapshot};

use self::follower::Follower;
use crate::error::Error;
use crate::member::Member;
use crate::node::Subscription;

/// The live members that pass a filter. Clones are cheap and share one view.
///
/// A task of its own follows the node, so a change shows a moment after its [`Event`](crate::Event).
/// A view does not keep its node running, and is empty once that has stopped.
///
/// ```no_run
/// # async fn example(list: swimlist::Memberlist) -> Result<(), swimlist::Error> {
/// let shards = list.view(|member| member.tag("role") == Some("shard"));
/// shards.wait_for(|members| members.len() >= 3).await?;
///
/// if let Some(owner) = shards.members().owner("users/17") {
///     list.request(owner.name(), "users/17").await?;
/// }
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct View(watch::Receiver<Snapshot>);

impl View {
    pub(crate) fn start(
        runtime: &Handle,
        events: Subscription,
        config: &ViewConfig,
        filter: impl FnMut(&Member) -> bool + Send + 'static,
    ) -> View {
        let (sender, receiver) = watch::channel(Snapshot::default());
        // The follower reads the runtime's clock, which a test may have paused.
        let _entered = runtime.enter();
        runtime.spawn(Follower::new(events, config, filter, sender).run());
        View(receiver)
    }

    /// The members at this moment. This copies no member, and never waits for the node.
    pub fn members(&self) -> Snapshot {
        self.0.borrow().clone()
    }

    /// Waits until `condition` holds for the [members](Self::members), and returns them as they
    /// then were. It is checked at once, and after each change.
    ///
    /// # Errors
    ///
    /// [`Error::Stopped`].
    pub async fn wait_for(
        &self,
        mut condition: impl FnMut(&Snapshot) -> bool,
    ) -> Result<Snapshot, Error> {
        let mut receiver: watch::Receiver<Snapshot> = self.0.clone();
        loop {
            let members: Snapshot = receiver.borrow_and_update().clone();
            if condition(&members) {
                return Ok(members);
            }
            receiver.changed().await.map_err(|_| Error::Stopped)?;
        }
    }

    /// A stream that inserts the present members, and then gives every update.
    pub fn changes(&self) -> Changes {
        Changes::new(self.0.clone())
    }
}

impl fmt::Debug for View {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("View").field(&self.members()).finish()
    }
}
