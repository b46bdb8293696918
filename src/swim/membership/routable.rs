//! Keeps out the members whose addresses mean something else on this host.

use std::net::SocketAddr;

use super::Membership;
use crate::member::Profile;
use crate::stats::Counter;
use crate::swim::io::Outbox;

impl Membership {
    /// Refuses a loopback address that we hear of from another host, where it would lead to our own.
    pub(crate) fn ensure_routable(
        &self,
        from: SocketAddr,
        claimed: &Profile<'_>,
    ) -> Result<(), String> {
        let Profile { name, addr, .. } = claimed;
        if !addr.ip().to_canonical().is_loopback() || from.ip().is_loopback() {
            return Ok(());
        }
        let own = self.local().addr().ip();
        if own.is_loopback() || own == from.ip() {
            return Ok(());
        }
        Err(format!(
            "{name:?} advertises the loopback address {addr} on another host; set its `bind` or `advertise`"
        ))
    }

    /// Whether a member that we hear of from `from` can be reached from here at all.
    pub(crate) fn is_routable(
        &self,
        out: &mut Outbox,
        from: SocketAddr,
        claimed: &Profile<'_>,
    ) -> bool {
        let result = self.ensure_routable(from, claimed);
        result
            .map_err(|reason| {
                out.warn(Counter::RejectedClaims, format_args!("ignored a member: {reason}"))
            })
            .is_ok()
    }
}
