package main

import (
	"slices"
	"time"
)

type scenario struct {
	name string
	run  func(*runner) result
	// reusable says that the next scenario may have the same cluster.
	reusable bool
}

var scenarios = []scenario{
	{"join", join, true},
	{"idle", idle, true},
	{"spread", spread, true},
	{"churn", churn, true},
	{"deaf", deaf, false},
	{"flaky", flaky, false},
	{"rollout", rollout, false},
	{"crash", crash, true},
	{"silent", silent, true},
	{"deleted", deleted, true},
	{"outage", outage, false},
	{"slow", slow, false},
	{"lossy", lossy, false},
	{"partition", partition, false},
}

// join forms a cluster through one seed.
func join(r *runner) result {
	c := r.unformed(nil)
	converged := c.form()
	sent := c.net.traffic()
	return result{Figures: figures{
		"converged_s":         converged,
		"bytes_per_node":      figure(sent.udpBytes+sent.tcpBytes) / figure(r.nodes),
		"wire_bytes_per_node": figure(sent.wireBytes()) / figure(r.nodes),
	}}
}

// idle measures the traffic of a cluster in which nothing happens.
func idle(r *runner) result {
	const span = 360 * time.Second
	c := r.shared()
	// A node's push/pull cycle begins after a stagger of up to one base interval.
	time.Sleep(r.profile.config().PushPullInterval)
	before := c.net.traffic()
	time.Sleep(span)
	sent := c.net.traffic().minus(before)
	rate := func(count int64) figure { return figure(count) / figure(r.nodes) / figure(span.Seconds()) }
	return result{Figures: figures{
		"udp_bytes":       rate(sent.udpBytes),
		"tcp_bytes":       rate(sent.tcpBytes),
		"total_bytes":     rate(sent.udpBytes + sent.tcpBytes),
		"wire_bytes":      rate(sent.wireBytes()),
		"udp_packets":     rate(sent.udpPackets),
		"tcp_connections": rate(sent.tcpConnections),
	}}
}

// spread measures how fast, and at what cost, a metadata change reaches everyone.
func spread(r *runner) result {
	const (
		trials    = 30
		quietSpan = 30 * time.Second
	)
	c := r.shared()
	before := c.net.traffic()
	time.Sleep(quietSpan)
	quietRate := float64(c.net.traffic().minus(before).udpBytes) / quietSpan.Seconds()

	start, before := time.Now(), c.net.traffic()
	changes := make([]*change, trials)
	for i := range changes {
		changes[i] = c.changeMeta()
		c.views.awaitKnown(changes[i], patience)
		time.Sleep(r.profile.minTrial - time.Since(changes[i].start))
	}
	extra := float64(c.net.traffic().minus(before).udpBytes) - quietRate*time.Since(start).Seconds()

	curve := make([]figure, 101)
	for percent := range curve {
		curve[percent] = median(timesToReach(c, changes, percent))
	}
	times := timesToReach(c, changes, 100)
	return result{Curve: curve, Figures: figures{
		"median_s":       median(times),
		"p99_s":          percentile(times, 99),
		"bytes_per_node": figure(extra) / trials / figure(r.nodes),
	}}
}

func timesToReach(c *cluster, changes []*change, percent int) []figure {
	times := make([]figure, len(changes))
	for i, followed := range changes {
		times[i] = c.views.reached(followed, percent)
	}
	return times
}

// crash measures the detection of a dead process on a live host.
func crash(r *runner) result { return detect(r, (*cluster).crash) }

// silent measures the detection of a vanished host.
func silent(r *runner) result { return detect(r, (*cluster).vanish) }

// deleted measures the detection of a dead process whose host vanishes 10 ms
// later, as a deleted pod's does.
func deleted(r *runner) result {
	return detect(r, func(c *cluster, n *node) {
		c.crash(n)
		time.Sleep(10 * time.Millisecond)
		c.vanish(n)
	})
}

func detect(r *runner, fail func(*cluster, *node)) result {
	const (
		trials = 15
		rest   = 5 * time.Second
	)
	c := r.shared()
	times := make([]figure, trials)
	for i := range times {
		victim := c.pick(1)
		fail(c, victim[0])
		times[i] = c.views.awaitDead(victim, patience)
		time.Sleep(rest)
	}
	return result{Figures: figures{"median_s": median(times), "max_s": slices.Max(times)}}
}

// outage crashes a tenth of the nodes at once.
func outage(r *runner) result {
	c := r.shared()
	victims := c.pick(r.nodes / 10)
	for _, n := range victims {
		c.crash(n)
	}
	known := c.views.awaitDead(victims, patience)
	_, falseDeaths := c.views.takeDeaths(victims)
	return result{Figures: figures{"all_known_s": known, "false_deaths": figure(falseDeaths)}}
}
