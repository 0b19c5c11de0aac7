package intake

import (
	"context"
	"errors"
	"fmt"
	"maps"

	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"tallygate/platform/internal/nlsock"
)

const (
	eventBuffer = 64 << 10 // an event only says that it is time to list them again
	eventBatch  = 1024

	// From linux/netconf.h.
	netconfHeader                   = 4
	netconfIndex, netconfForwarding = 1, 2
)

// routingWatcher follows which links have addresses, and which forward.
type routingWatcher struct {
	events, queries *nlsock.Socket
	last            routing
	// stale says that changes cut the last list short.
	stale bool
}

func watchRouting() (*routingWatcher, error) {
	events, err := nlsock.Open(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, fmt.Errorf("watch the addresses: %w", err)
	}
	queries, err := nlsock.Open(unix.NETLINK_ROUTE)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("watch the addresses: %w", err), events.Close())
	}
	w := &routingWatcher{events: events, queries: queries}
	_, err = events.Subscribe(eventBuffer,
		unix.RTNLGRP_IPV4_IFADDR, unix.RTNLGRP_IPV6_IFADDR, unix.RTNLGRP_IPV4_NETCONF, unix.RTNLGRP_IPV6_NETCONF)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("watch the addresses: %w", err), w.close())
	}
	return w, nil
}

func (w *routingWatcher) close() error { return errors.Join(w.events.Close(), w.queries.Close()) }

// wait returns when read may have news.
func (w *routingWatcher) wait(ctx context.Context) error {
	if w.stale {
		return ctx.Err()
	}
	return w.events.Wait(ctx)
}

func (w *routingWatcher) read() (routing, error) {
	_, err := w.events.Drain(eventBatch, func(uint16, []byte) error { return nil })
	if err != nil && !errors.Is(err, nlsock.ErrOverflow) {
		return routing{}, fmt.Errorf("watch the addresses: %w", err)
	}
	now := routing{addressed: make(map[int]bool), forwarding: make(map[int]bool)}
	err = w.queries.Dump(unix.RTM_GETADDR, nl.NewIfAddrmsg(unix.AF_UNSPEC).Serialize(), now.addAddress)
	if err == nil {
		err = w.queries.Dump(unix.RTM_GETNETCONF, make([]byte, netconfHeader), now.addSettings)
	}
	w.stale = errors.Is(err, nlsock.ErrInterrupted)
	if w.stale {
		maps.Copy(now.addressed, w.last.addressed)
		maps.Copy(now.forwarding, w.last.forwarding)
	} else if err != nil {
		return routing{}, fmt.Errorf("list the addresses: %w", err)
	}
	w.last = now
	return now, nil
}

// addAddress leaves out link-local addresses, since IPv6 gives one to a mirror port too.
func (r routing) addAddress(_ uint16, payload []byte) error {
	if len(payload) < unix.SizeofIfAddrmsg {
		return nil
	}
	address := nl.DeserializeIfAddrmsg(payload)
	if address.Scope < unix.RT_SCOPE_LINK {
		r.addressed[int(address.Index)] = true
	}
	return nil
}

func (r routing) addSettings(_ uint16, payload []byte) error {
	if len(payload) < netconfHeader {
		return nil
	}
	attributes, err := netlink.NewAttributeDecoder(payload[netconfHeader:])
	if err != nil {
		return err
	}
	var index, forwarding int32
	for attributes.Next() {
		switch attributes.Type() {
		case netconfIndex:
			index = attributes.Int32()
		case netconfForwarding:
			forwarding = attributes.Int32()
		}
	}
	if forwarding != 0 {
		r.forwarding[int(index)] = true
	}
	return attributes.Err()
}
