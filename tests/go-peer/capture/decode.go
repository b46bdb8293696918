package main

import (
	"bytes"
	"compress/lzw"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"

	"github.com/hashicorp/go-msgpack/v2/codec"
)

// Type bytes that need more than a msgpack map decoded.
const (
	pushPullType   = 6
	compoundType   = 7
	userType       = 8
	compressedType = 9
	encryptedType  = 10
	checksumType   = 12
	labelType      = 244
)

var messageNames = map[byte]string{
	0: "ping", 1: "indirect-ping", 2: "ack", 3: "suspect", 4: "alive", 5: "dead",
	pushPullType: "push-pull", userType: "user", 11: "nack", 13: "error",
}

// textFields hold text. On the wire they look like any other byte string.
var textFields = []string{"Node", "SourceNode", "From", "Name", "Error"}

// contents is what a recording holds.
type contents struct {
	Layers   []string  `json:"layers"`
	Messages []message `json:"messages"`
}

type message struct {
	Type   string           `json:"type"`
	Fields map[string]any   `json:"fields,omitempty"`
	Nodes  []map[string]any `json:"nodes,omitempty"`
	Data   string           `json:"data,omitempty"`
}

// decode takes a recording apart. Its input comes from our own nodes, so it
// leaves lengths to the runtime's bounds checks.
func decode(r recording, label string, key []byte) (contents, error) {
	c := contents{Layers: []string{}}
	rest, stream := r.raw, r.channel != datagram
	if label != "" && r.channel != accepted {
		var found bool
		if rest, found = bytes.CutPrefix(rest, append([]byte{labelType, byte(len(label))}, label...)); !found {
			return c, errors.New("no label header")
		}
		c.Layers = append(c.Layers, "label")
	}
	if key != nil {
		var header []byte
		if stream {
			header, rest = rest[:5], rest[5:]
			if header[0] != encryptedType || int(binary.BigEndian.Uint32(header[1:])) != len(rest) {
				return c, errors.New("not one encrypted frame")
			}
		}
		c.Layers = append(c.Layers, fmt.Sprintf("encryption-v%d", rest[0]))
		var err error
		if rest, err = unseal(rest, key, slices.Concat(header, []byte(label))); err != nil {
			return c, err
		}
	}
	err := c.add(rest, stream)
	return c, err
}

func unseal(sealed, key, associated []byte) ([]byte, error) {
	block, err := aes.NewCipher(key)
	if err != nil {
		return nil, err
	}
	// This form of GCM expects the nonce in front of the ciphertext.
	gcm, err := cipher.NewGCMWithRandomNonce(block)
	if err != nil {
		return nil, err
	}
	plain, err := gcm.Open(nil, nil, sealed[1:], associated)
	if err == nil && sealed[0] == 0 {
		padding := int(plain[len(plain)-1])
		plain = plain[:len(plain)-padding]
	}
	return plain, err
}

// add unwraps plaintext down to its messages.
func (c *contents) add(plain []byte, stream bool) error {
	kind, body := plain[0], plain[1:]
	switch kind {
	case checksumType:
		c.Layers = append(c.Layers, "checksum")
		if binary.BigEndian.Uint32(body) != crc32.ChecksumIEEE(body[4:]) {
			return errors.New("wrong checksum")
		}
		return c.add(body[4:], stream)

	case compressedType:
		c.Layers = append(c.Layers, "compression")
		var wrapper struct{ Buf []byte }
		if err := codec.NewDecoderBytes(body, &codec.MsgpackHandle{}).Decode(&wrapper); err != nil {
			return err
		}
		inner, err := io.ReadAll(lzw.NewReader(bytes.NewReader(wrapper.Buf), lzw.LSB, 8))
		if err != nil {
			return err
		}
		return c.add(inner, stream)

	case compoundType:
		c.Layers = append(c.Layers, "compound")
		count := int(body[0])
		parts := bytes.NewBuffer(body[1+2*count:])
		for length := range slices.Chunk(body[1:1+2*count], 2) {
			if err := c.add(parts.Next(int(binary.BigEndian.Uint16(length))), stream); err != nil {
				return err
			}
		}
		return nil
	}
	m, err := decodeMessage(kind, body, stream)
	c.Messages = append(c.Messages, m)
	return err
}

func decodeMessage(kind byte, body []byte, stream bool) (m message, err error) {
	if m.Type = messageNames[kind]; m.Type == "" {
		return m, fmt.Errorf("unknown message type %d", kind)
	}
	decoder := codec.NewDecoderBytes(body, &codec.MsgpackHandle{})
	if kind != userType || stream {
		if m.Fields, err = decodeMap(decoder); err != nil {
			return m, err
		}
	}
	if kind == pushPullType {
		var header struct{ Nodes int }
		if err = codec.NewDecoderBytes(body, &codec.MsgpackHandle{}).Decode(&header); err != nil {
			return m, err
		}
		m.Nodes = make([]map[string]any, header.Nodes)
		for i := range m.Nodes {
			if m.Nodes[i], err = decodeMap(decoder); err != nil {
				return m, err
			}
		}
	}
	m.Data = hex.EncodeToString(body[decoder.NumBytesRead():])
	return m, nil
}

func decodeMap(decoder *codec.Decoder) (map[string]any, error) {
	var fields map[string]any
	if err := decoder.Decode(&fields); err != nil {
		return nil, err
	}
	for name, value := range fields {
		raw, isBytes := value.([]byte)
		switch {
		case isBytes && slices.Contains(textFields, name):
			fields[name] = string(raw)
		case isBytes:
			fields[name] = hex.EncodeToString(raw)
		}
	}
	return fields, nil
}
