//! Cluster-wide key changes. A node encrypts with its primary key, and accepts any installed key.

mod answer;
mod change;
mod poll;
mod report;
mod rotate;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

pub(super) use answer::answer;
pub use report::KeyReport;

use super::SerfError;
use crate::{Context, MemberState};

/// How long packets encrypted with a key are given to arrive before that key is removed.
const IN_FLIGHT_WAIT: Duration = Duration::from_millis(500);

/// Maps the name of each member that blocks a step to the reason.
type Problems = BTreeMap<String, String>;

/// What a member is asked to do with its keyring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum KeyQuery {
    List,
    Install,
    Use,
    Remove,
}

impl KeyQuery {
    pub(super) fn named(name: &str) -> Option<KeyQuery> {
        let all = [KeyQuery::List, KeyQuery::Install, KeyQuery::Use, KeyQuery::Remove];
        all.into_iter().find(|query| query.name() == name)
    }

    fn name(self) -> &'static str {
        match self {
            KeyQuery::List => "_serf_list-keys",
            KeyQuery::Install => "_serf_install-key",
            KeyQuery::Use => "_serf_use-key",
            KeyQuery::Remove => "_serf_remove-key",
        }
    }
}

/// Key queries need full encryption: they carry keys, and whoever can send one can change the keys.
const NOT_ENFORCED: &str =
    "does not encrypt all of its traffic, so keys cannot safely travel to or from it";

fn problems_for(names: impl IntoIterator<Item = String>, why: &str) -> Problems {
    names.into_iter().map(|name| (name, why.to_owned())).collect()
}

fn ensure_none(step: &'static str, problems: Problems) -> Result<(), SerfError> {
    match problems.is_empty() {
        true => Ok(()),
        false => Err(SerfError::Keys { step, problems: problems.into_iter().collect() }),
    }
}

/// The names of the departed members that this node has in `state`, either failed or left.
fn departed(cx: &Context, state: MemberState) -> BTreeSet<String> {
    let departures = cx.departed();
    let members = departures.iter().map(|it| it.member()).filter(|it| it.state() == state);
    members.map(|member| member.name().to_owned()).collect()
}
