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
	"lan":   {"lan", memberlist.DefaultLANConfig, 250 * time.Microsecond, 750 * time.Microsecond, 5 * time.Second},
	"wan":   {"wan", memberlist.DefaultWANConfig, 50 * time.Millisecond, 150 * time.Millisecond, 15 * time.Second},
	"tuned": {"tuned", tunedConfig, 250 * time.Microsecond, 750 * time.Microsecond, 5 * time.Second},
}

// tunedConfig probes so often that 128 nodes know of a vanished host about as
// soon as swimlist does with a host_timeout of 2 s.
func tunedConfig() *memberlist.Config {
	config := memberlist.DefaultLANConfig()
	config.ProbeInterval = 270 * time.Millisecond
	config.ProbeTimeout = 135 * time.Millisecond
	return config
}
