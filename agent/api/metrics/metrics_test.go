package metrics

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"reflect"
	"slices"
	"strings"
	"testing"

	dto "github.com/prometheus/client_model/go"
	"github.com/prometheus/common/expfmt"
	"github.com/prometheus/common/model"

	"tallygate/agent/api"
	"tallygate/agent/pcn"
	"tallygate/collectors"
	"tallygate/lab/rig"
	"tallygate/platform/alarm"
	"tallygate/spool"
	"tallygate/spool/record"
)

// eachField visits the exported fields below a value, giving each pointer a target and each empty list an item.
func eachField(v reflect.Value, path string, visit func(path string, field reflect.Value)) {
	switch v.Kind() {
	case reflect.Pointer:
		if v.IsNil() {
			v.Set(reflect.New(v.Type().Elem()))
		}
		eachField(v.Elem(), path, visit)
	case reflect.Slice:
		if v.Len() == 0 {
			v.Set(reflect.MakeSlice(v.Type(), 1, 1))
		}
		eachField(v.Index(0), path, visit)
	case reflect.Struct:
		for field, value := range v.Fields() {
			if field.IsExported() {
				eachField(value, strings.TrimPrefix(path+"."+field.Name, "."), visit)
			}
		}
	default:
		visit(path, v)
	}
}

// everything is a status with every feature on.
func everything() *api.Status {
	status := &api.Status{Sources: []collectors.Status{{Counters: []collectors.Counter{
		{Name: "gaps"}, {Name: "skipped_arp"}, {Name: "not_ip_frames"}, {Name: "dropped_packets"}, {Name: "overflow_octets"}, {Name: "overflow_packets"},
	}}}}
	for _, cause := range record.Causes {
		status.Spool.Overflows = append(status.Spool.Overflows, spool.OverflowStatus{Cause: cause})
	}
	eachField(reflect.ValueOf(status), "", func(_ string, field reflect.Value) {
		if field.Kind() == reflect.String && field.String() == "" {
			field.SetString("x")
		}
	})
	return status
}

