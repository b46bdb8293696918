//! What was done to a cluster and what its nodes said, in order. The checks see nothing else.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::SocketAddr;
use std::time::Duration;

use swimlist::{Farewell, Generation, MemberState};

/// One run of one node, as an index into [`History::lives`].
pub(crate) type Life = usize;

/// Numbers the broadcasts, requests, messages and writes, in the order in which they were made.
pub(crate) type Id = u64;

/// The write that a store shows under each key.
pub(crate) type Contents = BTreeMap<String, Id>;

#[derive(Clone, Debug)]
pub(crate) struct History {
    pub(crate) settings: Settings,
    pub(crate) lives: Vec<Identity>,
    pub(crate) entries: Vec<Entry>,
}

/// What a history chooses for all of its nodes. Everything else is at its default.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Settings {
    pub(crate) seed: u64,
    pub(crate) broadcast_history: Duration,
    pub(crate) tombstone_lifetime: Duration,
    pub(crate) founding_wait: Duration,
    /// The nodes take these in turn. An empty one is none.
    pub(crate) zones: &'static [&'static str],
    /// How late anything may be for the clock's sake alone.
    pub(crate) slack: Duration,
}

#[derive(Clone, Debug)]
pub(crate) struct Identity {
    pub(crate) name: String,
    pub(crate) addr: SocketAddr,
    pub(crate) generation: Generation,
}

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub(crate) at: Duration,
    /// `None` for the operator and the network.
    pub(crate) life: Option<Life>,
    pub(crate) fact: Fact,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Fact {
    /// For the reader only.
    Note(String),
    Fault(Harm, String),
    /// Every fault has ended, and each name has one node.
    Calm,
    /// What each running node shows, once the cluster has had time to heal by itself.
    Healed(Vec<View>),
    /// The same, after the operator has joined any separate parts. It ends a round.
    Settled(Vec<View>),
    /// What the whole cluster did in a quiet span after the last round.
    Idle(Work),

    Started {
        seeds: Vec<Option<Life>>,
    },
    Crashed,
    /// `leave` or `shutdown` was called.
    Exiting,
    Left {
        farewell: Farewell,
        unfinished: usize,
    },
    /// `shutdown` has returned.
    Stopped {
        unfinished: Vec<String>,
    },
    Saw(Change, Option<Generation>),

    Broadcast {
        id: Id,
        has_peers: bool,
    },
    Delivered {
        id: Id,
        origin: String,
    },
    Missed {
        origin: String,
        count: u64,
    },

    Asked {
        id: Id,
        to: Option<Generation>,
        reaction: Reaction,
    },
    Handled {
        id: Id,
    },
    Ended {
        id: Id,
        outcome: Outcome,
    },

    /// A reliable message. If it `is_awaited`, a `Receipt` follows unless the call is given up.
    Sent {
        id: Id,
        is_awaited: bool,
    },
    Receipt {
        id: Id,
        error: Option<String>,
    },
    Received {
        id: Id,
    },
    Undelivered {
        id: Id,
    },

    Wrote {
        id: Id,
        key: String,
        kind: WriteKind,
        replaced: Option<Id>,
    },
    /// A watch says that the key now has this write's value, or none.
    Shows {
        key: String,
        id: Option<Id>,
    },
    /// A flush that began after the write `after` has succeeded.
    Flushed {
        after: Id,
        began: Duration,
    },
    Ready(Contents),
}

/// How much a fault may excuse.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Harm {
    None,
    /// Things may be late or need repair, but no live node may be declared dead.
    Mild,
    Severe,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    Joined,
    Left,
    Failed,
    /// Any other event about a member that stays one.
    Other,
}

/// What a delegate does with a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reaction {
    Answer,
    AnswerLate,
    Refuse,
    Drop,
    Panic,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Outcome {
    /// With the id in the answer.
    Answer(Id),
    Refused,
    /// An error after which the delegate may have had the request.
    Perhaps(String),
    /// An error that says that it has not.
    No(String),
    /// The future was dropped.
    GivenUp,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum WriteKind {
    Value,
    Expiring(Duration),
    Ephemeral,
    Removal,
}

/// What one node shows at one moment.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct View {
    pub(crate) life: Life,
    /// Each member's generation, state and metadata.
    pub(crate) members: Vec<(Option<Generation>, MemberState, Option<String>)>,
    pub(crate) contents: Contents,
    pub(crate) unready_reason: Option<String>,
    pub(crate) pulls: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Work {
    pub(crate) node_seconds: u64,
    /// The failed members and the seeds of all nodes, which they may go on trying.
    pub(crate) contacts: u64,
    pub(crate) packets: u64,
    pub(crate) streams: u64,
    pub(crate) pulls: u64,
}

impl History {
    pub(crate) fn life_of(&self, generation: Option<Generation>) -> Option<Life> {
        self.lives.iter().position(|it| Some(it.generation) == generation)
    }

    /// Such as `b#4`: the name, and the number of the life.
    pub(crate) fn label(&self, life: Life) -> String {
        format!("{}#{life}", self.lives[life].name)
    }

    /// One line for each entry that passes `wanted`.
    pub(crate) fn render(&self, wanted: impl Fn(&Entry) -> bool) -> String {
        let mut text = format!("{:?}\n", self.settings);
        for entry @ Entry { at, life, fact } in &self.entries {
            let who = life.map_or("-".to_owned(), |life| self.label(life));
            let what = match fact {
                _ if !wanted(entry) => continue,
                Fact::Note(note) => note.clone(),
                Fact::Healed(views) => self.render_views("Healed", views),
                Fact::Settled(views) => self.render_views("Settled", views),
                other => format!("{other:?}"),
            };
            writeln!(text, "{:9.3} {who:6} {what}", at.as_secs_f64()).unwrap();
        }
        self.lives.iter().enumerate().fold(text, |text, (life, identity)| {
            text.replace(&format!("{:?}", Some(identity.generation)), &self.label(life))
        })
    }

    fn render_views(&self, title: &str, views: &[View]) -> String {
        let line = |View { life, members, contents, unready_reason, .. }: &View| {
            let members = members.iter().map(|(generation, state, _)| match state {
                MemberState::Alive => format!("{generation:?}"),
                _ => format!("{generation:?}({state})"),
            });
            let (label, members) = (self.label(*life), Vec::from_iter(members).join(" "));
            let unready =
                unready_reason.as_ref().map_or(String::new(), |it| format!("; unready: {it}"));
            format!("\n{:17}{label} lists {members}; holds {contents:?}{unready}", "")
        };
        views.iter().map(line).fold(title.to_owned(), |text, line| text + &line)
    }
}
