//! Buffers pull requests from nodes that we do not know as members yet.
//!
//! A new node can learn of us before we learn of it. We cannot reply until it is a member, and if
//! we dropped its request it would wait a long time before retrying.

use std::collections::VecDeque;
use std::sync::Arc;

const MAX_REQUESTS: usize = 64;
const MAX_REQUEST_LEN: usize = 16 << 10;

/// At most one request from each node, the oldest first.
#[derive(Debug, Default)]
pub(crate) struct EarlyRequests(VecDeque<(Arc<str>, Box<[u8]>)>);

impl EarlyRequests {
    pub(crate) fn keep(&mut self, from: Arc<str>, request: &[u8]) {
        self.take(&from);
        if self.0.len() == MAX_REQUESTS {
            self.0.pop_front();
        }
        self.0.extend((request.len() <= MAX_REQUEST_LEN).then(|| (from, request.into())));
    }

    pub(crate) fn take(&mut self, from: &str) -> Option<Box<[u8]>> {
        let index = self.0.iter().position(|(name, _)| &**name == from)?;
        self.0.remove(index).map(|(_, request)| request)
    }
}
