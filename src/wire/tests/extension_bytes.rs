//! Pins the extensions byte for byte: released nodes speak them, so they cannot change.

use std::time::Duration;

use super::*;
use crate::delegate::Channel;
use crate::member::{Generation, Incarnation, Member, MemberState, Profile, Record, Versions};

const CHANNEL: Channel = Channel::named("a");

fn profile() -> Profile<'static> {
    let versions = Versions { extension: 1, ..Versions::LOCAL };
    Profile {
        name: "a",
        addr: ([127, 0, 0, 1], 2).into(),
        versions,
        meta: b"m",
        generation: None,
        zone: "",
    }
}

const MEMBER: &str = "05 0161 047f0000010002 01050200000001 016d";

fn batch() -> Batch<'static> {
    let [age, interval] = [3, 300].map(Duration::from_millis);
    let payloads = b"\x01x\x00";
    Batch { origin: "a", life: 1, channel: CHANNEL, serials: (5, 7), age, interval, payloads }
}

const BATCH: &str = "0161 00000001 e40c292c 05 03 ac02 0178 00";

const GENERATION: &str = "0102030405060708";

fn generation() -> Option<Generation> {
    Generation::from_bytes(&unhex(GENERATION))
}

const ID: RequestId = RequestId { life: 1, serial: 2 };

fn request() -> RequestHead {
    let [age, time_left] = [3, 300].map(Duration::from_millis);
    RequestHead {
        id: ID,
        step: RequestStep::Poll,
        channel: CHANNEL,
        reach: 1,
        age,
        time_left,
        asked: None,
    }
}

const REQUEST: &str = "1d 1a 0000000000000001 0000000000000002 01 e40c292c 01 03 ac02 78";
const READY: ResponseHead = ResponseHead { id: ID, status: RequestStatus::Ready };
const RESPONSE: &str = "1e 12 0000000000000001 0000000000000002 03 78";

fn unhex(text: &str) -> Vec<u8> {
    let digits = text.replace(' ', "");
    (0..digits.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap())
        .collect()
}

#[test]
fn hashes_are_stable() {
    let mut digest = Digest::default();
    digest.toggle(&Record::new(profile()), Incarnation(5));
    assert_eq!((NameTag::of(b"a").0, CHANNEL.0, digest.0), (0x1e96_4e1f, 0xe40c_292c, 0xfd3b_2646));
    digest.toggle(&Record::new(profile()).with_generation(generation(), ""), Incarnation(5));
    assert_eq!(digest, Digest::default(), "older releases could not hash the generation");
}

#[test]
fn trailer_items_keep_their_bytes() {
    let accusation = Accusation {
        incarnation: Incarnation(300),
        node: "a",
        from: "b",
        generation: None,
        cause: None,
    };
    let (seq, span) = (SeqNo(1), Duration::from_millis(300));
    for (message, items) in [
        (Message::Digest(Digest(0x0102_0304)), "02 04 01020304".to_owned()),
        (Message::Claim(Claim::Alive(Incarnation(5), profile())), format!("03 13 {MEMBER}")),
        (Message::Claim(Claim::Suspect(accusation)), "04 06 ac02 0161 0162".into()),
        (Message::Claim(Claim::Dead(accusation)), "05 06 ac02 0161 0162".into()),
        (Message::User { channel: CHANNEL, payload: b"x" }, "01 02 0162  06 05 e40c292c 78".into()),
        (
            Message::Broadcast(Broadcast { origin: "a", life: 1, serial: 2, payload: b"x" }),
            "07 0c 0161 0000000000000001 02 78".into(),
        ),
        (Message::Witness { seq: SeqNo(1), node: "a" }, "08 03 01 0161".into()),
        (Message::CrashQuery { seq, node: "a" }, "13 03 01 0161".into()),
        (Message::HostQuery { seq, node: "a", span }, "14 05 01 0161 ac02".into()),
        (
            Message::Testimony { seq, node: "a", testimony: Testimony::HostUnreachable },
            "15 04 01 0161 03".into(),
        ),
        (Message::FormerAddr(profile().addr), "0f 07 047f0000010002".into()),
        (Message::Batch(batch()), format!("16 11 {BATCH}")),
        (Message::Subtree(Segment { last: NameTag(7), is_zoned: false }), "17 04 00000007".into()),
        (
            Message::Subtree(Segment { last: NameTag(7), is_zoned: true }),
            "17 05 00000007 01".into(),
        ),
        (
            Message::Advert { series: batch().series(), end: 7 },
            "01 02 0162  18 09 1e964e1f00000001 07".into(),
        ),
        (
            Message::Want { series: batch().series(), serials: (5, 7), membership_age: span },
            "01 02 0162  1c 0c 1e964e1f00000001 05 07 ac02".into(),
        ),
        (Message::ReceiptAsked(SeqNo(300)), "25 02 ac02".into()),
        (Message::Receipt(SeqNo(300)), "26 02 ac02".into()),
        (Message::ShortPing { seq, digest: Digest(7), from: "a" }, "27 07 01 0161 00000007".into()),
        (Message::ShortAck(seq), "28 01 01".into()),
        (
            Message::Heartbeat { from: NameTag(7), intervals: 4.try_into().unwrap() },
            "29 05 00000007 04".into(),
        ),
        (Message::LogDigest(Digest(7)), "19 04 00000007".into()),
        (Message::Request(request(), b"x"), format!("01 02 0162  {REQUEST}")),
        (Message::Response(READY, b"x"), RESPONSE.into()),
        (Message::AckPayload(CHANNEL, b"x"), "1f 05 e40c292c 78".into()),
        (Message::Generation(generation().unwrap(), ""), format!("20 08 {GENERATION}")),
        (Message::Generation(generation().unwrap(), "z"), format!("20 0a {GENERATION} 01 7a")),
        (
            Message::Claim(Claim::Alive(
                Incarnation(5),
                Profile { generation: generation(), ..profile() },
            )),
            format!("03 1b {MEMBER} {GENERATION}"),
        ),
        (
            Message::Claim(Claim::Dead(Accusation { generation: generation(), ..accusation })),
            format!("05 0e ac02 0161 0162 {GENERATION}"),
        ),
        (
            Message::Request(RequestHead { asked: generation(), ..request() }, b"x"),
            format!("01 02 0162  22 08 {GENERATION}  {REQUEST}"),
        ),
    ] {
        let (mut builder, mut bytes) = (PacketBuilder::new("b", 1400), Vec::new());
        builder.start(Dialect::Extended, NameTag(9));
        assert!(builder.push(&message));
        builder.finish(&mut bytes);
        let of_version = |version| unhex(&format!("0700 c1{version} 00000009 {items}"));
        assert_eq!(hex(&bytes), hex(&of_version("03")));
        for bytes in ["01", "02", "03"].map(of_version) {
            assert_eq!(&Packet::decode(&bytes, true).unwrap().messages[..], [message]);
        }
    }
}

