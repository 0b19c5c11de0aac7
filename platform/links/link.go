// Package links lists network interfaces and follows them as they come and go. It needs no privilege.
package links

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"

	mdnetlink "github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"tallygate/platform/internal/nlsock"
)

// dumpAttempts bounds the retries of a dump that changes keep interrupting.
const dumpAttempts = 10

// Link is a network interface.
type Link struct {
	Index int
	Name  string
	// Kind is the driver's name for a virtual link, such as bridge or vlan, and "device" for others.
	Kind string
	// Hardware is the ARPHRD_ type.
	Hardware uint16
	// Ethernet says that packets start with an Ethernet header. On tun, PPP and WireGuard they do not.
	Ethernet bool
	// Master is the index of the bridge, bond or VRF that the link is a member of, or 0.
	Master int
	// Parent is the index of the link in this namespace that a VLAN or the like is stacked on, or 0.
	Parent int
	// Up is the administrative state.
	Up bool
	// NoARP says that the link neither asks nor answers by ARP.
	NoARP bool
	// XDP is the ID of the link's XDP program, or 0.
	XDP uint32
	// MAC is set on an Ethernet link.
	MAC MAC
	// Promiscuous says that the operator has made it so. A capture or a macvlan does not show here.
	Promiscuous bool
	// Passthru says that it is a macvlan that takes every frame from its parent.
	Passthru bool
	// Netfilter says that it is a bridge whose own options turn br_netfilter on, whatever the sysctls say.
	Netfilter bool
}

// MAC is an Ethernet address.
type MAC [6]byte

// Loopback reports whether the link is lo, under whatever name.
func (l Link) Loopback() bool { return l.Hardware == unix.ARPHRD_LOOPBACK }

// List returns the links of the calling thread's network namespace, by index.
func List() ([]Link, error) {
	socket, err := nlsock.Open(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("list the interfaces: %w", err)
	}
	defer socket.Close()
	found, _, err := dump(socket)
	return byIndex(found), err
}

// dump reads all links. If every attempt was interrupted it returns all that any of them saw,
// and complete is false.
func dump(socket *nlsock.Socket) (found map[int]Link, complete bool, err error) {
	const skipStatistics = 1 << 3 // RTEXT_FILTER_SKIP_STATS
	request := append(nl.NewIfInfomsg(unix.AF_UNSPEC).Serialize(),
		nl.NewRtAttr(unix.IFLA_EXT_MASK, nl.Uint32Attr(skipStatistics)).Serialize()...)
	union := make(map[int]Link)
	for range dumpAttempts {
		found = make(map[int]Link)
		err := socket.Dump(unix.RTM_GETLINK, request, func(_ uint16, payload []byte) error {
			link, ok, err := decode(payload)
			if ok {
				found[link.Index] = link
			}
			return err
		})
		if err == nil {
			return found, true, nil
		}
		if !errors.Is(err, nlsock.ErrInterrupted) {
			return nil, false, fmt.Errorf("list the interfaces: %w", err)
		}
		maps.Copy(union, found)
	}
	return union, false, nil
}

// decode reports false for a message that is not about a link itself: a bridge announces a
// port that leaves it with an RTM_DELLINK of its own family.
func decode(payload []byte) (link Link, ok bool, err error) {
	if len(payload) < unix.SizeofIfInfomsg || payload[0] != unix.AF_UNSPEC {
		return Link{}, false, nil
	}
	decoded, err := netlink.LinkDeserialize(nil, payload)
	if err != nil {
		return Link{}, false, fmt.Errorf("decode an interface: %w", err)
	}
	attrs, hardware := decoded.Attrs(), nl.DeserializeIfInfomsg(payload).Type
	link = Link{
		Index: attrs.Index, Name: attrs.Name, Kind: decoded.Type(), Hardware: hardware,
		Ethernet: hardware == unix.ARPHRD_ETHER || hardware == unix.ARPHRD_LOOPBACK,
		Master:   attrs.MasterIndex, Up: attrs.RawFlags&unix.IFF_UP != 0,
	}
	link.NoARP = attrs.RawFlags&unix.IFF_NOARP != 0
	link.Promiscuous = attrs.RawFlags&unix.IFF_PROMISC != 0
	if link.Ethernet {
		copy(link.MAC[:], attrs.HardwareAddr)
	}
	switch kind := decoded.(type) {
	case *netlink.Macvlan:
		link.Passthru = kind.Mode == netlink.MACVLAN_MODE_PASSTHRU
	case *netlink.Macvtap:
		link.Passthru = kind.Mode == netlink.MACVLAN_MODE_PASSTHRU
	case *netlink.Bridge:
		link.Netfilter = callsNetfilter(payload[unix.SizeofIfInfomsg:])
	}
	if attrs.Xdp != nil {
		link.XDP = attrs.Xdp.ProgId
	}
	// For a veth or netkit the same attribute names the other end.
	if attrs.NetNsID < 0 && link.Kind != "veth" && link.Kind != "netkit" {
		link.Parent = attrs.ParentIndex
	}
	return link, true, nil
}

// callsNetfilter reads two options of a bridge that the library does not.
func callsNetfilter(attributes []byte) bool {
	options := attribute(attribute(attributes, unix.IFLA_LINKINFO), nl.IFLA_INFO_DATA)
	on := []byte{1}
	return bytes.Equal(attribute(options, nl.IFLA_BR_NF_CALL_IPTABLES), on) || bytes.Equal(attribute(options, nl.IFLA_BR_NF_CALL_IP6TABLES), on)
}

// attribute returns the value of the attribute of this type, or nil.
func attribute(attributes []byte, kind uint16) []byte {
	parsed, _ := mdnetlink.UnmarshalAttributes(attributes) // what is malformed has none
	for _, candidate := range parsed {
		if candidate.Type&^unix.NLA_F_NESTED == kind {
			return candidate.Data
		}
	}
	return nil
}

func byIndex(links map[int]Link) []Link {
	return slices.SortedFunc(maps.Values(links), func(a, b Link) int { return cmp.Compare(a.Index, b.Index) })
}
