//! Changing the keys of a whole cluster.

use std::io;
use std::pin::pin;
use std::sync::{Arc, Mutex};

use swimlist::serf::{Serf, SerfConfig, SerfError};
use swimlist::{Config, Key};

use super::{Pool, both_channels};
use crate::support::{add, converge, deaths, millis, secs, suspicions, with};

fn key(byte: u8) -> Key {
    Key::new(&[byte; 32]).unwrap()
}

fn encrypted() -> Config {
    Config::lan().keys([key(1)])
}

fn pool(seed: u64, serf: &SerfConfig, count: usize) -> Pool {
    Pool::of(seed, (0..count).map(|_| (encrypted(), serf.clone())))
}

fn keyrings(pool: &Pool) -> Vec<Vec<Key>> {
    pool.cluster.running().into_iter().map(|node| pool.cluster.keyring(node).keys()).collect()
}

/// The step at which it stopped, and the members that it names.
#[track_caller]
fn stop<T>(result: Option<Result<T, SerfError>>) -> (&'static str, Vec<String>) {
    let Some(Err(SerfError::Keys { step, problems, .. })) = result else {
        panic!("it did not stop")
    };
    (step, problems.into_iter().map(|(name, _)| name).collect())
}

#[test]
fn a_rotation_leaves_one_key_everywhere_and_no_packet_unread() {
    for (serf, count) in
        both_channels().into_iter().flat_map(|it| [2, 9, 60].map(|count| (it.clone(), count)))
    {
        let saved = Arc::new(Mutex::new(Vec::new()));
        let save = saved.clone();
        let saving = serf.clone().save_keys(move |keys| {
            *save.lock().unwrap() = keys.to_vec();
            Ok(())
        });
        let mut pool = Pool::of(
            1,
            (0..count)
                .map(|index| (encrypted(), if index == 0 { saving.clone() } else { serf.clone() })),
        );
        pool.cluster.record_events();
        pool.cluster.set_loss(0.02);
        let report =
            pool.cluster.block_on(secs(120), pool.serfs[0].rotate_key(&key(2))).unwrap().unwrap();
        pool.cluster.run_for(secs(30));

        assert_eq!((report.members().count(), report.unsaved().count()), (count, count - 1));
        assert_eq!(
            (keyrings(&pool), saved.lock().unwrap().clone()),
            (vec![vec![key(2)]; count], vec![key(2)])
        );
        assert_eq!(suspicions(&pool.cluster.take_events()), [""; 0]);
        assert!(pool.nodes.iter().all(|node| pool.cluster.stats(*node).wrong_key() == 0));
    }
}

#[test]
fn a_member_that_takes_no_part_stops_a_rotation_before_any_change() {
    let mut pool = pool(2, &SerfConfig::named(), 3);
    add(&mut pool.cluster, with(encrypted().name("plain")), pool.nodes[0]);
    let result = pool.cluster.block_on(secs(60), pool.serfs[0].rotate_key(&key(2)));
    assert_eq!(stop(result), ("checking the members", vec!["plain".into()]));
    assert_eq!(keyrings(&pool), vec![vec![key(1)]; 4]);
}

#[test]
fn a_failed_member_stops_a_rotation_until_it_is_made_to_leave() {
    for serf in both_channels() {
        let mut pool = pool(3, &serf, 4);
        pool.cluster.crash(pool.nodes[3]);
        converge(&mut pool.cluster, secs(10));
        let result = pool.cluster.block_on(secs(60), pool.serfs[0].rotate_key(&key(2)));
        assert_eq!(stop(result), ("checking the members", vec!["n3".into()]));

        assert!(
            pool.serfs[1].force_leave("n2").is_err() && pool.serfs[1].force_leave("n9").is_err()
        );
        pool.serfs[1].force_leave("n3").unwrap();
        pool.cluster.run_for(secs(1));
        pool.cluster.block_on(secs(60), pool.serfs[0].rotate_key(&key(2))).unwrap().unwrap();
    }
}

