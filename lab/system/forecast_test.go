package system

import (
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"

	"tallygate/agent/forecast"
	"tallygate/lab/daemon"
	"tallygate/lab/ocs"
	"tallygate/lab/ocs/gysite"
	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// forecastSite is a gateway whose OCS predicts in the answer to each CCR-I. Its IPv4 traffic is video.
type forecastSite struct {
	*gysite.Site
	t           *testing.T
	server      *ocs.Server
	agent       *daemon.Process
	predictions sync.Map // of *diam.AVP, by subscriber
}

func newForecastSite(t *testing.T) *forecastSite {
	s := &forecastSite{Site: gysite.New(t, topology.OffloadsOff), t: t}
	s.server = s.StartOCS("ocs.example.net")
	s.server.Script(func(r *ocs.Request) ocs.Answer {
		answer := s.Bank.Settle(r)
		if prediction, found := s.predictions.Load(r.Subscriber); found && r.Kind == ocs.Initial {
			answer.More = ocs.AVPs{prediction.(*diam.AVP)}
		}
		return answer
	})
	return s
}

func (s *forecastSite) start(section string) {
	s.Charge(gysite.Diameter(s.server), "gy: {}", section, "policies: {metered: {credit: gy, category_map: all}}",
		"category_maps: {all: [{name: video, rating_group: 20, match: {remote: [198.18.0.0/15]}}, {name: rest, rating_group: 1}]}")
	s.agent = s.StartAgent()
}

// add starts to admit a subscriber. Host 0 is the gateway's real client.
func (s *forecastSite) add(id string, host int, prediction *diam.AVP) *daemon.Process {
	s.Bank.Open(id, ocs.Plan{Balance: 1e12, Grant: 1e9})
	s.predictions.Store(id, prediction)
	if host == 0 {
		return s.Ask(s.AddArguments()...)
	}
	return s.Ask("subscriber", "add", id, "--address", fmt.Sprint("198.18.1.", 100+host))
}

// repredict sends the client's session a RAR.
func (s *forecastSite) repredict(prediction *diam.AVP) {
	s.t.Helper()
	s.agent.Until("the RAR is taken", func() bool { // the OCS may have no connection yet
		result, err := s.server.Reauthorize(s.Bank.Account(gysite.Subscriber).Session, prediction)
		return err == nil && result/1000 == 2
	})
}

func (s *forecastSite) totals() forecast.Status { return *s.Status().Forecast }

func (s *forecastSite) probe(path string) int {
	client := http.Client{Transport: s.Transport()}
	response, err := client.Get("http://tallygate" + path)
	rig.Check(s.t, err)
	defer response.Body.Close()
	return response.StatusCode
}

// wantLimited sends a burst of video that is far above the limit. Other traffic always passes.
func (s *forecastSite) wantLimited(limited bool) {
	s.t.Helper()
	const burst = 300
	before := s.Gateway.Uplink()
	s.Gateway.Up(topology.IPv4).Burst(burst, 1000)
	s.Gateway.Up(topology.IPv6).UDP(burst, 1000)
	arrived := func() uint64 { return s.Gateway.Uplink().Minus(before).Packets - burst }
	if !limited {
		rig.Eventually(s.t, "all the video arrives", func() bool { return arrived() == burst })
	} else if arrived() > burst/3 {
		s.t.Fatalf("%d of %d packets passed the limit", arrived(), burst)
	}
}

func (s *forecastSite) wantOverload(over bool) {
	s.t.Helper()
	s.agent.Until(fmt.Sprint("overload is ", over), func() bool {
		return (s.probe("/readyz") == http.StatusServiceUnavailable) == over &&
			slices.Contains(s.totals().Reactions, forecast.Reaction{Name: "rate_limit", Active: over})
	})
	if s.wantLimited(over); s.probe("/healthz") != http.StatusOK {
		s.t.Error("the agent is not healthy")
	}
}

func (s *forecastSite) wantEvents(want string) {
	s.t.Helper()
	s.agent.Until("the command is told "+want, func() bool {
		told, _ := os.ReadFile(s.Path("events"))
		return strings.Join(strings.Fields(string(told)), " ") == want
	})
}

func TestForecastRefusesWhatWouldNotFit(t *testing.T) {
	t.Parallel()
	s := newForecastSite(t)
	const section = "forecast: {capacity: 10Gbit, refuse_when_full: true}"
	s.start(section)
	s.add(gysite.Subscriber, 0, ocs.PredictedRate(6e9)).Succeed()

	s.agent.Kill()
	s.start(section)
	if totals := s.totals(); totals.Predicted != 6e9 || totals.Sessions != 1 {
		t.Fatalf("after kill -9: %+v", totals)
	}
	var rivals []*daemon.Process
	for host := 1; host <= 4; host++ {
		rivals = append(rivals, s.add(fmt.Sprint("rival", host), host, ocs.PredictedRate(3e9)))
	}
	for i, rival := range rivals {
		if status := rival.Wait(); status == 0 {
			continue
		} else if status != 1 || !strings.Contains(rival.Stderr(), "would not fit") {
			t.Errorf("exit status %d: %s", status, rival.Stderr())
		}
		s.agent.Until("the credit is returned", func() bool {
			account := s.Bank.Account(fmt.Sprint("rival", i+1))
			return account.Open == 0 && account.Reserved == 0
		})
	}
	if totals := s.totals(); totals.Predicted != 9e9 || totals.Refused != 3 {
		t.Fatalf("one of the rivals fits: %+v", totals)
	}

	s.Ask("subscriber", "del", gysite.Subscriber).Succeed()
	s.add("late", 5, ocs.PredictedRate(7e9)).Succeed()
	s.add("overlapping", 6, ocs.PredictedSeries(ocs.PredictedRate(1e9), ocs.PredictedRate(1e9))).Succeed()
	s.add("malformed", 7, ocs.Predicted(ocs.Uint32(avp.CCTotalOctets, 1))).Succeed()
	if totals := s.totals(); totals.Predicted != 10e9 || totals.Ignored != (forecast.Ignored{Malformed: 1, Overlapping: 1}) || len(s.Bank.Faults()) > 0 {
		t.Errorf("got %+v and the faults %q", totals, s.Bank.Faults())
	}
}

func TestForecastReactionsStartAndStop(t *testing.T) {
	t.Parallel()
	s := newForecastSite(t)
	section := fmt.Sprintf(`forecast:
  capacity: 100Mbit
  hold: 0s
  rate_limit: {categories: [video], rate: 8kbit}
  not_ready_when_full: true
  command: {run: [sh, -c, 'echo $TALLYGATE_EVENT $TALLYGATE_PEAK >> "$0"', %q], lead_time: 1h}`, s.Path("events"))
	s.start(section)
	soon := ocs.Between(time.Now().Add(30*time.Minute), time.Now().Add(2*time.Hour))
	s.add(gysite.Subscriber, 0, ocs.PredictedRate(150e6, soon)).Succeed()
	s.wantEvents("overload 150000000")
	s.wantOverload(false)

	s.repredict(ocs.PredictedRate(120e6))
	s.wantOverload(true)
	if status := s.Ask("status").Succeed(); !strings.Contains(status, "NOT READY forecast_overload") || !strings.Contains(status, "OVER CAPACITY") {
		t.Errorf("status says\n%s", status)
	}
	s.repredict(ocs.PredictedRate(95e6)) // within the capacity, but not low enough
	s.agent.Kill()
	s.wantLimited(true)
	s.start(section)
	s.wantOverload(true)

	s.repredict(ocs.PredictedRate(80e6))
	s.wantOverload(false)
	s.wantEvents("overload 150000000 clear 80000000")
	s.wantReport()

	s.repredict(ocs.PredictedRate(120e6))
	s.wantOverload(true)
	s.agent.Kill()
	s.start("forecast: {capacity: 100Mbit}")
	s.wantLimited(false)
}

func TestForecastLimitsAPolicyWithoutAMap(t *testing.T) {
	t.Parallel()
	s := newForecastSite(t)
	start := func(reaction string) {
		s.Charge(gysite.Diameter(s.server), "gy: {}", "policies: {metered: {credit: gy}}", "forecast: {capacity: 100Mbit"+reaction+"}")
		s.agent = s.StartAgent()
	}
	start("")
	s.add(gysite.Subscriber, 0, ocs.PredictedRate(120e6)).Succeed()
	session := s.Bank.Account(gysite.Subscriber).Session

	s.agent.Kill()
	start(", rate_limit: {categories: [default], rate: 8kbit}")
	s.Gateway.Up(topology.IPv4).Burst(300, 1000)
	s.agent.Until("most of the burst is dropped", func() bool { return s.Status().Subscribers.Packets.Throttled > 200 })

	s.agent.Kill()
	start("")
	if s.wantLimited(false); s.Bank.Account(gysite.Subscriber).Session != session {
		t.Error("the session was replaced")
	}
}

func (s *forecastSite) wantReport() {
	var report forecast.Report
	s.agent.Until("traffic is measured", func() bool {
		s.Gateway.Up(topology.IPv6).UDP(10, 1000)
		rig.Check(s.t, json.Unmarshal([]byte(s.Ask("forecast", "--json").Succeed()), &report))
		return report.Measured > 0
	})
	if last := report.Series[len(report.Series)-1]; last.Predicted != 80e6 || last.Time.Sub(report.Now) < 23*time.Hour {
		s.t.Errorf("the series ends with %+v", last)
	}
	if chart := s.Ask("forecast").Succeed(); !strings.Contains(chart, "20.0 Mbit/s to spare") || !strings.Contains(chart, "╌ capacity") {
		s.t.Errorf("forecast draws\n%s", chart)
	}
}
