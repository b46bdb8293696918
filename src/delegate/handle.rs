//! What a [`Context`](super::Context) needs from its node.

use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::watch;

use super::{Channel, JoinStatus};
use crate::error::Error;
use crate::keyring::Keyring;
use crate::member::{Departure, Member};
use crate::stats::Counter;

/// The result of something that the node has begun. Dropping it cancels that.
pub(crate) type Later<T> = Pin<Box<dyn Future<Output = Result<T, Error>> + Send + Sync>>;

/// The node behind a [`Context`](super::Context).
pub(crate) trait NodeHandle: Send + Sync {
    fn is_running(&self) -> bool;
    fn random(&self) -> u64;
    fn members(&self) -> Vec<Member>;
    fn unsorted_members(&self) -> Vec<Member>;
    /// Changes with the members, and when the node stops.
    fn member_signal(&self) -> watch::Receiver<()>;
    fn local_member(&self) -> Member;
    fn departed(&self) -> Vec<Departure>;
    fn retire(&self, name: &str) -> Result<(), Error>;
    fn prune(&self, name: &str) -> Result<(), Error>;
    fn yield_name(&self, holder: &Member);
    fn is_leaving(&self) -> bool;
    fn keyring(&self) -> Keyring;
    fn member(&self, name: &str) -> Option<Member>;
    fn random_peers(&self, channel: Channel, count: usize) -> Vec<Member>;
    fn set_meta(&self, meta: &[u8]) -> Result<(), Error>;
    fn send(&self, channel: Channel, to: &str, message: &[u8]) -> Result<(), Error>;
    fn send_reliable(&self, channel: Channel, to: &str, message: &Bytes) -> Result<(), Error>;
    fn send_with_receipt(self: Arc<Self>, channel: Channel, to: &str, message: Bytes) -> Later<()>;
    fn change_tag(&self, key: &str, value: Option<&str>) -> Result<(), Error>;
    fn send_to(&self, channel: Channel, to: SocketAddr, message: &[u8]) -> Result<(), Error>;
    fn request(self: Arc<Self>, channel: Channel, to: &str, payload: Bytes) -> Later<Bytes>;
    fn sleep(self: Arc<Self>, span: Duration) -> Later<()>;
    fn gossip(&self, channel: Channel, key: Option<Bytes>, message: Bytes) -> Result<(), Error>;
    fn broadcast(&self, channel: Channel, message: &[u8]) -> Result<(), Error>;
    fn broadcast_reaches_all(&self, channel: Channel) -> bool;
    fn oldest_extension_version(&self) -> Option<u8>;
    /// Changes when a broadcast that was refused is worth trying again.
    fn room_signal(&self) -> watch::Receiver<()>;
    fn queued(&self, channel: Channel) -> usize;
    fn max_message_len(&self) -> usize;
    fn rejoin(&self);
    fn join_status(&self) -> JoinStatus;
    fn is_receiving(&self) -> bool;
    /// Becomes true when the node stops.
    fn stop_signal(&self) -> watch::Receiver<bool>;
    /// Logs, at a limited rate, something that `counter` has counted already.
    fn log(&self, counter: Counter, text: &str);
}
