// Command go-old is one node of an old release of the unmodified Go memberlist
// module, on that release's own sockets. go.mod selects v0.1.4, and
// -modfile v0.5.0.mod selects v0.5.0.
//
// It speaks part of the protocol in ../go-peer/doc.go: the events ready, joined,
// gone, message, log and reply, and the commands join, members and leave. It
// binds only to loopback, unless -namespace says that it is isolated.
package main

import (
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"
)

type object = map[string]any

// node is the delegate, the event delegate and the log.
type node struct {
	name  string
	state []byte
	lock  sync.Mutex
}

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "go-old:", err)
		os.Exit(1)
	}
}

func run() error {
	name := flag.String("name", "go-old", "member name")
	bind := flag.String("bind", "127.0.0.1:0", "`IP:PORT` for UDP and TCP")
	namespace := flag.Bool("namespace", false, "allow addresses other than loopback")
	stateSize := flag.Int("state-size", 0, "bytes of user state in each push/pull")
	flag.String("log-level", "", "ignored; every line is reported")
	flag.Parse()
	addr, err := netip.ParseAddrPort(*bind)
	if err != nil {
		return err
	}
	if !addr.Addr().IsLoopback() && !*namespace {
		return errors.New("-bind must be on loopback")
	}

	n := &node{name: *name, state: make([]byte, *stateSize)}
	config := memberlist.DefaultLANConfig()
	config.Name, config.BindAddr, config.BindPort = *name, addr.Addr().String(), int(addr.Port())
	config.Delegate, config.Events, config.Logger = n, n, log.New(n, "", 0)
	list, err := memberlist.Create(config)
	if err != nil {
		return err
	}
	n.emit("ready", describe(list.LocalNode()))
	return n.serve(list)
}

func (n *node) serve(list *memberlist.Memberlist) error {
	for input := json.NewDecoder(os.Stdin); ; {
		var command struct {
			Cmd   string
			Addrs []string
		}
		err := input.Decode(&command)
		if err == io.EOF {
			return nil
		} else if err != nil {
			return err
		}
		reply := object{}
		switch command.Cmd {
		case "join":
			_, err = list.Join(command.Addrs)
		case "leave":
			err = list.Leave(10 * time.Second)
		case "members":
			reply["members"] = members(list)
		default:
			err = fmt.Errorf("unknown command %q", command.Cmd)
		}
		reply["ok"], reply["error"] = err == nil, fmt.Sprint(err)
		n.emit("reply", reply)
	}
}

func members(list *memberlist.Memberlist) (described []object) {
	all := list.Members()
	slices.SortFunc(all, func(a, b *memberlist.Node) int { return strings.Compare(a.Name, b.Name) })
	for _, member := range all {
		described = append(described, describe(member))
	}
	return described
}

func describe(member *memberlist.Node) object {
	return object{"name": member.Name, "addr": member.Address()}
}

func (n *node) emit(event string, fields object) {
	n.lock.Lock()
	defer n.lock.Unlock()
	fields["event"] = event
	if err := json.NewEncoder(os.Stdout).Encode(fields); err != nil {
		log.Fatalf("writing an event: %v", err)
	}
}

func (n *node) memberEvent(event string, member *memberlist.Node) {
	if member.Name != n.name {
		n.emit(event, describe(member))
	}
}

func (n *node) Write(line []byte) (int, error) {
	tag, text, _ := strings.Cut(strings.TrimSpace(string(line)), "] ")
	n.emit("log", object{"level": strings.TrimPrefix(tag, "["), "text": text})
	return len(line), nil
}

func (n *node) NotifyJoin(member *memberlist.Node)  { n.memberEvent("joined", member) }
func (n *node) NotifyLeave(member *memberlist.Node) { n.memberEvent("gone", member) }
func (n *node) NotifyUpdate(*memberlist.Node)       {}
func (n *node) NotifyMsg(data []byte)               { n.emit("message", object{"data": string(data)}) }
func (n *node) NodeMeta(int) []byte                 { return nil }
func (n *node) GetBroadcasts(int, int) [][]byte     { return nil }
func (n *node) LocalState(bool) []byte              { return n.state }
func (n *node) MergeRemoteState([]byte, bool)       {}
