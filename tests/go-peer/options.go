package main

import (
	"cmp"
	"encoding/base64"
	"flag"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/hashicorp/memberlist"

	"swimlist/tests/go-peer/internal/sockets"
)

// options are the command line, parsed.
type options struct {
	config      *memberlist.Config
	bind        string
	scope       sockets.Scope
	initialMeta string
	state       string
	ackPayload  string
	seeds       []string
	dropTo      []string
	bare        bool
	refuse      string
	logLevel    int // an index into logLevels
}

var profiles = map[string]func() *memberlist.Config{
	"lan":   memberlist.DefaultLANConfig,
	"local": memberlist.DefaultLocalConfig,
}

func parseOptions(args []string) (options, error) {
	var opts options
	var keys []string
	flags := flag.NewFlagSet("go-peer", flag.ExitOnError)
	repeatable := func(list *[]string, name, usage string) {
		flags.Func(name, usage+" (repeatable)", func(value string) error {
			*list = append(*list, value)
			return nil
		})
	}
	flags.StringVar(&opts.bind, "bind", "127.0.0.1:0", "`IP:PORT` for UDP and TCP; port 0 picks a free one")
	flags.BoolVar(&opts.scope.Namespace, "namespace", false, "allow addresses other than loopback, in an isolated network namespace")
	flags.BoolVar(&opts.bare, "bare", false, "no delegates, events or logs, so that a benchmark measures memberlist alone")
	flags.StringVar(&opts.initialMeta, "meta", "", "metadata")
	flags.StringVar(&opts.state, "state", "", "user state to send in each push/pull")
	flags.StringVar(&opts.ackPayload, "ack-payload", "", "payload to send in each ack")
	flags.StringVar(&opts.refuse, "refuse", "", "`prefix` of the names that the merge and alive delegates refuse")
	repeatable(&opts.seeds, "join", "`IP:PORT` to join at start")
	repeatable(&opts.dropTo, "drop-udp-to", "`IP:PORT` to which datagrams are dropped")
	repeatable(&keys, "key", "encryption key in `base64`; the first is primary")
	name := flags.String("name", fmt.Sprintf("go-%d", os.Getpid()), "member name")
	label := flags.String("label", "", "label on every packet and stream")
	compress := flags.Bool("compress", true, "compress what is sent")
	verifyIncoming := flags.Bool("verify-incoming", true, "with a key, refuse plaintext")
	verifyOutgoing := flags.Bool("verify-outgoing", true, "with a key, encrypt what is sent")
	protocol := flags.Uint("protocol", memberlist.ProtocolVersion2Compatible, "protocol version to speak")
	profile := flags.String("profile", "lan", "preset: lan or local")
	probeInterval := flags.Duration("probe-interval", 0, "probe interval (default: the preset's)")
	probeTimeout := flags.Duration("probe-timeout", 0, "probe timeout (default: the preset's)")
	gossipInterval := flags.Duration("gossip-interval", 0, "gossip interval (default: the preset's; negative: never)")
	pushPullInterval := flags.Duration("push-pull-interval", 0, "push/pull interval (default: the preset's; negative: never)")
	noTCPPings := flags.Bool("no-tcp-pings", false, "do not fall back to TCP pings")
	logLevel := flags.String("log-level", logLevels[0], "lowest level to report: "+strings.Join(logLevels, ", "))
	if err := flags.Parse(args); err != nil {
		return opts, err
	}

	preset, knownProfile := profiles[*profile]
	opts.logLevel = slices.Index(logLevels, strings.ToUpper(*logLevel))
	switch {
	case flags.NArg() > 0:
		return opts, fmt.Errorf("unexpected argument %q", flags.Arg(0))
	case !knownProfile:
		return opts, fmt.Errorf("-profile: %q is not lan or local", *profile)
	case opts.logLevel < 0:
		return opts, fmt.Errorf("-log-level: %q is not one of %v", *logLevel, logLevels)
	case *protocol > memberlist.ProtocolVersionMax:
		return opts, fmt.Errorf("-protocol: the highest version is %d", memberlist.ProtocolVersionMax)
	case len(opts.initialMeta) > memberlist.MetaMaxSize:
		return opts, fmt.Errorf("-meta: %w", errMetaTooLong)
	}
	keyring, err := parseKeyring(keys)
	if err != nil {
		return opts, fmt.Errorf("-key: %w", err)
	}

	c := preset()
	c.Name = *name
	c.Label = *label
	c.Keyring = keyring
	c.EnableCompression = *compress
	c.GossipVerifyIncoming = *verifyIncoming
	c.GossipVerifyOutgoing = *verifyOutgoing
	c.ProtocolVersion = uint8(*protocol)
	c.DisableTcpPings = *noTCPPings
	c.ProbeInterval = cmp.Or(*probeInterval, c.ProbeInterval)
	c.ProbeTimeout = cmp.Or(*probeTimeout, c.ProbeTimeout)
	c.GossipInterval = cmp.Or(*gossipInterval, c.GossipInterval)
	c.PushPullInterval = cmp.Or(*pushPullInterval, c.PushPullInterval)
	opts.config = c
	return opts, nil
}

// parseKeyring returns a keyring even for no keys, so that one can be installed later.
func parseKeyring(encoded []string) (*memberlist.Keyring, error) {
	keyring, err := memberlist.NewKeyring(nil, nil)
	if err != nil {
		return nil, err
	}
	for _, text := range encoded {
		key, err := base64.StdEncoding.DecodeString(text)
		if err != nil {
			return nil, err
		}
		if err := keyring.AddKey(key); err != nil {
			return nil, err
		}
	}
	return keyring, nil
}
