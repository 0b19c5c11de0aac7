package main

import (
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"time"

	"tallygate/lab/campaign/audit"
	"tallygate/lab/daemon"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// world is the gateway, its two hosts, and a third namespace with every server.
type world struct {
	options
	t      topology.T
	random *rand.Rand

	gateway *topology.Gateway
	// uplink is the gateway's link to the servers, and core its far end.
	uplink, core *topology.Port
	// sending is held for each round of traffic.
	sending sync.Mutex
	// unmetered is the times at which a fault kept the agent from counting.
	unmetered  []audit.Span
	stopVisits func()

	site    *daemon.Site
	agent   agent
	servers []*server
	credit  credit
	ipfix   *ipfixCollector
	// congestionReports counts those that the decision point has taken.
	congestionReports func() int

	// active has the faults that have not ended, by what they occupy.
	active map[string]activeFault
	tally  tally
}

func newWorld(t topology.T, o options) *world {
	w := &world{options: o, t: t, random: rand.New(rand.NewPCG(o.seed, 0)), active: map[string]activeFault{}}
	w.gateway = topology.NewGateway(t, topology.Options{})
	w.uplink, w.core = topology.Connect(3, w.gateway.Namespace, "core0", topology.NewNamespace(t), "eth0")
	w.site = daemon.NewSite(t, w.gateway.Namespace)
	w.placeSubscribers()
	w.startServers()
	w.installAgent()
	return w
}

func (w *world) must(err error) {
	w.t.Helper()
	rig.Check(w.t, err)
}

func (w *world) read(name string) []byte {
	content, err := os.ReadFile(w.site.Path(name))
	w.must(err)
	return content
}

func (w *world) note(format string, args ...any) {
	fmt.Fprintln(w.journal, time.Now().Format("15:04:05.000"), fmt.Sprintf(format, args...))
}

// within reports whether a condition came to hold in time.
func within(limit time.Duration, condition func() bool) bool {
	for deadline := time.Now().Add(limit); !condition(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

// tally counts events from any goroutine.
type tally struct {
	mu     sync.Mutex
	counts map[string]int
}

func (t *tally) add(event string, n int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.counts == nil {
		t.counts = map[string]int{}
	}
	t.counts[event] += n
}
