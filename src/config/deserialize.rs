//! Reads a [`Config`] with serde.

use std::collections::BTreeMap;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use serde::de::{self, Deserialize, Deserializer, SeqAccess, Visitor};
use zeroize::Zeroizing;

use super::Config;
use crate::keyring::Key;
use crate::settings::{Span, SpanOrOff, deserialize_setters};

deserialize_setters! {
    /// With the `serde` feature. Keys are named as the setters, all are optional, and unknown ones
    /// are refused. `preset` is `lan` (the default), `wan` or `local`. Durations are strings such
    /// as `500ms`, `host_timeout` may be `off`, `keys` is a list in base64, and `delegate_versions` is `[min, max, current]`.
    ///
    /// Ranges are checked later, by [`Config::validate`] or when the node starts.
    ///
    /// ```
    /// let text = r#"{"preset": "wan", "name": "db-1", "probe_timeout": "1500ms"}"#;
    /// let config: swimlist::Config = serde_json::from_str(text)?;
    /// config.validate()?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    Config {
        start(preset: Preset) => preset.map_or_else(Config::default, Preset::config);
        name: String,
        bind: SocketAddr,
        advertise: Advertised as Advertised(addr) => (addr),
        meta: String,
        tags: BTreeMap<String, String>,
        zone: String,
        label: String,
        alternate_label: String,
        seeds: Vec<String>,
        peers_file: PathBuf,
        keys: KeyList as KeyList(keys) => (keys),
        verify_incoming: bool,
        verify_outgoing: bool,
        allowed_networks: Vec<String>,
        delegate_versions: [u8; 3] as [min, max, current] => (min, max, current),
        probe_interval: Span as Span(time) => (time),
        probe_timeout: Span as Span(time) => (time),
        adaptive_timeout: bool,
        indirect_checks: usize,
        tcp_pings: bool,
        crash_detection: bool,
        host_timeout: SpanOrOff as SpanOrOff(time) => (time),
        suspicion_mult: u32,
        suspicion_max_timeout_mult: u32,
        awareness_max_mult: u32,
        gossip_interval: Span as Span(time) => (time),
        gossip_nodes: usize,
        retransmit_mult: u32,
        eager_gossip: bool,
        gossip_to_the_dead: Span as Span(time) => (time),
        broadcast_rate: usize,
        broadcast_history: Span as Span(time) => (time),
        broadcast_memory: usize,
        push_pull_interval: Span as Span(time) => (time),
        tcp_timeout: Span as Span(time) => (time),
        request_timeout: Span as Span(time) => (time),
        drain_timeout: Span as Span(time) => (time),
        reconnect_ceiling: Span as Span(time) => (time),
        forget_after: Span as Span(time) => (time),
        packet_size: usize,
        compression: bool,
        wire_extensions: bool,
        max_members: usize,
        max_streams: usize,
    }
}

#[derive(serde::Deserialize)]
#[serde(rename_all = "lowercase")]
enum Preset {
    Lan,
    Wan,
    Local,
}

impl Preset {
    fn config(self) -> Config {
        match self {
            Preset::Lan => Config::lan(),
            Preset::Wan => Config::wan(),
            Preset::Local => Config::local(),
        }
    }
}

/// An address whose port may be left out, which gives port 0.
struct Advertised(SocketAddr);

impl<'de> Deserialize<'de> for Advertised {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Advertised, D::Error> {
        if !input.is_human_readable() {
            return SocketAddr::deserialize(input).map(Advertised);
        }
        let text = String::deserialize(input)?;
        let bare = text.strip_prefix('[').and_then(|ip| ip.strip_suffix(']')).unwrap_or(&text);
        let addr =
            bare.parse::<IpAddr>().map(|ip| SocketAddr::new(ip, 0)).or_else(|_| text.parse());
        addr.map(Advertised).map_err(|_| {
            de::Error::custom(format_args!(
                "{text:?} is not IP or IP:PORT, such as 10.0.0.5 or [fd00::5]:7946"
            ))
        })
    }
}

/// Keys in base64. One key may stand for a list, since serde's own type error would quote it.
struct KeyList(Vec<Key>);

impl<'de> Deserialize<'de> for KeyList {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<KeyList, D::Error> {
        input.deserialize_any(KeyListVisitor).map(KeyList)
    }
}

struct KeyListVisitor;

impl<'de> Visitor<'de> for KeyListVisitor {
    type Value = Vec<Key>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a list of keys in base64")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Vec<Key>, E> {
        Ok(vec![text.parse().map_err(E::custom)?])
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Vec<Key>, A::Error> {
        let mut keys: Vec<Key> = Vec::new();
        while let Some(text) = list.next_element::<String>()?.map(Zeroizing::new) {
            let number = keys.len() + 1;
            let numbered = |error| de::Error::custom(format_args!("key {number}: {error}"));
            keys.push(text.parse().map_err(numbered)?);
        }
        Ok(keys)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use serde_json::{Value, json};

    use super::*;

    fn error(settings: Value) -> String {
        Config::deserialize(settings).unwrap_err().to_string()
    }

    #[test]
    fn settings_go_on_top_of_the_preset_wherever_it_stands() {
        let key = Key::generate();
        let read = Config::deserialize(json!({
            "probe_timeout": "1.5s",
            "preset": "wan",
            "keys": [key.to_base64()],
            "delegate_versions": [2, 5, 4],
            "compression": false,
            "host_timeout": "off",
        }))
        .unwrap();
        let built = Config::wan()
            .probe_timeout(Duration::from_millis(1500))
            .keys([key.clone()])
            .delegate_versions(2, 5, 4)
            .compression(false);
        assert_eq!(format!("{read:?}"), format!("{built:?}"));
        assert_eq!(read.keys.keys, [key]);
    }

    #[test]
    fn an_advertised_address_needs_no_port() {
        for (text, addr) in [
            ("10.0.0.5", "10.0.0.5:0"),
            ("fd00::5", "[fd00::5]:0"),
            ("[fd00::5]", "[fd00::5]:0"),
            ("[fd00::5]:80", "[fd00::5]:80"),
        ] {
            let read = Config::deserialize(json!({"advertise": text})).unwrap();
            assert_eq!(read.advertise, addr.parse().ok());
        }
        assert!(error(json!({"advertise": "db-1"})).contains("IP or IP:PORT"));
    }

    #[test]
    fn every_field_has_a_key() {
        let known: String = error(json!({"?": 0}));
        let debug = format!("{:#?}", Config::lan());
        let fields = debug.lines().filter_map(|line| line.strip_prefix("    ")?.split_once(':'));
        for (field, _) in fields.filter(|(field, _)| !field.starts_with(' ')) {
            let is_internal = ["datagrams_use_streams", "safeguards"].contains(&field);
            assert!(is_internal || known.contains(&format!("`{field}`")), "{field}");
        }
    }

    #[test]
    fn unknown_keys_and_bare_numbers_are_refused() {
        assert!(error(json!({"probe_intervall": "1s"})).contains("`probe_intervall`"));
        assert!(error(json!({"probe_interval": 5})).contains("500ms"));
        assert!(error(json!({"probe_interval": "5"})).contains("500ms"));
    }

    #[test]
    fn errors_never_quote_a_key() {
        let damaged: String = Key::generate().to_base64().replace('=', "!");
        for keys in [json!(damaged), json!([damaged]), json!([[damaged]]), json!({"a": damaged})] {
            assert!(!error(json!({"keys": keys})).contains(&damaged[..8]));
        }
    }
}
