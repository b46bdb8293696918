//! A delegate that is slow, stuck or panics holds up nothing but itself.
//!
//! The runtimes here have one thread, so a callback that ran on it would stop every ack.

use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use swimlist::{Context, Event};

use crate::hook::{Hooked, NOTICES, QUESTIONS};
use crate::support::journal::Journal;
use crate::support::wait::{for_each_case, in_time, until};

/// Starts a node that runs `fault` in `callback`, and checks that it still acks and probes.
async fn survives(callback: &'static str, fault: impl Fn() + Send + Sync + 'static) -> Hooked {
    let (hooked, entered) = (Hooked::start().await, Journal::default());
    let report = entered.clone();
    let action = move |_: &Context| {
        report.push(());
        fault();
    };
    let _newcomer = hooked.trigger(callback, action).await;
    entered.wait_for("the callback", |()| true).await;

    let probes = hooked.list.stats().probes();
    for _ in 0..20 {
        hooked.peer.ping("hooked").await.expect("an ack within the probe timeout");
    }
    until("further probes", || hooked.list.stats().probes() >= probes + 2).await;
    assert!(!hooked.peer.saw(Event::Suspected, "hooked"));
    hooked
}

#[tokio::test]
async fn a_slow_callback_delays_no_ack_and_no_probe() {
    for_each_case(NOTICES.into_iter().chain(QUESTIONS), async |callback| {
        survives(callback, || thread::sleep(Duration::from_secs(2))).await;
    })
    .await;
}

#[tokio::test]
async fn a_stuck_callback_delays_no_ack_no_probe_and_no_shutdown() {
    for_each_case(NOTICES.into_iter().chain(QUESTIONS), async |callback| {
        let release = Arc::new(OnceLock::new());
        let latch = release.clone();
        let hooked = survives(callback, move || *latch.wait()).await;
        in_time("the shutdown", hooked.list.shutdown()).await;
        release.set(()).unwrap();
    })
    .await;
}

#[tokio::test]
async fn a_panicking_callback_is_counted_and_delays_no_ack_and_no_probe() {
    for_each_case(NOTICES.into_iter().chain(QUESTIONS), async |callback| {
        // Unlike `panic!`, this prints nothing.
        let hooked = survives(callback, || std::panic::resume_unwind(Box::new(()))).await;
        assert!(hooked.list.stats().delegate_faults() > 0);
    })
    .await;
}
