//! A delegate's answer when its node is about to go.

/// What [`Delegate::hand_over`](super::Delegate::hand_over) has come to so far.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Handover {
    /// The delegate has nothing more to do. The node still sends what it has queued.
    Done,
    /// A peer has confirmed that it has all that matters, so the node need not wait for the
    /// reliable messages that this delegate has queued. Those that are unsent when it shuts down
    /// go to [`on_undelivered`](super::Delegate::on_undelivered).
    Confirmed,
    /// The delegate needs more time, and is to be asked again. If the time runs out, this text tells
    /// the user what was left undone.
    Pending(String),
    /// The delegate cannot finish, and waiting will not help. This text tells the user why.
    Failed(String),
}
