//! SWIM's rule for which claim about a member overrides which.
//!
//! A *claim* says that a member is alive, suspect, failed or has left, at some incarnation. All but
//! the first are *accusations*. A member *refutes* one by raising its incarnation, as only it may.

use crate::member::{Incarnation, MemberState};

/// A state at an incarnation: what we believe of a member, or what a claim says.
pub(super) type Standing = (MemberState, Incarnation);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Effect {
    Ignore,
    /// The member takes the claimed state and incarnation, and the claim is passed on.
    Adopt,
    /// The claim repeats a running suspicion, and may shorten it.
    Confirm,
}

/// The effect of `claim` on another member, of which we believe `known`.
pub(super) fn effect(known: Option<Standing>, (claimed, theirs): Standing) -> Effect {
    use MemberState::{Alive, Failed, Left, Suspect};

    let Some((state, ours)) = known else {
        return if claimed == Alive { Effect::Adopt } else { Effect::Ignore };
    };
    match (state, claimed) {
        (_, Alive) if theirs > ours => Effect::Adopt,
        (Alive, Suspect) if theirs >= ours => Effect::Adopt,
        (Suspect, Suspect) if theirs == ours => Effect::Confirm,
        // The member refuted the suspicion that we hold, and we missed it. Go lets the old timer
        // run on, and may declare a death that the member has already answered.
        (Suspect, Suspect) if theirs > ours => Effect::Adopt,
        (Alive | Suspect, Failed | Left) if theirs >= ours => Effect::Adopt,
        _ => Effect::Ignore,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;
    use MemberState::{Alive, Failed, Left, Suspect};

    fn standing() -> impl Strategy<Value = Standing> {
        let states = prop::sample::select(vec![Alive, Suspect, Failed, Left]);
        (states, prop_oneof![0..4u32, Just(u32::MAX)].prop_map(Incarnation))
    }

    fn apply(known: Option<Standing>, claim: Standing) -> Option<Standing> {
        if effect(known, claim) == Effect::Adopt { Some(claim) } else { known }
    }

    #[test]
    fn claims_at_one_incarnation_rank_alive_then_suspect_then_gone() {
        use Effect::{Adopt, Confirm, Ignore};
        let row = |state| {
            [Alive, Suspect, Failed, Left]
                .map(|claimed| effect(Some((state, Incarnation(5))), (claimed, Incarnation(5))))
        };
        assert_eq!(row(Alive), [Ignore, Adopt, Adopt, Adopt]);
        assert_eq!(row(Suspect), [Ignore, Confirm, Adopt, Adopt]);
        assert_eq!(row(Failed), [Ignore; 4]);
        assert_eq!(row(Left), [Ignore; 4]);
    }

    proptest! {
        #![proptest_config(seeded(2000))]

        #[test]
        fn only_an_alive_claim_introduces_a_member(claim in standing()) {
            prop_assert_eq!(apply(None, claim).is_some(), claim.0 == Alive);
        }

        #[test]
        fn incarnation_never_goes_back(known in standing(), claim in standing()) {
            prop_assert!(apply(Some(known), claim).unwrap().1 >= known.1);
        }

        #[test]
        fn a_repeated_claim_is_not_adopted_again(known in standing(), claim in standing()) {
            prop_assert_ne!(effect(apply(Some(known), claim), claim), Effect::Adopt);
        }

        #[test]
        fn a_refutation_wins_in_any_order(
            before in prop::collection::vec(standing(), 0..8),
            after in prop::collection::vec(standing(), 0..8),
        ) {
            let refutation = (Alive, Incarnation(4));
            let older = |claim: &Standing| claim.1 < refutation.1;
            let claims = before.into_iter().filter(older)
                .chain([refutation])
                .chain(after.into_iter().filter(older));
            prop_assert_eq!(claims.fold(None, apply), Some(refutation));
        }
    }
}
