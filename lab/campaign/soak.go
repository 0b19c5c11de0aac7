package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"tallygate/lab/campaign/flat"
	"tallygate/lab/rig"
)

const (
	// The shortest soak's warm-up outlasts the five minutes for which the agent remembers a subscriber
	// that has gone. The longest leaves plenty of each balance.
	shortestSoak, longestSoak = 24 * time.Minute, 2 * time.Hour
	// soakTurn is the longest pause between a soak's faults.
	soakTurn = time.Second
)

// gauge is a resource that must stay flat.
type gauge struct {
	name  string
	slack float64
	read  func(w *world, metrics scrape) float64
}

var gauges = []gauge{
	{"Anonymous memory, MB", 3, func(w *world, _ scrape) float64 { return w.agent.Megabytes("RssAnon") }},
	{"Live heap, MB", 0.5, func(_ *world, metrics scrape) float64 { // the collector's goal is a multiple of it
		return metrics["go_memstats_next_gc_bytes"] / (1 + metrics["go_gc_gogc_percent"]/100) / 1e6
	}},
	{"Goroutines", 5, func(_ *world, metrics scrape) float64 { return metrics["go_goroutines"] }},
	{"Threads", 3, func(_ *world, metrics scrape) float64 { return metrics["go_threads"] }},
	{"Descriptors", 3, func(_ *world, metrics scrape) float64 { return metrics["process_open_fds"] }},
	{"Kernel maps, MB", 1, func(w *world, _ scrape) float64 { return w.agent.KernelMaps() }},
	{"Spool file, MB", 2.2, (*world).spoolFileSize}, // it grows by doubling, to its longest backlog
}

// polledRoutes are asked beside each sample.
var polledRoutes = []string{
	"/", "/readyz", "/v1/health", "/v1/status", "/v1/alarms", "/v1/history", "/v1/flows", "/v1/forecast", "/v1/config",
	"/v1/subscribers", "/v1/subscribers/gy_long", "/v1/pcn/flows?aggregate=near-far",
}

// runSoak keeps one agent process under churn, and samples it every second.
func (w *world) runSoak() (injected map[string]int, resources []flat.Series) {
	for _, g := range gauges {
		resources = append(resources, flat.Series{Name: g.name, Slack: g.slack})
	}
	stopGuests := w.startGuests()
	stopSampling := w.repeat(func(context.Context) {
		time.Sleep(time.Second)
		for _, route := range polledRoutes {
			w.poll(route)
		}
		if text, ok := w.poll("/metrics"); ok {
			metrics := parseScrape(text)
			for i, g := range gauges {
				resources[i].Samples = append(resources[i].Samples, g.read(w, metrics))
			}
		}
	})
	end := time.Now().Add(w.soak)
	injected = w.inject(w.soakDeck, soakTurn, func(int) bool { return time.Now().Before(end) })
	stopSampling()
	stopGuests()
	for _, s := range resources {
		if len(s.Samples) < int(w.soak/time.Second/4) || s.Level(1) == 0 {
			w.t.Fatalf("%q could not be measured, in %d samples", s.Name, len(s.Samples))
		}
	}
	return injected, resources
}

// soakDeck leaves out the faults that end or trace the process, or that its audit would rightly speak of.
func (w *world) soakDeck() []fault {
	spared := []string{theAgent, theDisk, theClock, theState, theHooks}
	return slices.DeleteFunc(w.deck(), func(f fault) bool { return slices.Contains(spared, f.target) })
}

// poll asks the API on TCP, over a new connection.
func (w *world) poll(route string) (body string, ok bool) {
	dial := func(_ context.Context, network, address string) (conn net.Conn, err error) {
		w.gateway.Do(func() { conn, err = net.Dial(network, address) })
		return conn, err
	}
	client := http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}, Timeout: rig.Patience}
	answer, err := client.Get("http://127.0.0.1:17080" + route)
	if err != nil {
		return "", false
	}
	defer answer.Body.Close()
	text, err := io.ReadAll(answer.Body)
	if err != nil || answer.StatusCode != http.StatusOK {
		return "", false
	}
	w.tally.add("API calls and scrapes answered", 1)
	return string(text), true
}

// scrape has the metrics without labels.
type scrape map[string]float64

func parseScrape(text string) scrape {
	metrics := scrape{}
	for line := range strings.Lines(text) {
		name, rest, _ := strings.Cut(strings.TrimSpace(line), " ")
		if value, err := strconv.ParseFloat(rest, 64); err == nil {
			metrics[name] = value
		}
	}
	return metrics
}

func (w *world) spoolFileSize(scrape) float64 {
	info, err := os.Stat(w.agent.disk + "/state/spool.db")
	if err != nil {
		return 0
	}
	return float64(info.Size()) / 1e6
}

func printResources(out io.Writer, resources []flat.Series, length time.Duration) {
	fmt.Fprintf(out, "\n%-22s", "Median until")
	for window := range flat.Windows {
		fmt.Fprintf(out, "%8v", (length * time.Duration(window+1) / flat.Windows).Round(time.Second))
	}
	fmt.Fprintf(out, "%9s%7s\n", "growth", "slack")
	for _, s := range resources {
		fmt.Fprintf(out, "%-22s", s.Name)
		for window := range flat.Windows {
			fmt.Fprintf(out, "%8.3g", s.Level(window))
		}
		verdict := "flat"
		if !s.Flat() {
			verdict = "GROWS"
		}
		fmt.Fprintf(out, "%+9.2f%7g  %s\n", s.Growth(), s.Slack, verdict)
	}
	fmt.Fprintln(out, "Growth is the last window less the second; the first is the warm-up.")
}
