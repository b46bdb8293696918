//! What a component is given besides its own state.

use super::io::{Env, Outbox};
use super::membership::Membership;

/// A component reads settings, time and randomness from `env`, and puts what it wants done in `out`.
/// It can read the `members`, but only the router can change them.
pub(crate) struct Ctx<'a> {
    pub(crate) env: &'a mut Env,
    pub(crate) out: &'a mut Outbox,
    pub(crate) members: &'a Membership,
}
