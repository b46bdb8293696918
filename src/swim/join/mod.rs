//! Gets this node into the cluster, and keeps its member list whole.
//!
//! [`discovery`] decides whom to contact, and [`sync`] exchanges member lists with them. The
//! delegates decide on [`admission`]. [`forget`] ends the retries of members that are gone for good.

pub(super) mod admission;
pub(super) mod cluster_check;
pub(super) mod discovery;
pub(super) mod forget;
pub(super) mod seed_answer;
pub(super) mod sync;