#[test]
fn a_key_that_cannot_be_saved_is_never_used() {
    let serfs = [
        SerfConfig::named(),
        SerfConfig::named().save_keys(|_| Err(io::Error::other("disk full"))),
    ];
    let mut pool = Pool::of(4, serfs.map(|serf| (encrypted(), serf)));
    let error =
        pool.cluster.block_on(secs(60), pool.serfs[0].rotate_key(&key(2))).unwrap().unwrap_err();
    assert_eq!(
        error.to_string(),
        r#"stopped while installing the key: "n1" refused: "it cannot save its keys: disk full""#
    );
    assert!(keyrings(&pool).iter().all(|keys| keys[0] == key(1)));
}

#[test]
fn a_single_step_that_would_cut_a_member_off_is_refused() {
    let mut pool = pool(5, &SerfConfig::shared(), 3);
    pool.nodes[..2].iter().for_each(|node| pool.cluster.keyring(*node).install(key(2)).unwrap());
    assert_eq!(stop(pool.cluster.block_on(secs(60), pool.serfs[0].use_key(&key(2)))).1, ["n2"]);

    pool.cluster.block_on(secs(60), pool.serfs[0].install_key(&key(2))).unwrap().unwrap();
    pool.cluster.keyring(pool.nodes[1]).set_primary(&key(2)).unwrap();
    assert_eq!(stop(pool.cluster.block_on(secs(60), pool.serfs[0].remove_key(&key(2)))).1, ["n1"]);
    assert!(keyrings(&pool).iter().all(|keys| keys.len() == 2));
}

#[test]
fn keys_never_travel_to_or_from_a_node_that_takes_plaintext() {
    let lax = encrypted().verify_incoming(false);
    let mut pool = Pool::of(6, [encrypted(), lax].map(|config| (config, SerfConfig::shared())));
    for serf in &pool.serfs {
        assert_eq!(stop(pool.cluster.block_on(secs(60), serf.install_key(&key(2)))).1, ["n1"]);
    }
    assert_eq!(keyrings(&pool)[1], [key(1)]);
}

#[test]
fn a_member_that_failed_before_the_asker_started_stops_a_rotation_until_it_is_made_to_leave() {
    for config in both_channels() {
        let mut pool = pool(7, &config, 4);
        pool.cluster.crash(pool.nodes[3]);
        pool.cluster.run_for(secs(120));
        let (serf, seeds) = (Serf::new(config), [pool.cluster.addr(pool.nodes[1])]);
        let setup = with(encrypted().seeds(seeds)).delegate(serf.clone());
        pool.cluster.restart(pool.nodes[0], setup).unwrap();
        pool.cluster.run_for(secs(10));
        assert!(pool.cluster.departed(pool.nodes[0]).is_empty());

        assert_eq!(stop(pool.cluster.block_on(secs(60), serf.rotate_key(&key(2)))).1, ["n3"]);
        assert_eq!(keyrings(&pool), vec![vec![key(1)]; 3]);
        serf.force_leave("n3").unwrap();
        pool.cluster.run_for(secs(1));
        pool.cluster.block_on(secs(60), serf.rotate_key(&key(2))).unwrap().unwrap();
    }
}

#[test]
fn failed_members_whose_names_do_not_fit_an_answer_are_counted() {
    let mut pool = pool(8, &SerfConfig::named(), 1);
    for letter in 'a'..='f' {
        let name = letter.to_string().repeat(250);
        let node = add(&mut pool.cluster, with(encrypted().name(name)), pool.nodes[0]);
        pool.cluster.crash(node);
    }
    pool.cluster.run_for(secs(120));
    pool.add(encrypted(), Serf::new(SerfConfig::named()));
    let report = pool.cluster.block_on(secs(60), pool.serfs[1].list_keys()).unwrap().unwrap();
    let missing: Vec<(&str, &str)> = report.missing().collect();
    assert!(missing.len() == 4 && missing[3].1.contains("holds 3 more"), "{missing:?}");
}

