package main

import (
	"cmp"
	"io"
	"log"
	"net"
	"time"

	"github.com/hashicorp/memberlist"

	"swimlist/tests/go-peer/internal/sockets"
)

// captureTimeout bounds the wait for each fixture.
const captureTimeout = 15 * time.Second

// settings describe a node. The zero value sends plain bytes over IPv4, and
// only when told to.
type settings struct {
	bind     string
	mapped   bool
	label    string
	key      []byte
	compress bool
	protocol uint8
	// ticking makes the node probe and gossip, at a fast pace.
	ticking bool
}

// node is a running memberlist, its recorder and its delegates.
type node struct {
	*memberlist.Memberlist
	settings
	name     string
	recorder *recorder
}

func (s settings) start(name string) *node {
	logger := log.New(io.Discard, "", 0)
	transport, err := sockets.Listen(cmp.Or(s.bind, "127.0.0.1:0"), sockets.Scope{}, logger)
	check(err)
	n := &node{settings: s, name: name, recorder: newRecorder(transport, s.mapped)}

	config := memberlist.DefaultLANConfig()
	transport.Configure(config)
	config.Transport = n.recorder
	config.Name = name
	config.Logger = logger
	config.Delegate, config.Ping = n, n
	config.Label = s.label
	config.SecretKey = s.key
	config.EnableCompression = s.compress
	config.ProtocolVersion = cmp.Or(s.protocol, config.ProtocolVersion)
	config.PushPullInterval = 0
	// Ping uses the probe interval as a time limit, so it cannot be zero.
	config.ProbeInterval, config.GossipInterval = time.Hour, 0
	if s.ticking {
		config.ProbeInterval = 300 * time.Millisecond
		config.ProbeTimeout = 100 * time.Millisecond
		config.GossipInterval = 20 * time.Millisecond
	}
	n.Memberlist, err = memberlist.Create(config)
	check(err)
	return n
}

func (n *node) join(seed *node) error {
	_, err := n.Join([]string{seed.recorder.Addr.String()})
	return err
}

func (n *node) ping(target *node) {
	_, err := n.Ping(target.name, net.UDPAddrFromAddrPort(target.recorder.Addr))
	check(err)
}

func stop(nodes ...*node) {
	for _, n := range nodes {
		check(n.Shutdown())
	}
}

// await returns the first thing that the node sent, or soon sends, that matches.
func (n *node) await(name string, via channel, matches func(contents) bool) fixture {
	f := fixture{File: "packet-" + name + ".bin", Label: n.label, Key: n.key}
	if via != datagram {
		f.File, f.Dialer = "stream-"+name+".bin", new(via == dialled)
	}
	seen := 0
	for start := time.Now(); time.Since(start) < captureTimeout; time.Sleep(10 * time.Millisecond) {
		for _, r := range n.recorder.recordings()[seen:] {
			seen++
			if r.channel != via {
				continue
			}
			var err error
			if f.contents, err = decode(r, n.label, n.key); err != nil {
				log.Fatalf("%s sent %x: %v", n.name, r.raw, err)
			}
			if matches(f.contents) {
				f.raw = r.raw
				return f
			}
		}
	}
	log.Fatalf("%s sent nothing for %s in %v", n.name, f.File, captureTimeout)
	return f
}

// nonText returns bytes that are not UTF-8.
func nonText(text string) []byte {
	return append([]byte{0xff, 0x00, 0xc0}, text...)
}

// NodeMeta is too long for a msgpack fixstr, and repetitive enough to compress.
func (n *node) NodeMeta(int) []byte {
	return nonText(n.name + " zone=a zone=a zone=a zone=a zone=a zone=a")
}

func (n *node) LocalState(bool) []byte                                     { return nonText("state of " + n.name) }
func (n *node) AckPayload() []byte                                         { return nonText("ack from " + n.name) }
func (n *node) NotifyMsg([]byte)                                           {}
func (n *node) GetBroadcasts(int, int) [][]byte                            { return nil }
func (n *node) MergeRemoteState([]byte, bool)                              {}
func (n *node) NotifyPingComplete(*memberlist.Node, time.Duration, []byte) {}
