package main

import (
	"bytes"
	"slices"
	"sync"
	"time"
)

// views mirrors every running node's member list, from its events.
type views struct {
	mu      sync.Mutex
	size    int // of the cluster at full strength
	stopped map[int]bool
	lists   [][]bool // lists[observer][subject]: held to be alive or suspect
	holders []int    // by subject: how many lists have it
	entries int      // in all lists
	deaths  []int    // by subject: NotifyLeave calls
	changes map[int][]*change
	updated chan struct{}
}

// change follows one metadata change through the cluster.
type change struct {
	meta  []byte
	start time.Time
	knows []bool
	// times[k] is when k+1 nodes knew, the origin included.
	times []figure
}

func newViews(size int) *views {
	// In a rollout each node's replacement takes a new index.
	indexes := 2 * size
	v := &views{
		size:    size,
		stopped: map[int]bool{},
		lists:   make([][]bool, indexes),
		holders: make([]int, indexes),
		deaths:  make([]int, indexes),
		changes: map[int][]*change{},
		updated: make(chan struct{}, 1),
	}
	for i := range v.lists {
		v.lists[i] = make([]bool, indexes)
	}
	return v
}

// set needs v.mu.
func (v *views) set(observer, subject int, held bool) {
	if v.lists[observer][subject] != held {
		v.lists[observer][subject] = held
		step := -1
		if held {
			step = 1
		}
		v.holders[subject] += step
		v.entries += step
	}
	offer(v.updated, struct{}{})
}

func (v *views) sawAlive(observer, subject int, meta []byte) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.set(observer, subject, true)
	delete(v.stopped, observer)

	// Knowing a change counts as knowing the ones that it replaced.
	changes := v.changes[subject]
	seen := slices.IndexFunc(changes, func(c *change) bool { return bytes.Equal(c.meta, meta) })
	for _, c := range changes[:seen+1] {
		if !c.knows[observer] {
			c.knows[observer] = true
			c.times = append(c.times, figure(time.Since(c.start).Seconds()))
		}
	}
}

func (v *views) sawDead(observer, subject int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.set(observer, subject, false)
	v.deaths[subject]++
}

// forget empties the list of a node that has stopped.
func (v *views) forget(observer int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.stopped[observer] = true
	for subject := range v.lists {
		v.set(observer, subject, false)
	}
}

// follow starts the clock on a change that subject is about to make.
func (v *views) follow(subject int, meta []byte) *change {
	v.mu.Lock()
	defer v.mu.Unlock()
	c := &change{meta: meta, start: time.Now(), knows: make([]bool, v.size)}
	v.changes[subject] = append(v.changes[subject], c)
	return c
}

// reached is how long the change took to reach a percentage of the nodes.
func (v *views) reached(c *change, percent int) figure {
	v.mu.Lock()
	defer v.mu.Unlock()
	count := max(rank(percent, len(c.knows)), 1)
	if count > len(c.times) {
		return never
	}
	return c.times[count-1]
}

// takeDeaths returns the NotifyLeave calls since it was last called: those
// about the given nodes, and those about any other.
func (v *views) takeDeaths(nodes []*node) (among, others int) {
	v.mu.Lock()
	defer v.mu.Unlock()
	for _, n := range nodes {
		among += v.deaths[n.index]
	}
	for _, count := range v.deaths {
		others += count
	}
	clear(v.deaths)
	return among, others - among
}

// await returns the seconds until done holds, or never once the limit has
// passed. It calls done under v.mu, at the virtual instant of each event.
func (v *views) await(limit time.Duration, done func() bool) figure {
	start, expired := time.Now(), time.After(limit)
	for {
		v.mu.Lock()
		finished := done()
		v.mu.Unlock()
		if finished {
			return figure(time.Since(start).Seconds())
		}
		select {
		case <-v.updated:
		case <-expired:
			return never
		}
	}
}

func (v *views) awaitAllKnowAll(limit time.Duration) figure {
	return v.await(limit, func() bool {
		if v.entries != v.size*v.size {
			return false
		}
		for subject := range v.stopped {
			if v.holders[subject] > 0 {
				return false
			}
		}
		return true
	})
}

func (v *views) awaitKnown(c *change, limit time.Duration) figure {
	return v.await(limit, func() bool { return len(c.times) == len(c.knows) })
}

func (v *views) awaitDead(victims []*node, limit time.Duration) figure {
	return v.await(limit, func() bool {
		return !slices.ContainsFunc(victims, func(n *node) bool { return v.holders[n.index] > 0 })
	})
}
