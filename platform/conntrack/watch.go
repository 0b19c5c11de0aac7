package conntrack

import (
	"context"
	"errors"

	"golang.org/x/sys/unix"

	"tallygate/platform/host"
	"tallygate/platform/internal/nlsock"
)

const (
	// What the events say does not matter, so they may overflow the buffer.
	ruleEventBuffer = 64 << 10
	ruleEventBatch  = 1024
)

// RuleWatcher keeps a Ruleset, and reads it again only after the firewall has changed. It is for one goroutine.
type RuleWatcher struct {
	// events is nil if the process may not follow the rules, or the kernel has none.
	events  *nlsock.Socket
	rules   Ruleset
	current bool
}

// WatchRules follows the calling thread's network namespace. Without CAP_NET_ADMIN its Ruleset stays empty.
func WatchRules() *RuleWatcher {
	if host.Require("reading the rules", host.NetAdmin) != nil {
		return &RuleWatcher{}
	}
	events, err := nlsock.Open(unix.NETLINK_NETFILTER)
	if err != nil {
		return &RuleWatcher{}
	}
	_, err = events.Subscribe(ruleEventBuffer, unix.NFNLGRP_NFTABLES)
	if err != nil {
		_ = events.Close()
		return &RuleWatcher{}
	}
	return &RuleWatcher{events: events}
}

// Wait returns when the rules may have changed, or ctx ends.
func (w *RuleWatcher) Wait(ctx context.Context) {
	if w.events == nil || w.events.Wait(ctx) != nil {
		<-ctx.Done()
	}
}

// Read returns the rules as they are now.
func (w *RuleWatcher) Read() (Ruleset, error) {
	if w.events == nil {
		return Ruleset{}, nil
	}
	empty, err := w.events.Drain(ruleEventBatch, func(uint16, []byte) error {
		w.current = false
		return nil
	})
	if err != nil && !errors.Is(err, nlsock.ErrOverflow) {
		return Ruleset{}, err
	}
	// A flowtable's devices are renamed and removed without an event.
	if w.current && empty && len(w.rules.Flowtables) == 0 {
		return w.rules, nil
	}
	w.rules, err = ReadRuleset()
	w.current = err == nil
	return w.rules, err
}

// Close releases the socket.
func (w *RuleWatcher) Close() error {
	if w.events == nil {
		return nil
	}
	return w.events.Close()
}
