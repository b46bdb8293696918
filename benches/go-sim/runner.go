package main

import (
	"encoding/json"
	"log"
	"math/rand/v2"
	"time"
)

// runner runs scenarios in turn. Forming a large cluster is the costliest step,
// so it hands one cluster from scenario to scenario where that is harmless.
type runner struct {
	options
	rng     *rand.Rand
	current *cluster
}

// result is one line of output.
type result struct {
	Scenario string   `json:"scenario"`
	Nodes    int      `json:"nodes"`
	Seed     uint64   `json:"seed"`
	Profile  string   `json:"profile"`
	Figures  figures  `json:"figures"`
	Curve    []figure `json:"curve,omitempty"`
}

func newRunner(opts options) *runner {
	return &runner{options: opts, rng: rand.New(rand.NewPCG(opts.seed, 0))}
}

func (r *runner) run() {
	start := time.Now()
	for _, s := range r.scenarios {
		res := s.run(r)
		res.Scenario, res.Nodes, res.Seed, res.Profile = s.name, r.nodes, r.seed, r.profile.name
		if err := json.NewEncoder(r.out).Encode(res); err != nil {
			log.Fatalf("writing the result of %s: %v", s.name, err)
		}
		log.Printf("%s ended at %.0f virtual seconds", s.name, time.Since(start).Seconds())
		if !s.reusable {
			r.discard()
		}
	}
}

// unformed replaces the current cluster with one whose nodes have not started.
func (r *runner) unformed(tweak configTweak) *cluster {
	r.discard()
	r.current = newCluster(r.nodes, r.profile, r.rng, tweak)
	return r.current
}

// fresh returns a new cluster, formed and settled.
func (r *runner) fresh(tweak configTweak) *cluster {
	c := r.unformed(tweak)
	c.form()
	c.settle()
	return c
}

// shared returns a settled cluster at full strength, reusing the last one if it can.
func (r *runner) shared() *cluster {
	if r.current == nil {
		return r.fresh(nil)
	}
	r.current.restartStopped()
	r.current.settle()
	return r.current
}

func (r *runner) discard() {
	if r.current != nil {
		r.current.shutdown()
		r.current = nil
	}
}
