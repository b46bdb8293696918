//! Go nodes that keep a swimlist node out.

use std::time::Duration;

use swimlist::serf::{Serf, SerfConfig};
use swimlist::store::StoreConfig;
use swimlist::{Config, Exclusion, InfoStore, Key, Memberlist};

use crate::support::go::GoPeer;
use crate::support::node::config;
use crate::support::wait::{for_each_case, throughout, until};

async fn start(config: Config) -> (Memberlist, InfoStore, Serf) {
    let store = InfoStore::with_config(StoreConfig::new().founding_wait(Duration::from_secs(1)));
    let serf = Serf::new(SerfConfig::named());
    let builder = Memberlist::builder(config).delegate(serf.clone()).delegate(store.clone());
    (builder.start().await.unwrap(), store, serf)
}

#[tokio::test]
#[ignore = "needs Go"]
async fn a_node_that_a_pool_takes_in_and_does_not_list_says_so_and_changes_nothing() {
    let key = Key::generate();
    let flags = ["-refuse", "rust", "-key", &key.to_base64()];
    let mut pool = [GoPeer::start("go-0", &flags).await, GoPeer::start("go-1", &flags).await];
    let seed = pool[0].addr;
    pool[1].join(seed).await;

    let (list, store, serf) = start(config("rust").keys([key.clone()]).seeds([seed])).await;
    let rotation = tokio::spawn(async move { serf.rotate_key(&Key::generate()).await });
    until("the exclusion", || {
        assert!(!store.is_ready());
        matches!(list.exclusion(), Some(Exclusion::Unlisted { .. }))
    })
    .await;
    let error = rotation.await.unwrap().unwrap_err().to_string();
    assert!(error.contains("list"), "{error}");
    assert_eq!(list.keyring().keys(), [key]);
    let diagnosis = list.diagnose().await.unwrap();
    assert!(diagnosis.likely_cause().unwrap().contains("do not list"), "{diagnosis:?}");
    for peer in &mut pool {
        assert_eq!(peer.members().await, ["go-0", "go-1"]);
        assert!(peer.process.events_of("message").is_empty());
    }
}

#[tokio::test]
#[ignore = "needs Go"]
async fn a_seed_with_another_label_or_key_shows_that_there_is_a_cluster() {
    for_each_case(["label", "key"], async |setting| {
        let peer =
            GoPeer::start("go", &[&format!("-{setting}"), &Key::generate().to_base64()]).await;
        let (_list, store, _) = start(config("rust").seeds([peer.addr])).await;
        let names_it = || store.unready_reason().unwrap().contains(setting);
        until("the cause", names_it).await;
        throughout(Duration::from_secs(5), || assert!(names_it())).await;
    })
    .await;
}
