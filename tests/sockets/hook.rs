//! A node whose delegate runs a test's code in every callback.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use swimlist::{Bytes, Context, Delegate, Event, Member, Memberlist, Peer};

use crate::support::node::{Node, config};
use crate::support::recorder::Recorder;

/// The callbacks that are made one at a time, in order.
pub(crate) const NOTICES: [&str; 6] =
    ["on_tick", "on_event", "on_message", "on_broadcast", "ack_payload", "on_ack"];

/// The callbacks whose answers a state exchange waits for.
pub(crate) const QUESTIONS: [&str; 4] =
    ["local_state", "merge_remote_state", "admit", "allow_merge"];

type Action = Box<dyn Fn(&Context) + Send + Sync>;

/// A node named `hooked`, in a cluster with an ordinary one named `peer`.
pub(crate) struct Hooked {
    pub(crate) list: Memberlist,
    pub(crate) peer: Node,
    hook: Arc<Hook>,
}

impl Hooked {
    pub(crate) async fn start() -> Hooked {
        let hook = Arc::new(Hook::default());
        let builder = Memberlist::builder(config("hooked")).delegate(hook.clone());
        let (list, peer) = (builder.start().await.unwrap(), Node::start(config("peer")).await);
        list.join([peer.addr()]).await.unwrap();
        peer.wait_for_members(&["hooked", "peer"]).await;
        Hooked { list, peer, hook }
    }

    /// Runs `action` in each later call of `callback`, and gives every callback cause to be called.
    /// Keep the returned newcomer for as long as that should last.
    pub(crate) async fn trigger(
        &self,
        callback: &'static str,
        action: impl Fn(&Context) + Send + Sync + 'static,
    ) -> Node {
        assert!(self.hook.0.set((callback, Box::new(action))).is_ok(), "a hook is set once");
        // The action may already have made the node leave.
        let _ = self.peer.send("hooked", "message");
        self.peer.broadcast("broadcast").unwrap();
        let newcomer = config("newcomer").seeds([self.list.local_member().addr()]);
        let with_state = Recorder { state: "state".into(), ..Recorder::default() };
        Node::build(Memberlist::builder(newcomer), with_state).await
    }
}

#[derive(Default)]
struct Hook(OnceLock<(&'static str, Action)>);

impl Hook {
    fn run(&self, callback: &str, cx: &Context) {
        if let Some((_, action)) = self.0.get().filter(|(hooked, _)| *hooked == callback) {
            action(cx);
        }
    }
}

impl Delegate for Hook {
    fn on_tick(&self, cx: &Context) {
        self.run("on_tick", cx);
    }

    fn on_event(&self, cx: &Context, _: &Event) {
        self.run("on_event", cx);
    }

    fn on_message(&self, cx: &Context, _: &Peer, _: Bytes) {
        self.run("on_message", cx);
    }

    fn on_broadcast(&self, cx: &Context, _: &str, _: Bytes) {
        self.run("on_broadcast", cx);
    }

    fn ack_payload(&self, cx: &Context) -> Bytes {
        self.run("ack_payload", cx);
        Bytes::new()
    }

    fn on_ack(&self, cx: &Context, _: &Member, _: Duration, _: Bytes) {
        self.run("on_ack", cx);
    }

    fn local_state(&self, cx: &Context, _: &Peer, _: bool) -> Bytes {
        self.run("local_state", cx);
        Bytes::new()
    }

    fn merge_remote_state(&self, cx: &Context, _: &Peer, _: Bytes, _: bool) {
        self.run("merge_remote_state", cx);
    }

    fn admit(&self, cx: &Context, _: &Member) -> Result<(), String> {
        self.run("admit", cx);
        Ok(())
    }

    fn allow_merge(&self, cx: &Context, _: &Peer, _: &[Member]) -> Result<(), String> {
        self.run("allow_merge", cx);
        Ok(())
    }
}
