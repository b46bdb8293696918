//! Changing the encryption of a live, mixed cluster.

use serde_json::json;
use swimlist::{Event, Key};

use crate::support::go::GoPeer;
use crate::support::node::{Node, config};

/// Sends a datagram and a stream each way, and checks that nothing has been dropped so far.
async fn converse(rust: &Node, go: &mut GoPeer, step: &str) {
    let name = go.process.name().to_owned();
    let (datagram, stream) = (format!("datagram {name} {step}"), format!("stream {name} {step}"));
    rust.send(&name, datagram.clone()).unwrap();
    rust.send_reliable(&name, stream.clone()).await.unwrap();
    go.call(json!({"cmd": "send_udp", "name": "rust", "data": datagram})).await;
    go.call(json!({"cmd": "send_tcp", "name": "rust", "data": stream})).await;
    for message in [datagram, stream] {
        go.wait_for_message(&message).await;
        rust.delegate.wait_for_message(&message).await;
    }
    assert_eq!((rust.stats().wrong_key(), rust.stats().malformed()), (0, 0), "{step}");
    assert!(!rust.saw(Event::Suspected, &name), "{step}");
    go.assert_no_errors();
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn keys_rotate_through_every_size_without_a_lost_message() {
    let keys = [16, 24, 32].map(|len| Key::new(&vec![len; len.into()]).unwrap());
    let rust = Node::start(config("rust").keys([keys[0].clone()])).await;
    let mut go = GoPeer::start("go", &["-key", &keys[0].to_base64()]).await;
    go.join(rust.addr()).await;
    rust.wait_for_members(&["go", "rust"]).await;

    for (old, new) in keys.iter().zip(&keys[1..]) {
        rust.keyring().install(new.clone()).unwrap();
        go.call(json!({"cmd": "install_key", "key": new.to_base64()})).await;

        rust.keyring().set_primary(new).unwrap();
        converse(&rust, &mut go, &format!("with only us on {new:?}")).await;
        go.call(json!({"cmd": "use_key", "key": new.to_base64()})).await;
        converse(&rust, &mut go, &format!("with both on {new:?}")).await;

        rust.keyring().remove(old).unwrap();
        go.call(json!({"cmd": "remove_key", "key": old.to_base64()})).await;
        converse(&rust, &mut go, &format!("without {old:?}")).await;
    }
}

/// Go fixes its two switches at the start, so each step replaces the Go node with a new one.
async fn replace(rust: &Node, old: &mut GoPeer, name: &str, flags: &[&str]) {
    let mut new = GoPeer::start(name, flags).await;
    new.join(rust.addr()).await;
    rust.wait_for(Event::Joined, name).await;
    converse(rust, &mut new, "on joining").await;
    old.call(json!({"cmd": "leave"})).await;
    new.wait_for_members(&[name, "rust"]).await;
    rust.wait_for_members(&[name, "rust"]).await;
    old.assert_no_errors();
    *old = new;
}

#[tokio::test]
#[ignore = "needs Go and serf"]
async fn a_live_cluster_moves_from_plaintext_to_encryption() {
    let key = Key::generate();
    let key_flag = format!("-key={}", key.to_base64());
    let (rust, mut go) = (Node::start(config("rust")).await, GoPeer::start("go-0", &[]).await);
    rust.join_via(go.addr).await;
    go.wait_for_members(&["go-0", "rust"]).await;
    let keyring = rust.keyring();

    keyring.set_verify_incoming(false);
    keyring.set_verify_outgoing(false);
    keyring.install(key).unwrap();
    converse(&rust, &mut go, "with a key at hand").await;
    let flags = [&key_flag, "-verify-incoming=false", "-verify-outgoing=false"];
    replace(&rust, &mut go, "go-1", &flags).await;

    keyring.set_verify_outgoing(true);
    converse(&rust, &mut go, "sealing").await;
    replace(&rust, &mut go, "go-2", &[&key_flag, "-verify-incoming=false"]).await;

    keyring.set_verify_incoming(true);
    converse(&rust, &mut go, "insisting").await;
    replace(&rust, &mut go, "go-3", &[&key_flag]).await;

    let mut latecomer = GoPeer::start("plaintext", &[]).await;
    let reply = latecomer.try_call(json!({"cmd": "join", "addrs": [rust.addr()]})).await;
    assert_eq!(reply["ok"], false);
    assert_eq!(rust.names(), ["go-3", "rust"]);
}
