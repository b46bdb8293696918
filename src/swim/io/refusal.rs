//! The error text with which a node refuses a stream, and how the dialler reads its cause from it.
//!
//! The wire has only free text, so each cause that a dialler acts on has a fixed wording.

use crate::error::Cause;
use crate::stats::Counter;
use crate::wire::{StreamMessage, WireError};

const BUSY: &str = "too many open streams";
const ITSELF: &str = "this node dialled itself";
const DELEGATE_BUSY: &str = "the delegate is too far behind";
const NO_DELEGATE: &str = "no delegate has that channel";
const SHUTTING_DOWN: &str = "this node is shutting down";
const VERSION: &str = "incompatible versions: ";
const KEY: &str = "cannot decrypt: ";

/// How Go's errors about keys begin. Its older releases write them with a capital.
const GO_KEY: [&str; 4] = [
    "no installed keys could decrypt",
    "remote state is encrypted",
    "encryption is configured but",
    "unsupported encryption version",
];

/// The text for a request that was understood and will not be served.
pub(crate) fn text_of(cause: &Cause) -> String {
    match cause {
        Cause::Busy => BUSY.to_owned(),
        Cause::Itself => ITSELF.to_owned(),
        Cause::DelegateBusy => DELEGATE_BUSY.to_owned(),
        Cause::NoDelegate => NO_DELEGATE.to_owned(),
        Cause::ShuttingDown => SHUTTING_DOWN.to_owned(),
        Cause::Version(detail) => format!("{VERSION}{detail}"),
        Cause::Rejected(reason) if matches!(cause_of(reason), Cause::Rejected(_)) => reason.clone(),
        // A delegate's own words must not pass for one of the fixed wordings.
        Cause::Rejected(reason) => format!("a delegate says: {reason}"),
        other => other.to_string(),
    }
}

/// The error message that carries [`text_of`] this cause.
pub(crate) fn because(cause: &Cause) -> StreamMessage {
    StreamMessage::Error { text: text_of(cause), redirect: Vec::new() }
}

/// The answer to a request that could not be decoded. A node with another label belongs to another
/// cluster, so it gets none and does not learn ours.
pub(crate) fn undecodable(error: &WireError) -> Option<StreamMessage> {
    let text = match error.counter() {
        Counter::WrongLabel => return None,
        Counter::WrongKey => format!("{KEY}{error}"),
        _ => format!("bad request: {error}"),
    };
    Some(StreamMessage::Error { text, redirect: Vec::new() })
}

/// Replaces the control characters in a peer's text, since it ends up in logs and terminals.
pub(crate) fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c }).collect()
}

/// Maps a peer's error text back to a cause.
pub(crate) fn cause_of(text: &str) -> Cause {
    let text: String = printable(text);
    let lower_case: String = text.to_lowercase();
    let is_about_keys: bool = GO_KEY.iter().chain([&KEY]).any(|it| lower_case.starts_with(it));
    match (text.as_str(), text.strip_prefix(VERSION)) {
        (BUSY, _) => Cause::Busy,
        (ITSELF, _) => Cause::Itself,
        (DELEGATE_BUSY, _) => Cause::DelegateBusy,
        (NO_DELEGATE, _) => Cause::NoDelegate,
        (SHUTTING_DOWN, _) => Cause::ShuttingDown,
        (_, Some(detail)) => Cause::Version(detail.to_owned()),
        _ if is_about_keys => Cause::Key(format!("it says: {text}")),
        _ => Cause::Rejected(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_delegates_refusal_is_shown_whatever_it_says() {
        for reason in ["peers must encrypt their disks", BUSY, KEY, GO_KEY[0], VERSION] {
            let cause = cause_of(&text_of(&Cause::Rejected(reason.to_owned())));
            assert!(matches!(&cause, Cause::Rejected(text) if text.ends_with(reason)), "{cause:?}");
        }
        assert!(matches!(cause_of("No installed keys could decrypt the message"), Cause::Key(_)));
    }

    #[test]
    fn a_cause_survives_the_trip_as_text() {
        let detail = || "some detail".to_owned();
        for cause in [
            Cause::Busy,
            Cause::Itself,
            Cause::DelegateBusy,
            Cause::NoDelegate,
            Cause::ShuttingDown,
            Cause::Version(detail()),
            Cause::Rejected(detail()),
        ] {
            assert_eq!(cause_of(&text_of(&cause)), cause);
        }
    }
}
