package main

import (
	"bytes"
	"io"
	"net"
	"os"
	"sync"
	"time"
)

// conn is one end of a TCP connection. Writes never wait for a window, and
// arrive in order one latency later. One goroutine uses each end.
type conn struct {
	host *host
	peer *conn

	deadline time.Time
	closed   bool
	// delivered is closed once everything sent so far has arrived.
	delivered chan struct{}

	mu       sync.Mutex
	received bytes.Buffer
	ended    bool // the peer has closed
	wake     chan struct{}
}

func newConnPair(a, b *host) (*conn, *conn) {
	near := &conn{host: a, wake: make(chan struct{}, 1)}
	far := &conn{host: b, wake: make(chan struct{}, 1), peer: near}
	near.peer = far
	return near, far
}

func tcpError(op string, err error) error {
	return &net.OpError{Op: op, Net: "tcp", Err: err}
}

// transmit runs arrive when a segment of this size reaches the peer.
func (c *conn) transmit(size int, arrive func()) {
	latency, linked := c.host.net.routeSegment(c.host, c.peer.host, size)
	if !linked {
		return
	}
	earlier, done := c.delivered, make(chan struct{})
	c.delivered = done
	time.AfterFunc(latency, func() {
		if earlier != nil {
			<-earlier
		}
		arrive()
		close(done)
	})
}

func (c *conn) receive(data []byte, ended bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.received.Write(data)
	c.ended = ended
	offer(c.wake, struct{}{})
}

// ready waits out a freeze, then reports what stops the operation, if anything.
func (c *conn) ready(op string) error {
	c.host.awaitThaw()
	switch {
	case c.closed || !c.host.running():
		return tcpError(op, net.ErrClosed)
	case !c.deadline.IsZero() && !time.Now().Before(c.deadline):
		return tcpError(op, os.ErrDeadlineExceeded)
	}
	return nil
}

func (c *conn) Read(p []byte) (int, error) {
	for {
		if err := c.ready("read"); err != nil {
			return 0, err
		}
		c.mu.Lock()
		n, _ := c.received.Read(p)
		ended := c.ended
		c.mu.Unlock()
		if n > 0 || len(p) == 0 {
			return n, nil
		}
		if ended {
			return 0, io.EOF
		}
		var expired <-chan time.Time
		if !c.deadline.IsZero() {
			expired = time.After(time.Until(c.deadline))
		}
		select {
		case <-c.wake:
		case <-expired:
		case <-c.host.exited:
		}
	}
}

func (c *conn) Write(p []byte) (int, error) {
	if err := c.ready("write"); err != nil {
		return 0, err
	}
	data := bytes.Clone(p)
	c.transmit(len(data), func() { c.peer.receive(data, false) })
	return len(p), nil
}

func (c *conn) Close() error {
	if !c.closed {
		c.closed = true
		c.transmit(0, func() { c.peer.receive(nil, true) })
	}
	return nil
}

func (c *conn) LocalAddr() net.Addr  { return c.host.addr }
func (c *conn) RemoteAddr() net.Addr { return c.peer.host.addr }

func (c *conn) SetDeadline(t time.Time) error {
	c.deadline = t
	return nil
}

// memberlist only ever sets both deadlines together.
func (c *conn) SetReadDeadline(t time.Time) error  { return c.SetDeadline(t) }
func (c *conn) SetWriteDeadline(t time.Time) error { return c.SetDeadline(t) }
