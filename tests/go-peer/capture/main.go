// Command capture runs real Go memberlist nodes on loopback and saves bytes that
// they sent, as fixtures for the Rust codec's tests.
//
//	go run ./capture -out ../fixtures/go
//
// A packet-NAME.bin file is one datagram. A stream-NAME.bin file is all that one
// side wrote on one TCP connection. Ports, nonces and sequence numbers differ
// from run to run, so tests take their expectations from index.json, an array
// with one object for each file:
//
//	file      the file's name
//	label     the sender's label, or ""
//	key       the sender's key in base64, or null
//	dialer    streams only: whether the sender dialled; only the dialer writes a label header
//	layers    the wrappers, outermost first: label, encryption-v0, encryption-v1,
//	          checksum, compression, compound
//	messages  what is inside them, in order
//
// A message has a "type": ping, indirect-ping, ack, nack, suspect, alive, dead,
// push-pull, user or error. Its "fields" are its msgpack map as go-msgpack
// decodes it, under the names used on the wire. Names and error texts are
// strings, other byte strings are hex, and nil is null. A push-pull also has
// "nodes", a list of such maps. "data" is the raw bytes of a user message or of
// user state, in hex.
package main

import (
	"encoding/json"
	"flag"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// fixture is one file and its entry in the index.
type fixture struct {
	File   string `json:"file"`
	Label  string `json:"label"`
	Key    []byte `json:"key"`
	Dialer *bool  `json:"dialer,omitempty"`
	contents
	raw []byte
}

func main() {
	log.SetFlags(0)
	log.SetPrefix("capture: ")
	dir := flag.String("out", "", "directory to write the fixtures to")
	flag.Parse()
	if *dir == "" || flag.NArg() > 0 {
		flag.Usage()
		os.Exit(2)
	}

	fixtures := captureAll()
	slices.SortFunc(fixtures, func(a, b fixture) int { return strings.Compare(a.File, b.File) })
	index, err := json.MarshalIndent(fixtures, "", "  ")
	check(err)
	check(os.MkdirAll(*dir, 0o755))
	for _, f := range fixtures {
		check(os.WriteFile(filepath.Join(*dir, f.File), f.raw, 0o644))
	}
	check(os.WriteFile(filepath.Join(*dir, "index.json"), append(index, '\n'), 0o644))
	log.Printf("wrote %d fixtures", len(fixtures))
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
