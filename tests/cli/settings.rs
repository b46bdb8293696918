//! Flags, variables and files.

use swimlist::Key;

use crate::support::{Agent, agent, run, write};

#[test]
fn flags_beat_variables_which_beat_the_file() {
    let dir = tempfile::tempdir().unwrap();
    let text = "name = 'file'\nmeta = 'file'\n[store]\nmax_key_len = 2\nmax_value_len = 9";
    let a = Agent::start(agent(&["--name", "flag"]).envs([
        ("SWIMLIST_CONFIG", write(&dir, "a.toml", text).as_str()),
        ("SWIMLIST_NAME", "variable"),
        ("SWIMLIST_STORE_MAX_VALUE_LEN", "3"),
        ("SWIMLIST_SERVICE_HOST", "as Kubernetes sets it"),
    ]));
    assert_eq!([&a.ready["name"], &a.ready["meta"]], ["flag", "file"]);
    a.run(&["set", "abc", "1"]).fails(1, "max_key_len limit of 2");
    a.run(&["set", "ab", "1234"]).fails(1, "max_value_len limit of 3");
}

#[test]
fn a_mistake_in_the_file_gets_its_place_and_the_nearest_name() {
    let dir = tempfile::tempdir().unwrap();
    for (text, message) in [
        (
            "\nprobe_timout = '1s'",
            "2:1: unknown setting `probe_timout`; did you mean `probe_timeout`?",
        ),
        ("join = []", "1:1: unknown setting `join`; did you mean `seeds`?"),
        ("max_hops = 1", "1:1: unknown setting `max_hops`; did you mean `store.max_hops`?"),
        ("[store]\nlabel = ''", "2:1: unknown setting `store.label`; did you mean `label`, above"),
        ("[stor]", "1:2: unknown table [stor]"),
        (
            "preset = 'wna'",
            "1:1: preset: \"wna\" is not one of lan, wan, local; did you mean `wan`?",
        ),
        ("tcp_timeout = 5", "1:1: tcp_timeout: invalid type: integer `5`, expected a duration"),
        ("[store]\n  max_hops = 300", "2:3: store.max_hops: 300 is too large"),
        ("packet_size = 5", "1:1: packet_size: 5 is below the minimum"),
        ("\nname = “a”", "2:8: "),
    ] {
        let file = write(&dir, "a.toml", text);
        run(&mut agent(&["--config", &file])).fails(2, &format!("{file}:{message}"));
    }
}

#[test]
fn a_mistake_in_a_flag_or_variable_names_it() {
    run(&mut agent(&["--probe-timout", "1s"])).fails(2, "--probe-timeout");
    run(&mut agent(&["--probe-timeout", "2s"])).fails(2, "--probe-timeout: 2s leaves no time");
    run(&mut agent(&["--advertise", "here"]))
        .fails(2, "--advertise: \"here\" is not IP or IP:PORT");
    run(&mut agent(&["--delegate-versions", "2,5"])).fails(2, "three numbers");
    run(agent(&[]).env("SWIMLIST_LABLE", "a")).fails(2, "did you mean SWIMLIST_LABEL?");
    run(agent(&[]).env("SWIMLIST_TCP_PINGS", "flase")).fails(2, "did you mean `false`?");
    run(agent(&[]).env("SWIMLIST_KEY", "")).fails(2, "SWIMLIST_KEY: it holds no key");
}

#[test]
fn files_work_as_people_save_them() {
    let encodings: [fn(&str) -> Vec<u8>; 4] = [
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        |text| text.replace('\n', "\r").into(),
    ];
    let [first, second] = [(); 2].map(|()| Key::generate().to_base64());
    let reference = Agent::start(agent(&[]).env("SWIMLIST_KEY", format!("{first},{second}")));
    let keys: String = reference.run(&["keys"]).text();
    assert_eq!(keys.lines().count(), 3);

    let dir = tempfile::tempdir().unwrap();
    for encode in encodings {
        write(&dir, "keys", encode(&format!("# new\n{first}\n\n {second} \n")));
        let file = write(&dir, "a.toml", encode("name = 'Zürich'\nkey_file = 'keys'\n"));
        let a = Agent::start(&mut agent(&["--config", &file]));
        assert_eq!(a.ready["name"], "Zürich");
        assert_eq!(a.run(&["keys"]).text(), keys);
    }
    let file = write(&dir, "a.toml", b"\nname = 'Z\xfcrich'");
    run(&mut agent(&["--config", &file])).fails(2, "line 2 is not UTF-8");
}

#[test]
fn errors_never_show_a_secret() {
    const SECRET: &str = "c2VjcmV0c2VjcmV0c2VjcmV0c2VjcmV0";
    let dir = tempfile::tempdir().unwrap();
    for text in [
        format!("keys = [{SECRET}]"),
        format!("keys = ['{SECRET}!']"),
        format!("keys = '{SECRET}!'"),
        format!("key = '{SECRET}'"),
        format!("keys = ['{SECRET}']\nkey_file = 'too'"),
        format!("token = ['{SECRET}']"),
        format!("token = '{SECRET} x'"),
        format!("{SECRET}=\n"),
    ] {
        let file = write(&dir, "a.toml", &text);
        let outcome = run(&mut agent(&["--config", &file, "--http", "127.0.0.1:0"]));
        outcome.fails(2, "a.toml:1:");
        assert!(!outcome.stderr.contains(&SECRET[..8]), "{text}: {outcome:?}");
    }
}
