package main

import (
	"time"

	"github.com/hashicorp/memberlist"
)

// profile pairs a memberlist preset with the links that it is meant for.
type profile struct {
	name   string
	config func() *memberlist.Config
	// One-way latency is uniform between these two.
	minLatency, maxLatency time.Duration
	// minTrial is the shortest spread trial: long enough for retransmissions to end.
	minTrial time.Duration
}

var profiles = map[string]profile{
	"lan": {"lan", memberlist.DefaultLANConfig, 250 * time.Microsecond, 750 * time.Microsecond, 5 * time.Second},
	"wan": {"wan", memberlist.DefaultWANConfig, 50 * time.Millisecond, 150 * time.Millisecond, 15 * time.Second},
}
