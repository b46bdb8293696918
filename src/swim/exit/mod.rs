//! A node's exit: it finishes its work in a [`drain`], and then announces its [`leave`].

pub(super) mod drain;
pub(super) mod leave;