#[test]
fn stream_items_keep_their_bytes() {
    let member = Member::new(Record::new(profile()), Incarnation(5), MemberState::Suspect);
    let delegates = vec![(CHANNEL, Bytes::from("x"))];
    let membership_age = Duration::from_millis(9);
    let fetch =
        Fetch { membership_age, gaps: vec![(batch().series(), 5..7)], buckets: vec![Digest(7)] };
    let (mut supply, end, dropped) =
        (Supply::new(membership_age), (7, batch().age), (2, batch().interval));
    supply.heads.push(Head { origin: "a".into(), life: 1, channel: CHANNEL, end, dropped });
    supply.push(&batch());
    for (message, items) in [
        (
            StreamMessage::Pull { buckets: vec![Digest(7)], delegates: delegates.clone() },
            "0a 04 00000007  0c 05 e40c292c 78".to_owned(),
        ),
        (
            StreamMessage::User { channel: CHANNEL, payload: "x".into(), sender_retries: true },
            "06 05 e40c292c 78  0e 00".into(),
        ),
        (
            StreamMessage::Watch { addr: profile().addr, interval: Duration::from_millis(300) },
            "11 09 047f0000010002 ac02".into(),
        ),
        (StreamMessage::Watching, "12 00".into()),
        (
            StreamMessage::Handoff(Supply::default(), vec![member.clone()]),
            format!("23 14 01 {MEMBER}  1b 03 00 00 00"),
        ),
        (StreamMessage::Request(request(), "x".into()), REQUEST.into()),
        (StreamMessage::Response(READY, "x".into()), RESPONSE.into()),
        (StreamMessage::Fetch(fetch), "1a 11 09 04 00000007 0a 1e964e1f00000001 05 07".into()),
        (
            StreamMessage::Supply(supply),
            format!("1b 24 09 0f 0161 00000001 e40c292c 07 03 02 ac02 12 11 {BATCH}"),
        ),
        (
            StreamMessage::Forget(vec![
                member.clone(),
                Member {
                    record: member.record.with_generation(generation(), ""),
                    ..member.clone()
                },
            ]),
            format!("21 10 0000000000000000 {GENERATION}  10 28 01 {MEMBER} 01 {MEMBER}"),
        ),
        (StreamMessage::Forget(vec![member.clone()]), format!("10 14 01 {MEMBER}")),
        (
            StreamMessage::Delta(State { members: vec![member], delegates }),
            format!("0b 14 01 {MEMBER}  0c 05 e40c292c 78"),
        ),
        (
            StreamMessage::Error { text: "e".into(), redirect: vec![profile().addr] },
            "0d 07 047f0000010002".into(),
        ),
    ] {
        let header = Header {
            zone: crate::member::ZoneName::NONE,
            addressee: NameTag(9),
            sender: "b".into(),
            generation: None,
            digest: Digest(3),
        };
        let (frame, mut bytes) = (Frame { header: Some(header), message }, Vec::new());
        frame.encode(&mut bytes);
        let block = unhex(&format!("c103 00000009 01 02 0162 02 04 00000003 {items}"));
        assert!(
            bytes.ends_with(&[b"\xa8Swimlist\xc4", &[block.len() as u8][..], &block].concat()),
            "{}",
            hex(&bytes)
        );
        assert_eq!(Frame::decode(&bytes.into(), true).unwrap(), frame);
    }
}

#[test]
fn a_later_version_with_unknown_items_is_still_understood() {
    let bytes = unhex("0700 c107 00000009  7f 03 aabbcc  09 01 01  15 05 01 0161 7f ff");
    assert_eq!(
        &Packet::decode(&bytes, true).unwrap().messages[..],
        [Message::Testimony { seq: SeqNo(1), node: "a", testimony: Testimony::Objection }]
    );
}
