//! The framing of the transport over TCP alone.

use std::net::{Ipv4Addr, SocketAddr};
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use crate::net::transport::tcp::frame;
use crate::net::transport::tcp::frame::Frame;

/// Reads frames until the first bad one. Every packet that is read must survive being framed again.
pub fn tcp_frames(mut bytes: &[u8]) {
    while let Some(read) = next(&mut bytes) {
        if let Frame::Packet(packet, from) = &read {
            let framed: Vec<u8> = frame::packet(*from, packet).expect("what was read fits a frame");
            let mut rest: &[u8] = &framed;
            assert_eq!(next(&mut rest).as_ref(), Some(&read));
            assert!(rest.is_empty());
        }
    }
}

fn next(bytes: &mut &[u8]) -> Option<Frame> {
    let read = pin!(frame::read(bytes, SocketAddr::from((Ipv4Addr::LOCALHOST, 1))));
    match read.poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(frame) => frame.ok().flatten(),
        Poll::Pending => unreachable!("a slice never makes its reader wait"),
    }
}
