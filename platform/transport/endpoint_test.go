package transport_test

import (
	"strings"
	"testing"

	"tallygate/platform/transport"
)

func TestParseEndpoint(t *testing.T) {
	for text, want := range map[string]string{
		"192.0.2.1":                  "tcp://192.0.2.1:17000",
		"192.0.2.1:5":                "tcp://192.0.2.1:5",
		"SCTP://0.0.0.0:0":           "sctp://0.0.0.0:0",
		"tls://pdp.example.net:5868": "tls://pdp.example.net:5868",
		"udp://gw1/":                 "udp://gw1:17000",
		"2001:db8::1":                "tcp://[2001:db8::1]:17000",
		"[2001:db8::1]":              "tcp://[2001:db8::1]:17000",
		"[fe80::1%eth0]:9":           "tcp://[fe80::1%eth0]:9",
	} {
		if got, err := transport.ParseEndpoint(text, transport.TCP, 17000); err != nil || got.String() != want {
			t.Errorf("%q gives %v, %v; want %s", text, got, err, want)
		}
	}
}

func TestParseEndpointNamesTheFault(t *testing.T) {
	for text, want := range map[string]string{
		"":              "host is missing",
		":17000":        "host is missing",
		"gw1":           "port is missing",
		"http://gw1:80": `unknown transport "http"`,
		"gw1:65536":     "up to 65535",
		"gw1:crane":     "up to 65535",
		"192.0.2.300:1": "neither an IP address nor a host name",
		"gw 1:1":        "neither an IP address nor a host name",
		"a:b:c":         "in brackets",
	} {
		if _, err := transport.ParseEndpoint(text, transport.TCP, 0); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gives %v, want %q", text, err, want)
		}
	}
}

func FuzzEndpoint(f *testing.F) {
	for _, text := range []string{"192.0.2.1", "SCTP://gw1.example.net:5/", "2001:db8::1", "fe80::1%eth0]:9", "tls://[fe80::1%eth0]:9"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		first, err := transport.ParseEndpoint(text, transport.TCP, 17000)
		if err != nil {
			return
		}
		if second, err := transport.ParseEndpoint(first.String(), transport.UDP, 0); second != first {
			t.Errorf("%q is %v, which reads back as %v: %v", text, first, second, err)
		}
	})
}
