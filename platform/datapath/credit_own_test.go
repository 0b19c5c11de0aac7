package datapath

import (
	"net/netip"
	"testing"

	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

func FuzzAddressMessage(f *testing.F) {
	for family, address := range map[int]string{unix.AF_INET: "198.18.1.1", unix.AF_INET6: "2001:db8::1"} {
		header := nl.NewIfAddrmsg(family)
		header.Prefixlen = 24
		f.Add(append(header.Serialize(), nl.NewRtAttr(unix.IFA_ADDRESS, netip.MustParseAddr(address).AsSlice()).Serialize()...))
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		_ = decodeAddresses(payload, func(address netip.Addr) {
			if err := checkPrefix(netip.PrefixFrom(address, address.BitLen())); err != nil {
				t.Errorf("the table would refuse every address because of this one: %v", err)
			}
		})
	})
}
