//! swimlist's TLS inside a program whose own rustls uses ring.
//!
//! Run this package alone, since Cargo would merge its features with the others':
//!
//! ```text
//! cargo test -p swimlist-tls-host
//! cargo test -p swimlist-tls-host --features tls-ring
//! ```

#![allow(dead_code, reason = "the other tests use the rest of the helpers")]

#[path = "../sockets/logs.rs"]
mod logs;

#[path = "../support"]
mod support {
    pub(crate) mod authority;
    pub(crate) mod journal;
    pub(crate) mod wait;
}

use rustls::crypto::CryptoProvider;
use rustls::{ClientConfig, RootCertStore};
use swimlist::{Config, Error, InfoStore, Memberlist, TcpConfig};

use support::authority::Authority;
use support::wait::{in_time, until};

async fn start(name: &str, tls: &TcpConfig) -> Result<(Memberlist, InfoStore), Error> {
    let (config, store) = (Config::lan().name(name).bind(([127, 0, 0, 1], 0)), InfoStore::new());
    let builder = Memberlist::builder(config).tcp(tls.clone()).delegate(store.clone());
    Ok((builder.start().await?, store))
}

async fn two_nodes_share_an_entry(tls: &TcpConfig) {
    let log = logs::capture();
    let earlier = log.len();
    let (a, store_a) = start("a", tls).await.unwrap();
    let (b, store_b) = start("b", tls).await.unwrap();
    in_time("the join", b.join([a.local_member().addr()])).await.unwrap();
    store_a.add_info("colour", "green", None).unwrap();
    until("the entry", || store_b.get_info("colour").is_some()).await;

    let resumed = |line: &String| line.contains("is_resumed=true");
    until("a resumed session", || log.all()[earlier..].iter().any(resumed)).await;
    for line in log.all().iter().filter(|line| line.contains("is_resumed=")) {
        assert!(line.contains("group=Some(X25519)"), "a slow key exchange: {line}");
    }
}

/// This is one test, since a process can install its provider only once.
#[tokio::test]
async fn swimlist_uses_tls_and_leaves_the_programs_own_rustls_alone() {
    let identity = Authority::new().issue(&["node"]);
    let tls = identity.config();
    if cfg!(feature = "tls-ring") {
        two_nodes_share_an_entry(&tls).await;
    } else {
        let error = start("a", &tls).await.unwrap_err().to_string();
        assert!(error.contains("install_default"), "{error}");
    }
    assert!(CryptoProvider::get_default().is_none(), "swimlist installed a provider");

    // This installs ring. It panics if anything has turned on a second provider.
    #[allow(deprecated, reason = "it is what existing programs call")]
    ClientConfig::builder().with_root_certificates(RootCertStore::empty()).with_no_client_auth();
    two_nodes_share_an_entry(&tls).await;
}
