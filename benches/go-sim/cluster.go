package main

import (
	"io"
	"log"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hashicorp/memberlist"
)

const (
	// minNodes leaves survivors after the crash trials; maxNodes fits the five-digit names.
	minNodes = 20
	maxNodes = 50_000

	metaSize   = 32
	joinWindow = 10 * time.Second
	// patience bounds each wait whose scenario sets no limit of its own.
	patience = time.Hour
	// restartIncarnations exceeds any incarnation that a shared cluster reaches,
	// and is still one byte on the wire.
	restartIncarnations = 40
)

// configTweak adjusts the preset for one node. It may be nil.
type configTweak func(*memberlist.Config)

// cluster is a set of nodes on one network. Only the scenario's goroutine uses it.
type cluster struct {
	profile       profile
	probeInterval time.Duration
	tweak         configTweak
	rng           *rand.Rand
	net           *network
	views         *views
	nodes         []*node
}

func newCluster(size int, p profile, rng *rand.Rand, tweak configTweak) *cluster {
	return &cluster{
		profile:       p,
		probeInterval: p.config().ProbeInterval,
		tweak:         tweak,
		rng:           rng,
		net:           newNetwork(p, rng.Uint64()),
		views:         newViews(size),
		nodes:         make([]*node, size),
	}
}

func (c *cluster) randomMeta() []byte {
	meta := make([]byte, metaSize)
	for i := range meta {
		meta[i] = byte(c.rng.Uint32())
	}
	return meta
}

// create makes nodes that know only themselves, and so send nothing.
//
// memberlist's tickers keep the phase of the moment of creation. Real hosts
// have unrelated phases, and evenly spaced ones would slow gossip down, so the
// nodes are created at random moments in one probe interval.
func (c *cluster) create(indexes []int) {
	start := time.Now()
	offsets := make([]time.Duration, len(indexes))
	for i := range offsets {
		offsets[i] = time.Duration(c.rng.Int64N(int64(c.probeInterval)))
	}
	slices.Sort(offsets)
	for i, pick := range c.rng.Perm(len(indexes)) {
		time.Sleep(time.Until(start.Add(offsets[i])))
		c.nodes[indexes[pick]] = c.newNode(indexes[pick])
	}
}

func (c *cluster) newNode(index int) *node {
	n := &node{host: newHost(c.net, index), views: c.views, created: time.Now()}
	n.meta.Store(new(c.randomMeta()))

	config := c.profile.config()
	config.Name = nodeName(index)
	config.Transport = n.host
	config.Delegate = n
	config.Events = n
	config.LogOutput = io.Discard
	if c.tweak != nil {
		c.tweak(config)
	}
	var err error
	if n.list, err = memberlist.Create(config); err != nil {
		log.Fatalf("creating %s: %v", config.Name, err)
	}
	return n
}

// form has node i join node 0 at i/N of the join window, and returns the
// seconds from the start of the window until all know all.
func (c *cluster) form() figure {
	size := len(c.nodes)
	c.create(c.rng.Perm(size))
	for _, n := range c.nodes[1:] {
		time.AfterFunc(joinWindow*time.Duration(n.index)/time.Duration(size), func() { n.joinVia(0) })
	}
	return c.views.awaitAllKnowAll(patience)
}

// settle waits until all know all, all are healthy and the broadcast queues
// are empty. The queues are private, but any entry is sent within a gossip tick.
func (c *cluster) settle() {
	degraded := func(n *node) bool { return n.list.GetHealthScore() > 0 }
	for start := time.Now(); time.Since(start) < patience; {
		complete := c.views.awaitAllKnowAll(patience) != never
		if complete && c.net.quietFor() >= 2*c.probeInterval && !slices.ContainsFunc(c.nodes, degraded) {
			c.views.takeDeaths(nil)
			return
		}
		time.Sleep(c.probeInterval)
	}
	log.Fatalf("the cluster did not settle in %v", patience)
}

// pick returns distinct running nodes at random.
func (c *cluster) pick(count int) []*node {
	running := slices.DeleteFunc(slices.Clone(c.nodes), func(n *node) bool { return !n.running() })
	c.rng.Shuffle(len(running), func(i, j int) { running[i], running[j] = running[j], running[i] })
	return running[:count]
}

// changeMeta gives a random node new metadata.
func (c *cluster) changeMeta() *change {
	return c.changeMetaOf(c.pick(1)[0])
}

func (c *cluster) changeMetaOf(n *node) *change {
	meta := c.randomMeta()
	followed := c.views.follow(n.index, meta)
	n.meta.Store(&meta)
	n.announce()
	return followed
}

// crash ends a process without a goodbye. Its host refuses connections.
func (c *cluster) crash(n *node) {
	if err := n.list.Shutdown(); err != nil {
		log.Fatalf("stopping %s: %v", nodeName(n.index), err)
	}
	c.views.forget(n.index)
}

// vanish takes a host off the network.
func (c *cluster) vanish(n *node) {
	n.vanished.Store(true)
	c.crash(n)
}

// restartStopped brings the cluster back to full strength between scenarios.
func (c *cluster) restartStopped() {
	var stopped []int
	for _, n := range c.nodes {
		if !n.running() {
			stopped = append(stopped, n.index)
		}
	}
	seed := c.pick(1)[0].index
	c.create(stopped)
	for _, index := range stopped {
		// Outrank the earlier life, which some nodes still list as dead.
		for range restartIncarnations {
			c.nodes[index].announce()
		}
		c.nodes[index].joinVia(seed)
	}
}

func (c *cluster) shutdown() {
	for _, n := range c.nodes {
		if n.running() {
			c.crash(n)
		}
	}
}
