// Command go-peer is one node of the unmodified Go memberlist module, driven
// over standard input and output. It is the other side of swimlist's interop
// tests and real-socket benchmarks.
//
//	go run . -name go-1 -meta hello -join 127.0.0.1:7946
//
// Run it with -h for the flags. Every address is a literal IP:PORT. The peer
// binds, sends and dials on loopback only, whatever addresses it hears of,
// unless -namespace says that it runs in an isolated network namespace.
//
// It exits with status 0, without leaving the cluster, on the exit command or
// when standard input closes. If it cannot start, or no -join address answers,
// it says why on standard error and exits with another status.
//
// # Byte strings
//
// The fields meta, data and payload are JSON strings where the bytes are valid
// UTF-8, and {"hex":"ff00"} otherwise. Commands take either form. Keys are base64.
//
// # Events
//
// Each line of standard output is one JSON object, written at once. Its "event"
// field names its kind. The first is always ready, before any -join is tried.
//
//	ready     name, addr, meta        this node is listening
//	joined    name, addr, meta        another member is new, or back from the dead
//	updated   name, addr, meta        another member changed its metadata
//	gone      name, addr, meta        another member left or failed; memberlist does not say which
//	conflict  name, addr, meta, other a known member, and {name, addr, meta} of a rival for its name
//	message   data                    a user message, by UDP, TCP or broadcast
//	state     data, join              a peer's user state, if not empty, from a push/pull
//	ack       name, payload, rtt_s    a periodic probe got a direct ack; the ping command causes none
//	log       level, text             a memberlist log line; level is DEBUG, INFO, WARN or ERR
//	reply     cmd, ok, ...            the answer to a command
//
// # Commands
//
// Each line of standard input is one JSON object, such as
// {"cmd":"send_udp","name":"rust-1","data":"hi"}. Commands run one at a time, in
// order, and each gets one reply. A failure has "ok":false and an "error" text.
//
//	cmd          fields       reply adds       effect
//	join         addrs        contacted        push/pull with each address; fails if none answers
//	members                   members, health  live {name, addr, meta} by name, self included; awareness score
//	meta         meta                          change the metadata and queue its broadcast
//	send_udp     name, data                    best-effort user message to a member
//	send_tcp     name, data                    reliable user message to a member
//	broadcast    data                          gossip a user message; receivers do not pass it on
//	load         plan                          gossip a share of some numbered messages, and pass on each that is new
//	arrivals                  delays_us        when each of those came
//	ping         name, addr   rtt_s            one direct UDP ping; addr defaults to the member's
//	drop_udp_to  addrs                         replace the addresses to which datagrams are dropped
//	install_key  key                           add a key; the first one turns encryption on
//	use_key      key                           make an installed key primary
//	remove_key   key                           remove a key other than the primary
//	leave                                      announce departure and wait for it to go out; keeps running
//	heap                      bytes, count     live heap after a garbage collection; live members
//	exit                                       stop without a goodbye
package main
