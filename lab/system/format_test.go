package system_test

import (
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/json"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"layeh.com/radius"
	"layeh.com/radius/rfc2866"

	"tallygate/agent/diameter"
	"tallygate/lab/daemon"
	"tallygate/lab/decision"
	"tallygate/lab/ocs"
	"tallygate/lab/prepaidserver"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
	"tallygate/platform/transport"
)

// formatFolder has a spool that testdata/makespool had an agent leave behind. Every later version
// must pass these tests on it: if one fails, mend the product, and leave the folder as it is.
const formatFolder = "testdata/format1"

// formatSeen is what the servers had seen when that agent was killed.
type formatSeen struct {
	UnbilledOctets             uint64
	LastRecord                 daemon.Record
	IPFIXDomain, IPFIXSequence uint32
	Unanswered                 []struct {
		Session          string
		Number, EndToEnd uint32
		Octets           uint64
	}
	Prepaid map[string]uint64
}

func formatFile(t *testing.T, name string) []byte {
	content, err := os.ReadFile(filepath.Join(formatFolder, name))
	rig.Check(t, err)
	if !strings.HasSuffix(name, ".gz") {
		return content
	}
	packed, err := gzip.NewReader(bytes.NewReader(content))
	rig.Check(t, err)
	content, err = io.ReadAll(packed)
	rig.Check(t, err)
	return content
}

func formatSite(t *testing.T, namespace *topology.Namespace, spool string) *daemon.Site {
	site := daemon.NewSite(t, namespace)
	rig.Check(t, os.Mkdir(site.Path("state"), 0o700))
	site.Write("state/spool.db", formatFile(t, spool))
	return site
}

// wantFormatRecords requires the stored records to come first, with every key that they had. A later version may add keys.
func wantFormatRecords(t *testing.T, got daemon.Records) (stored int) {
	t.Helper()
	want := daemon.ParseRecords(t, formatFile(t, "export.jsonl.gz"))
	if len(got) < len(want) {
		t.Fatalf("%d records, want %d", len(got), len(want))
	}
	for i := range want {
		var before, now map[string]json.RawMessage
		rig.Check(t, json.Unmarshal([]byte(want[i].Line), &before))
		rig.Check(t, json.Unmarshal([]byte(got[i].Line), &now))
		for key, value := range before {
			if !bytes.Equal(now[key], value) {
				t.Fatalf("%s differs:\n got %s\nwant %s", key, got[i].Line, want[i].Line)
			}
		}
	}
	return len(want)
}

func TestFormat1OpensWholeAndExportsTheSame(t *testing.T) {
	t.Parallel()
	site := formatSite(t, nil, "spool.db.gz")
	site.Launch("spool", "check", site.Path("state")).Succeed()
	got := daemon.ParseRecords(t, []byte(site.Launch("spool", "export", site.Path("state")).Succeed()))
	if stored := wantFormatRecords(t, got); len(got) != stored {
		t.Errorf("%d records, want %d", len(got), stored)
	}
}

// The kernel is a new one, as after a reboot, so the sessions are closed at their last checkpoint.
func TestFormat1IsCarriedOnByTheAgent(t *testing.T) {
	t.Parallel()
	var seen formatSeen
	rig.Check(t, json.Unmarshal(formatFile(t, "seen.json"), &seen))
	g := topology.NewGateway(t, topology.Options{})
	site := formatSite(t, g.Namespace, "spool.db.gz")
	site.Write("day.pcap.gz", formatFile(t, "day.pcap.gz"))
	site.Write("radius.secret", []byte(formatSecret))
	site.Configure(string(formatFile(t, "tallygate.yaml")), site.Datapath())

	charging := ocs.Start(t, ocs.Options{Bank: ocs.NewBank(), Host: "ocs.example.net", Namespace: g.Namespace, Address: "127.0.0.1:3868"})
	charging.Script(func(*ocs.Request) ocs.Answer { return ocs.Answer{Result: ocs.Success} })
	prepaid, flows := startFormatRADIUS(t, g.Namespace), formatSocket(t, g.Namespace, "127.0.0.1:4739")
	var point *decision.Point
	g.Do(func() {
		point = decision.Start(t, diameter.Options{
			Listen: []transport.Endpoint{{Scheme: transport.TCP, Host: "127.0.0.1", Port: 3869}}, Peers: []diameter.Peer{{Host: "gw1.example.net"}},
		})
	})
	site.Collect(1, "billed.jsonl")
	agent := site.StartAgent()

	for _, pending := range seen.Unanswered {
		var requests []*ocs.Request
		agent.Until("Gy session "+pending.Session+" is closed", func() bool {
			requests = slices.DeleteFunc(charging.Requests(), func(r *ocs.Request) bool { return r.Session != pending.Session })
			return len(requests) > 0 && requests[len(requests)-1].Kind == ocs.Termination
		})
		if r := requests[0]; r.Number != pending.Number || r.EndToEnd != pending.EndToEnd || !r.Retransmitted || r.Service(1).Sum().Total != pending.Octets {
			t.Errorf("%+v came again as %+v", pending, r)
		}
	}
	for session, octets := range seen.Prepaid {
		agent.Until("prepaid session "+session+" is closed with its usage", func() bool {
			_, reported := prepaid.Load(formatEnd{session, radius.CodeAccessRequest, octets})
			_, stopped := prepaid.Load(formatEnd{session, radius.CodeAccountingRequest, octets})
			return reported && stopped
		})
	}
	agent.Until("the pre-congested aggregate is reported", func() bool { return len(point.Reports()) > 0 })
	header := make([]byte, 16)
	rig.Check(t, flows.SetDeadline(time.Now().Add(rig.Patience)))
	_, _, err := flows.ReadFrom(header)
	rig.Check(t, err)
	if sequence, domain := binary.BigEndian.Uint32(header[8:]), binary.BigEndian.Uint32(header[12:]); sequence != seen.IPFIXSequence || domain != seen.IPFIXDomain {
		t.Errorf("IPFIX goes on at %d in domain %d, want %d in %d", sequence, domain, seen.IPFIXSequence, seen.IPFIXDomain)
	}
	agent.Until("all is delivered", func() bool {
		spool := site.Status().Spool
		return spool.Records == 0 && !spool.Full
	})
	billed := site.Records("billed.jsonl")
	wantFormatRecords(t, billed)
	if first, last := billed[0], seen.LastRecord; first.BootTime != last.BootTime || first.DSN != last.DSN+1 {
		t.Errorf("CRANE goes on with %+v after %+v", first, last)
	}
	// Less would be a lost accumulator, and more the capture file again.
	if octets := billed.Traffic().Octets; octets != seen.UnbilledOctets {
		t.Errorf("%d octets were billed, want %d", octets, seen.UnbilledOctets)
	}
}

