package main

import (
	"fmt"
	"log"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"
)

const namePrefix = "node-"

func nodeName(index int) string {
	return fmt.Sprintf("%s%05d", namePrefix, index)
}

func nodeIndex(name string) int {
	index, err := strconv.Atoi(strings.TrimPrefix(name, namePrefix))
	if err != nil {
		log.Fatalf("unexpected member %q", name)
	}
	return index
}

// node is one process: a memberlist and the delegates that report its events.
type node struct {
	*host
	list    *memberlist.Memberlist
	views   *views
	created time.Time
	meta    atomic.Pointer[[]byte]
}

// joinVia tries once a second until it succeeds.
func (n *node) joinVia(seed int) {
	for n.running() {
		if _, err := n.list.Join([]string{hostAddr(seed).String()}); err == nil {
			return
		}
		time.Sleep(time.Second)
	}
}

// announce gossips the current metadata under a new incarnation.
func (n *node) announce() {
	// The only error is that retransmissions outlasted the wait; they go on regardless.
	_ = n.list.UpdateNode(time.Nanosecond)
}

func (n *node) NodeMeta(int) []byte             { return *n.meta.Load() }
func (n *node) NotifyMsg([]byte)                {}
func (n *node) GetBroadcasts(int, int) [][]byte { return nil }
func (n *node) LocalState(bool) []byte          { return nil }
func (n *node) MergeRemoteState([]byte, bool)   {}

func (n *node) NotifyJoin(member *memberlist.Node) { n.NotifyUpdate(member) }

// Timers outlive Shutdown, so a stopped node's events are ignored.
func (n *node) NotifyUpdate(member *memberlist.Node) {
	if n.running() {
		n.views.sawAlive(n.index, nodeIndex(member.Name), member.Meta)
	}
}

func (n *node) NotifyLeave(member *memberlist.Node) {
	if n.running() {
		n.views.sawDead(n.index, nodeIndex(member.Name))
	}
}
