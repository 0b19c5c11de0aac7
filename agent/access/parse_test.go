package access

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"tallygate/agent/subscriber"
)

// environment is made of NAME=value pairs that a bar separates.
func environment(pairs string) Environment {
	return func(name string) string {
		for pair := range strings.SplitSeq(pairs, "|") {
			if value, ok := strings.CutPrefix(pair, name+"="); ok {
				return value
			}
		}
		return ""
	}
}

// parseCall takes a command line as the hooks write it. The variable REPLY is pppd's RADIUS reply.
func parseCall(line, variables string) ([]Event, error) {
	server, rest, _ := strings.Cut(line, " ")
	args, env := strings.Split(rest, " "), environment(variables)
	switch Server(server) {
	case PPPD:
		return ParsePPPD(args[0] == "down", args[1:], env, env("REPLY"))
	case AccelPPP:
		return ParseAccelPPP(args[0] == "down", args[1:], env)
	case Dnsmasq:
		return ParseDnsmasq(args, env)
	default:
		return ParseKea(args, env)
	}
}

func addressList(addresses []netip.Prefix) string {
	var texts []string
	for _, prefix := range slices.SortedFunc(slices.Values(addresses), netip.Prefix.Compare) {
		texts = append(texts, subscriber.FormatAddress(prefix))
	}
	return strings.Join(texts, ",")
}

func describe(events []Event) string {
	var lines []string
	for _, e := range events {
		line := map[bool]string{false: "up ", true: "down "}[e.Down] + e.ID + " " + addressList(e.Addresses)
		for _, field := range []string{"user=" + e.User, "mac=" + e.MAC, "circuit=" + e.Circuit, "on=" + e.Interface} {
			if !strings.HasSuffix(field, "=") {
				line += " " + field
			}
		}
		if e.Unsure {
			line += " unsure"
		}
		lines = append(lines, line)
	}
	return strings.Join(lines, "; ")
}

const (
	macA = "02:00:00:00:00:0a"
	macB = "02:00:00:00:00:0b"
)

