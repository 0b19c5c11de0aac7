package system_test

import (
	"encoding/binary"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"tallygate/agent/diameter"
	"tallygate/lab/daemon"
	"tallygate/lab/decision"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/lab/tshark"
)

// rawPeer sends the agent whatever octets a test gives it.
type rawPeer struct {
	t    *testing.T
	conn net.Conn
	sent uint32
}

func (p *rawPeer) request(application, command uint32, avps ...diameter.AVP) *diameter.Message {
	p.sent++
	m := &diameter.Message{Flags: diameter.FlagRequest | diameter.FlagProxiable, Application: application, Command: command, HopByHop: p.sent, EndToEnd: p.sent}
	m.Add(diameter.SessionID.New("peer;1;1"), diameter.OriginHost.New(decision.Host), diameter.OriginRealm.New(decision.Realm))
	m.Add(diameter.AuthApplicationID.New(application))
	m.Add(avps...)
	return m
}

// exchange returns the next answer, and passes over the agent's own requests.
func (p *rawPeer) exchange(request []byte) []byte {
	rig.Check(p.t, p.conn.SetDeadline(time.Now().Add(rig.Patience)))
	_, err := p.conn.Write(request)
	rig.Check(p.t, err)
	for {
		message := make([]byte, 4)
		_, err = io.ReadFull(p.conn, message)
		rig.Check(p.t, err)
		message = append(message, make([]byte, binary.BigEndian.Uint32(message)&0xFFFFFF-4)...)
		_, err = io.ReadFull(p.conn, message[4:])
		rig.Check(p.t, err)
		if diameter.Flags(message[4])&diameter.FlagRequest == 0 {
			return message
		}
	}
}

func dialAgentWithBothApplications(t *testing.T) *rawPeer {
	rig.NeedTools(t, "nsenter")
	g := topology.NewGateway(t, topology.Options{})
	site := daemon.NewSite(t, g.Namespace)
	site.Configure(site.Datapath(), "gy: {}", "policies: {metered: {credit: gy}}", "subscribers: {interfaces: [lan0], default_policy: metered}",
		`diameter: {origin_host: `+pcnGateway+`, origin_realm: example.net, listen: ["tcp://127.0.0.1:3868"], peers: [{host: `+decision.Host+`}]}`,
		"pcn: {ingress: {interface: wan0, aggregates: [{id: b-a, destination: [198.18.2.0/24]}]}}")
	site.StartAgent().Until("a period has ended", func() bool { return !site.Status().PCN.Ingress.PeriodEnd.IsZero() })
	p := &rawPeer{t: t}
	var err error
	g.Do(func() { p.conn, err = net.Dial("tcp", "127.0.0.1:3868") })
	rig.Check(t, err)
	t.Cleanup(func() { _ = p.conn.Close() })
	const capabilitiesExchange = 257
	cer := p.request(0, capabilitiesExchange, diameter.Address("Host-IP-Address", 257).New(netip.IPv6Loopback()),
		diameter.AuthApplicationID.New(4), diameter.AuthApplicationID.New(decision.Application))
	p.exchange(cer.Encode())
	return p
}

func TestEveryErrorAnswerHasWhatItsGrammarRequires(t *testing.T) {
	t.Parallel()
	p := dialAgentWithBothApplications(t)
	adding := func(avps ...diameter.AVP) func(*diameter.Message) []byte {
		return func(m *diameter.Message) []byte {
			m.Add(avps...)
			return m.Encode()
		}
	}
	lacking := func(key diameter.Key) func(*diameter.Message) []byte {
		return func(m *diameter.Message) []byte {
			m.AVPs = slices.DeleteFunc(m.AVPs, func(a diameter.AVP) bool { return a.Key == key })
			return m.Encode()
		}
	}
	faults := []struct {
		spoil func(*diameter.Message) []byte
		// These are the results for a poll, a RAR and an ASR.
		results [3]diameter.Result
		// measured says that a poll's aggregate can be read, and is known.
		measured bool
	}{
		{adding(diameter.Unsigned32("Service-Identifier", 439).New(1)), [...]diameter.Result{5001, 5002, 5002}, true},
		{lacking(diameter.OriginRealm.Key), [...]diameter.Result{5005, 5005, 5005}, true},
		{lacking(diameter.SessionID.Key), [...]diameter.Result{5005, 5005, 5005}, true},
		{lacking(decision.AggregateID.Key), [...]diameter.Result{5005, 5002, 5002}, false},
		{func(m *diameter.Message) []byte {
			m.AVPs[1] = diameter.OriginHost.New(strings.Repeat("x", 2000))
			return m.Encode()
		}, [...]diameter.Result{5004, 5004, 5004}, true},
		{adding(diameter.Text("Short", diameter.EventTimestamp.Code).New("x"), diameter.Text("Short", 432).WithoutM().New("x")), [...]diameter.Result{5014, 5014, 5002}, true},
		{func(m *diameter.Message) []byte {
			octets := adding(diameter.UserName.New("abcd"))(m)
			octets[len(octets)-5] = 99
			return octets
		}, [...]diameter.Result{5014, 5014, 5014}, true},
		{adding(slices.Repeat(diameter.AVPs{diameter.UserName.New("")}, 1<<15)...), [...]diameter.Result{5012, 5012, 5012}, true},
		{func(m *diameter.Message) []byte { return append([]byte{2}, m.Encode()[1:]...) }, [...]diameter.Result{5011, 5011, 5011}, false},
		{adding(diameter.UserName.New(strings.Repeat("x", diameter.MaxMessageSize))), [...]diameter.Result{5015, 5015, 5015}, false},
	}
	var answers [][]byte
	var want []string
	for i, command := range [][2]uint32{{decision.Application, decision.PollCommand}, {4, diameter.CommandReAuth}, {4, diameter.CommandAbortSession}} {
		for _, fault := range faults {
			answers = append(answers, p.exchange(fault.spoil(p.request(command[0], command[1], decision.AggregateID.New("b-a")))))
			own := "[] [] []"
			if command[0] == decision.Application {
				own = "[4294967294] [1] " + map[bool]string{true: "[0]", false: "[]"}[fault.measured]
			}
			want = append(want, fmt.Sprintf("%d E=0 first=263 %d %s example.net %s", command[1], fault.results[i], pcnGateway, own))
		}
	}
	decoded, _ := tshark.Stream(t, 3868, answers...).Inspect(t, pcnDictionary(t)) // it complains of what Failed-AVP quotes
	if len(decoded) != len(want) {
		t.Fatalf("tshark read %d of %d answers", len(decoded), len(want))
	}
	for i, m := range decoded {
		field := func(name string) string { return m.Get("diameter." + name) }
		got := fmt.Sprintf("%s E=%s first=%s %s %s %s %v %v %v", field("cmd.code"), field("flags.error"), field("avp.code"), field("Result-Code"),
			field("Origin-Host"), field("Origin-Realm"), m["diameter.Auth-Application-Id"], m["diameter.Auth-Session-State"], m["diameter.I-E-Aggregate-Sent-Rate"])
		if got != want[i] || field("Session-Id") == "" {
			t.Errorf("fault %d: got %q, want %q", i%len(faults), got, want[i])
		}
	}
}