#[test]
fn a_node_that_starts_at_any_moment_of_a_rotation_is_taken_along_or_never_let_in() {
    for config in both_channels() {
        let mut taken_along = 0;
        for start in (0..40).map(millis).chain((40..1400).step_by(20).map(millis)) {
            let mut pool = pool(9, &config, 4);
            pool.cluster.record_events();
            let (serf, new) = (pool.serfs[0].clone(), key(2));
            let mut rotation = pin!(serf.rotate_key(&new));
            if pool.cluster.block_on(start, &mut rotation).is_some() {
                continue;
            }
            let seeds = [pool.cluster.addr(pool.nodes[2])];
            let setup = with(encrypted().name("late").seeds(seeds));
            let late = pool.cluster.start(setup.delegate(Serf::new(config.clone()))).unwrap();
            let result = pool.cluster.block_on(secs(120), rotation).unwrap();
            assert!(result.is_ok(), "{config:?} at {start:?}: {result:?}");
            pool.cluster.run_for(secs(60));

            let seen = pool.cluster.take_events();
            assert_eq!(deaths(&seen), [""; 0], "{config:?} at {start:?}");
            if seen.iter().any(|it| it.node() != late && it.event().member().name() == "late") {
                assert_eq!(keyrings(&pool), vec![vec![key(2)]; 5], "{config:?} at {start:?}");
                taken_along += 1;
            }
        }
        assert!(taken_along > 50, "{taken_along}");
    }
}

#[test]
fn a_node_that_has_met_nobody_does_not_rotate_but_the_last_of_its_cluster_does() {
    for config in both_channels() {
        let mut pool = pool(10, &config, 2);
        let serf = Serf::new(config);
        pool.cluster.restart(pool.nodes[0], with(encrypted()).delegate(serf.clone())).unwrap();
        assert_eq!(stop(pool.cluster.block_on(secs(60), serf.rotate_key(&key(2)))).1, ["n0"]);
        assert_eq!(keyrings(&pool), vec![vec![key(1)]; 2]);

        pool.cluster.run_for(secs(60));
        pool.cluster.leave(pool.nodes[1]);
        pool.cluster.run_for(secs(1));
        pool.cluster.block_on(secs(60), serf.rotate_key(&key(2))).unwrap().unwrap();
    }
}

#[test]
fn rotations_that_stop_do_not_fill_the_keyrings() {
    let is_full = Arc::new(Mutex::new(true));
    let disk = is_full.clone();
    let flaky = SerfConfig::named().save_keys(move |keys| match *disk.lock().unwrap() {
        true if keys.len() > 1 => Err(io::Error::other("disk full")),
        _ => Ok(()),
    });
    let mut pool = Pool::of(11, [SerfConfig::named(), flaky].map(|serf| (encrypted(), serf)));
    for byte in 2..22 {
        stop(pool.cluster.block_on(secs(60), pool.serfs[0].rotate_key(&key(byte))));
        assert_eq!(keyrings(&pool), vec![vec![key(1), key(byte)]; 2]);
    }
    *is_full.lock().unwrap() = false;
    pool.cluster.block_on(secs(60), pool.serfs[0].rotate_key(&key(22))).unwrap().unwrap();
    assert_eq!(keyrings(&pool), vec![vec![key(22)]; 2]);
}

#[test]
fn a_second_rotation_stops_before_any_change_and_names_the_member_that_rotates() {
    for config in both_channels() {
        let mut pool = pool(12, &config, 3);
        let (serf, new) = (pool.serfs[0].clone(), key(2));
        let mut first = pin!(serf.rotate_key(&new));
        assert!(pool.cluster.block_on(millis(100), &mut first).is_none());
        for second in &pool.serfs[..2] {
            let result = pool.cluster.block_on(secs(60), second.rotate_key(&key(3)));
            assert_eq!(stop(result), ("checking the members", vec!["n0".into()]));
        }
        pool.cluster.block_on(secs(60), first).unwrap().unwrap();
        assert_eq!(keyrings(&pool), vec![vec![key(2)]; 3]);
        pool.cluster.block_on(secs(60), pool.serfs[1].rotate_key(&key(3))).unwrap().unwrap();
    }
}

#[test]
fn a_list_names_a_paused_member_before_and_after_it_is_declared_failed() {
    for config in both_channels() {
        let mut pool = pool(13, &config, 3);
        pool.cluster.pause(pool.nodes[2]);
        for _ in 0..2 {
            let report =
                pool.cluster.block_on(secs(60), pool.serfs[0].list_keys()).unwrap().unwrap();
            let missing: Vec<&str> = report.missing().map(|(name, _)| name).collect();
            assert_eq!((report.members().count(), missing), (2, vec!["n2"]));
            pool.cluster.run_for(secs(60));
        }
    }
}
