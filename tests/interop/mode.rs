//! The envelopes that traffic can travel in, and nodes of both kinds set up for each.

use swimlist::{Config, Key};

use crate::support::go::GoPeer;
use crate::support::node::{Node, config};
use crate::support::wait::for_each_case;

const KEY: &str = "c3dpbWxpc3QgaW50ZXJvcCB0ZXN0IGtleSwgMzIgQi4=";
const LABEL: &str = "interop";

#[derive(Clone, Copy, Debug)]
pub(crate) enum Mode {
    Plain,
    Compressed,
    Encrypted,
    Labelled,
    /// All three, where the label is also part of what the encryption authenticates.
    Everything,
}

use Mode::{Compressed, Encrypted, Everything, Labelled, Plain};

/// Runs `test` in every mode at once.
pub(crate) async fn in_every_mode<F: Future<Output = ()> + 'static>(test: impl Fn(Mode) -> F) {
    for_each_case([Plain, Compressed, Encrypted, Labelled, Everything], test).await;
}

/// Text that is long and regular enough for either side to compress.
pub(crate) fn compressible(word: &str) -> String {
    word.repeat(500 / word.len())
}

impl Mode {
    fn compression(self) -> bool {
        matches!(self, Compressed | Everything)
    }

    fn key(self) -> Option<&'static str> {
        matches!(self, Encrypted | Everything).then_some(KEY)
    }

    fn label(self) -> &'static str {
        if matches!(self, Labelled | Everything) { LABEL } else { "" }
    }

    pub(crate) fn config(self, name: &str) -> Config {
        let key = self.key().map(|key| key.parse::<Key>().unwrap());
        config(name).compression(self.compression()).label(self.label()).keys(key)
    }

    pub(crate) async fn go(self, name: &str, flags: &[&str]) -> GoPeer {
        let compress = format!("-compress={}", self.compression());
        let mut all = vec![&compress, "-label", self.label()];
        all.extend(self.key().into_iter().flat_map(|key| ["-key", key]));
        all.extend(flags);
        GoPeer::start(name, &all).await
    }

    /// A cluster of the nodes `rust` and `go`, the second with these flags.
    pub(crate) async fn pair(self, flags: &[&str]) -> (Node, GoPeer) {
        let (rust, mut go) = (Node::start(self.config("rust")).await, self.go("go", flags).await);
        rust.join_via(go.addr).await;
        go.wait_for_members(&["go", "rust"]).await;
        (rust, go)
    }
}