// Only stored state tells conntrack that it has been away. With none, it would report no gap.
func TestFormat1KeepsConntracksState(t *testing.T) {
	t.Parallel()
	g := topology.NewGateway(t, topology.Options{})
	g.TrackConnections()
	site := formatSite(t, g.Namespace, "conntrack.db.gz")
	site.Configure("collectors: {conntrack: {}}", site.Billing(), site.Datapath())
	site.Collect(1, "billed.jsonl")
	site.StartAgent().Until("the gap is billed, and the stored connection is found to be gone", func() bool {
		gaps := site.Records("billed.jsonl").Overflows()
		return slices.ContainsFunc(gaps, func(r daemon.Record) bool { return r.Cause == "not_metering" }) &&
			slices.ContainsFunc(gaps, func(r daemon.Record) bool { return r.Cause == "conntrack_loss" })
	})
	wantTraffic(t, site.Records("billed.jsonl"), topology.Count{})
}

func formatSocket(t *testing.T, namespace *topology.Namespace, address string) (socket net.PacketConn) {
	var err error
	namespace.Do(func() { socket, err = net.ListenPacket("udp", address) })
	rig.Check(t, err)
	t.Cleanup(func() { _ = socket.Close() })
	return socket
}

const formatSecret = "an old secret"

// formatEnd is a final report or a Stop.
type formatEnd struct {
	session string
	code    radius.Code
	octets  uint64
}

// startFormatRADIUS grants nothing, and returns the set of each formatEnd that has come.
func startFormatRADIUS(t *testing.T, namespace *topology.Namespace) *sync.Map {
	var ends sync.Map
	server := radius.PacketServer{SecretSource: radius.StaticSecretSource([]byte(formatSecret))}
	server.Handler = radius.HandlerFunc(func(w radius.ResponseWriter, r *radius.Request) {
		end, reply, final := formatEnd{session: rfc2866.AcctSessionID_GetString(r.Packet), code: r.Code}, radius.CodeAccessReject, false
		if r.Code == radius.CodeAccountingRequest {
			end.octets = uint64(rfc2866.AcctInputOctets_Get(r.Packet)) + uint64(rfc2866.AcctOutputOctets_Get(r.Packet))
			reply, final = radius.CodeAccountingResponse, rfc2866.AcctStatusType_Get(r.Packet) == rfc2866.AcctStatusType_Value_Stop
		} else {
			end.octets, final = formatQuotaReport(r.Packet)
		}
		if final {
			ends.Store(end, true)
		}
		_ = w.Write(r.Response(reply)) // the agent asks again
	})
	for _, address := range []string{"127.0.0.1:1812", "127.0.0.1:1813"} {
		socket := formatSocket(t, namespace, address)
		go func() { _ = server.Serve(socket) }() // it ends at cleanup
	}
	t.Cleanup(func() { _ = server.Shutdown(t.Context()) })
	return &ends
}

// formatQuotaReport reads 3GPP2's PPAQ, whose Update-Reasons 4 to 8 end a session.
func formatQuotaReport(packet *radius.Packet) (octets uint64, final bool) {
	octets, _ = prepaidserver.QuotaField(packet, prepaidserver.VolumeQuota)
	reason, _ := prepaidserver.QuotaField(packet, prepaidserver.UpdateReason)
	return octets, reason >= 4 && reason <= 8
}
