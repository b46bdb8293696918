//! How a view follows the cluster.

use std::time::Duration;

/// Settings for [`Memberlist::view_with`](crate::Memberlist::view_with). By default a view shows
/// each change at once.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct ViewConfig {
    pub(super) batch: Duration,
    pub(super) hold_down: Duration,
}

impl ViewConfig {
    /// The defaults.
    pub fn new() -> ViewConfig {
        ViewConfig::default()
    }

    /// Changes the view at most once in each `interval`, so that a rollout is a few updates.
    ///
    /// The first change after a quiet interval shows at once. A later one, a removal too, can show
    /// up to `interval` late.
    pub fn batch(mut self, interval: Duration) -> ViewConfig {
        self.batch = interval;
        self
    }

    /// Keeps a member that flaps out of the view, until it has been back for all of `span`.
    ///
    /// A member flaps if it fails again within `span` of coming back from a failure. A leave or a
    /// change of tags never counts. Nor does a suspicion, since a deaf member suspects healthy ones.
    ///
    /// While more than half of the members that pass the filter are held down, the view shows them
    /// all. The fault is then probably this node's, and an empty view would serve nobody.
    pub fn hold_down(mut self, span: Duration) -> ViewConfig {
        self.hold_down = span;
        self
    }
}
