//! Every limit is enforced, and its error names it.

use super::*;
use crate::keyring::Key;

fn packet_error(config: &Config, bytes: &[u8]) -> String {
    Envelope::new(config).open_packet(bytes, &mut scratch()).unwrap_err().to_string()
}

fn compound(parts: &[&[u8]]) -> Vec<u8> {
    let lengths = parts.iter().flat_map(|part| (part.len() as u16).to_be_bytes());
    [kind::COMPOUND, parts.len() as u8].into_iter().chain(lengths).chain(parts.concat()).collect()
}

fn compressed(plain: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    assert!(lzw::Lzw::default().compress(plain, &mut out));
    out
}

const NACK: &[u8] = b"\x0b\x80";

#[test]
fn malformed_packets_are_refused_with_their_cause() {
    let nested = (0..5).fold(NACK.to_vec(), |inner, _| compound(&[&inner]));
    let deep = [b"\x0b\x81\xa1x".as_slice(), &[0x91; 100], &[0]].concat();
    let many = compound(&[compound(&[NACK; 255]).as_slice(); 17]);
    for (bytes, cause) in [
        (vec![], "ends in the middle"),
        (vec![99], "message type 99"),
        (b"\x00\x90".to_vec(), "not a map"),
        (b"\x00\x81\xa5SeqNo\xa1x".to_vec(), "invalid msgpack"),
        (b"\x00\xdf\xff\xff\xff\xff".to_vec(), "number of msgpack values"),
        (b"\x00\x81\xa4Node\xdb\xff\xff\xff\xff".to_vec(), "byte string's length"),
        (deep, "msgpack nesting"),
        (nested, "compound nesting"),
        (many, "number of messages"),
        (compound(&[NACK, NACK])[..8].to_vec(), "ends in the middle"),
        (compound(&[NACK, b"\x63"]), "message type 99"),
        ([&[kind::CHECKSUM, 0, 0, 0, 0], NACK].concat(), "checksum"),
        (compressed(&[kind::USER; limit::PACKET_LEN + 1]), "decompressed size"),
        (compressed(&compressed(&[kind::USER; limit::PACKET_LEN]).repeat(8)), "message type 9"),
        (b"\x09\x82\xa4Algo\x00\xa3Buf\xa2\xff\xff".to_vec(), "LZW"),
        ([b"\xf4\x03red", NACK].concat(), "label is \"red\""),
    ] {
        let error = packet_error(&Config::lan(), &bytes);
        assert!(error.contains(cause), "expected {cause:?}, got {error:?}");
    }
}

#[test]
fn a_node_with_a_key_takes_nothing_else() {
    let keyed = |byte| Config::lan().keys([Key::new(&[byte; 16]).unwrap()]);
    let mut sealed = Vec::new();
    Envelope::new(&keyed(1)).wrap_packet(NACK, Hints::default(), &mut scratch(), &mut sealed);
    assert!(packet_error(&keyed(2), &sealed).contains("no installed key"));
    assert!(packet_error(&keyed(2), NACK).contains("not encrypted"));
    assert!(
        Envelope::new(&keyed(2).verify_incoming(false)).open_packet(NACK, &mut scratch()).is_ok()
    );
}

#[test]
fn an_impossible_member_does_not_cost_the_rest_of_its_packet() {
    let alive = b"\x04\x83\xa4Node\xa1a\xa4Addr\xa3abc\xa3Vsn\xa6\x01\x05\x02\x00\x00\x00";
    let (bytes, mut scratch) = (compound(&[alive, NACK]), scratch());
    let packet = Envelope::new(&Config::lan()).open_packet(&bytes, &mut scratch).unwrap();
    assert_eq!((packet.invalid, &packet.messages[..]), (1, &[Message::Nack { seq: SeqNo(0) }][..]));
}

#[test]
fn huge_declared_sizes_are_refused_before_their_bytes_arrive() {
    let lenient = Config::lan().keys([Key::new(&[1; 16]).unwrap()]).verify_incoming(false);
    for (bytes, cause) in [
        (&b"\x06\x81\xa5Nodes\xce\x7f\xff\xff\xff"[..], "number of members"),
        (b"\x06\x81\xa5Nodes\xff", "invalid msgpack"),
        (b"\x06\x81\xacUserStateLen\xce\x7f\xff\xff\xff", "user state's length"),
        (b"\x08\x81\xaaUserMsgLen\xce\x7f\xff\xff\xff", "a message's length"),
        (b"\x0a\xff\xff\xff\xff", "the message's length"),
        (b"\x09\x81\xa3Buf\xdb\x7f\xff\xff\xff", "byte string's length"),
        (b"GET / HTTP/1.1", "message type 71"),
    ] {
        let error = read_frame(&lenient, bytes, Side::Dialler).unwrap_err().to_string();
        assert!(error.contains(cause), "expected {cause:?}, got {error:?}");
    }
}

#[test]
fn a_decompression_bomb_on_a_stream_stops_at_the_limit() {
    let bomb = compressed(&vec![kind::USER; limit::FRAME_LEN + 1]);
    assert!(bomb.len() < 64 << 10);
    let error = read_frame(&Config::lan(), &bomb, Side::Dialler).unwrap_err().to_string();
    assert!(error.contains("decompressed size"), "{error}");
}
