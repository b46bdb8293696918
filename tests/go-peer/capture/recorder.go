package main

import (
	"bytes"
	"net"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"

	"swimlist/tests/go-peer/internal/sockets"
)

// channel is the way in which bytes were sent.
type channel int

const (
	datagram channel = iota
	dialled          // a stream, from the side that opened it
	accepted         // a stream, from the other side
)

// recording is one datagram, or one side of a finished stream.
type recording struct {
	channel channel
	raw     []byte
}

// recorder is a transport that keeps a copy of all that its node sends.
type recorder struct {
	*sockets.Transport
	// mapped advertises IPv4 in 16 bytes, as a node bound to 0.0.0.0 does.
	mapped  bool
	streams chan net.Conn
	stopped chan struct{}

	mu   sync.Mutex
	sent []recording
}

func newRecorder(inner *sockets.Transport, mapped bool) *recorder {
	r := &recorder{Transport: inner, mapped: mapped, streams: make(chan net.Conn), stopped: make(chan struct{})}
	go func() {
		for {
			select {
			case conn := <-inner.StreamCh():
				r.streams <- &recordedConn{Conn: conn, recorder: r, channel: accepted}
			case <-r.stopped:
				return
			}
		}
	}()
	return r
}

func (r *recorder) record(via channel, raw []byte) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(raw) > 0 {
		r.sent = append(r.sent, recording{via, bytes.Clone(raw)})
	}
}

// recordings returns what has been sent so far, oldest first.
func (r *recorder) recordings() []recording {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.sent
}

func (r *recorder) FinalAdvertiseAddr(ip string, port int) (net.IP, int, error) {
	addr, port, err := r.Transport.FinalAdvertiseAddr(ip, port)
	if r.mapped {
		addr = addr.To16()
	}
	return addr, port, err
}

func (r *recorder) WriteToAddress(payload []byte, to memberlist.Address) (time.Time, error) {
	r.record(datagram, payload)
	return r.Transport.WriteToAddress(payload, to)
}

func (r *recorder) DialAddressTimeout(to memberlist.Address, timeout time.Duration) (net.Conn, error) {
	conn, err := r.Transport.DialAddressTimeout(to, timeout)
	if err != nil {
		return nil, err
	}
	return &recordedConn{Conn: conn, recorder: r, channel: dialled}, nil
}

func (r *recorder) StreamCh() <-chan net.Conn { return r.streams }

func (r *recorder) Shutdown() error {
	defer close(r.stopped)
	return r.Transport.Shutdown()
}

// recordedConn hands what was written to its recorder when it is closed.
type recordedConn struct {
	net.Conn
	recorder *recorder
	channel  channel
	written  []byte
}

func (c *recordedConn) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	c.written = append(c.written, p[:n]...)
	return n, err
}

func (c *recordedConn) Close() error {
	c.recorder.record(c.channel, c.written)
	return c.Conn.Close()
}
