package main

import (
	"math/rand/v2"
	"sync"
	"time"
)

// traffic counts what was sent, whether or not it arrived.
type traffic struct {
	udpBytes, udpPackets, tcpBytes, tcpConnections int64
}

func (t traffic) minus(earlier traffic) traffic {
	return traffic{
		t.udpBytes - earlier.udpBytes,
		t.udpPackets - earlier.udpPackets,
		t.tcpBytes - earlier.tcpBytes,
		t.tcpConnections - earlier.tcpConnections,
	}
}

// wireBytes adds headers, by the same estimate as swimlist's Traffic::wire_bytes.
func (t traffic) wireBytes() int64 {
	return t.udpBytes + 28*t.udpPackets + t.tcpBytes + t.tcpBytes/20 + 540*t.tcpConnections
}

// network holds the links between hosts: their latency, loss and cuts.
type network struct {
	profile profile

	mu    sync.Mutex
	rng   *rand.Rand
	hosts map[string]*host // by "ip:port"
	loss  float64
	// cut separates the hosts with a lower index from the rest; 0 cuts nothing.
	cut  int
	sent traffic
	// lastNews is when a packet last held anything but a bare ping or ack.
	lastNews time.Time
}

func newNetwork(p profile, seed uint64) *network {
	return &network{profile: p, rng: rand.New(rand.NewPCG(seed, 0)), hosts: map[string]*host{}}
}

func (n *network) attach(h *host) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.hosts[h.addr.String()] = h
}

func (n *network) setLoss(share float64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.loss = share
}

func (n *network) setCut(index int) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.cut = index
}

func (n *network) traffic() traffic {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.sent
}

// quietFor is how long only bare pings and acks have been sent.
func (n *network) quietFor() time.Duration {
	n.mu.Lock()
	defer n.mu.Unlock()
	return time.Since(n.lastNews)
}

// routePacket counts a datagram. It returns the receiver, or nil if the
// datagram is lost, and the latency.
func (n *network) routePacket(from *host, addr string, payload []byte) (*host, time.Duration) {
	const pingType, ackType = 0, 2
	n.mu.Lock()
	defer n.mu.Unlock()
	n.sent.udpPackets++
	n.sent.udpBytes += int64(len(payload))
	if payload[0] != pingType && payload[0] != ackType {
		n.lastNews = time.Now()
	}
	to := n.hosts[addr]
	if !n.reaches(from, to) || n.rng.Float64() < n.loss || n.drops(from) {
		return nil, 0
	}
	return to, n.latency()
}

// routeDial counts a connection attempt. It returns the host that answers, or
// nil if none does, and the round-trip time.
func (n *network) routeDial(from *host, addr string) (*host, time.Duration) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.sent.tcpConnections++
	to := n.hosts[addr]
	if !n.linked(from, to) || n.drops(from) || n.drops(to) {
		return nil, 0
	}
	return to, n.latency() + n.latency()
}

// routeSegment counts stream bytes. It returns their latency and whether they arrive.
func (n *network) routeSegment(from, to *host, size int) (time.Duration, bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.sent.tcpBytes += int64(size)
	return n.latency(), n.linked(from, to)
}

// linked says whether packets pass both ways. It needs n.mu.
func (n *network) linked(a, b *host) bool {
	return n.reaches(a, b) && n.reaches(b, a)
}

// reaches needs n.mu.
func (n *network) reaches(from, to *host) bool {
	return to != nil && !from.vanished.Load() && !to.vanished.Load() && !to.deaf.Load() &&
		(from.index < n.cut) == (to.index < n.cut)
}

// drops draws whether a flaky host loses a packet that it sends. It needs n.mu.
func (n *network) drops(h *host) bool {
	return h.flaky.Load() && n.rng.Float64() < flakyLoss
}

// latency needs n.mu.
func (n *network) latency() time.Duration {
	p := n.profile
	return p.minLatency + time.Duration(n.rng.Int64N(int64(p.maxLatency-p.minLatency)))
}
