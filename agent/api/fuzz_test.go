package api

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"reflect"
	"strings"
	"testing"
	"time"

	"tallygate/agent/access"
	"tallygate/agent/api/page"
	"tallygate/agent/config"
	"tallygate/agent/forecast"
	"tallygate/agent/pcn"
	"tallygate/agent/subscriber"
	"tallygate/agent/subscriber/subscribertest"
	"tallygate/lab/rig"
	"tallygate/spool/record"
)

const adminToken = "0123456789abcdef"

// smallAgent has a real ledger and keeper. It only counts the changes to its configuration.
type smallAgent struct {
	ledger  *subscriber.Ledger
	keeper  *access.Keeper
	changes int
}

func (a *smallAgent) Ledger() *subscriber.Ledger             { return a.ledger }
func (a *smallAgent) Keeper() *access.Keeper                 { return a.keeper }
func (*smallAgent) Backup(io.Writer) error                   { return nil }
func (*smallAgent) Status() Status                           { return Status{} }
func (*smallAgent) Checkup() Checkup                         { return Checkup{} }
func (*smallAgent) Readiness() Readiness                     { return ReadyUnless() }
func (*smallAgent) Forecast() *forecast.Report               { return nil }
func (*smallAgent) PCNIngress() *pcn.Ingress                 { return nil }
func (*smallAgent) LargestFlows(n int) []record.Flow         { return make([]record.Flow, n) }
func (*smallAgent) History() page.History                    { return page.History{} }
func (*smallAgent) Document() (json.RawMessage, string)      { return []byte("{}"), `"a"` }
func (*smallAgent) Validate([]byte) (Change, error)          { return Change{}, nil }
func (a *smallAgent) Confirm(_, etag string) (Change, error) { return a.change(etag) }
func (a *smallAgent) Reset(_, etag string) (Change, error)   { return a.change(etag) }
func (a *smallAgent) Reload(string) (Change, error)          { return a.change(AnyETag) }

func (a *smallAgent) Rollback(_, etag string) (Change, error) { return a.change(etag) }

func (a *smallAgent) Replace(_, etag string, _ []byte, _ time.Duration) (Change, error) {
	return a.change(etag)
}

func (*smallAgent) Metrics() http.Handler {
	return http.HandlerFunc(func(http.ResponseWriter, *http.Request) {})
}

func (a *smallAgent) change(etag string) (Change, error) {
	if !Matches(etag, `"a"`) {
		return Change{}, ErrStale
	}
	a.changes++
	return Change{}, nil
}

// undo reports whether anything was changed, and takes it back.
func (a *smallAgent) undo(t *testing.T) (changed bool) {
	views, err := a.ledger.Search("", "", "", maxSubscribers)
	rig.Check(t, err)
	for i := range views {
		_, err := a.ledger.Delete(t.Context(), views[i].ID)
		rig.Check(t, err)
	}
	changed, a.changes = len(views)+a.changes > 0, 0
	return changed
}

// FuzzRequests requires an answer of the route's own type or a refusal with a reason, that only a caller
// with the right changes anything, and that such a request is one line of the log.
func FuzzRequests(f *testing.F) {
	const bearer = "Authorization: Bearer " + adminToken + "\r\n"
	for _, seed := range [][3]string{
		{"POST /v1/subscribers", bearer, `{"id": "a", "addresses": ["192.0.2.1", "2001:db8::/64"], "policy": "plain", "keepAddresses": true}`},
		{"GET /v1/subscribers?limit=2&after=a&search=192.0.2.1&source=kea", "Authorization: Basic YTpi\r\n", ""},
		{"DELETE /v1/subscribers/a%2Fb?address=192.0.2.1&address=2001:db8::/64", bearer + "Origin: null\r\n", ""},
		{"POST /v1/hook", "", `[{"server": "kea", "id": "a", "addresses": ["192.0.2.1/32"], "seen": "2026-01-02T03:04:05Z", "leased": 1}]`},
		{"POST /v1/pcn/terminate", bearer, `{"aggregate": "a", "rate": 1, "flows": ["permit in 17 from any to any"]}`},
		{"PUT /v1/config?confirm_within=90s", bearer + "If-Match: \"b\", \"a\"\r\n", "--- # a\nspool: {}"},
		{"GET /v1/flows?limit=3", "", ""},
		{"GET /assets/main.js", "", ""},
	} {
		f.Add(seed[0], seed[1], seed[2], false)
		f.Add(seed[0], seed[1], seed[2], true)
	}
	policies := map[string]subscriber.Policy{"plain": {Credit: subscriber.NoCredit}}
	gateway := subscribertest.New(f, subscriber.Options{Policies: policies, DefaultPolicy: "plain"}, func(*subscriber.Ledger) {})
	agent := &smallAgent{ledger: gateway.Ledger}
	handler := Handler(agent)
	section := &config.API{LoopbackRead: true, Clients: []config.APIClient{{Name: "a", Role: config.RoleAdmin, Token: adminToken}}}

	f.Fuzz(func(t *testing.T, line, headers, body string, onSocket bool) {
		text := fmt.Sprintf("%s HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n%s\r\n%s", line, len(body), headers, body)
		request, err := http.ReadRequest(bufio.NewReader(strings.NewReader(text)))
		if err != nil {
			return
		}
		if onSocket {
			request = request.WithContext(withSocketCaller(t.Context(), nil))
		}
		agent.keeper = access.NewKeeper(access.Options{Ledger: agent.ledger, Log: slog.New(slog.DiscardHandler)})
		var log bytes.Buffer
		server, answer := NewServer(handler, slog.New(slog.NewTextHandler(&log, nil))), httptest.NewRecorder()
		rig.Check(t, server.Configure(section))
		server.ServeHTTP(answer, request)

		route := routeOf(request)
		checkAnswer(t, route, answer)
		if !agent.undo(t) {
			return
		}
		if !onSocket && !strings.Contains(text, adminToken) || route.readsOnly() || fromBrowser(request) {
			t.Error("it has changed something without the right to")
		}
		if answer.Code != http.StatusOK && route.Role != local { // a hook's events succeed or fail one by one
			t.Errorf("it has changed something, and the answer is %d", answer.Code)
		}
		if strings.Count(log.String(), "\n") != 1 || !strings.Contains(log.String(), "msg=audit") {
			t.Errorf("the log is %q", &log)
		}
	})
}

func checkAnswer(t *testing.T, route *Route, answer *httptest.ResponseRecorder) {
	t.Helper()
	switch {
	case answer.Code >= http.StatusBadRequest && answer.Code < http.StatusInternalServerError:
		var refusal Refusal
		if err := json.Unmarshal(answer.Body.Bytes(), &refusal); err != nil || refusal.Message == "" {
			t.Errorf("%d gives no reason: %q", answer.Code, answer.Body)
		}
	case answer.Code != http.StatusOK || route == nil:
		t.Errorf("the answer is %d: %q", answer.Code, answer.Body)
	case route.Answer != nil:
		decoder := json.NewDecoder(answer.Body)
		decoder.DisallowUnknownFields()
		rig.Check(t, decoder.Decode(reflect.New(route.Answer).Interface()))
	}
}
