//! Judges a history by what the manual promises, and by nothing else.

mod broadcasts;
mod direct;
mod members;
mod store;
mod timeline;

use self::timeline::Timeline;
use crate::history::{Entry, Fact, History, Life, Work};

macro_rules! promises {
    ($($name:ident: $page:literal, $words:literal;)+) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) enum Promise { $($name,)+ }

        impl Promise {
            pub(crate) const ALL: &[Promise] = &[$(Promise::$name,)+];

            /// The file that makes the promise, and its words there.
            pub(crate) fn source(self) -> (&'static str, &'static str) {
                match self { $(Promise::$name => ($page, $words),)+ }
            }
        }
    };
}

promises! {
    BroadcastOnceInOrder: "docs/broadcasts.md", "One origin's broadcasts on one channel come in order.";
    BroadcastToOrigin: "docs/broadcasts.md", "Every member gets each broadcast once, the origin included.";
    BroadcastAfterAbsence: "docs/broadcasts.md", "It holds for a member that was cut off, even if it was declared dead";
    BroadcastAfterCrash: "docs/broadcasts.md", "each of its last broadcasts reaches either all of the others or none";
    BroadcastAfterLeave: "docs/broadcasts.md", "wait until a peer confirms that it has all recent broadcasts";
    BroadcastFromJoinOn: "docs/broadcasts.md", "A node gets the broadcasts that are made from its join on";
    MissesCounted: "docs/broadcasts.md", "A member that misses broadcasts is told how many, and of which origin";

    RequestAtMostOnce: "docs/requests.md", "The delegate gets each request at most once";
    RequestOutcome: "docs/requests.md", "did the delegate get it?";
    RequestEnds: "docs/requests.md", "The member left, failed or restarted, which ends the request at once.";
    RequestAnswered: "docs/requests.md", "wait up to `drain_timeout` for the replies that the node still owes";
    MessageArrives: "docs/architecture.md", "A reliable message that was acked reaches its delegate";
    MessageReported: "src/delegate/mod.rs", "could not be delivered to the";

    StoresAgree: "docs/store.md", "Once writes stop, connected nodes hold the same entries";
    LaterWriteWins: "docs/store.md", "Of two writes to a key, the later hybrid-logical-clock stamp wins";
    WriteSurvives: "docs/store.md", "A write that returned `Ok` is not lost unless";
    RemovalLasts: "docs/store.md", "A removed entry does not return";
    TtlHolds: "docs/store.md", "A TTL travels as time left, so it lasts as long everywhere";
    EphemeralFollowsOrigin: "docs/store.md", "An ephemeral entry is hidden while its origin is not a member.";
    ReadyMeansCaughtUp: "docs/store.md", "the store holds what its cluster holds";
    BecomesReady: "docs/store.md", "false until it has caught up";

    EventsAddUp: "docs/architecture.md", "A subscriber that applies its events in order ends with exactly `members()`";
    RestartShowsOnce: "docs/failures.md", "as `Failed` or `Left` for the old run, and then `Joined` for the new one";
    NoFalseDeath: "docs/architecture.md", "A delegate or subscriber that is slow, stuck or panics never delays an ack or a probe.";
    PartitionsHeal: "docs/protocol.md", "Partitions heal.";
    MembersAgree: "docs/requests.md", "A tag is a pair of texts that every member can read.";
    FarewellHeard: "src/swim/io/output.rs", "A member acknowledged it, and will tell the others.";
    FarewellIsTrue: "src/swim/io/output.rs", "How a [leave](crate::Memberlist::leave) went.";
    ExitInTime: "src/memberlist/mod.rs", "for up to [`Config::drain_timeout`]";
    SilentAfterShutdown: "src/memberlist/mod.rs", "No callback starts after it returns.";
    WorkIsBounded: "docs/architecture.md", "Once the faults stop, traffic returns to its idle rate";
}

#[derive(Debug)]
pub(crate) struct Breach {
    pub(crate) promise: Promise,
    /// The lives whose story explains it. The first is the one that was let down.
    pub(crate) lives: Vec<Life>,
    pub(crate) text: String,
}

#[derive(Default)]
struct Breaches(Vec<Breach>);

impl Breaches {
    fn add(&mut self, promise: Promise, lives: &[Life], text: impl ToString) {
        self.0.push(Breach { promise, lives: lives.to_vec(), text: text.to_string() });
    }
}

pub(crate) fn breaches(history: &History) -> Vec<Breach> {
    let (timeline, mut found) = (Timeline::new(history), Breaches::default());
    for check in [members::check, broadcasts::check, direct::check, store::check, check_work] {
        check(&timeline, &mut found);
    }
    found.0
}

/// In a second, an idle node sends a ping, an ack and a heartbeat, and now and then a summary, a
/// push/pull, or a ping or a dial to a member or a seed that is gone.
pub(crate) fn is_idle(Work { node_seconds, contacts, packets, streams, pulls }: Work) -> bool {
    packets <= node_seconds * 7 / 2 + 2 * contacts + 2
        && streams <= node_seconds / 10 + contacts + 1
        && pulls == 0
}

fn check_work(timeline: &Timeline<'_>, found: &mut Breaches) {
    for Entry { at, fact, .. } in &timeline.history.entries {
        match fact {
            Fact::Idle(work) if !is_idle(*work) => {
                found.add(Promise::WorkIsBounded, &[], format_args!("{work:?}"))
            }
            Fact::Settled(views) => {
                for view in views {
                    let uptime = at.saturating_sub(timeline.lives[view.life].start);
                    if view.pulls > 200 + 10 * uptime.as_secs() {
                        found.add(
                            Promise::WorkIsBounded,
                            &[view.life],
                            format_args!("made {} pulls", view.pulls),
                        );
                    }
                }
            }
            _ => {}
        }
    }
}

impl Breach {
    /// The breach in words, and the part of the history that bears on it.
    pub(crate) fn explain(&self, history: &History) -> String {
        let ((page, words), text) = (self.promise.source(), &self.text);
        let who = self.lives.first().map_or("the cluster".to_owned(), |life| history.label(*life));
        let is_involved = |life: Option<Life>| life.is_some_and(|life| self.lives.contains(&life));
        let story = history.render(|Entry { life, fact, .. }| match fact {
            Fact::Fault(..)
            | Fact::Started { .. }
            | Fact::Crashed
            | Fact::Exiting
            | Fact::Left { .. }
            | Fact::Stopped { .. } => true,
            Fact::Wrote { .. } if page.ends_with("store.md") => true,
            Fact::Saw(_, other) => is_involved(*life) && is_involved(history.life_of(*other)),
            _ => life.is_none() || is_involved(*life),
        });
        format!("{:?}: {who} {text}\n{page} says: {words}\n{story}", self.promise)
    }
}
