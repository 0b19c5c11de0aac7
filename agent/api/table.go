package api

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"reflect"
	"strings"
	"sync"

	"tallygate/agent/access"
	"tallygate/agent/api/page"
	"tallygate/agent/config"
	"tallygate/agent/forecast"
	"tallygate/agent/pcn"
	"tallygate/agent/subscriber"
	"tallygate/platform/alarm"
)

// Route is one operation. The server refuses any request that has no row in Routes, and the
// OpenAPI document is made from the rows.
type Route struct {
	// Name is the OpenAPI operation ID.
	Name string
	// Pattern is as for http.ServeMux, with a method.
	Pattern    string
	Role       Role
	Summary    string
	Parameters []Parameter
	// Body is the type of the request's JSON, or nil if there is none.
	Body    reflect.Type
	MaxBody config.Size
	// Answer is the type of the answer's JSON. If it is nil, the answer has the media type Media.
	Answer reflect.Type
	Media  string
}

// Parameter is part of a request's query or headers.
type Parameter struct {
	Name, In, About string
	Type            reflect.Type
	Required        bool
}

func query[T any](name, about string) Parameter {
	return Parameter{name, "query", about, reflect.TypeFor[T](), false}
}

func ifMatch(required bool) Parameter {
	return Parameter{"If-Match", "header", "The ETag of the configuration in force, or *", reflect.TypeFor[string](), required}
}

// Routes is every operation, with the role that it needs.
var Routes = []Route{
	{
		Name: "getHealth", Pattern: "GET /healthz", Role: anyone, Answer: reflect.TypeFor[Health](),
		Summary: "Whether the agent is alive",
	},
	{
		Name: "getReadiness", Pattern: "GET /readyz", Role: anyone, Answer: reflect.TypeFor[Readiness](),
		Summary: "Whether the gateway should be sent new subscribers; 503 if not",
	},
	{
		Name: "getCheckup", Pattern: "GET /v1/health", Role: reader, Answer: reflect.TypeFor[Checkup](),
		Summary: "Answers if no component is stuck, also during a reload",
	},
	{
		Name: "getStatus", Pattern: "GET /v1/status", Role: reader, Answer: reflect.TypeFor[Status](),
		Summary: "The state of every component",
	},
	{
		Name: "listAlarms", Pattern: "GET /v1/alarms", Role: reader, Answer: reflect.TypeFor[[]alarm.Alarm](),
		Summary: "The alarms that are raised",
	},
	{
		Name: "getMetrics", Pattern: "GET /metrics", Role: reader, Media: "text/plain",
		Summary: "Metrics for Prometheus",
	},
	{
		Name: "getHistory", Pattern: "GET /v1/history", Role: reader, Answer: reflect.TypeFor[page.History](),
		Summary: "Traffic and spool depth over the last hour",
	},
	{
		Name: "getPage", Pattern: "GET /{$}", Role: reader, Media: "text/html",
		Summary: "The status page",
	},
	{
		Name: "getPageAsset", Pattern: "GET /assets/{file}", Role: reader, Media: "*/*",
		Summary: "A script, style sheet or image of the status page",
	},
	{
		Name: "listFlows", Pattern: "GET /v1/flows", Role: reader, Answer: reflect.TypeFor[[]Flow](),
		Summary:    "The largest flows that have no record yet",
		Parameters: []Parameter{query[int]("limit", "1 to 1000; the default is 20")},
	},
	{
		Name: "getForecast", Pattern: "GET /v1/forecast", Role: reader, Answer: reflect.TypeFor[forecast.Report](),
		Summary: "Predicted and measured load, against the capacity",
	},
	{
		Name: "listSubscribers", Pattern: "GET /v1/subscribers", Role: reader, Answer: reflect.TypeFor[SubscriberPage](),
		Summary: "A page of subscribers, in order of ID",
		Parameters: []Parameter{
			query[int]("limit", "1 to 1000; the default is 100"),
			query[string]("after", "The `next` of the page before"),
			query[string]("source", "Only those that this source admitted"),
			query[string]("search", "Only those with this address, or with this text in an ID, identity, policy or address"),
		},
	},
	{
		Name: "addSubscriber", Pattern: "POST /v1/subscribers", Role: admin, Answer: reflect.TypeFor[subscriber.View](),
		Summary: "Admit a subscriber; the answer waits for its credit",
		Body:    reflect.TypeFor[Admission](), MaxBody: maxAdmissionSize,
	},
	{
		Name: "getSubscriber", Pattern: "GET /v1/subscribers/{id}", Role: reader, Answer: reflect.TypeFor[subscriber.View](),
		Summary: "One subscriber's usage and grants",
	},
	{
		Name: "deleteSubscriber", Pattern: "DELETE /v1/subscribers/{id}", Role: admin, Answer: reflect.TypeFor[Deletion](),
		Summary:    "End a subscriber, or take addresses from it",
		Parameters: []Parameter{query[[]string]("address", "Take only these addresses")},
	},
	{
		Name: "listPCNFlows", Pattern: "GET /v1/pcn/flows", Role: reader, Answer: reflect.TypeFor[pcn.Admissions](),
		Summary:    "The flows of a PCN ingress aggregate, fastest first",
		Parameters: []Parameter{query[string]("aggregate", "The aggregate's ID")},
	},
	decisionRoute(pcn.Admit, "Admit an aggregate's new flows, or the flows that are named"),
	decisionRoute(pcn.Block, "Refuse an aggregate's new flows"),
	decisionRoute(pcn.Terminate, "Terminate flows of an aggregate"),
	{
		Name: "getConfiguration", Pattern: "GET /v1/config", Role: reader, Answer: reflect.TypeFor[config.Config](),
		Summary: "The configuration in force, with its ETag and without secrets",
	},
	{
		Name: "replaceConfiguration", Pattern: "PUT /v1/config", Role: admin, Answer: reflect.TypeFor[Change](),
		Summary: "Replace the whole configuration, or nothing", Body: reflect.TypeFor[config.Config](), MaxBody: config.MaxSize,
		Parameters: []Parameter{
			ifMatch(true), query[string]("confirm_within", "Roll back unless it is confirmed within this time, from 1s to 24h"),
		},
	},
	{
		Name: "resetConfiguration", Pattern: "DELETE /v1/config", Role: admin, Answer: reflect.TypeFor[Change](),
		Summary: "Go back to the agent's own file", Parameters: []Parameter{ifMatch(true)},
	},
	{
		Name: "validateConfiguration", Pattern: "POST /v1/config/validate", Role: admin, Answer: reflect.TypeFor[Change](),
		Summary: "Say what a configuration would change", Body: reflect.TypeFor[config.Config](), MaxBody: config.MaxSize,
	},
	{
		Name: "confirmConfiguration", Pattern: "POST /v1/config/confirm", Role: admin, Answer: reflect.TypeFor[Change](),
		Summary: "Keep the configuration that waits to be confirmed", Parameters: []Parameter{ifMatch(false)},
	},
	{
		Name: "rollBackConfiguration", Pattern: "POST /v1/config/rollback", Role: admin, Answer: reflect.TypeFor[Change](),
		Summary: "Give up the configuration that waits to be confirmed", Parameters: []Parameter{ifMatch(false)},
	},
	{
		Name: "reload", Pattern: "POST /v1/reload", Role: admin, Answer: reflect.TypeFor[Change](),
		Summary: "Read the agent's own file, and the certificates and secrets, again",
	},
	{
		Name: "backUp", Pattern: "POST /v1/backup", Role: local, Media: backupMedia,
		Summary: "A consistent copy of all of state_dir",
	},
	{
		Name: "passHookEvents", Pattern: "POST /v1/hook", Role: local, Answer: reflect.TypeFor[struct{}](),
		Summary: "Apply an access server's events",
		Body:    reflect.TypeFor[[]access.Event](), MaxBody: maxHookSize,
	},
}

