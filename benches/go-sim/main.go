// Command go-sim runs swimlist's simulator scenarios on the unmodified Go
// memberlist module, over an in-memory network and the virtual clock of
// testing/synctest. It opens no sockets.
//
//	go run . -nodes 128 -scenarios join,idle,spread -out ../results/go.jsonl
//
// Each scenario appends one JSON object to the output as it ends. A time that
// was never reached is null. Medians and percentiles are by nearest rank.
// Bytes are those sent. Only figures named wire_bytes include IP, UDP and TCP headers.
//
// The seed fixes metadata, victims and the network's random stream. It does not
// fix memberlist's own random choices or the goroutine schedule, so two runs
// with one seed differ.
//
// Large clusters run fastest with GOMAXPROCS=1 GOGC=400 GOMEMLIMIT=8GiB.
package main

import (
	"flag"
	"fmt"
	"log"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
)

// options are the settings of one run.
type options struct {
	scenarios []scenario
	nodes     int
	seed      uint64
	profile   profile
	// freezeIOOnly lets a frozen node start probes; see freeze.go.
	freezeIOOnly bool
	out          *os.File
}

func main() {
	log.SetFlags(0)
	log.SetPrefix("go-sim: ")
	opts, err := parseOptions(os.Args[1:])
	if err != nil {
		log.Fatal(err)
	}

	// synctest needs a *testing.T, which only the test runner can make.
	os.Args = os.Args[:1]
	body := func(t *testing.T) {
		synctest.Test(t, func(*testing.T) {
			newRunner(opts).run()
			// Exiting here saves winding down the last cluster and keeps the
			// runner's "PASS" out of the results.
			os.Exit(0)
		})
	}
	matchAll := func(string, string) (bool, error) { return true, nil }
	testing.Main(matchAll, []testing.InternalTest{{Name: "Scenarios", F: body}}, nil, nil)
}

func parseOptions(args []string) (options, error) {
	var known []string
	for _, s := range scenarios {
		known = append(known, s.name)
	}
	opts := options{out: os.Stdout}
	flags := flag.NewFlagSet("go-sim", flag.ExitOnError)
	names := flags.String("scenarios", strings.Join(known, ","), "comma-separated scenarios to run")
	flags.IntVar(&opts.nodes, "nodes", 128, "cluster size")
	flags.Uint64Var(&opts.seed, "seed", 1, "seed for metadata, victims, latency and loss")
	profileName := flags.String("profile", "lan", "memberlist preset and link latency: lan, wan or tuned")
	flags.BoolVar(&opts.freezeIOOnly, "freeze-io-only", false, "in slow, block only I/O, so that frozen nodes go on starting probes")
	out := flags.String("out", "", "file to append results to (default: standard output)")
	if err := flags.Parse(args); err != nil {
		return opts, err
	}

	if flags.NArg() > 0 {
		return opts, fmt.Errorf("unexpected argument %q", flags.Arg(0))
	}
	if opts.nodes < minNodes || opts.nodes > maxNodes {
		return opts, fmt.Errorf("-nodes must be from %d to %d", minNodes, maxNodes)
	}
	var ok bool
	if opts.profile, ok = profiles[*profileName]; !ok {
		return opts, fmt.Errorf("unknown profile %q: want lan, wan or tuned", *profileName)
	}
	for name := range strings.SplitSeq(*names, ",") {
		i := slices.Index(known, name)
		if i < 0 {
			return opts, fmt.Errorf("unknown scenario %q: want %s", name, strings.Join(known, ", "))
		}
		opts.scenarios = append(opts.scenarios, scenarios[i])
	}
	if *out == "" {
		return opts, nil
	}
	var err error
	opts.out, err = os.OpenFile(*out, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o644)
	return opts, err
}
