package main

import (
	"errors"
	"io"
	"os"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

var lan = profiles["lan"]

// withHosts runs a test on two connected hosts and a virtual clock.
func withHosts(t *testing.T, test func(t *testing.T, a, b *host)) {
	synctest.Test(t, func(t *testing.T) {
		n := newNetwork(lan, 1)
		a, b := newHost(n, 0), newHost(n, 1)
		test(t, a, b)
		for _, h := range []*host{a, b} {
			if h.running() {
				h.Shutdown()
			}
		}
	})
}

func wantLatencies(t *testing.T, start time.Time, count time.Duration) {
	t.Helper()
	if took := time.Since(start); took < count*lan.minLatency || took > count*lan.maxLatency {
		t.Errorf("took %v, want %d latencies", took, count)
	}
}

func TestStreamArrivesInOrderAndIsCounted(t *testing.T) {
	withHosts(t, func(t *testing.T, a, b *host) {
		start := time.Now()
		near, err := a.DialTimeout(b.addr.String(), time.Second)
		if err != nil {
			t.Fatal(err)
		}
		wantLatencies(t, start, 2)

		const text = "one byte at a time"
		start = time.Now()
		for _, c := range []byte(text) {
			near.Write([]byte{c})
		}
		near.Close()
		if got, err := io.ReadAll(<-b.StreamCh()); string(got) != text || err != nil {
			t.Errorf("read %q, %v", got, err)
		}
		wantLatencies(t, start, 1)
		if got, want := a.net.traffic(), (traffic{tcpBytes: int64(len(text)), tcpConnections: 1}); got != want {
			t.Errorf("counted %+v, want %+v", got, want)
		}
	})
}

func TestCrashRefusesAndVanishingIsSilent(t *testing.T) {
	withHosts(t, func(t *testing.T, a, b *host) {
		b.Shutdown()
		start := time.Now()
		if _, err := a.DialTimeout(b.addr.String(), time.Second); !errors.Is(err, syscall.ECONNREFUSED) {
			t.Errorf("dialling a crashed process: %v", err)
		}
		wantLatencies(t, start, 2)

		b.vanished.Store(true)
		start = time.Now()
		_, err := a.DialTimeout(b.addr.String(), time.Second)
		if took := time.Since(start); !errors.Is(err, os.ErrDeadlineExceeded) || took != time.Second {
			t.Errorf("dialling a vanished host: %v after %v", err, took)
		}
	})
}

func TestPacketsWaitOutAFreeze(t *testing.T) {
	withHosts(t, func(t *testing.T, a, b *host) {
		start := time.Now()
		b.freezes.Store(newFreezeSchedule(start, 8*time.Second, time.Second, time.Minute))
		a.WriteTo([]byte{0}, b.addr.String())
		<-b.PacketCh()
		if took := time.Since(start); took != 8*time.Second {
			t.Errorf("the packet came after %v", took)
		}
	})
}

func TestPercentileIsByNearestRank(t *testing.T) {
	values := []figure{never, 3, 1, 2}
	for percent, want := range map[int]figure{0: 1, 50: 2, 51: 3, 99: never} {
		if got := percentile(values, percent); got != want {
			t.Errorf("percentile %d is %v, want %v", percent, got, want)
		}
	}
}
