package system_test

import (
	"bytes"
	"crypto/tls"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"

	"tallygate/agent/api"
	"tallygate/lab/daemon"
	"tallygate/lab/rig"
)

const (
	adminToken  = "admin-0123456789abcdef"
	readerToken = "reader-0123456789abcdef"
	apiClients  = "clients: [{name: nms, role: admin, token_file: admin.token}, {name: grafana, token_file: reader.token}]"
)

// apiSite is an agent on the host's loopback, whose API is at an address of its own.
type apiSite struct {
	*daemon.Site
	t       *testing.T
	address string
}

func newAPISite(t *testing.T) *apiSite {
	s := &apiSite{daemon.NewSite(t, nil), t, daemon.FreeAddress(t)}
	s.Write("admin.token", []byte(adminToken+"\n"))
	s.Write("reader.token", []byte(readerToken+"\r\n"))
	return s
}

// plainAPI is an api section for caller.
func (s *apiSite) plainAPI() string {
	return fmt.Sprintf(`api: {listen: ["http://%s"], %s}`, s.address, apiClients)
}

func (s *apiSite) caller(token string) *apiCaller {
	return newAPICaller(s.t, "http://"+s.address, token, &http.Transport{})
}

func (s *apiSite) secureCaller(token string, settings *tls.Config) *apiCaller {
	return newAPICaller(s.t, "https://"+s.address, token, &http.Transport{TLSClientConfig: settings})
}

func socketCaller(t *testing.T, site *daemon.Site) *apiCaller {
	transport := site.Transport()
	transport.DisableKeepAlives = false
	return newAPICaller(t, "http://localhost", "", transport)
}

// apiCaller holds every JSON answer to the published OpenAPI document.
type apiCaller struct {
	t           *testing.T
	base, token string
	client      http.Client
	schemas     *jsonschema.Compiler
	routes      *http.ServeMux
}

func newAPICaller(t *testing.T, base, token string, transport *http.Transport) *apiCaller {
	t.Cleanup(transport.CloseIdleConnections)
	transport.ExpectContinueTimeout = rig.Patience
	c := &apiCaller{t, base, token, http.Client{Transport: transport, Timeout: rig.Patience}, jsonschema.NewCompiler(), http.NewServeMux()}
	for _, route := range api.Routes {
		c.routes.Handle(route.Pattern, http.NotFoundHandler())
	}
	return c
}

type apiAnswer struct {
	http.Header
	body    string
	pattern string
}

// expect makes a request such as "GET /v1/status", with headers such as "If-Match: *", and requires a status.
func (c *apiCaller) expect(status int, line, body string, headers ...string) apiAnswer {
	c.t.Helper()
	method, path, _ := strings.Cut(line, " ")
	request, err := http.NewRequestWithContext(c.t.Context(), method, c.base+path, strings.NewReader(body))
	rig.Check(c.t, err)
	if c.token != "" {
		request.Header.Set("Authorization", "Bearer "+c.token)
	}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		if request.Header.Set(name, value); name == "Host" {
			request.Host = value
		}
	}
	response, err := c.client.Do(request)
	rig.Check(c.t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	if rig.Check(c.t, err); response.StatusCode != status {
		c.t.Fatalf("%s %q gives %s, want %d: %.500s", line, headers, response.Status, status, text)
	}
	_, pattern := c.routes.Handler(request)
	if status != http.StatusOK || response.Header.Get("Content-Type") == "application/json" {
		c.validate(pattern, status, text)
	}
	return apiAnswer{response.Header, string(text), pattern}
}

func (c *apiCaller) validate(pattern string, status int, body []byte) {
	c.t.Helper()
	pointer := "/components/schemas/Refusal"
	if method, path, _ := strings.Cut(pattern, " "); status == http.StatusOK {
		pointer = fmt.Sprintf("/paths/%s/%s/responses/200/content/application~1json/schema", strings.ReplaceAll(path, "/", "~1"), strings.ToLower(method))
	}
	schema, err := c.schemas.Compile(filepath.Join(rig.Root(c.t), "packaging/schema/openapi.json") + "#" + pointer)
	rig.Check(c.t, err)
	value, err := jsonschema.UnmarshalJSON(bytes.NewReader(body))
	if err == nil {
		err = schema.Validate(value)
	}
	if err != nil {
		c.t.Errorf("the answer to %s is not as published: %v\n%.500s", pattern, err, body)
	}
}

func (c *apiCaller) etag() string {
	c.t.Helper()
	return c.expect(http.StatusOK, "GET /v1/config", "").Get("ETag")
}

func (c *apiCaller) put(status int, query string, sections ...string) apiAnswer {
	c.t.Helper()
	return c.expect(status, "PUT /v1/config"+query, strings.Join(sections, "\n"), "If-Match: "+c.etag())
}

func (a apiAnswer) change(t *testing.T) (change api.Change) {
	t.Helper()
	rig.Check(t, json.Unmarshal([]byte(a.body), &change))
	return change
}

func wantText(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("%q is not in:\n%s", part, text)
		}
	}
}

func wantExit(t *testing.T, p *daemon.Process, status int, parts ...string) {
	t.Helper()
	if got := p.Wait(); got != status {
		t.Errorf("exit status %d, want %d: %s", got, status, p.Stderr())
	}
	wantText(t, p.Stdout()+p.Stderr(), parts...)
}

func alarmNames(status api.Status) (names []string) {
	for _, raised := range status.Alarms {
		names = append(names, string(raised.Name))
	}
	return names
}
