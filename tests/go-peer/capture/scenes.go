package main

// Each scene brings about some traffic and picks its fixtures from it.

import (
	"log"
	"slices"
	"time"
)

const label = "blue"

// testKey is the bytes 1, 2, 3 and so on.
func testKey(size int) []byte {
	key := make([]byte, size)
	for i := range key {
		key[i] = byte(i + 1)
	}
	return key
}

func captureAll() []fixture {
	everything := settings{label: label, key: testKey(32), compress: true}
	return slices.Concat(
		failure(),
		departure(),
		userMessages(),
		refusal(),

		alive("alive-ipv4", settings{}),
		alive("alive-ipv4-mapped", settings{mapped: true}),
		alive("alive-ipv6", settings{bind: "[::1]:0"}),

		compound("compound", settings{}, "compound"),
		compound("compound-compressed", settings{compress: true}, "compression", "compound"),
		compound("labelled", settings{label: label}, "label", "compound"),
		compound("encrypted-16", settings{key: testKey(16)}, "encryption-v1", "compound"),
		compound("encrypted-24", settings{key: testKey(24)}, "encryption-v1", "compound"),
		compound("encrypted-32", settings{key: testKey(32)}, "encryption-v1", "compound"),
		compound("encrypted-v0", settings{key: testKey(16), protocol: 1}, "encryption-v0", "compound"),
		compound("labelled-encrypted", settings{label: label, key: testKey(16)}, "label", "encryption-v1", "compound"),
		allLayers(everything),

		pushPull("push-pull", settings{}),
		pushPull("push-pull-compressed", settings{compress: true}),
		pushPull("push-pull-labelled", settings{label: label}),
		pushPull("push-pull-encrypted", settings{key: testKey(16)}),
		pushPull("push-pull-encrypted-v0", settings{key: testKey(16), protocol: 1}),
		pushPull("push-pull-labelled-encrypted-compressed", everything),
	)
}

// only matches a lone message of the given type.
func only(kind string) func(contents) bool {
	return func(c contents) bool { return len(c.Messages) == 1 && c.Messages[0].Type == kind }
}

// wrappedIn matches exactly these layers.
func wrappedIn(layers ...string) func(contents) bool {
	return func(c contents) bool { return slices.Equal(c.Layers, layers) }
}

// trio starts three nodes. The last one to join knows both of the others.
func trio(s settings) (alpha, beta, gamma *node) {
	alpha, beta, gamma = s.start("alpha"), s.start("beta"), s.start("gamma")
	check(beta.join(alpha))
	check(gamma.join(alpha))
	check(gamma.join(beta))
	return alpha, beta, gamma
}

// failure has a member become unreachable by UDP from one side, then crash.
func failure() []fixture {
	alpha, beta, gamma := trio(settings{ticking: true})
	defer stop(alpha, gamma)
	probing := []fixture{
		alpha.await("ping", datagram, only("ping")),
		alpha.await("ack", datagram, only("ack")),
	}

	alpha.recorder.DropUDPTo(beta.recorder.Addr)
	fallback := []fixture{
		alpha.await("indirect-ping", datagram, only("indirect-ping")),
		gamma.await("ack-relayed", datagram, func(c contents) bool {
			return only("ack")(c) && c.Messages[0].Fields["Payload"] == nil
		}),
		alpha.await("ping", dialled, only("ping")),
		beta.await("ack", accepted, only("ack")),
	}

	stop(beta)
	return slices.Concat(probing, fallback, []fixture{
		gamma.await("nack", datagram, only("nack")),
		alpha.await("suspect", datagram, only("suspect")),
		alpha.await("dead", datagram, only("dead")),
	})
}

// departure has a member leave on purpose.
func departure() []fixture {
	alpha, beta, gamma := trio(settings{ticking: true})
	defer stop(alpha, beta, gamma)
	// Once a bare ping goes out, no news of the joins is left to share a packet.
	gamma.await("ping", datagram, only("ping"))
	check(gamma.Leave(time.Second))
	return []fixture{gamma.await("left", datagram, only("dead"))}
}

// userMessages sends one in each way. Only a packet to a known member gets a checksum.
func userMessages() []fixture {
	alpha, beta, gamma := trio(settings{})
	defer stop(alpha, beta, gamma)
	to := alpha.LocalNode()
	check(gamma.SendToAddress(to.FullAddress(), nonText("to an address")))
	check(gamma.SendBestEffort(to, nonText("to a member")))
	check(gamma.SendReliable(to, nonText("over a stream")))
	return []fixture{
		gamma.await("user", datagram, wrappedIn()),
		gamma.await("checksum", datagram, wrappedIn("checksum")),
		gamma.await("user", dialled, only("user")),
	}
}

// refusal has a node with a key try to join one without.
func refusal() []fixture {
	plain, keyed := settings{}.start("alpha"), settings{key: testKey(16)}.start("beta")
	defer stop(plain, keyed)
	if keyed.join(plain) == nil {
		log.Fatal("a node without a key accepted an encrypted join")
	}
	return []fixture{plain.await("error", accepted, only("error"))}
}

// alive has a member announce itself in a cluster that has gone quiet.
func alive(name string, s settings) []fixture {
	s.ticking = true
	alpha, beta, gamma := trio(s)
	defer stop(alpha, beta, gamma)
	gamma.await("ping", datagram, only("ping"))
	check(gamma.UpdateNode(time.Second))
	return []fixture{gamma.await(name, datagram, func(c contents) bool {
		return only("alive")(c) && c.Messages[0].Fields["Node"] == gamma.name
	})}
}

// compound has a ping carry the news of three joins.
func compound(name string, s settings, layers ...string) []fixture {
	alpha, beta, gamma := trio(s)
	defer stop(alpha, beta, gamma)
	gamma.ping(alpha)
	return []fixture{gamma.await(name, datagram, wrappedIn(layers...))}
}

// allLayers picks a gossip packet, since pings carry no checksum.
func allLayers(s settings) []fixture {
	s.ticking = true
	alpha, beta, gamma := trio(s)
	defer stop(alpha, beta, gamma)
	layers := wrappedIn("label", "encryption-v1", "checksum", "compression", "compound")
	return []fixture{gamma.await("all-layers", datagram, layers)}
}

// pushPull records both directions of a join between nodes that know others.
func pushPull(name string, s settings) []fixture {
	alpha, beta, gamma := trio(s)
	defer stop(alpha, beta, gamma)
	several := func(c contents) bool { return only("push-pull")(c) && len(c.Messages[0].Nodes) > 1 }
	return []fixture{
		gamma.await(name, dialled, several),
		beta.await(name+"-reply", accepted, several),
	}
}
