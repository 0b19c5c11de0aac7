package main

import (
	"fmt"
	"os"
	"slices"
	"time"

	"tallygate/collectors"
	"tallygate/lab/daemon"
	"tallygate/lab/ocs/gysite"
	"tallygate/lab/topology"
	"tallygate/spool"
)

// The sizes at 1x. Each takes several times as long as a start with nothing to do.
const (
	scalePackets     = 2_000_000
	scalePacketFlows = 10_000
	scaleFlows       = 200_000
	scaleBacklog     = 32 << 20
	scaleSubscribers = manySubscribers / 10

	// The load of scaleFlows overflows both of these limits, at 1x already.
	boundedFlows = 50_000
	boundedSpool = 8 << 20
)

// trial runs a load once.
type trial func(t topology.T) cost

func benchScale(t topology.T) {
	idle := apart(t, meterCapture(t, 1, 1))
	figure("One packet, for the fixed cost", "%.2f s, %.0f MB", idle.took.Seconds(), idle.memory)
	for _, row := range []struct {
		name    string
		prepare func(t topology.T, times int) trial
	}{
		{"2 and 20 million packets, in 10,000 flows", func(t topology.T, times int) trial { return meterCapture(t, times*scalePackets, scalePacketFlows) }},
		{"200,000 and 2 million flows, all open at once", func(t topology.T, times int) trial { return meterCapture(t, 2*times*scaleFlows, times*scaleFlows) }},
		{"A backlog of 32 and 320 MiB, to collect", deliverBacklog},
		{"Admitting 10,000 and 100,000 by Gy", admitAtScale},
	} {
		must(t, topology.Run(func(t topology.T) {
			small, large := inTurn(t, row.prepare(t, 1), row.prepare(t, 10))
			ratio := large.took.Seconds() / small.took.Seconds()
			figure(row.name, "%.2f and %.2f s: %.1f times %s; %.0f and %.0f MB",
				small.took.Seconds(), large.took.Seconds(), ratio, verdict("12", ratio <= 12), small.memory, large.memory)
		}))
	}
	small := apart(t, func(t topology.T) footprint { return meterWithinLimits(t, 1) })
	large := apart(t, func(t topology.T) footprint { return meterWithinLimits(t, 10) })
	figure("Those flows, with a table of 50,000", "%.0f and %.0f MB %s", small.memory, large.memory, verdict("1.5 times", large.memory <= 1.5*small.memory))
	figure("  and a spool of 8 MiB, with no server", "%.0f and %.0f MiB of file %s", small.file, large.file, verdict("16", large.file <= 2*boundedSpool>>20))
	figure("Totals", "every run billed exactly its load")
}

// apart gives a run a scope of its own, since its files are large.
func apart[Result any](t topology.T, run func(t topology.T) Result) (result Result) {
	must(t, topology.Run(func(t topology.T) { result = run(t) }))
	return result
}

// inTurn has small runs on both sides of each large one, since the machine's speed drifts within
// seconds. It takes means: a long run is a mean over that drift too.
func inTurn(t topology.T, small, large trial) (smallCost, largeCost cost) {
	var smalls, larges []cost
	for range fewRounds {
		smalls = append(smalls, apart(t, small), apart(t, small))
		larges = append(larges, apart(t, large))
		smalls = append(smalls, apart(t, small), apart(t, small))
	}
	return meanAndPeak(smalls), meanAndPeak(larges)
}

func meanAndPeak(runs []cost) (c cost) {
	for _, run := range runs {
		c = cost{c.took + run.took/time.Duration(len(runs)), max(c.memory, run.memory)}
	}
	return c
}

func meterCapture(t topology.T, packets, flows int) trial {
	load, want := writeCapture(t, packets, flows)
	return func(t topology.T) cost {
		site := daemon.NewSite(t, nil)
		site.Configure(captureSection(load, flows), site.Billing())
		return runOnce(t, site, want)
	}
}

func deliverBacklog(_ topology.T, times int) trial {
	return func(t topology.T) cost {
		site := daemon.NewSite(t, nil)
		site.Configure(site.Billing())
		return runOnce(t, site, addBacklog(t, site, uint64(times)*scaleBacklog))
	}
}

// admitAtScale counts the kernel's maps as memory too.
func admitAtScale(_ topology.T, times int) trial {
	return func(t topology.T) cost {
		site := gysite.New(t, topology.OffloadsOff)
		chargeByGy(t, site)
		agent := site.StartAgent()
		peak := watchMemory(agent)
		took := admitByGy(t, site, times*scaleSubscribers)
		needOnline(t, site, times*scaleSubscribers)
		maps := agent.KernelMaps()
		agent.Kill()
		return cost{took, <-peak + maps}
	}
}

// footprint is the peak of anonymous memory in megabytes, and the size of the full spool's file in MiB.
type footprint struct{ memory, file float64 }

// meterWithinLimits lets the server connect only when the whole load has been metered.
func meterWithinLimits(t topology.T, times int) footprint {
	load, want := writeCapture(t, 2*times*scaleFlows, times*scaleFlows)
	site := daemon.NewSite(t, nil)
	site.Configure(captureSection(load, boundedFlows), fmt.Sprintf("spool: {max_size: %d}", boundedSpool), site.Billing())
	agent := site.StartAgent("--once")
	peak := watchMemory(agent)
	var held spool.Status
	agent.Until("the load is metered", func() bool {
		time.Sleep(50 * time.Millisecond)
		held = site.Status().Spool
		return held.MeteredOctets == want.Octets
	})
	counters := site.Status().Sources[0].Counters
	overflowed := slices.ContainsFunc(counters, func(c collectors.Counter) bool { return c.Name == "flows_exported_early" && c.Value > 0 })
	if !overflowed || !held.Full || held.Size > boundedSpool {
		t.Fatalf("want a full table and a full spool, within its cap; got %+v and %+v", counters, held)
	}
	file, err := os.Stat(held.Path)
	must(t, err)
	server := site.Collect(1, "out.jsonl")
	agent.Succeed()
	server.Stop()
	needBilled(t, site, want)
	return footprint{<-peak, float64(file.Size()) / (1 << 20)}
}

func captureSection(load string, maxFlows int) string {
	return fmt.Sprintf("collectors: {max_flows: %d, capture: {files: [%q]}}", maxFlows, load)
}
