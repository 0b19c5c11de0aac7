package topology

import (
	"fmt"
	"net/netip"
	"strings"

	"tallygate/lab/rig"
)

// Shell runs each line as a command inside the namespace, such as ip or tc. Spaces separate its words.
func (n *Namespace) Shell(format string, args ...any) {
	n.t.Helper()
	for line := range strings.Lines(fmt.Sprintf(format, args...)) {
		words := strings.Fields(line)
		if len(words) > 0 {
			n.Run(words[0], words[1:]...)
		}
	}
}

// Bridged is a Gateway whose LAN is the bridge br-lan. Its first port is lan0, which leads to the client.
// Further ports, from lan1 on, each lead to a neighbour: 198.18.1.3, 198.18.1.4 and so on.
type Bridged struct {
	*Gateway
	Neighbours []*Port
}

// NewBridged builds the namespaces. The bridge has the addresses of LAN, and its MAC address.
func NewBridged(t T, options Options, neighbours int) *Bridged {
	t.Helper()
	b := &Bridged{Gateway: NewGateway(t, options)}
	b.Shell(`
		ip link add br-lan address %s type bridge mcast_snooping 0
		ip link set lan0 master br-lan
		ip address flush dev lan0
		ip link set br-lan up`, b.LAN.MAC)
	bridge := &Port{Namespace: b.Namespace, Name: "br-lan", Index: b.Link("br-lan").Attrs().Index, subnet: b.LAN.subnet, host: b.LAN.host}
	bridge.configure(b.Client)
	for i := range neighbours {
		b.Neighbours = append(b.Neighbours, b.addNeighbour(t, byte(i+1)))
	}
	return b
}

func (b *Bridged) addNeighbour(t T, number byte) *Port {
	t.Helper()
	const spareSubnets = 100
	port, host := Connect(spareSubnets+number, b.Namespace, fmt.Sprint("lan", number), NewNamespace(t), "eth0")
	b.Shell("ip address flush dev %s\nip link set %[1]s master br-lan", port.Name)
	host.Namespace.Shell("ip address flush dev eth0")
	host.subnet, host.host = b.Client.subnet, b.Client.host+number
	host.configure(b.LAN)
	host.Namespace.Route(b.LAN)
	for _, family := range Families {
		b.SetNeighbour("br-lan", host.Address(family), host.MAC.String())
		host.Namespace.SetNeighbour("eth0", b.Client.Address(family), b.Client.MAC.String())
		b.Client.Namespace.SetNeighbour("eth0", host.Address(family), host.MAC.String())
	}
	rig.Eventually(t, port.Name+" forwards", func() bool {
		return strings.Contains(b.Run("ip", "-details", "link", "show", port.Name), "state forwarding")
	})
	return host
}

// SetNeighbour fixes the MAC address to which a link sends the packets for an address.
func (n *Namespace) SetNeighbour(link string, address netip.Addr, mac string) {
	n.t.Helper()
	n.Shell("ip neighbour replace %s lladdr %s dev %s nud permanent", address, mac, link)
}
