package main

// The scenarios in which the members keep changing.

import (
	"log"
	"slices"
	"sync"
	"time"
)

// meter counts the bytes that are sent beyond a cluster's idle rate.
type meter struct {
	net      *network
	idleRate float64
	start    time.Time
	before   traffic
}

// newMeter first watches the idle cluster for a while.
func newMeter(c *cluster) meter {
	const quiet = 360 * time.Second
	before := c.net.traffic()
	time.Sleep(quiet)
	idle := c.net.traffic().minus(before).wireBytes()
	return meter{c.net, float64(idle) / quiet.Seconds(), time.Now(), c.net.traffic()}
}

func (m meter) extraBytes() figure {
	sent := m.net.traffic().minus(m.before).wireBytes()
	return figure(float64(sent) - m.idleRate*time.Since(m.start).Seconds())
}

// churn has every node change its metadata every 10 s, three times.
func churn(r *runner) result {
	const (
		rounds = 3
		period = 10 * time.Second
	)
	c := r.shared()
	cost, order := newMeter(c), c.pick(r.nodes)
	var changes []*change
	for _, n := range slices.Repeat(order, rounds) {
		changes = append(changes, c.changeMetaOf(n))
		time.Sleep(period / time.Duration(r.nodes))
	}
	for _, followed := range changes {
		c.views.awaitKnown(followed, time.Until(cost.start.Add(patience)))
	}
	time.Sleep(period)
	times := timesToReach(c, changes, 100)
	return result{Figures: figures{
		"median_s":            median(times),
		"p99_s":               percentile(times, 99),
		"wire_bytes_per_node": cost.extraBytes() / figure(len(changes)*r.nodes),
	}}
}

// rollout replaces every node with one of a new name, a tenth at a time.
func rollout(r *runner) result {
	const rest = 10 * time.Second
	c := r.shared()
	cost, old := newMeter(c), c.pick(r.nodes)
	var gone []*node
	var times []figure
	falseDeaths := 0
	for wave := range slices.Chunk(old, (r.nodes+9)/10) {
		start := time.Now()
		c.leave(wave)
		gone = append(gone, wave...)
		c.add(len(wave))
		times = append(times, figure(time.Since(start).Seconds())+c.views.awaitAllKnowAll(patience))
		time.Sleep(rest)
		_, others := c.views.takeDeaths(gone)
		falseDeaths += others
	}
	return result{Figures: figures{
		"median_s":            median(times),
		"max_s":               slices.Max(times),
		"wire_bytes_per_node": cost.extraBytes() / figure(2*r.nodes*r.nodes),
		"false_deaths":        figure(falseDeaths),
	}}
}

const leaveTimeout = 10 * time.Second

// leave has the nodes say goodbye together, and ends each when it has.
func (c *cluster) leave(nodes []*node) {
	var leaving sync.WaitGroup
	for _, n := range nodes {
		leaving.Go(func() {
			// When a hundred leave at once, Leave often times out, and would for some even after an hour.
			if err := n.list.Leave(leaveTimeout); err != nil {
				log.Printf("%s leaving: %v", nodeName(n.index), err)
			}
			c.crash(n)
		})
	}
	leaving.Wait()
}

// add starts nodes over one probe interval. Each joins a random earlier member at once.
func (c *cluster) add(count int) {
	seeds := c.pick(count)
	for i := range count {
		time.Sleep(c.probeInterval / time.Duration(count))
		n := c.newNode(len(c.nodes))
		c.nodes = append(c.nodes, n)
		go n.joinVia(seeds[i].index)
	}
}
