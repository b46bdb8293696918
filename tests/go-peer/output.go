package main

import (
	"encoding/hex"
	"encoding/json"
	"io"
	"log"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/hashicorp/memberlist"
)

// object is a JSON object on its way out.
type object map[string]any

// as makes the object an event of the given kind.
func (o object) as(kind string) object {
	o["event"] = kind
	return o
}

func describe(member *memberlist.Node) object {
	return object{"name": member.Name, "addr": member.Address(), "meta": byteString(member.Meta)}
}

// byteString is a JSON string if it is valid UTF-8, and a hexForm otherwise.
type byteString []byte

type hexForm struct {
	Hex string `json:"hex"`
}

func (b byteString) MarshalJSON() ([]byte, error) {
	if utf8.Valid(b) {
		return json.Marshal(string(b))
	}
	return json.Marshal(hexForm{hex.EncodeToString(b)})
}

func (b *byteString) UnmarshalJSON(raw []byte) error {
	var text string
	if json.Unmarshal(raw, &text) == nil {
		*b = byteString(text)
		return nil
	}
	var form hexForm
	err := json.Unmarshal(raw, &form)
	if err == nil {
		*b, err = hex.DecodeString(form.Hex)
	}
	return err
}

// outputBacklog is how many lines may wait for a slow reader before the node stalls.
const outputBacklog = 1 << 14

// output queues event lines, because memberlist calls its delegates with locks
// held, and begins to do so before the ready event can be written.
type output struct {
	lines chan []byte // nil marks the end
	done  chan struct{}
}

func newOutput() *output {
	return &output{lines: make(chan []byte, outputBacklog), done: make(chan struct{})}
}

func encodeLine(event object) []byte {
	line, err := json.Marshal(event)
	if err != nil {
		log.Fatalf("encoding an event: %v", err)
	}
	return append(line, '\n')
}

func (o *output) emit(event object) {
	o.lines <- encodeLine(event)
}

// begin writes first, then everything emitted before or after.
func (o *output) begin(w io.Writer, first object) {
	go func() {
		defer close(o.done)
		for line := encodeLine(first); line != nil; line = <-o.lines {
			if _, err := w.Write(line); err != nil {
				log.Fatalf("writing an event: %v", err)
			}
		}
	}()
}

// end returns once everything emitted so far is written.
func (o *output) end() {
	o.lines <- nil
	<-o.done
}

var logLevels = []string{"DEBUG", "INFO", "WARN", "ERR"}

// logWriter turns memberlist's "[LEVEL] text" lines into log events.
type logWriter struct {
	out    *output
	lowest int
}

func (w logWriter) Write(line []byte) (int, error) {
	text := strings.TrimSpace(string(line))
	tag, rest, _ := strings.Cut(text, "] ")
	level := slices.Index(logLevels, strings.TrimPrefix(tag, "["))
	if level >= 0 {
		text = rest
	} else {
		// The few lines that are tagged in some other way are all errors.
		level = len(logLevels) - 1
	}
	if level >= w.lowest {
		w.out.emit(object{"level": logLevels[level], "text": text}.as("log"))
	}
	return len(line), nil
}
