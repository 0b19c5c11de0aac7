package decision

import (
	"fmt"
	"time"

	"tallygate/agent/diameter"
	"tallygate/lab/daemon"
	"tallygate/lab/freediameter"
	"tallygate/lab/topology"
	"tallygate/platform/transport"
)

// The domain's one aggregate, its period, and the rates of its one metered link in bits a second.
const (
	Aggregate   = "a-b"
	Period      = 200 * time.Millisecond
	Admissible  = 1_600_000
	Supportable = 3_200_000

	ingressHost, egressHost = "a.example.net", "b.example.net"
)

// Domain is three agents between two hosts. The decision point, beside the interior node, dials the
// ingress and is dialled by the egress.
//
//	client ──── ingress ──── interior ──── egress ──── server
type Domain struct {
	Ingress, Interior, Egress *daemon.Site
	Point                     *Point
	Controller                *Controller
	// Client and Server are the hosts' ports.
	Client, Server *topology.Port
}

// NewDomain returns when the agents run and the decision point has both edges.
func NewDomain(t topology.T) *Domain {
	t.Helper()
	ingress, interior, egress := topology.NewNamespace(t), topology.NewNamespace(t), topology.NewNamespace(t)
	lan, client := topology.Connect(1, ingress, "lan0", topology.NewNamespace(t), "eth0")
	ingressCore, west := topology.Connect(2, ingress, "core0", interior, "west0")
	east, egressCore := topology.Connect(3, interior, "east0", egress, "core0")
	far, server := topology.Connect(4, egress, "lan0", topology.NewNamespace(t), "eth0")
	for _, router := range []*topology.Namespace{ingress, interior, egress} {
		router.Forward()
	}
	client.Namespace.Route(lan)
	ingress.Route(west)
	interior.Route(ingressCore, client)
	interior.Route(egressCore, server)
	egress.Route(east)
	server.Namespace.Route(far)

	d := &Domain{Client: client, Server: server}
	endpoint := func(p *topology.Port) transport.Endpoint {
		return transport.Endpoint{Scheme: transport.TCP, Host: p.Address(topology.IPv4).String(), Port: 3868}
	}
	interior.Do(func() {
		d.Point = Start(t, diameter.Options{
			Listen: []transport.Endpoint{endpoint(east)}, Dial: freediameter.DialFrom(interior),
			Peers: []diameter.Peer{{Address: endpoint(ingressCore)}, {Host: egressHost}},
		})
	})
	// The buckets are deep, so that a sender on a busy machine may stall and catch up.
	d.Interior, _ = startNode(t, interior, fmt.Sprintf(
		"pcn: {interior: [{interface: east0, admissible_rate: %d, supportable_rate: %d, threshold_bucket: 60kB, excess_bucket: 150kB}]}", Admissible, Supportable))
	d.Ingress, _ = startNode(t, ingress,
		fmt.Sprintf(`diameter: {origin_host: %s, origin_realm: example.net, listen: ["%s"], peers: [{host: %s}]}`, ingressHost, endpoint(ingressCore), Host),
		"pcn: {ingress: {interface: core0, aggregates: [{id: "+Aggregate+", destination: [198.18.4.0/24, '2001:db8:4::/64']}]}}")
	var agent *daemon.Process
	d.Egress, agent = startNode(t, egress,
		fmt.Sprintf(`diameter: {origin_host: %s, origin_realm: example.net, peers: [{address: "%s"}]}`, egressHost, endpoint(east)),
		"pcn: {destination_realm: "+Realm+", egress: {interface: core0, answer_timeout: 60s, aggregates: [{id: "+Aggregate+", source: [198.18.1.0/24, '2001:db8:1::/64']}]}}")
	agent.Until("the decision point has both edges", func() bool {
		peers := d.Point.Status().Peers
		return peers[0].State == diameter.StateOpen && peers[1].State == diameter.StateOpen
	})
	d.Controller = d.Point.Control(t, ingressHost, d.Ingress.Client())
	return d
}

func startNode(t topology.T, namespace *topology.Namespace, sections ...string) (*daemon.Site, *daemon.Process) {
	t.Helper()
	site := daemon.NewSite(t, namespace)
	site.Configure(append(sections, site.Datapath())...)
	return site, site.StartAgent()
}