var calls = []struct{ line, env, want string }{
	{"pppd up ppp0 /dev/pts/1 0 10.0.0.1 10.0.0.2 ", "PEERNAME=alice@isp|REMOTENUMBER=02:00:00:00:00:0A",
		"up ppp0:alice@isp 10.0.0.2 user=alice@isp mac=" + macA + " on=ppp0"},
	{"pppd up ppp0 eth1 0 10.0.0.1 10.0.0.2", "MACREMOTE=02:00:00:00:00:0A", "up ppp0 10.0.0.2 mac=02:00:00:00:00:0a on=ppp0"},
	{"pppd up ppp0 eth1 0 10.0.0.1 10.0.0.2", "REMOTENUMBER=5550100|MACREMOTE=02:00:00:00:00:0A", "up ppp0 10.0.0.2 mac=02:00:00:00:00:0a on=ppp0"},
	{"pppd down ppp0  0 10.0.0.1 10.0.0.2", "REMOTENUMBER=020000000001", "down ppp0 10.0.0.2 on=ppp0"},
	{"pppd up ppp0 x 0 10.0.0.1 10.0.0.2", "PEERNAME=a\n\xff", "up ppp0:0x610aff 10.0.0.2 user=0x610aff on=ppp0"},
	{"pppd up ppp0 x 0 10.0.0.1 10.0.0.2", "REPLY=Class 1\nFramed-IPv6-Prefix 2001:db8:1::/64\nDelegated-IPv6-Prefix 2001:db8:1::/56\n",
		"up ppp0 10.0.0.2,2001:db8:1::/56 on=ppp0"},
	{"pppd up ppp0 x 0 fe80::1 fe80::2", "", ""},
	{"pppd up ppp0 x 0", "", "error: there are 3 arguments"},
	{"pppd up ../x x 0 10.0.0.1 10.0.0.2", "", "error: not the name of an interface"},
	{"accel-ppp up ppp7 none 0 10.0.0.1 10.0.0.2 " + macA, "PEERNAME=-bob|IPV6_PREFIX=2001:db8:1:0:1:2:3:4/64|IPV6_DELEGATED_PREFIX=2001:db8:2::/56",
		"up ppp7:-bob 10.0.0.2,2001:db8:1::/64,2001:db8:2::/56 user=-bob mac=" + macA + " on=ppp7"},
	{"accel-ppp up ipoe0 none 0 0.0.0.0 0.0.0.0 192.0.2.9", "PEERNAME=(null)|IPV6_PREFIX=2001:db8::1/64", "up ipoe0 2001:db8::/64 on=ipoe0"},
	{"accel-ppp up ppp7 none 0 10.0.0.1 nonsense", "", "error: not an address"},

	{"dnsmasq add " + macA + " 10.0.0.2 --help", "DNSMASQ_INTERFACE=br-lan|DNSMASQ_CIRCUIT_ID=\x01\x02",
		"up " + macA + " 10.0.0.2 mac=" + macA + " circuit=0x0102 on=br-lan"},
	{"dnsmasq del 20- 10.0.0.2", "DNSMASQ_CLIENT_ID=ff:01", "down client-ff:01 10.0.0.2"},
	{"dnsmasq add 00:04:01:02 2001:db8::2", "DNSMASQ_MAC=" + macA, "up " + macA + " 2001:db8::2 mac=" + macA},
	{"dnsmasq old 00:01:00:01:2a:2b:2c:2d:" + macA + " 2001:db8::2", "", "up " + macA + " 2001:db8::2 mac=" + macA + " unsure"},
	{"dnsmasq tftp 100 10.0.0.2 /boot", "", ""},
	{"dnsmasq init", "", ""},
	{"dnsmasq add " + macA, "", "error: there are 2 arguments"},

	{"kea leases4_committed", "LEASES4_SIZE=1|LEASES4_AT0_ADDRESS=10.0.0.3|LEASES4_AT0_HWADDR=" + macA + "|QUERY4_OPTION_82_SUB_OPTION_1=0x65746831" +
		"|DELETED_LEASES4_SIZE=2|DELETED_LEASES4_AT0_ADDRESS=10.0.0.2|DELETED_LEASES4_AT0_HWADDR=" + macA + "|DELETED_LEASES4_AT1_ADDRESS=10.0.0.3",
		"up " + macA + " 10.0.0.3 mac=" + macA + " circuit=eth1; down " + macA + " 10.0.0.2 mac=" + macA},
	{"kea leases4_committed", "LEASES4_SIZE=1|LEASES4_AT0_ADDRESS=10.0.0.3|LEASES4_AT0_STATE=declined", "down lease-10.0.0.3 10.0.0.3 unsure"},
	{"kea leases6_committed", "LEASES6_SIZE=1|LEASES6_AT0_ADDRESS=2001:db8:5::|LEASES6_AT0_TYPE=IA_PD|LEASES6_AT0_PREFIX_LEN=56|LEASES6_AT0_DUID=00:03:00:01:" + macB,
		"up " + macB + " 2001:db8:5::/56 mac=" + macB},
	{"kea lease6_expire", "LEASE6_ADDRESS=2001:db8::2|LEASE6_TYPE=IA_NA|LEASE6_PREFIX_LEN=64|LEASE6_DUID=00:04:01", "down client-00:04:01 2001:db8::2"},
	{"kea lease4_recover", "LEASE4_ADDRESS=10.0.0.2", ""},
	{"kea leases4_committed", "LEASES4_SIZE=4000000000", "error: LEASES4_SIZE must be"},
}

func TestCalls(t *testing.T) {
	for _, call := range calls {
		events, err := parseCall(call.line, call.env)
		if cause, fails := strings.CutPrefix(call.want, "error: "); fails {
			if !strings.Contains(fmt.Sprint(err), cause) {
				t.Errorf("%s: got error %v, want %q", call.line, err, cause)
			}
		} else if got := describe(events); got != call.want || err != nil {
			t.Errorf("%s:\n got %s, %v\nwant %s", call.line, got, err, call.want)
		}
	}
}

func TestLongNamesStayApart(t *testing.T) {
	long := strings.Repeat("é", 500)
	if a, b := asText(long+"a"), asText(long+"b"); a == b || asText(a) != a {
		t.Errorf("got %q and %q", a, b)
	}
}

// FuzzCalls requires that nothing a client can choose makes an event that the ledger would reject.
func FuzzCalls(f *testing.F) {
	for _, call := range calls {
		f.Add(call.line, call.env)
	}
	f.Fuzz(func(t *testing.T, line, env string) {
		events, err := parseCall(line, env)
		if err != nil {
			return
		}
		if len(events) > maxEvents {
			t.Errorf("%d events", len(events))
		}
		for _, event := range events {
			if err := event.check(); err != nil {
				t.Errorf("%+v: %v", event, err)
			}
		}
	})
}