func scrapeText(status *api.Status) string {
	answer := httptest.NewRecorder()
	Handler(func() (api.Status, Carried) { return *status, nil }).ServeHTTP(answer, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return answer.Body.String()
}

func ownSamples(status *api.Status) []string {
	return slices.DeleteFunc(strings.Split(scrapeText(status), "\n"), func(line string) bool { return !strings.HasPrefix(line, prefix) })
}

func allFamilies(t *testing.T) map[string]*dto.MetricFamily {
	parser := expfmt.NewTextParser(model.LegacyValidation)
	families, err := parser.TextToMetricFamilies(strings.NewReader(scrapeText(everything())))
	rig.Check(t, err)
	return families
}

func promtool(t *testing.T, input string, args ...string) {
	t.Helper()
	rig.NeedTools(t, "promtool")
	cmd := exec.CommandContext(t.Context(), "promtool", args...)
	cmd.Stdin = strings.NewReader(input)
	if said, err := cmd.CombinedOutput(); err != nil {
		t.Errorf("promtool %v: %v\n%s", args, err, said)
	}
}

func wantSamples(t *testing.T, got []string, want ...string) {
	t.Helper()
	for _, sample := range want {
		if !slices.Contains(got, prefix+sample) {
			t.Errorf("there is no sample %s", sample)
		}
	}
}

func TestPromtoolAcceptsTheMetrics(t *testing.T) {
	promtool(t, scrapeText(everything()), "check", "metrics")
}

func TestEveryNumberInTheStatusHasAMetric(t *testing.T) {
	// These are identifiers, settings, or follow from other metrics.
	leftOut := []string{
		"PID", "Spool.OverflowOctets", "Subscribers.Summary.Subscribers", "Gy.RequestsPerSecond",
		"CRANE.Sessions.BootTime", "CRANE.Sessions.DSN", "CRANE.Sessions.ConfigID", "CRANE.Sessions.Servers.Priority", "CRANE.Sessions.Dialect",
		"Diameter.OriginStateID", "Diameter.Peers.Priority", "Diameter.Peers.CEAResult", "Diameter.Peers.OriginStateID", "PCN.Behaviour",
	}
	status := everything()
	before := ownSamples(status)
	eachField(reflect.ValueOf(status), "", func(path string, field reflect.Value) {
		if !field.CanInt() && !field.CanUint() && !field.CanFloat() || slices.Contains(leftOut, path) {
			return
		}
		field.Set(reflect.ValueOf(8).Convert(field.Type()))
		if slices.Equal(ownSamples(status), before) {
			t.Errorf("Status.%s is in no metric", path)
		}
		field.SetZero()
	})
}

func TestFeaturesThatAreOffHaveNoMetrics(t *testing.T) {
	for _, sample := range ownSamples(&api.Status{}) {
		if feature, _, _ := strings.Cut(strings.TrimPrefix(sample, prefix), "_"); slices.Contains([]string{"crane", "ipfix", "gy", "pcn", "radius"}, feature) {
			t.Error(sample)
		}
	}
}

func TestSeriesDoNotGrowWithAggregatesOrAlarms(t *testing.T) {
	crowded := func(n int) []string {
		status := api.Status{PCN: &pcn.Status{Egress: new(pcn.EgressStatus), Ingress: new(pcn.IngressStatus)}}
		for i := range n {
			id := fmt.Sprint("a", i)
			egress, ingress := status.PCN.Egress, status.PCN.Ingress
			egress.Aggregates = append(egress.Aggregates, pcn.EgressAggregate{ID: id, State: pcn.StateClear, CLE: 0.25, ExcessRate: 1})
			ingress.Aggregates = append(ingress.Aggregates, pcn.IngressAggregate{ID: id, SentRate: 2})
			status.Alarms = append(status.Alarms, alarm.Alarm{Name: "attach_failed", Subject: id})
		}
		status.PCN.Egress.Aggregates[n-2] = pcn.EgressAggregate{ID: "worst", State: pcn.StatePrecongested, CLE: 0.75, ExcessRate: 1}
		return ownSamples(&status)
	}
	many := crowded(10_000)
	if few := crowded(100); len(many) != len(few) {
		t.Errorf("%d series became %d", len(few), len(many))
	}
	wantSamples(t, many,
		`alarms{alarm="attach_failed",severity="critical"} 10000`, `alarms{alarm="spool_full",severity="critical"} 0`,
		`pcn_cle_ratio{aggregate="a63"} 0.25`, `pcn_cle_ratio{aggregate=""} 0.75`, `pcn_highest_cle_ratio 0.75`, `pcn_precongested_aggregates 1`,
		`pcn_received_bytes_per_second{aggregate="",mark="excess"} 9936`, `pcn_sent_bytes_per_second{aggregate=""} 19872`)
}

func TestAwkwardLabelsAndUnits(t *testing.T) {
	status := everything()
	link := pcn.MeterStatus{Interface: "a\"\n\xff"}
	link.Octets = 3
	status.PCN.Interior = []pcn.MeterStatus{link, link}
	status.Forecast.Capacity = 8000
	status.Spool.Overflows[0].UnmeasuredMilliseconds = 1500
	wantSamples(t, ownSamples(status), `pcn_interior_bytes_total{interface="a\"\n`+"\uFFFD"+`"} 6`,
		"forecast_capacity_bytes_per_second 1000", `unmeasured_seconds_total{cause="spool_full"} 1.5`,
		`source_skipped_frames_total{reason="not_ip",source="x"} 0`, `source_events_total{event="gaps",source="x"} 0`)
}

func TestScraperChoosesFormatAndNames(t *testing.T) {
	names := []string{"go_goroutines", "tallygate_spool_records"}
	for _, kind := range []expfmt.FormatType{expfmt.TypeTextPlain, expfmt.TypeProtoDelim} {
		format, answer := expfmt.NewFormat(kind), httptest.NewRecorder()
		request := httptest.NewRequest(http.MethodGet, "/metrics?name[]="+strings.Join(names, "&name[]="), nil)
		request.Header.Set("Accept", string(format))
		Handler(func() (api.Status, Carried) { return *everything(), nil }).ServeHTTP(answer, request)
		var got []string
		for decoder, family := expfmt.NewDecoder(answer.Body, format), new(dto.MetricFamily); decoder.Decode(family) == nil; {
			got = append(got, family.GetName())
		}
		if slices.Sort(got); !slices.Equal(got, names) || expfmt.ResponseFormat(answer.Header()).FormatType() != kind {
			t.Errorf("asked for %s, and got %s with %q", format, answer.Header().Get("Content-Type"), got)
		}
	}
}
