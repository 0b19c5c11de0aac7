package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"

	"tallygate/lab/daemon"
	"tallygate/lab/ocs/gysite"
	"tallygate/lab/topology"
	"tallygate/spool"
)

const (
	restartBacklog = 1 << 30
	restartTarget  = 3 * time.Second
)

// benchRestart has a CRANE session whose server stays away, so the backlog is there at every start.
func benchRestart(t topology.T) {
	site := gysite.New(t, topology.OffloadsOff)
	chargeByGy(t, site, "spool: {max_size: 2GiB}", kernelMetering, site.Billing())
	agent := &restarter{site.Site, site.StartAgent()}
	figure("With an empty spool", "%.2f s", agent.medianRestart().Seconds())

	admitByGy(t, site, manySubscribers)
	figure("With 100,000 subscribers", "%.2f s", agent.medianRestart().Seconds())

	agent.Kill()
	backlog := addBacklog(t, site.Site, restartBacklog)
	agent.start()
	took, held := agent.medianRestart(), site.Status().Spool
	figure("With those and a backlog of 1 GiB", "%.2f s %s", took.Seconds(), verdict(fmt.Sprint(restartTarget.Seconds()), took < restartTarget))

	agent.Kill()
	must(t, evict(held.Path))
	figure("The same, once, with no page of it cached", "%.2f s", agent.start().Seconds())
	memoryFigure("Memory after that", agent.Process)

	needOnline(t, site, manySubscribers)
	agent.Kill()
	var report spool.Report
	must(t, json.Unmarshal([]byte(site.Launch("spool", "check", "--json", "-c", site.Config()).Succeed()), &report))
	if got := (topology.Count{Octets: report.Octets, Packets: report.Packets}); got != backlog {
		t.Fatalf("the spool holds %+v, want %+v", got, backlog)
	}
	figure("Afterwards", "all are online; the spool is sound, with all %d records", report.Records)
}

// restarter times an agent's starts, until its socket answers.
type restarter struct {
	site *daemon.Site
	*daemon.Process
}

func (r *restarter) start() time.Duration {
	began := time.Now()
	r.Process = r.site.StartAgent()
	return time.Since(began)
}

func (r *restarter) medianRestart() time.Duration {
	var times []time.Duration
	for range fewRounds {
		r.Kill()
		times = append(times, r.start())
	}
	return median(times)
}

// evict drops a file from the page cache. No process may have it mapped.
func evict(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED), file.Close())
}
