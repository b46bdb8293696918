//! Requests on real sockets, answered from tasks.

use std::sync::Arc;

use swimlist::{
    Cause, Channel, Context, Delegate, Error, Farewell, MAX_STREAM_PAYLOAD, Memberlist, Request,
};
use tokio::sync::Semaphore;

use crate::support::node::config;
use crate::support::wait::{in_time, until, until_some};

const CHANNEL: Channel = Channel::named("echo");

/// Echoes each request from a task, once it has a permit.
struct Echo(Arc<Semaphore>);

impl Delegate for Echo {
    fn channel(&self) -> Channel {
        CHANNEL
    }

    fn on_request(&self, _: &Context, request: Request) {
        assert_ne!(request.payload(), "panic");
        let permits = self.0.clone();
        tokio::spawn(async move {
            let _permit = permits.acquire().await;
            let echo = request.payload().clone();
            request.reply(echo);
        });
    }
}

async fn pair(permits: &Arc<Semaphore>) -> (Memberlist, Memberlist) {
    let server = Memberlist::builder(config("server"))
        .delegate(Echo(permits.clone()))
        .start()
        .await
        .unwrap();
    let client = Memberlist::builder(config("client")).start().await.unwrap();
    client.join([server.local_member().addr()]).await.unwrap();
    (server, client)
}

#[tokio::test(flavor = "multi_thread")]
async fn thousands_at_once_and_the_largest_each_get_their_own_answer() {
    let (_server, client) = pair(&Arc::new(Semaphore::new(100))).await;
    let (cx, len) = (
        client.context(CHANNEL),
        |number: usize| if number.is_multiple_of(50) { 20_000 } else { 10 },
    );
    let payloads: Vec<Vec<u8>> =
        (0..5000).map(|number| number.to_string().repeat(len(number)).into()).collect();
    let responses: Vec<_> =
        payloads.iter().map(|payload| cx.request("server", payload.clone())).collect();
    for (payload, response) in payloads.iter().zip(responses) {
        assert!(in_time("an answer", response).await.unwrap() == *payload);
    }
    let largest = in_time("an answer", cx.request("server", vec![1; MAX_STREAM_PAYLOAD])).await;
    assert_eq!(largest.unwrap().len(), MAX_STREAM_PAYLOAD);
    assert!(matches!(cx.request("server", "panic").await, Err(Error::Refused { .. })));
}

#[tokio::test]
async fn a_node_that_leaves_answers_what_it_took_and_turns_the_rest_down() {
    let permits = Arc::new(Semaphore::new(0));
    let (server, client) = pair(&permits).await;
    let cx = client.context(CHANNEL);
    let taken = cx.request("server", vec![1; 100_000]);
    until("the delegate has it", || Arc::strong_count(&permits) == 3).await;

    let exit = tokio::spawn(async move {
        let farewell = server.leave().await;
        server.shutdown().await;
        farewell
    });
    let mut others = Vec::new();
    let refusal = until_some("a refusal", || {
        others.push(cx.request("server", "late"));
        others.iter_mut().find_map(|response| response.try_take())
    });
    assert!(matches!(refusal.await, Err(Error::Unreachable { cause: Cause::ShuttingDown, .. })));

    permits.add_permits(1);
    assert_eq!(in_time("the answer", taken).await.unwrap().len(), 100_000);
    assert_eq!(exit.await.unwrap().unwrap(), Farewell::Heard);
}

#[tokio::test]
async fn a_request_ends_when_its_own_node_stops() {
    let (_server, client) = pair(&Arc::new(Semaphore::new(0))).await;
    let response = client.context(CHANNEL).request("server", "");
    drop(client);
    assert!(matches!(in_time("an error", response).await, Err(Error::Stopped)));
}
