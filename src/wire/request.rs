//! Requests to one member, and what that member says about them. Both travel in datagrams or on
//! streams, with their payloads behind the fields here.

use std::time::Duration;

use super::WireError;
use super::reader::{Reader, put_millis, put_varint};
use crate::delegate::Channel;
use crate::member::Generation;

/// Names one request among all that are ever made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct RequestId {
    /// Random for each run of the asker's process.
    pub(crate) life: u64,
    /// Rises with each request of that life, perhaps in steps.
    pub(crate) serial: u64,
}

impl RequestId {
    fn read(body: &mut Reader<'_>) -> Result<RequestId, WireError> {
        let [life, serial] = [body.array()?, body.array()?].map(u64::from_be_bytes);
        Ok(RequestId { life, serial })
    }

    fn write(self, out: &mut Vec<u8>) {
        out.extend([self.life, self.serial].into_iter().flat_map(u64::to_be_bytes));
    }
}

/// What the asker says about a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RequestHead {
    pub(crate) id: RequestId,
    pub(crate) step: RequestStep,
    pub(crate) channel: Channel,
    /// The asker is done with all of its requests to this member that are more than this far below
    /// the serial.
    pub(crate) reach: u32,
    /// How long ago the request was first sent.
    pub(crate) age: Duration,
    /// For how much longer the asker waits.
    pub(crate) time_left: Duration,
    /// The run of the member that it was first sent to, if the asker knew. It has its own item.
    pub(crate) asked: Option<Generation>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RequestStep {
    /// Hand the payload to the delegate, unless that was done before.
    Deliver,
    /// Say how far the request has come.
    Poll,
    /// The asker needs nothing more.
    Receipt,
}

impl RequestStep {
    pub(crate) const ALL: [RequestStep; 3] =
        [RequestStep::Deliver, RequestStep::Poll, RequestStep::Receipt];
}

impl RequestHead {
    /// The most bytes that it takes.
    pub(crate) const MAX_LEN: usize = 46;

    /// The asker is done with the serials below this.
    pub(crate) fn floor(&self) -> u64 {
        self.id.serial.saturating_sub(self.reach.into())
    }

    pub(super) fn read(
        body: &mut Reader<'_>,
        asked: Option<Generation>,
    ) -> Result<RequestHead, WireError> {
        Ok(RequestHead {
            id: RequestId::read(body)?,
            step: pick(&RequestStep::ALL, body.u8()?)?,
            channel: Channel(body.u32()?),
            reach: body.varint()?,
            age: body.millis()?,
            time_left: body.millis()?,
            asked,
        })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        self.id.write(out);
        out.push(self.step as u8);
        out.extend_from_slice(&self.channel.0.to_be_bytes());
        put_varint(out, self.reach);
        put_millis(out, self.age);
        put_millis(out, self.time_left);
    }
}

/// What the member says about a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ResponseHead {
    pub(crate) id: RequestId,
    pub(crate) status: RequestStatus,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RequestStatus {
    /// The payload is the delegate's answer.
    Answered,
    /// The payload is the delegate's reason.
    Refused,
    /// The delegate has the request.
    Working,
    /// It has replied, with more than a datagram holds.
    Ready,
    /// Not taken: the delegate is too far behind, so try again.
    Busy,
    NoDelegate,
    ShuttingDown,
    /// An earlier process may have taken it, so this one will not.
    Restarted,
}

impl RequestStatus {
    pub(crate) const ALL: [RequestStatus; 8] = {
        use RequestStatus::*;
        [Answered, Refused, Working, Ready, Busy, NoDelegate, ShuttingDown, Restarted]
    };
}

impl ResponseHead {
    pub(super) fn read(body: &mut Reader<'_>) -> Result<ResponseHead, WireError> {
        Ok(ResponseHead {
            id: RequestId::read(body)?,
            status: pick(&RequestStatus::ALL, body.u8()?)?,
        })
    }

    pub(super) fn write(&self, out: &mut Vec<u8>) {
        self.id.write(out);
        out.push(self.status as u8);
    }
}

fn pick<T: Copy>(all: &[T], code: u8) -> Result<T, WireError> {
    all.get(usize::from(code)).copied().ok_or(WireError::Invalid("code in a request or a response"))
}
