//! Bytes that real Go nodes sent, against what Go's own decoder reads in them.

use std::net::IpAddr;
use std::path::Path;

use serde_json::{Value, json};

use super::*;
use crate::member::{Member, MemberState, Profile};

struct Fixture {
    name: String,
    bytes: Vec<u8>,
    config: Config,
    writer: Side,
    messages: Vec<Value>,
}

fn fixtures(prefix: &str) -> Vec<Fixture> {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/go");
    let index: Vec<Value> =
        serde_json::from_slice(&std::fs::read(dir.join("index.json")).unwrap()).unwrap();
    let fixture = |entry: &Value| {
        let name = entry["file"].as_str().unwrap().to_owned();
        let key = entry["key"].as_str().map(|key| key.parse().unwrap());
        Fixture {
            bytes: std::fs::read(dir.join(&name)).unwrap(),
            config: Config::lan().label(entry["label"].as_str().unwrap()).keys(key),
            writer: if entry["dialer"] == true { Side::Dialler } else { Side::Listener },
            messages: entry["messages"].as_array().unwrap().clone(),
            name,
        }
    };
    let found: Vec<Fixture> =
        index.iter().map(fixture).filter(|f| f.name.starts_with(prefix)).collect();
    assert!(found.len() >= 16);
    found
}

fn ip(ip: IpAddr) -> String {
    reader::with_ip_bytes(ip, hex)
}

fn profile(name_field: &str, profile: Profile<'_>) -> Value {
    json!({
        name_field: profile.name,
        "Addr": ip(profile.addr.ip()),
        "Port": profile.addr.port(),
        "Meta": hex(profile.meta),
        "Vsn": hex(&profile.versions.to_bytes()[..6]),
    })
}

fn with(mut object: Value, more: Value) -> Value {
    object.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    object
}

fn describe(message: &Message<'_>) -> Value {
    let ping = |ping: Ping<'_>| {
        let source = ping.source_addr.unwrap();
        json!({
            "SeqNo": ping.seq.0, "Node": ping.node,
            "SourceAddr": ip(source.ip()), "SourcePort": source.port(), "SourceNode": ping.source_node,
        })
    };
    let accusation =
        |a: Accusation<'_>| json!({"Incarnation": a.incarnation.0, "Node": a.node, "From": a.from});
    let (kind, fields) = match *message {
        Message::Ping(fields) => ("ping", ping(fields)),
        Message::IndirectPing { ping: fields, target, nack } => (
            "indirect-ping",
            with(
                ping(fields),
                json!({"Target": ip(target.ip()), "Port": target.port(), "Nack": nack}),
            ),
        ),
        Message::Ack { seq, payload } => ("ack", json!({"SeqNo": seq.0, "Payload": hex(payload)})),
        Message::Nack { seq } => ("nack", json!({"SeqNo": seq.0})),
        Message::Claim(Claim::Alive(incarnation, fields)) => {
            ("alive", with(profile("Node", fields), json!({"Incarnation": incarnation.0})))
        }
        Message::Claim(Claim::Suspect(fields)) => ("suspect", accusation(fields)),
        Message::Claim(Claim::Dead(fields)) => ("dead", accusation(fields)),
        Message::User { payload, .. } => return json!({"type": "user", "data": hex(payload)}),
        other => panic!("Go cannot send {other:?}"),
    };
    json!({"type": kind, "fields": fields})
}

fn describe_stream(message: &StreamMessage) -> Value {
    let node = |member: &Member| {
        let states =
            [MemberState::Alive, MemberState::Suspect, MemberState::Failed, MemberState::Left];
        let state = states.iter().position(|state| *state == member.state);
        with(
            profile("Name", member.record.profile()),
            json!({"Incarnation": member.incarnation.0, "State": state}),
        )
    };
    match message {
        StreamMessage::Ping { seq, node } => {
            json!({"type": "ping", "fields": {"SeqNo": seq.0, "Node": &**node}})
        }
        StreamMessage::Ack { seq } => json!({"type": "ack", "fields": {"SeqNo": seq.0}}),
        StreamMessage::User { payload, .. } => json!({"type": "user", "data": hex(payload)}),
        StreamMessage::Error { text, .. } => json!({"type": "error", "fields": {"Error": text}}),
        StreamMessage::PushPull { join, state } => json!({
            "type": "push-pull",
            "fields": {"Join": join, "Nodes": state.members.len()},
            "nodes": state.members.iter().map(node).collect::<Vec<_>>(),
            "data": hex(&state.delegates[0].1),
        }),
        other => panic!("Go cannot send {other:?}"),
    }
}

/// Whether Go read everything that we read. It has nil where we have no bytes.
fn agrees(ours: &Value, go: &Value) -> bool {
    match (ours, go) {
        (Value::Object(ours), _) => ours.iter().all(|(key, value)| agrees(value, &go[key])),
        (Value::Array(ours), Value::Array(go)) => {
            ours.len() == go.len() && ours.iter().zip(go).all(|(a, b)| agrees(a, b))
        }
        _ => ours == go || (ours == "" && go.is_null()),
    }
}

#[test]
fn go_packets_decode_to_what_go_meant() {
    for fixture in fixtures("packet") {
        let mut scratch = scratch();
        let packet =
            Envelope::new(&fixture.config).open_packet(&fixture.bytes, &mut scratch).unwrap();
        let ours: Value = packet.messages.iter().map(describe).collect();
        assert!(agrees(&ours, &fixture.messages.into()), "{}: {ours}", fixture.name);
        assert_eq!((packet.addressee, packet.invalid), (None, 0));
    }
}

#[test]
fn go_streams_decode_to_what_go_meant() {
    for fixture in fixtures("stream") {
        let frame = read_frame(&fixture.config, &fixture.bytes, fixture.writer).unwrap();
        let ours = describe_stream(&frame.message);
        assert!(agrees(&ours, &fixture.messages[0]), "{}: {ours}", fixture.name);
        assert_eq!(frame.header, None);
    }
}

#[test]
fn a_cut_stream_is_never_taken_for_a_whole_one() {
    for fixture in fixtures("stream") {
        let (envelope, mut framer) = (Envelope::new(&fixture.config), Framer::new(fixture.writer));
        for len in 0..fixture.bytes.len() {
            assert_eq!(
                framer.advance(&envelope, &fixture.bytes[..len]).unwrap(),
                None,
                "{}",
                fixture.name
            );
        }
        assert_eq!(framer.advance(&envelope, &fixture.bytes).unwrap(), Some(fixture.bytes.len()));
    }
}

#[test]
fn no_flipped_bit_gets_past_encryption() {
    for fixture in fixtures("packet").iter().filter(|fixture| !fixture.config.keys.keys.is_empty())
    {
        let envelope = Envelope::new(&fixture.config);
        let version_at =
            if fixture.config.label.is_empty() { 0 } else { 2 + fixture.config.label.len() };
        // The version byte is outside the tag. Changing it changes only whether padding is cut.
        for at in (0..fixture.bytes.len()).filter(|at| *at != version_at) {
            let mut damaged = fixture.bytes.clone();
            damaged[at] ^= 1 << (at % 8);
            assert!(
                envelope.open_packet(&damaged, &mut scratch()).is_err(),
                "{} at {at}",
                fixture.name
            );
        }
    }
}
