//! Small tools that know nothing of clusters.

mod backoff;
mod deadline_map;
mod ranges;
mod round_trips;
mod throttle;
mod token_bucket;
mod transmit_queue;

pub(crate) use backoff::{Backoff, jitter};
pub(crate) use deadline_map::DeadlineMap;
pub(crate) use ranges::{MAX_SEQ, Ranges};
pub(crate) use round_trips::RoundTrips;
pub(crate) use throttle::Throttle;
pub(crate) use token_bucket::TokenBucket;
pub(crate) use transmit_queue::TransmitQueue;
