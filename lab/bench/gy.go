package main

import (
	"sync/atomic"
	"time"

	"tallygate/lab/daemon"
	"tallygate/lab/ocs"
	"tallygate/lab/ocs/gysite"
	"tallygate/lab/topology"
)

const (
	// gyBusy subscribers get grants that are valid for a second, which is more than the agent can renew.
	gyBusy     = 20_000
	gyLoadTime = 10 * time.Second
)

func benchGy(t topology.T) {
	site := gysite.New(t, topology.OffloadsOff)
	server := chargeByGy(t, site)
	agent := site.StartAgent()
	figure("Admitting 100,000 over the control socket", "%.0f a second", manySubscribers/admitByGy(t, site, manySubscribers).Seconds())
	memoryFigure("Memory with 100,000", agent)

	rate := gyRenewalRate(t, site, server, agent)
	figure("Durable exchanges, the OCS on the same host", "%.0f a second %s", rate, verdict("5,000", rate >= 5000))
	memoryFigure("Memory after that load", agent)
	needOnline(t, site, manySubscribers)
}

// gyRenewalRate counts CCR-Us. Each is stored before it is sent, and its answer before the next is due.
func gyRenewalRate(t topology.T, site *gysite.Site, server *ocs.Server, agent *daemon.Process) float64 {
	var loading atomic.Bool
	loading.Store(true)
	server.Script(func(r *ocs.Request) ocs.Answer {
		answer := site.Bank.Settle(r)
		if loading.Load() && len(answer.Credits) > 0 {
			answer.Credits[0].Validity = 1
		}
		return answer
	})
	must(t, forEach(gyBusy, func(i int) error {
		_, err := server.Reauthorize(site.Bank.Account(gyID(i)).Session)
		return err
	}))
	before, began := site.Bank.Totals().Requests, time.Now()
	time.Sleep(gyLoadTime)
	rate := float64(site.Bank.Totals().Requests-before) / time.Since(began).Seconds()
	loading.Store(false)
	agent.Until("the renewals end", func() bool {
		before := site.Bank.Totals().Requests
		time.Sleep(time.Second)
		return site.Bank.Totals().Requests == before
	})
	return rate
}
