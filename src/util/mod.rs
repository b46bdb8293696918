//! Small tools that know nothing of clusters.

mod deadline_map;
mod ranges;
mod transmit_queue;

pub(crate) use deadline_map::DeadlineMap;
pub(crate) use ranges::{MAX_SEQ, Ranges};
pub(crate) use transmit_queue::TransmitQueue;
