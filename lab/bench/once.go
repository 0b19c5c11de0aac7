package main

import (
	"bufio"
	"bytes"
	"errors"
	"os"
	"strconv"
	"time"

	"tallygate/collectors/capture/synthetic"
	"tallygate/lab/daemon"
	"tallygate/lab/topology"
)

// cost is a run's time, and its peak of anonymous memory in megabytes.
type cost struct {
	took   time.Duration
	memory float64
}

// writeCapture makes a capture of ten seconds, in which no flow times out.
func writeCapture(t topology.T, packets, flows int) (path string, totals topology.Count) {
	path = daemon.NewSite(t, nil).Path("load.pcap")
	file, err := os.Create(path)
	must(t, err)
	written, err := synthetic.Write(file, synthetic.Options{Packets: packets, Flows: flows, Seed: 1})
	must(t, errors.Join(err, file.Sync(), file.Close())) // or the first run would pay for writing it out
	return path, topology.Count{Octets: written.Octets, Packets: written.Packets}
}

// runOnce counts from the agent's start to its exit, and checks the bill.
func runOnce(t topology.T, site *daemon.Site, want topology.Count) cost {
	daemon.Binary(t)
	began := time.Now()
	agent := site.StartAgent("--once") // first, or collect's pause before it dials again would be measured
	server := site.Collect(1, "out.jsonl")
	c := cost{memory: peakAnonymous(agent), took: time.Since(began)}
	server.Stop()
	needBilled(t, site, want)
	return c
}

// needBilled sums what collect has written. Decoding millions of whole records would take minutes.
func needBilled(t topology.T, site *daemon.Site, want topology.Count) {
	file, err := os.Open(site.Path("out.jsonl"))
	must(t, err)
	defer file.Close()
	var got topology.Count
	lines := bufio.NewScanner(bufio.NewReaderSize(file, 1<<20))
	for lines.Scan() {
		got = got.Plus(topology.Count{Octets: numberAfter(lines.Bytes(), `"octetDeltaCount":`), Packets: numberAfter(lines.Bytes(), `"packetDeltaCount":`)})
	}
	must(t, lines.Err())
	if got != want {
		t.Fatalf("billed %+v, want %+v", got, want)
	}
}

// numberAfter is 0 for a record without the key.
func numberAfter(line []byte, key string) uint64 {
	_, rest, _ := bytes.Cut(line, []byte(key))
	digits, _, _ := bytes.Cut(rest, []byte(","))
	number, _ := strconv.ParseUint(string(digits), 10, 64)
	return number
}
