//! Every setting, once. Its flag, its variable and its key in the file all follow from its line.

/// How a setting is written on the command line and in the environment.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    /// Text, with the word that stands for it in the help.
    Text(&'static str),
    /// Texts between commas, or in repeated flags.
    List(&'static str),
    /// `KEY=VALUE`, in repeated flags or between commas in a variable. Every source adds to them.
    Pairs,
    /// One of these words.
    Choice(&'static [&'static str]),
    /// In a file, it is relative to that file.
    Path,
    Number,
    Switch,
    Versions,
    /// It has no flag, since other users of the host can read a command line.
    Secret,
}

use Kind::{Choice, List, Number, Pairs, Path, Secret, Switch, Text, Versions};

pub(super) const ADDRESS: Kind = Text("IP:PORT");
const DURATION: Kind = Text("DURATION");

/// A setting's key in the file, its kind and its help.
#[derive(Debug)]
pub(super) struct Setting(pub(super) &'static str, pub(super) Kind, pub(super) &'static str);

/// Who reads a group of settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Reader {
    Agent,
    Node,
    Store,
}

pub(super) struct Group {
    pub(super) heading: &'static str,
    pub(super) reader: Reader,
    pub(super) settings: &'static [Setting],
}

/// What the keys of the store's settings start with.
pub(super) const STORE_PREFIX: &str = "store.";

/// Second names that flags and variables accept.
const ALIASES: [(&str, &str); 3] = [("seeds", "join"), ("keys", "key"), ("tags", "tag")];

#[rustfmt::skip]
pub(super) const GROUPS: &[Group] = &[
    Group { heading: "Agent", reader: Reader::Agent, settings: &[
        Setting("json", Switch, "Print one JSON object a line"),
        Setting("http", ADDRESS, "Serve the control API; bare, on 127.0.0.1:7380"),
        Setting("token_file", Path, "A file with the API's bearer token, in place of SWIMLIST_TOKEN"),
        Setting("token", Secret, ""),
        Setting("key_file", Path, "A file of encryption keys in base64, the primary first, in place of SWIMLIST_KEY; key changes are saved to it"),
        Setting("serf", Switch, "Be a member of a cluster of Serf agents"),
        Setting("coordinates", Switch, "Keep the coordinates behind `rtt`, for about 35 bytes in every ack [default: on]"),
    ]},
    Group { heading: "Node", reader: Reader::Node, settings: &[
        Setting("preset", Choice(&["lan", "wan", "local"]), "The defaults to start from [default: lan]"),
        Setting("name", Text("NAME"), "This node's name, unique in the cluster [default: the host name]"),
        Setting("bind", ADDRESS, "Where to listen, for both UDP and TCP [default: 0.0.0.0:7946]"),
        Setting("advertise", Text("IP[:PORT]"), "The address that other nodes should use [default: the one that routes to the seeds]"),
        Setting("seeds", List("ADDR"), "A seed to keep trying until the node is in; repeatable"),
        Setting("zone", Text("ZONE"), "The zone or region that this node runs in, so that a write crosses to each other one once"),
        Setting("label", Text("LABEL"), "The cluster's label"),
        Setting("alternate_label", Text("LABEL"), "A second label to accept while the label changes; \"\" for none"),
        Setting("meta", Text("TEXT"), "This node's metadata"),
        Setting("tags", Pairs, "A tag of this node's, in place of --meta; repeatable"),
        Setting("peers_file", Path, "A file in which to remember members across restarts"),
        Setting("delegate_versions", Versions, "The application's protocol versions; Serf's are 2,5,5"),
        Setting("allowed_networks", List("CIDR"), "A network to accept members from; repeatable"),
        Setting("keys", Secret, ""),
        Setting("verify_incoming", Switch, "With a key, drop plaintext"),
        Setting("verify_outgoing", Switch, "With a key, encrypt what is sent"),
    ]},
    Group { heading: "Transport", reader: Reader::Agent, settings: &[
        Setting("transport", Choice(&["udp", "tcp", "tls"]), "UDP with TCP, TCP alone, or TCP with mutual TLS; the same on every member [default: udp, or tls with a --tls flag]"),
        Setting("tls_ca", Path, "A PEM file of the authorities to trust"),
        Setting("tls_cert", Path, "A PEM file of this node's certificate, followed by its intermediates"),
        Setting("tls_key", Path, "A PEM file of its private key"),
        Setting("tls_server_name", Text("NAME"), "A DNS name or URI that every member's certificate must have"),
        Setting("tls_overlap", DURATION, "How long old TLS files may stay in use for members that lack new ones [default: 1h]"),
        Setting("max_connections", Number, "Without UDP, how many connections to keep for sending [default: 256]"),
    ]},
    Group { heading: "Failure detection", reader: Reader::Node, settings: &[
        Setting("probe_interval", DURATION, "How often to probe one member"),
        Setting("probe_timeout", DURATION, "The longest wait for a direct ack"),
        Setting("adaptive_timeout", Switch, "Shorten that wait to fit measured round trips"),
        Setting("indirect_checks", Number, "How many members to ask to ping a silent one"),
        Setting("tcp_pings", Switch, "Also ping a silent member over TCP"),
        Setting("crash_detection", Switch, "Hold connections to watchers, so that a crash is known at once"),
        Setting("host_timeout", DURATION, "Fail a member whose host is unreachable for this long, even in an outage [default: off]"),
        Setting("suspicion_mult", Number, "Scales the time a suspect has to speak up"),
        Setting("suspicion_max_timeout_mult", Number, "Stretches that time while nobody confirms"),
        Setting("awareness_max_mult", Number, "How much probing slows while this node seems unhealthy"),
    ]},
    Group { heading: "Gossip and repair", reader: Reader::Node, settings: &[
        Setting("gossip_interval", DURATION, "How often to send queued gossip"),
        Setting("gossip_nodes", Number, "How many members get a packet on each tick"),
        Setting("retransmit_mult", Number, "Scales how often gossip is repeated"),
        Setting("eager_gossip", Switch, "Pass fresh news on before the next tick"),
        Setting("gossip_to_the_dead", DURATION, "How long a departed member is still listed in state exchanges"),
        Setting("push_pull_interval", DURATION, "How often to compare state with one member"),
        Setting("tcp_timeout", DURATION, "The time for a TCP exchange, which gets more while it makes progress"),
        Setting("request_timeout", DURATION, "How long a request to one member waits for its answer"),
        Setting("drain_timeout", DURATION, "How long to wait for work to finish when leaving"),
        Setting("reconnect_ceiling", DURATION, "The longest pause between retries of members and seeds"),
        Setting("forget_after", DURATION, "How long to remember a departed member"),
    ]},
    Group { heading: "Broadcasts", reader: Reader::Node, settings: &[
        Setting("broadcast_rate", Number, "The most bytes a second to send for broadcasts and the store's writes"),
        Setting("broadcast_history", DURATION, "How long a member can be out of touch and miss no broadcast"),
        Setting("broadcast_memory", Number, "The most bytes of broadcasts to keep"),
    ]},
    Group { heading: "Wire and limits", reader: Reader::Node, settings: &[
        Setting("packet_size", Number, "The largest datagram to send, in bytes"),
        Setting("compression", Switch, "Compress what gains from it"),
        Setting("wire_extensions", Switch, "Use swimlist's additions to the protocol; the store needs them"),
        Setting("max_members", Number, "The most live members to hold"),
        Setting("max_streams", Number, "How many state exchanges to serve at once"),
    ]},
    Group { heading: "Store", reader: Reader::Store, settings: &[
        Setting("store.name", Text("NAME"), "Replicate with the stores of this name"),
        Setting("store.max_key_len", Number, "The longest key, in bytes"),
        Setting("store.max_value_len", Number, "The longest value, in bytes"),
        Setting("store.max_size", Number, "The most that the store holds, in bytes"),
        Setting("store.sync_interval", DURATION, "How often to compare digests with one peer"),
        Setting("store.tombstone_lifetime", DURATION, "How long a removal defeats older writes"),
        Setting("store.forget_origins_after", DURATION, "How long to remember a writer with no entries"),
        Setting("store.founding_wait", DURATION, "How long to wait for seeds that do not answer before being ready"),
        Setting("store.max_hops", Number, "Past this many hops, sync directly with the origin"),
        Setting("store.sentinel", Text("KEY"), "A key whose absence means a partition"),
    ]},
];

