// Package metrics turns the agent's status into Prometheus metrics, at each scrape.
package metrics

import (
	"fmt"
	"net/http"
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/common/expfmt"

	"tallygate/agent/api"
)

// maxScrapes is how many may be under way at once. More get 503.
const maxScrapes = 8

// Handler serves the agent's metrics, with those of the process and the Go runtime.
func Handler(status func() (api.Status, Carried)) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(status), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}), collectors.NewGoCollector())
	underWay := make(chan struct{}, maxScrapes)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		select {
		case underWay <- struct{}{}:
			defer func() { <-underWay }()
			write(w, r, registry)
		default:
			http.Error(w, fmt.Sprintf("%d scrapes are under way already.", maxScrapes), http.StatusServiceUnavailable)
		}
	})
}

// write answers as promhttp does, which would link its compressors and client into the daemon.
func write(w http.ResponseWriter, r *http.Request, registry *prometheus.Registry) {
	families, _ := registry.Gather() // one metric that fails is no reason to withhold the rest
	format, wanted := expfmt.NegotiateAccept(r.Header, expfmt.DefaultAcceptedFormats()...), r.URL.Query()["name[]"]
	w.Header().Set("Content-Type", string(format))
	w.Header().Set("Vary", "Accept")
	encoder := expfmt.NewEncoder(w, format)
	for _, family := range families {
		if len(wanted) > 0 && !slices.Contains(wanted, family.GetName()) {
			continue
		}
		if err := encoder.Encode(family); err != nil {
			return // the caller has gone
		}
	}
}

type collector func() (api.Status, Carried)

// Describe promises nothing, since the metrics come and go with the features.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) {
	status, carried := c()
	s := scrapeOf(&status)
	for id, counter := range s.counters() {
		counter.value += carried[id]
	}
	s.send(out)
}

func scrapeOf(status *api.Status) scrape {
	s := newScrape()
	s.agent(status)
	s.alarms(status.Alarms)
	s.sources(status.Sources)
	s.spool(&status.Spool)
	ifOn(status.CRANE, s.crane)
	ifOn(status.IPFIX, s.ipfix)
	ifOn(status.Subscribers, s.subscribers)
	ifOn(status.Diameter, s.diameter)
	ifOn(status.Gy, s.gy)
	ifOn(status.RADIUS, s.radius)
	ifOn(status.PCN, s.pcn)
	ifOn(status.Forecast, s.forecast)
	return s
}

func ifOn[T any](feature *T, collect func(*T)) {
	if feature != nil {
		collect(feature)
	}
}

func (s scrape) agent(status *api.Status) {
	s.with("version", status.Version).gauge("build_info", "Always 1, with the agent's version.", 1)
	s.gauge("ready", "1 if /readyz answers 200.", oneIf(status.Readiness.Ready))
	c := status.Configuration
	s.with("origin", string(c.Source)).gauge("config_info", "Always 1, with where the configuration in force came from.", 1)
	s.gauge("config_unconfirmed", "1 while a configuration from the API waits to be confirmed.", oneIf(!c.ConfirmBy.IsZero()))
	s.counterBy("outcome", "config_changes_total", "Reloads, and configurations from the API.", counts{
		"applied": c.Applied, "refused": c.Refused, "rolled_back": c.RolledBack,
	})
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}

func decimal[T ~uint8 | ~uint32](n T) string { return fmt.Sprint(uint32(n)) }
