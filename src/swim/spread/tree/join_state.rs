//! Tracks when this node joined its cluster, which decides the broadcasts that it must deliver.

use crate::swim::io::{Env, Moment};

#[derive(Clone, Copy, Debug)]
pub(super) enum JoinState {
    /// This node has never heard of another member. The join counts from when a seed was `dialled`,
    /// since the seed may list this node, and broadcast, before its answer arrives.
    Alone {
        dialled: Option<Moment>,
    },
    Joined,
}

impl JoinState {
    pub(super) fn is_alone(self) -> bool {
        matches!(self, JoinState::Alone { .. })
    }

    pub(super) fn on_dialling_seed(&mut self, env: &Env) {
        if let JoinState::Alone { dialled } = self {
            *dialled = Some(dial_or_now(env, *dialled));
        }
    }

    /// Called whenever this node hears of, or from, another member. The first call returns the
    /// moment from which it counts as a member.
    pub(super) fn on_first_peer(&mut self, env: &Env) -> Option<Moment> {
        let JoinState::Alone { dialled } = std::mem::replace(self, JoinState::Joined) else {
            return None;
        };
        Some(dial_or_now(env, dialled))
    }
}

/// When a seed was dialled, if it may still answer, and otherwise now.
fn dial_or_now(env: &Env, dialled: Option<Moment>) -> Moment {
    let now = Moment::now(env);
    dialled.filter(|dialled| now - *dialled < env.config.tcp_timeout).unwrap_or(now)
}
