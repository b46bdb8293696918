package main

// The scenarios in which no node fails, but processes or links misbehave.

import (
	"fmt"
	"time"

	"github.com/hashicorp/memberlist"
)

// slow freezes an eighth of the nodes again and again, in step.
func slow(r *runner) result {
	const (
		gap   = 64 * time.Millisecond
		span  = 120 * time.Second
		quiet = 60 * time.Second
	)
	out := figures{}
	for _, seconds := range []int{8, 16, 32} {
		c := r.fresh(labelMetrics)
		removeGate := func() {}
		if !r.freezeIOOnly {
			removeGate = gateProbes(c)
		}
		// The gate acts at the end of a probe, so it needs notice of the first freeze.
		start := time.Now().Add(2 * c.probeInterval)
		schedule := newFreezeSchedule(start, time.Duration(seconds)*time.Second, gap, span)
		victims := c.pick(r.nodes / 8)
		for _, n := range victims {
			n.freezes.Store(schedule)
		}
		time.Sleep(time.Until(schedule.end) + quiet)
		removeGate()

		frozen, healthy := c.views.takeDeaths(victims)
		out[fmt.Sprintf("healthy_deaths_%ds", seconds)] = figure(healthy)
		out[fmt.Sprintf("frozen_deaths_%ds", seconds)] = figure(frozen)
	}
	return result{Figures: out}
}

// lossy drops a share of all datagrams, with and without TCP fallback pings.
// A change that has not reached everyone when the time is up never does.
func lossy(r *runner) result {
	const (
		span     = 300 * time.Second
		interval = 15 * time.Second
	)
	out := figures{}
	for _, percent := range []int{10, 30} {
		for _, pings := range []string{"tcp", "udp"} {
			c := r.fresh(func(config *memberlist.Config) { config.DisableTcpPings = pings == "udp" })
			c.net.setLoss(float64(percent) / 100)
			changes := make([]*change, span/interval)
			for i := range changes {
				changes[i] = c.changeMeta()
				time.Sleep(interval)
			}
			_, deaths := c.views.takeDeaths(nil)
			out[fmt.Sprintf("false_deaths_%d_%s", percent, pings)] = figure(deaths)
			out[fmt.Sprintf("spread_s_%d_%s", percent, pings)] = median(timesToReach(c, changes, 100))
		}
	}
	return result{Figures: out}
}

// partition cuts the cluster in half, reconnects it and waits for it to heal.
func partition(r *runner) result {
	const span = 600 * time.Second
	c := r.shared()
	c.net.setCut(r.nodes / 2)
	time.Sleep(span)
	c.net.setCut(0)
	return result{Figures: figures{"heal_s": c.views.awaitAllKnowAll(span)}}
}

// flakyLoss is the share of its datagrams, and of connections to or from it, that a flaky host loses.
const flakyLoss = 0.8

// deaf has 1 % of the nodes hear nothing for 20 s in every 40.
func deaf(r *runner) result {
	return afflict(r, func(n *node, step int) { n.deaf.Store(step%2 == 0) })
}

// flaky has 1 % of the nodes lose most of what they send.
func flaky(r *runner) result {
	return afflict(r, func(n *node, _ int) { n.flaky.Store(true) })
}

// afflict applies a fault in 12 steps of 20 s.
func afflict(r *runner, fault func(n *node, step int)) result {
	const (
		steps = 12
		pause = 20 * time.Second
	)
	c := r.shared()
	victims, before := c.pick(max(r.nodes/100, 1)), c.net.traffic()
	for step := range steps {
		for _, n := range victims {
			fault(n, step)
		}
		time.Sleep(pause)
	}
	for _, n := range victims {
		n.deaf.Store(false)
		n.flaky.Store(false)
	}
	sent := c.net.traffic().minus(before).wireBytes()
	faulty, healthy := c.views.takeDeaths(victims)
	return result{Figures: figures{
		"healthy_deaths": figure(healthy),
		"faulty_deaths":  figure(faulty),
		"wire_bytes":     figure(sent) / figure(r.nodes) / figure(steps*pause.Seconds()),
	}}
}
