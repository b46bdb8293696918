package main

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync"
	"time"
)

// A load message starts with loadPrefix, then has its number, and is padded to loadSize bytes.
const (
	loadPrefix = "load "
	loadDigits = 10
	loadSize   = 100
)

// plan describes messages that are numbered from First, and sent by the first Senders nodes in turn.
type plan struct {
	First      int64 `json:"first"`
	Count      int64 `json:"count"`
	StartUs    int64 `json:"start_us"`
	IntervalNs int64 `json:"interval_ns"`
	Senders    int64 `json:"senders"`
	Slot       int64 `json:"slot"`
}

func (p plan) due(index int64) time.Time {
	return time.UnixMicro(p.StartUs).Add(time.Duration(index * p.IntervalNs))
}

// arrivals notes when each message of a plan came.
type arrivals struct {
	mu     sync.Mutex
	plan   plan
	delays []int64 // in microseconds from when each was due, or -1
}

func (p *peer) startLoad(plan plan) error {
	if plan.Count < 0 || plan.Slot < 0 {
		return errors.New("the plan has a negative count or slot")
	}
	p.arrivals.mu.Lock()
	defer p.arrivals.mu.Unlock()
	p.arrivals.plan, p.arrivals.delays = plan, slices.Repeat([]int64{-1}, int(plan.Count))
	if plan.Slot < plan.Senders {
		go p.sendShare(plan)
	}
	return nil
}

func (p *peer) sendShare(plan plan) {
	for index := plan.Slot; index < plan.Count; index += plan.Senders {
		time.Sleep(time.Until(plan.due(index)))
		data := fmt.Appendf(nil, "%s%0*d", loadPrefix, loadDigits, plan.First+index)
		for len(data) < loadSize {
			data = append(data, '!'+rand.N[byte]('~'-'!'+1))
		}
		p.relayLoad(data)
	}
}

// relayLoad notes a load message and, if it is new, gossips it on. It returns
// false for any other message.
func (p *peer) relayLoad(data []byte) bool {
	number, ok := loadNumber(data)
	if ok && p.arrivals.note(number) {
		p.broadcasts.QueueBroadcast(&userBroadcast{bytes.Clone(data)})
	}
	return ok
}

func loadNumber(data []byte) (int64, bool) {
	rest, found := bytes.CutPrefix(data, []byte(loadPrefix))
	number, err := strconv.ParseInt(string(rest[:min(loadDigits, len(rest))]), 10, 64)
	return number, found && err == nil
}

// note returns whether the message is new.
func (a *arrivals) note(number int64) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	index := number - a.plan.First
	if index < 0 || index >= int64(len(a.delays)) || a.delays[index] >= 0 {
		return false
	}
	a.delays[index] = max(0, time.Since(a.plan.due(index)).Microseconds())
	return true
}

func (a *arrivals) report() object {
	a.mu.Lock()
	defer a.mu.Unlock()
	return object{"delays_us": slices.Clone(a.delays)}
}
