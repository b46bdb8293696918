package sockets

import "testing"

// Only parsing is tested, so that a broken guard sends nothing anywhere.
func TestScope(t *testing.T) {
	for _, c := range []struct {
		addr                string
		loopback, namespace bool
	}{
		{"127.0.0.1:0", true, true},
		{"[::1]:7946", true, true},
		{"[::ffff:127.0.0.1]:7946", true, true},
		{"192.0.2.1:7946", false, true},
		{"[2001:db8::1]:7946", false, true},
		{"0.0.0.0:7946", false, false},
		{"[::]:7946", false, false},
		{"localhost:7946", false, false},
		{"127.0.0.1", false, false},
	} {
		for scope, want := range map[Scope]bool{{}: c.loopback, {Namespace: true}: c.namespace} {
			if _, err := scope.Parse(c.addr); (err == nil) != want {
				t.Errorf("%+v on %s: error %v, want accepted = %v", scope, c.addr, err, want)
			}
		}
	}
}