pub(super) fn all() -> impl Iterator<Item = &'static Setting> {
    GROUPS.iter().flat_map(|group| group.settings)
}

impl Setting {
    pub(super) fn key(&self) -> &'static str {
        self.0
    }

    pub(super) fn kind(&self) -> Kind {
        self.1
    }

    /// Its key, after its alias if it has one.
    pub(super) fn names(&self) -> impl Iterator<Item = &'static str> {
        let alias = ALIASES.iter().find(|(key, _)| *key == self.key()).map(|(_, alias)| *alias);
        alias.into_iter().chain([self.key()])
    }

    /// Without the leading dashes, the usual one first.
    pub(super) fn flags(&self) -> impl Iterator<Item = String> {
        self.names().map(|name| name.replace(['.', '_'], "-"))
    }

    pub(super) fn variables(&self) -> impl Iterator<Item = String> {
        self.names().map(|name| format!("SWIMLIST_{}", name.replace('.', "_").to_uppercase()))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use serde::de::DeserializeOwned;
    use swimlist::Config;
    use swimlist::store::StoreConfig;

    use super::*;

    /// The keys that `T` lists when it meets an unknown one.
    fn keys_of<T: DeserializeOwned>(prefix: &str) -> BTreeSet<String> {
        let error = serde_json::from_str::<T>(r#"{"?": 0}"#).err().unwrap().to_string();
        error.split('`').skip(3).step_by(2).map(|key| format!("{prefix}{key}")).collect()
    }

    fn listed(reader: Reader) -> BTreeSet<String> {
        let groups = GROUPS.iter().filter(|group| group.reader == reader);
        groups.flat_map(|group| group.settings).map(|setting| setting.key().to_owned()).collect()
    }

    #[test]
    fn the_catalog_has_exactly_the_settings_of_the_library() {
        assert_eq!(listed(Reader::Node), keys_of::<Config>(""));
        assert_eq!(listed(Reader::Store), keys_of::<StoreConfig>(STORE_PREFIX));
    }

    #[test]
    fn the_manual_has_a_row_for_every_setting() {
        let manual: &str = include_str!("../../../../docs/configuration.md");
        for setting in all() {
            assert!(manual.contains(&format!("\n| `{}` |", setting.key())), "{setting:?}");
        }
    }
}
