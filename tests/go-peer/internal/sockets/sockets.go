// Package sockets is memberlist's own UDP and TCP transport, confined to
// loopback and able to drop datagrams to chosen addresses.
package sockets

import (
	"errors"
	"fmt"
	"log"
	"net"
	"net/netip"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"
)

// Scope says which addresses a transport may bind and reach.
type Scope struct {
	// Namespace allows any address. It is for isolated network namespaces.
	Namespace bool
}

// Parse accepts a literal IP:PORT within the scope. Host names are refused, so
// that nothing is ever looked up.
func (s Scope) Parse(text string) (netip.AddrPort, error) {
	addr, err := netip.ParseAddrPort(text)
	if err != nil {
		return addr, fmt.Errorf("address %q: %w", text, err)
	}
	ip := addr.Addr().Unmap()
	if ip.IsUnspecified() {
		return addr, fmt.Errorf("address %s is a wildcard", text)
	}
	if !ip.IsLoopback() && !s.Namespace {
		return addr, fmt.Errorf("address %s is not loopback", text)
	}
	return netip.AddrPortFrom(ip, addr.Port()), nil
}

// ParseAll applies Parse to each address.
func (s Scope) ParseAll(texts []string) ([]netip.AddrPort, error) {
	addrs := make([]netip.AddrPort, len(texts))
	errs := make([]error, len(texts))
	for i, text := range texts {
		addrs[i], errs[i] = s.Parse(text)
	}
	return addrs, errors.Join(errs...)
}

// Transport is a memberlist.NodeAwareTransport on real sockets.
type Transport struct {
	*memberlist.NetTransport
	// Addr is the bound address.
	Addr    netip.AddrPort
	scope   Scope
	dropped atomic.Pointer[[]netip.AddrPort]
}

// Listen binds UDP and TCP on one port. Port 0 picks a free one.
func Listen(bind string, scope Scope, logger *log.Logger) (*Transport, error) {
	addr, err := scope.Parse(bind)
	if err != nil {
		return nil, err
	}
	config := &memberlist.NetTransportConfig{
		BindAddrs: []string{addr.Addr().String()},
		BindPort:  int(addr.Port()),
		Logger:    logger,
	}
	inner, err := memberlist.NewNetTransport(config)
	// A port that the kernel picked for TCP may be taken for UDP.
	for retries := 10; err != nil && addr.Port() == 0 && retries > 0; retries-- {
		inner, err = memberlist.NewNetTransport(config)
	}
	if err != nil {
		return nil, err
	}
	bound := netip.AddrPortFrom(addr.Addr(), uint16(inner.GetAutoBindPort()))
	t := &Transport{NetTransport: inner, Addr: bound, scope: scope}
	t.DropUDPTo()
	return t, nil
}

// Configure makes config use this transport and advertise its address.
func (t *Transport) Configure(config *memberlist.Config) {
	config.Transport = t
	config.BindAddr, config.BindPort = t.Addr.Addr().String(), int(t.Addr.Port())
	config.AdvertiseAddr, config.AdvertisePort = config.BindAddr, config.BindPort
}

// DropUDPTo replaces the addresses to which datagrams are silently dropped.
func (t *Transport) DropUDPTo(addrs ...netip.AddrPort) {
	t.dropped.Store(&addrs)
}

func (t *Transport) WriteToAddress(payload []byte, to memberlist.Address) (time.Time, error) {
	addr, err := t.scope.Parse(to.Addr)
	if err != nil || slices.Contains(*t.dropped.Load(), addr) {
		return time.Now(), err
	}
	return t.NetTransport.WriteToAddress(payload, to)
}

func (t *Transport) DialAddressTimeout(to memberlist.Address, timeout time.Duration) (net.Conn, error) {
	if _, err := t.scope.Parse(to.Addr); err != nil {
		return nil, err
	}
	return t.NetTransport.DialAddressTimeout(to, timeout)
}

func (t *Transport) WriteTo(payload []byte, addr string) (time.Time, error) {
	return t.WriteToAddress(payload, memberlist.Address{Addr: addr})
}

func (t *Transport) DialTimeout(addr string, timeout time.Duration) (net.Conn, error) {
	return t.DialAddressTimeout(memberlist.Address{Addr: addr}, timeout)
}
