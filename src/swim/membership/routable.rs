//! Rejects members that advertise a loopback address on another host.

use std::net::SocketAddr;

use super::Membership;
use crate::member::Profile;
use crate::stats::Counter;
use crate::swim::io::Outbox;

impl Membership {
    /// Fails for a loopback address learned from another host, since it would lead to this host.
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

    /// Like [`ensure_routable`](Self::ensure_routable), but counts and logs the failure.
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
