package main

// A freeze stands in for a stopped process. While it lasts, sends, dials, reads
// and writes block, and inbound packets and connections wait in the host's
// bounded queues.
//
// Blocking I/O alone would be harsher than a real stop. A frozen node would
// start a probe, its ack timer would run out while the ping was still blocked,
// and it would accuse a healthy node after every freeze. A stopped process
// starts that probe only when it resumes. So probeGate holds the probe loop too.
//
// What still differs from a real stop is that memberlist's timers keep running:
//
//   - A suspicion or ack timer that runs out in a freeze takes effect on time.
//     After a real stop it fires on resuming, in a race with the packet backlog
//     that it usually wins. Here it always wins. Nobody hears of it before the thaw.
//   - The gossip loop prepares one round and blocks in sending it, so a node
//     gossips one round more on each thaw.

import (
	"log"
	"slices"
	"time"

	metrics "github.com/hashicorp/go-metrics"
	"github.com/hashicorp/memberlist"
)

// freezeSchedule is a series of freezes of one length, each followed by a gap.
type freezeSchedule struct {
	start, end  time.Time
	length, gap time.Duration
}

// newFreezeSchedule has every freeze that would begin within span of start.
func newFreezeSchedule(start time.Time, length, gap, span time.Duration) *freezeSchedule {
	period := length + gap
	count := (span + period - 1) / period
	return &freezeSchedule{start: start, end: start.Add(count*period - gap), length: length, gap: gap}
}

// thaw is the first moment, from t on, at which the process runs.
func (s *freezeSchedule) thaw(t time.Time) time.Time {
	if t.Before(s.start) || !t.Before(s.end) {
		return t
	}
	phase := t.Sub(s.start) % (s.length + s.gap)
	return t.Add(max(s.length-phase, 0))
}

// probeGate keeps a node from starting a probe in a freeze. It is a metrics
// sink, because the timing sample at the end of each probe is the one call that
// the probe loop always makes to outside code with no lock held.
type probeGate struct {
	metrics.BlackholeSink
	cluster *cluster
}

// labelMetrics tells the gate which node a sample is from.
func labelMetrics(config *memberlist.Config) {
	config.MetricLabels = []metrics.Label{{Name: "node", Value: config.Name}}
}

// gateProbes installs the gate for a cluster made with labelMetrics, and
// returns a function that removes it.
func gateProbes(c *cluster) (remove func()) {
	setSink(&probeGate{cluster: c})
	return func() { setSink(&metrics.BlackholeSink{}) }
}

func setSink(sink metrics.MetricSink) {
	config := &metrics.Config{TimerGranularity: time.Nanosecond, FilterDefault: true}
	if _, err := metrics.NewGlobal(config, sink); err != nil {
		log.Fatalf("installing a metrics sink: %v", err)
	}
}

func (g *probeGate) AddSampleWithLabels(key []string, nanoseconds float32, labels []metrics.Label) {
	if !slices.Contains(key, "probeNode") || len(labels) == 0 {
		return
	}
	n := g.cluster.nodes[nodeIndex(labels[0].Value)]
	schedule := n.freezes.Load()
	if schedule == nil {
		return
	}
	// The next probe starts on the first tick after this one began, or now if
	// that tick has passed. The slack covers the sample's rounding.
	const slack = 10 * time.Microsecond
	now, interval := time.Now(), g.cluster.probeInterval
	began := now.Add(slack - time.Duration(nanoseconds))
	next := began.Add(interval - began.Sub(n.created)%interval)
	if next.Before(now) {
		next = now
	}
	if thaw := schedule.thaw(next); thaw.After(next) {
		time.Sleep(time.Until(thaw))
	}
}