func decisionRoute(action pcn.Action, summary string) Route {
	return Route{
		Name: string(action) + "PCNFlows", Pattern: "POST /v1/pcn/" + string(action), Role: admin, Answer: reflect.TypeFor[pcn.Admissions](),
		Summary: summary, Body: reflect.TypeFor[pcn.Decision](), MaxBody: maxDecisionSize,
	}
}

func (r *Route) readsOnly() bool { return strings.HasPrefix(r.Pattern, http.MethodGet+" ") }

// checkQuery is strict with a request that changes something. A parameter that went unnoticed would
// make a trial permanent, or delete a subscriber in place of one address.
func (r *Route) checkQuery(text string) error {
	if r.readsOnly() {
		return nil
	}
	given, err := url.ParseQuery(text)
	if err != nil {
		return fmt.Errorf("reading the query: %w", err)
	}
	var known []string
	for _, p := range r.Parameters {
		if p.In != "query" {
			continue
		}
		if len(given[p.Name]) > 1 && p.Type.Kind() != reflect.Slice {
			return fmt.Errorf("the parameter %s is given more than once", p.Name)
		}
		known = append(known, p.Name)
		delete(given, p.Name)
	}
	for name := range given {
		return fmt.Errorf("unknown parameter %.100q: this route takes %s", name, cmp.Or(strings.Join(known, ", "), "none"))
	}
	return nil
}

// row lets a ServeMux find a route.
type row struct {
	http.Handler
	route *Route
}

var rows = sync.OnceValue(func() *http.ServeMux {
	mux := http.NewServeMux()
	for i := range Routes {
		mux.Handle(Routes[i].Pattern, row{route: &Routes[i]})
	}
	return mux
})

// routeOf returns nil if the request has no route.
func routeOf(r *http.Request) *Route {
	handler, _ := rows().Handler(r)
	found, _ := handler.(row)
	return found.route
}
