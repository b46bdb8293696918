package main

import (
	"fmt"
	"io"
	"log"
	"os"
	"sync/atomic"

	"github.com/hashicorp/memberlist"

	"swimlist/tests/go-peer/internal/sockets"
)

// peer is a memberlist node and its delegates.
type peer struct {
	options
	out        *output
	transport  *sockets.Transport
	list       *memberlist.Memberlist
	broadcasts *memberlist.TransmitLimitedQueue
	arrivals   arrivals
	meta       atomic.Pointer[[]byte]
	// others counts the live members besides this one.
	others atomic.Int64
}

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, "go-peer:", err)
		os.Exit(1)
	}
}

func run() error {
	opts, err := parseOptions(os.Args[1:])
	if err != nil {
		return err
	}
	p, err := start(opts)
	if err != nil {
		return err
	}
	p.out.begin(os.Stdout, describe(p.list.LocalNode()).as("ready"))
	defer p.out.end()

	if len(opts.seeds) > 0 {
		if _, err := p.join(command{Addrs: opts.seeds}); err != nil {
			return err
		}
	}
	return p.serve(os.Stdin)
}

func start(opts options) (*peer, error) {
	p := &peer{options: opts, out: newOutput()}
	p.meta.Store(new([]byte(opts.initialMeta)))
	p.broadcasts = &memberlist.TransmitLimitedQueue{
		RetransmitMult: opts.config.RetransmitMult,
		NumNodes:       func() int { return int(p.others.Load()) + 1 },
	}

	config := opts.config
	config.Logger = log.New(io.Discard, "", 0)
	if !opts.bare {
		config.Logger = log.New(logWriter{p.out, opts.logLevel}, "", 0)
		config.Delegate, config.Events, config.Conflict, config.Ping = p, p, p, p
	}
	if opts.refuse != "" {
		config.Merge, config.Alive = p, p
	}

	var err error
	if p.transport, err = sockets.Listen(opts.bind, opts.scope, config.Logger); err != nil {
		return nil, fmt.Errorf("-bind: %w", err)
	}
	p.transport.Configure(config)
	if _, err = p.dropUDPTo(command{Addrs: opts.dropTo}); err != nil {
		return nil, fmt.Errorf("-drop-udp-to: %w", err)
	}
	p.list, err = memberlist.Create(config)
	return p, err
}
