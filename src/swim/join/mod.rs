//! Gets this node into the cluster, and keeps its member list complete.
//!
//! [`discovery`] decides whom to contact, and [`sync`] exchanges member lists with them. The
//! delegates decide on [`admission`]. [`forget`] stops the retries of permanently removed members.

pub(super) mod admission;
pub(super) mod cluster_check;
pub(super) mod discovery;
pub(super) mod forget;
pub(super) mod listing_check;
pub(super) mod seed_answer;
pub(super) mod sync;
