package main

import (
	"fmt"
	"strings"
	"time"

	"github.com/hashicorp/memberlist"
)

func (p *peer) NodeMeta(int) []byte { return *p.meta.Load() }

func (p *peer) LocalState(bool) []byte { return []byte(p.state) }

// AckPayload is nil when unset, so that acks are those of a node with no ping delegate.
func (p *peer) AckPayload() []byte {
	if p.ackPayload == "" {
		return nil
	}
	return []byte(p.ackPayload)
}

func (p *peer) GetBroadcasts(overhead, limit int) [][]byte {
	return p.broadcasts.GetBroadcasts(overhead, limit)
}

func (p *peer) NotifyMsg(data []byte) {
	if !p.relayLoad(data) {
		p.out.emit(object{"data": byteString(data)}.as("message"))
	}
}

func (p *peer) MergeRemoteState(data []byte, join bool) {
	p.out.emit(object{"data": byteString(data), "join": join}.as("state"))
}

func (p *peer) NotifyPingComplete(member *memberlist.Node, rtt time.Duration, payload []byte) {
	p.out.emit(object{"name": member.Name, "payload": byteString(payload), "rtt_s": rtt.Seconds()}.as("ack"))
}

func (p *peer) NotifyConflict(existing, other *memberlist.Node) {
	event := describe(existing).as("conflict")
	event["other"] = describe(other)
	p.out.emit(event)
}

// NotifyAlive refuses members as Nomad's and Consul's pools do.
func (p *peer) NotifyAlive(member *memberlist.Node) error {
	if strings.HasPrefix(member.Name, p.refuse) {
		return fmt.Errorf("%s is not a server", member.Name)
	}
	return nil
}

func (p *peer) NotifyMerge(members []*memberlist.Node) error {
	for _, member := range members {
		if err := p.NotifyAlive(member); err != nil {
			return err
		}
	}
	return nil
}

func (p *peer) NotifyJoin(member *memberlist.Node)   { p.memberEvent("joined", member, 1) }
func (p *peer) NotifyUpdate(member *memberlist.Node) { p.memberEvent("updated", member, 0) }
func (p *peer) NotifyLeave(member *memberlist.Node)  { p.memberEvent("gone", member, -1) }

func (p *peer) memberEvent(kind string, member *memberlist.Node, growth int64) {
	if member.Name != p.config.Name {
		p.others.Add(growth)
		// A benchmark times a join by giving the joiner the name of a load message.
		if number, ok := loadNumber([]byte(member.Name)); ok {
			p.arrivals.note(number)
		} else {
			p.out.emit(describe(member).as(kind))
		}
	}
}

// userBroadcast is a queued user message that replaces no other.
type userBroadcast struct{ data []byte }

func (b *userBroadcast) Message() []byte                       { return b.data }
func (b *userBroadcast) Invalidates(memberlist.Broadcast) bool { return false }
func (b *userBroadcast) Finished()                             {}
func (b *userBroadcast) UniqueBroadcast()                      {}
