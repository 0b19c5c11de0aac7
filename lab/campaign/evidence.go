package main

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"tallygate/lab/campaign/audit"
	"tallygate/lab/rig"
)

func (w *world) settle() {
	w.awaitQuiet()
	w.deliverAll()
	w.agent.Stop()
	w.site.Launch("spool", "check", "-c", w.site.Config()).Succeed()
	w.ipfix.close()
}

// deliverAll logs everybody out, and gives the agent time to deliver what it holds.
func (w *world) deliverAll() {
	w.note("settling")
	for _, s := range subscribers {
		rig.Eventually(w.t, s.id+" is deleted", func() bool { return s.del(context.Background(), w.site.Client()) == nil })
	}
	// Whether they did close is for the checker to say.
	within(rig.Patience, func() bool {
		time.Sleep(200 * time.Millisecond)
		return !w.owesUsage() && !slices.ContainsFunc(subscribers, func(s subscriber) bool {
			account := w.credit.account(s)
			return account != nil && account.Open > 0
		})
	})
	w.restartAgent(func() {}) // which bills the kernel's last table
	rig.Eventually(w.t, "the spool is empty", func() bool {
		spool := w.site.Status().Spool
		return spool.Records == 0 && !spool.Full
	})
}

// owesUsage covers the sessions that ran on the allowance, of which no server knows yet.
func (w *world) owesUsage() bool {
	delivered := w.received(w.gateway.Server)
	return slices.ContainsFunc(subscribers, func(s subscriber) bool { return s.balance > 0 && w.credit.account(s).Reported.Up < delivered[s.id] })
}

func (w *world) evidence() audit.Evidence {
	total := w.gateway.Total()
	e := audit.Evidence{Octets: total.Octets, Packets: total.Packets, IPFIX: w.ipfix.streams, FalseAlarms: w.falseAlarms(), Unmetered: w.unmetered}
	up, down := w.received(w.gateway.Server), w.received(w.gateway.Client)
	for _, s := range subscribers {
		e.Subscribers = append(e.Subscribers, audit.Subscriber{
			ID: s.id, Delivered: audit.Volume{Up: up[s.id], Down: down[s.id]}, Account: w.credit.account(s),
		})
	}
	for _, names := range craneServers {
		var files [][]byte
		for _, name := range names {
			files = append(files, w.read(name+".jsonl"))
		}
		e.CRANE = append(e.CRANE, files)
	}
	w.credit.mu.Lock()
	defer w.credit.mu.Unlock()
	e.Reports = slices.Clone(w.credit.reports)
	return e
}

func (w *world) effects() map[string]int {
	w.tally.add("congestion reports taken", w.congestionReports())
	w.tally.add("Gy requests that came again", w.credit.bank.Totals().Duplicates)
	w.tally.add("records on the standby", strings.Count(string(w.read("standby.jsonl")), "\n"))
	audited := string(w.read("audit.jsonl"))
	for _, cause := range []string{"spool_full", "disk_full", "flow_table_full", "not_metering", "state_restored"} {
		w.tally.add("overflow records of "+cause, strings.Count(audited, `"`+cause+`"`))
	}
	w.tally.mu.Lock()
	defer w.tally.mu.Unlock()
	return maps.Clone(w.tally.counts)
}
