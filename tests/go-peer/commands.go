package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/memberlist"
)

const (
	// maxCommandSize has room for a message over memberlist's 20 MiB limit, in hex.
	maxCommandSize = 64 << 20
	leaveTimeout   = 10 * time.Second
)

var errMetaTooLong = fmt.Errorf("metadata is longer than %d bytes", memberlist.MetaMaxSize)

// command has the fields of every command.
type command struct {
	Cmd   string     `json:"cmd"`
	Name  string     `json:"name"`
	Addr  string     `json:"addr"`
	Addrs []string   `json:"addrs"`
	Meta  byteString `json:"meta"`
	Data  byteString `json:"data"`
	Key   []byte     `json:"key"`
	Plan  plan       `json:"plan"`
}

// serve answers commands until the exit command or the end of the input.
func (p *peer) serve(input io.Reader) error {
	lines := bufio.NewScanner(input)
	lines.Buffer(nil, maxCommandSize)
	for lines.Scan() {
		if len(bytes.TrimSpace(lines.Bytes())) == 0 {
			continue
		}
		var c command
		var fields object
		decoder := json.NewDecoder(bytes.NewReader(lines.Bytes()))
		decoder.DisallowUnknownFields()
		err := decoder.Decode(&c)
		if err == nil {
			fields, err = p.execute(c)
		}

		reply := object{"cmd": c.Cmd, "ok": err == nil}.as("reply")
		maps.Copy(reply, fields)
		if err != nil {
			reply["error"] = err.Error()
		}
		p.out.emit(reply)
		if c.Cmd == "exit" && err == nil {
			break
		}
	}
	return lines.Err()
}

// execute returns the fields that the command adds to its reply.
func (p *peer) execute(c command) (object, error) {
	switch c.Cmd {
	case "join":
		return p.join(c)
	case "members":
		return p.members(), nil
	case "meta":
		return nil, p.setMeta(c.Meta)
	case "send_udp":
		return nil, p.send(c, p.list.SendBestEffort)
	case "send_tcp":
		return nil, p.send(c, p.list.SendReliable)
	case "broadcast":
		p.broadcasts.QueueBroadcast(&userBroadcast{c.Data})
		return nil, nil
	case "load":
		return nil, p.startLoad(c.Plan)
	case "arrivals":
		return p.arrivals.report(), nil
	case "ping":
		return p.ping(c)
	case "drop_udp_to":
		return p.dropUDPTo(c)
	case "install_key":
		return nil, p.config.Keyring.AddKey(c.Key)
	case "use_key":
		return nil, p.config.Keyring.UseKey(c.Key)
	case "remove_key":
		if !p.config.EncryptionEnabled() {
			return nil, errors.New("the keyring is empty")
		}
		return nil, p.config.Keyring.RemoveKey(c.Key)
	case "leave":
		return nil, p.list.Leave(leaveTimeout)
	case "heap":
		return object{"bytes": liveHeap(), "count": p.list.NumMembers()}, nil
	case "exit":
		return nil, nil
	}
	return nil, fmt.Errorf("unknown command %q", c.Cmd)
}

func (p *peer) join(c command) (object, error) {
	if len(c.Addrs) == 0 {
		return nil, errors.New("addrs is empty")
	}
	if _, err := p.scope.ParseAll(c.Addrs); err != nil {
		return nil, err
	}
	contacted, err := p.list.Join(c.Addrs)
	return object{"contacted": contacted}, err
}

func (p *peer) members() object {
	members := p.list.Members()
	slices.SortFunc(members, func(a, b *memberlist.Node) int { return strings.Compare(a.Name, b.Name) })
	described := make([]object, len(members))
	for i, member := range members {
		described[i] = describe(member)
	}
	return object{"members": described, "health": p.list.GetHealthScore()}
}

func (p *peer) member(name string) (*memberlist.Node, error) {
	for _, member := range p.list.Members() {
		if member.Name == name {
			return member, nil
		}
	}
	return nil, fmt.Errorf("no live member is named %q", name)
}

func (p *peer) setMeta(meta []byte) error {
	if len(meta) > memberlist.MetaMaxSize {
		return errMetaTooLong
	}
	p.meta.Store(&meta)
	// The only error is that retransmissions outlasted the wait; they go on regardless.
	_ = p.list.UpdateNode(time.Nanosecond)
	return nil
}

func (p *peer) send(c command, via func(*memberlist.Node, []byte) error) error {
	member, err := p.member(c.Name)
	if err != nil {
		return err
	}
	return via(member, c.Data)
}

func (p *peer) ping(c command) (object, error) {
	if c.Addr == "" {
		member, err := p.member(c.Name)
		if err != nil {
			return nil, err
		}
		c.Addr = member.Address()
	}
	addr, err := p.scope.Parse(c.Addr)
	if err != nil {
		return nil, err
	}
	// memberlist's own figure starts after the send, and can be negative on loopback.
	start := time.Now()
	if _, err := p.list.Ping(c.Name, net.UDPAddrFromAddrPort(addr)); err != nil {
		return nil, err
	}
	return object{"rtt_s": time.Since(start).Seconds()}, nil
}

func (p *peer) dropUDPTo(c command) (object, error) {
	addrs, err := p.scope.ParseAll(c.Addrs)
	if err == nil {
		p.transport.DropUDPTo(addrs...)
	}
	return nil, err
}

func liveHeap() uint64 {
	// The second collection frees what sync.Pools kept through the first.
	runtime.GC()
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return stats.HeapAlloc
}
