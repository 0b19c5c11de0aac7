package datapath

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/cilium/ebpf"
	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"tallygate/platform/internal/nlsock"
)

const (
	addressEventBuffer = 64 << 10 // an event only says that it is time to list them again
	addressEventBatch  = 1024
	// listRest keeps the listing of thousands of busy links to a tenth of one core.
	listRest = 9
)

// ownAddresses keeps the gateway's addresses in the table of free destinations.
type ownAddresses struct {
	table           *ebpf.Map
	events, queries *nlsock.Socket
	// stale says that changes cut the last list short.
	stale bool
}

func watchOwnAddresses(table *ebpf.Map) (*ownAddresses, error) {
	o := &ownAddresses{table: table}
	if err := o.open(); err != nil {
		o.close()
		return nil, fmt.Errorf("list the gateway's addresses: %w", err)
	}
	return o, nil
}

func (o *ownAddresses) open() (err error) {
	if o.events, err = nlsock.Open(unix.NETLINK_ROUTE); err != nil {
		return err
	}
	if o.queries, err = nlsock.Open(unix.NETLINK_ROUTE); err != nil {
		return err
	}
	if _, err := o.events.Subscribe(addressEventBuffer, unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR); err != nil {
		return err
	}
	return o.refresh()
}

func (o *ownAddresses) close() {
	for _, socket := range []*nlsock.Socket{o.events, o.queries} {
		if socket != nil {
			_ = socket.Close()
		}
	}
}

func (o *ownAddresses) follow(ctx context.Context) (err error) {
	for ctx.Err() == nil {
		if !o.stale {
			err = o.events.Wait(ctx)
		}
		began := time.Now()
		if err == nil {
			err = o.refresh()
		}
		if err != nil && ctx.Err() == nil {
			return fmt.Errorf("follow the gateway's addresses: %w", err)
		}
		select {
		case <-ctx.Done():
		case <-time.After(min(listRest*time.Since(began), time.Second)):
		}
	}
	return nil
}

func (o *ownAddresses) refresh() error {
	_, err := o.events.Drain(addressEventBatch, func(uint16, []byte) error { return nil })
	if err != nil && !errors.Is(err, nlsock.ErrOverflow) {
		return err
	}
	found := make(map[netip.Prefix]struct{})
	add := func(address netip.Addr) { found[netip.PrefixFrom(address, address.BitLen())] = struct{}{} }
	err = o.queries.Dump(unix.RTM_GETADDR, nl.NewIfAddrmsg(unix.AF_UNSPEC).Serialize(), func(_ uint16, payload []byte) error {
		return decodeAddresses(payload, add)
	})
	if o.stale = errors.Is(err, nlsock.ErrInterrupted); o.stale {
		err = eachKey(o.table, func(key prefixKey) { add(key.prefix().Addr()) })
	}
	if err != nil {
		return err
	}
	return fillPrefixes(o.table, slices.Collect(maps.Keys(found)))
}

// decodeAddresses gives the address in a message, and its subnet's broadcast address.
func decodeAddresses(payload []byte, add func(netip.Addr)) error {
	if len(payload) < unix.SizeofIfAddrmsg || payload[0] != unix.AF_INET && payload[0] != unix.AF_INET6 {
		return nil
	}
	attributes, err := netlink.UnmarshalAttributes(payload[unix.SizeofIfAddrmsg:])
	if err != nil {
		return err
	}
	var subnet, local netip.Addr
	for _, attribute := range attributes {
		switch attribute.Type {
		case unix.IFA_ADDRESS: // on a point-to-point link, the peer
			subnet, _ = netip.AddrFromSlice(attribute.Data)
		case unix.IFA_LOCAL:
			local, _ = netip.AddrFromSlice(attribute.Data)
		}
	}
	local = cmp.Or(local, subnet)
	// The programs know IPv6 link-local addresses by themselves.
	if local.Is4() || local.Is6() && !local.Is4In6() && !local.IsLinkLocalUnicast() {
		add(local)
	}
	if length := int(nl.DeserializeIfAddrmsg(payload).Prefixlen); subnet.Is4() && length < 31 {
		broadcast := subnet.As4()
		for bit := length; bit < 32; bit++ {
			broadcast[bit/8] |= 0x80 >> (bit % 8)
		}
		add(netip.AddrFrom4(broadcast))
	}
	return nil
}
