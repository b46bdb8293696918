//! Finds where a stream's message ends.
//!
//! Without encryption a message has no length prefix, so its end shows only by walking it. The walk
//! resumes where it stopped, which keeps a peer that trickles bytes from costing quadratic time.

use super::envelope::{Envelope, Side};
use super::frame::{read_push_pull_header, read_user_header};
use super::reader::Reader;
use super::{WireError, kind, limit, msgpack};

/// Walks one message as its bytes arrive.
#[derive(Debug)]
pub(crate) struct Framer {
    /// How many bytes have been walked.
    offset: usize,
    next: Expect,
}

#[derive(Clone, Copy, Debug)]
enum Expect {
    Label,
    Head,
    /// So many msgpack maps, then so many raw bytes.
    Rest {
        maps: u32,
        raw: u32,
    },
}

impl Framer {
    /// For a message written by `writer`. Only the dialler sends a label.
    pub(crate) fn new(writer: Side) -> Framer {
        let next = if writer == Side::Dialler { Expect::Label } else { Expect::Head };
        Framer { offset: 0, next }
    }

    /// Looks at everything received so far, and returns the message's length once it is all there.
    /// A wrong label, forbidden plaintext or a length over a limit fails as soon as it shows.
    pub(crate) fn advance(
        &mut self,
        envelope: &Envelope,
        received: &[u8],
    ) -> Result<Option<usize>, WireError> {
        WireError::check_transport(received)?;
        loop {
            let mut reader = Reader(&received[self.offset..]);
            let step = self.step(envelope, &mut reader);
            let walked = match step {
                Err(WireError::Truncated) => received.len(),
                _ => received.len() - reader.0.len(),
            };
            WireError::check("the message's length", walked, limit::FRAME_LEN)?;
            match step {
                Ok(Some(next)) => (self.offset, self.next) = (walked, next),
                Ok(None) => return Ok(Some(walked)),
                Err(WireError::Truncated) => return Ok(None),
                Err(error) => return Err(error),
            }
        }
    }

    /// Walks one piece, and says what follows it.
    fn step(
        &self,
        envelope: &Envelope,
        reader: &mut Reader<'_>,
    ) -> Result<Option<Expect>, WireError> {
        Ok(Some(match self.next {
            Expect::Label => {
                envelope.strip_label(reader)?;
                Expect::Head
            }
            Expect::Head => {
                let kind = reader.u8()?;
                envelope.check_sealing(kind == kind::ENCRYPTED)?;
                Framer::head(kind, reader)?
            }
            Expect::Rest { maps: 0, raw } => {
                reader.take(raw as usize)?;
                return Ok(None);
            }
            Expect::Rest { maps, raw } => {
                msgpack::take_map(reader)?;
                Expect::Rest { maps: maps - 1, raw }
            }
        }))
    }

    fn head(kind: u8, reader: &mut Reader<'_>) -> Result<Expect, WireError> {
        let (maps, raw) = match kind {
            kind::ENCRYPTED => (0, reader.u32()?),
            kind::USER => (0, read_user_header(reader)?.user_msg_len),
            kind::PUSH_PULL => {
                let header = read_push_pull_header(reader)?;
                (header.nodes, header.user_state_len)
            }
            kind::PING | kind::ACK | kind::ERROR | kind::COMPRESSED => (1, 0),
            other => return Err(WireError::UnexpectedType(other)),
        };
        WireError::check("the message's length", raw as usize, limit::FRAME_LEN)?;
        Ok(Expect::Rest { maps, raw })
    }
}
