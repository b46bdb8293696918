package main

import (
	"bytes"
	"net"
	"os"
	"runtime"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hashicorp/memberlist"
)

const (
	port = 7946
	// packetBacklog is the 2 MiB receive buffer that memberlist asks for, at
	// about 1 KiB of kernel accounting a datagram.
	packetBacklog = 2048
	// acceptBacklog is Linux's default somaxconn.
	acceptBacklog = 4096
)

// host is one process's sockets: a memberlist.NodeAwareTransport on a network.
type host struct {
	net   *network
	index int
	addr  *net.UDPAddr

	// The kernel's queues, and the channels on which memberlist is fed from them.
	packetQueue chan *memberlist.Packet
	acceptQueue chan net.Conn
	packets     chan *memberlist.Packet
	streams     chan net.Conn

	exited   chan struct{} // closed when the process ends
	vanished atomic.Bool   // the kernel is gone too
	deaf     atomic.Bool   // nothing reaches it
	flaky    atomic.Bool   // it loses most of what it sends
	freezes  atomic.Pointer[freezeSchedule]
}

// hostAddr numbers hosts from 10.0.0.1.
func hostAddr(index int) *net.UDPAddr {
	n := index + 1
	return &net.UDPAddr{IP: net.IP{10, byte(n >> 16), byte(n >> 8), byte(n)}, Port: port}
}

func newHost(n *network, index int) *host {
	h := &host{
		net:         n,
		index:       index,
		addr:        hostAddr(index),
		packetQueue: make(chan *memberlist.Packet, packetBacklog),
		acceptQueue: make(chan net.Conn, acceptBacklog),
		packets:     make(chan *memberlist.Packet),
		streams:     make(chan net.Conn),
		exited:      make(chan struct{}),
	}
	n.attach(h)
	go feed(h, h.packetQueue, h.packets)
	go feed(h, h.acceptQueue, h.streams)
	return h
}

// feed passes a kernel queue on to memberlist, in order, while the process runs.
func feed[T any](h *host, queue <-chan T, process chan<- T) {
	for {
		select {
		case item := <-queue:
			h.awaitThaw()
			select {
			case process <- item:
			case <-h.exited:
				return
			}
			if len(queue) > 0 {
				// A real read is a system call, which gives memberlist's handler
				// time to keep its own bounded queue from overflowing.
				runtime.Gosched()
			}
		case <-h.exited:
			return
		}
	}
}

// offer drops the item if the queue is full.
func offer[T any](queue chan<- T, item T) {
	select {
	case queue <- item:
	default:
	}
}

func (h *host) running() bool {
	select {
	case <-h.exited:
		return false
	default:
		return true
	}
}

func (h *host) awaitThaw() {
	if s := h.freezes.Load(); s != nil {
		time.Sleep(time.Until(s.thaw(time.Now())))
	}
}

func (h *host) FinalAdvertiseAddr(string, int) (net.IP, int, error) {
	return h.addr.IP, h.addr.Port, nil
}

func (h *host) PacketCh() <-chan *memberlist.Packet { return h.packets }

func (h *host) StreamCh() <-chan net.Conn { return h.streams }

func (h *host) Shutdown() error {
	close(h.exited)
	return nil
}

func (h *host) WriteTo(payload []byte, addr string) (time.Time, error) {
	h.awaitThaw()
	if !h.running() {
		return time.Now(), net.ErrClosed
	}
	if to, latency := h.net.routePacket(h, addr, payload); to != nil && to.running() {
		packet := &memberlist.Packet{Buf: bytes.Clone(payload), From: h.addr, Timestamp: time.Now().Add(latency)}
		time.AfterFunc(latency, func() { offer(to.packetQueue, packet) })
	}
	return time.Now(), nil
}

func (h *host) WriteToAddress(payload []byte, addr memberlist.Address) (time.Time, error) {
	return h.WriteTo(payload, addr.Addr)
}

func (h *host) DialTimeout(addr string, timeout time.Duration) (net.Conn, error) {
	h.awaitThaw()
	if !h.running() {
		return nil, tcpError("dial", net.ErrClosed)
	}
	to, roundTrip := h.net.routeDial(h, addr)
	if to == nil || roundTrip > timeout {
		time.Sleep(timeout)
		return nil, tcpError("dial", os.ErrDeadlineExceeded)
	}
	time.Sleep(roundTrip)
	if !to.running() {
		return nil, tcpError("dial", syscall.ECONNREFUSED)
	}
	near, far := newConnPair(h, to)
	near.transmit(0, func() { offer(to.acceptQueue, net.Conn(far)) })
	return near, nil
}

func (h *host) DialAddressTimeout(addr memberlist.Address, timeout time.Duration) (net.Conn, error) {
	return h.DialTimeout(addr.Addr, timeout)
}
