//! A record of what has happened, written by one side of a test and read by the other.

use std::sync::Arc;

use parking_lot::Mutex;

use super::wait::until_some;

/// A list that only grows. Clones share it.
#[derive(Clone, Debug)]
pub(crate) struct Journal<T>(Arc<Mutex<Vec<T>>>);

impl<T> Default for Journal<T> {
    fn default() -> Self {
        Journal(Arc::default())
    }
}

impl<T: Clone> Journal<T> {
    pub(crate) fn push(&self, entry: T) {
        self.0.lock().push(entry);
    }

    pub(crate) fn len(&self) -> usize {
        self.0.lock().len()
    }

    pub(crate) fn all(&self) -> Vec<T> {
        self.0.lock().clone()
    }

    pub(crate) fn matching(&self, wanted: impl Fn(&T) -> bool) -> Vec<T> {
        self.0.lock().iter().filter(|entry| wanted(entry)).cloned().collect()
    }

    /// The first entry that is `wanted`, whether it is there already or yet to come.
    pub(crate) async fn wait_for(&self, what: &str, wanted: impl Fn(&T) -> bool) -> T {
        until_some(what, || self.0.lock().iter().find(|entry| wanted(entry)).cloned()).await
    }
}
