//! Targets for the decoders, and for encoding against decoding.

use std::sync::LazyLock;

use arbitrary::{Result, Unstructured};
use bytes::Bytes;

use super::generate;
use crate::config::Config;
use crate::keyring::Key;
use crate::wire::{
    Dialect, Envelope, Frame, Framer, Hints, Message, NameTag, PacketBuilder, Scratch, SeqNo, Side,
    WireError,
};

/// A plain node, and one with a label and keys that also takes plaintext. A fuzzer cannot forge a
/// tag, so that is its only way past them.
static ENVELOPES: LazyLock<[Envelope; 2]> = LazyLock::new(|| {
    let keys = [32, 24, 16]
        .map(|len: u8| Key::new(&(1..=len).collect::<Vec<u8>>()).expect("valid lengths"));
    [Config::lan(), Config::lan().label("blue").keys(keys).verify_incoming(false)]
        .map(|config| Envelope::new(&config))
});

fn scratch() -> Scratch {
    Scratch::new([0; 32])
}

/// Decodes a datagram. Whatever decodes must also survive being sent on.
pub fn packet(data: &[u8]) {
    for envelope in &*ENVELOPES {
        if let Ok(packet) = envelope.open_packet(data, &mut scratch()) {
            resend(envelope, Dialect::Extended, Hints::default(), &packet.messages);
        }
    }
}

/// Decodes a stream. How its bytes are split up must make no difference, and whatever decodes must
/// survive being sent on.
pub fn stream(data: &[u8]) {
    for envelope in &*ENVELOPES {
        for writer in [Side::Dialler, Side::Listener] {
            let frame = read(envelope, data, writer, data.len()).ok().flatten();
            let trickled = read(envelope, data, writer, data.len() / 16 + 1).ok().flatten();
            assert_eq!(frame, trickled);
            if let Some(frame) = frame {
                // Error text is cut and repaired on the way in, so only a second pass is exact.
                let bytes = envelope.wrap_frame(&frame, writer, &mut scratch());
                let again =
                    read(envelope, &bytes, writer, bytes.len()).expect("our own bytes decode");
                assert!(again.is_some_and(|again| again.header == frame.header));
            }
        }
    }
}

/// Encodes generated messages under every layer, and expects to decode the same ones.
pub fn round_trip(data: &[u8]) {
    let _out_of_bytes = try_round_trip(&mut Unstructured::new(data));
}

fn try_round_trip(u: &mut Unstructured<'_>) -> Result<()> {
    let envelope = u.choose(&*ENVELOPES)?;
    let seq = SeqNo(u.arbitrary()?);
    let (frame, writer) = (generate::frame(u, seq)?, *u.choose(&[Side::Dialler, Side::Listener])?);
    let bytes = envelope.wrap_frame(&frame, writer, &mut scratch());
    let decoded = read(envelope, &bytes, writer, u.int_in_range(1..=bytes.len())?)
        .expect("our own bytes decode");
    // `Member`'s equality leaves out the incarnation, and its `Debug` does not.
    assert_eq!(format!("{decoded:?}"), format!("{:?}", Some(&frame)));
    assert_eq!(decoded, Some(frame));

    let dialect = *u.choose(&[Dialect::Plain, Dialect::Marked, Dialect::Extended])?;
    let hints = Hints { checksum: u.arbitrary()?, compress: u.arbitrary()? };
    let messages: Vec<Message<'_>> =
        (0..u.int_in_range(1..=300)?).map(|_| generate::message(u, seq)).collect::<Result<_>>()?;
    resend(envelope, dialect, hints, &messages);
    Ok(())
}

/// Packs as many of `messages` as fit one datagram, and checks that exactly those come out.
fn resend(envelope: &Envelope, dialect: Dialect, hints: Hints, messages: &[Message<'_>]) {
    let config = Config::lan().label("blue");
    let mut builder = PacketBuilder::new("sender", Envelope::packet_capacity(&config));
    builder.start(dialect, NameTag(7));
    let mut packed: Vec<&Message<'_>> =
        messages.iter().filter(|message| builder.push(message)).collect();
    let (mut plain, mut datagram, mut scratch) = (Vec::new(), Vec::new(), scratch());
    builder.finish(&mut plain);
    envelope.wrap_packet(&plain, hints, &mut scratch, &mut datagram);
    assert!(datagram.len() <= config.packet_size);

    let packet = envelope.open_packet(&datagram, &mut scratch).expect("our own bytes decode");
    assert_eq!(packet.addressee, (dialect != Dialect::Plain).then_some(NameTag(7)));
    // The trailer's messages come after the standard ones.
    for message in &packet.messages {
        let position = packed.iter().position(|sent| *sent == message).expect("it was sent");
        packed.remove(position);
    }
    assert!(packed.is_empty(), "lost: {packed:?}");
}

/// Reads one frame from bytes that arrive `step` at a time.
fn read(
    envelope: &Envelope,
    data: &[u8],
    writer: Side,
    step: usize,
) -> std::result::Result<Option<Frame>, WireError> {
    let (mut framer, mut arrived) = (Framer::new(writer), 0);
    while arrived < data.len() {
        arrived = data.len().min(arrived + step);
        if let Some(len) = framer.advance(envelope, &data[..arrived])? {
            return envelope
                .open_frame(Bytes::copy_from_slice(&data[..len]), writer, &mut scratch())
                .map(Some);
        }
    }
    Ok(None)
}
