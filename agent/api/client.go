package api

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"strconv"
	"syscall"
	"time"
)

const maxAnswerSize = 256 << 20

// Client talks to a running agent.
type Client struct{ socket string }

// NewClient returns a client of the agent at a control socket.
func NewClient(socket string) *Client { return &Client{socket} }

// Status returns the agent's state now.
func (c *Client) Status(ctx context.Context) (Status, error) {
	return get[Status](ctx, c, "/v1/status")
}

// LargestFlows returns up to n of the flows that have no record yet, most octets first.
func (c *Client) LargestFlows(ctx context.Context, n int) ([]Flow, error) {
	return get[[]Flow](ctx, c, "/v1/flows?limit="+strconv.Itoa(min(n, maxFlows)))
}

// request is one call of a route. A timeout of 0 leaves the limit to the context.
type request struct {
	method, route string
	ifMatch       string
	body          []byte
	timeout       time.Duration
}

func get[T any](ctx context.Context, c *Client, route string) (T, error) {
	return call[T](ctx, c, request{method: http.MethodGet, route: route, timeout: requestTimeout})
}

func post[T, B any](ctx context.Context, c *Client, route string, body B, timeout time.Duration) (answer T, err error) {
	encoded, err := json.Marshal(body)
	if err != nil {
		return answer, err
	}
	return call[T](ctx, c, request{method: http.MethodPost, route: route, body: encoded, timeout: timeout})
}

func call[T any](ctx context.Context, c *Client, r request) (answer T, err error) {
	if r.timeout != 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, r.timeout)
		defer cancel()
	}
	status, body, err := c.exchange(ctx, r)
	if err != nil {
		return answer, c.explain(cmp.Or(ctx.Err(), err))
	}
	if status >= http.StatusBadRequest {
		refusal := Refusal{Status: status, Message: fmt.Sprintf("the agent answered %d %s", status, http.StatusText(status))}
		_ = json.Unmarshal(body, &refusal) // any other body leaves the status as the reason
		return answer, &refusal
	}
	if err := json.Unmarshal(body, &answer); err != nil {
		return answer, fmt.Errorf("reading the answer from %s: %w", c.socket, err)
	}
	return answer, nil
}

// exchange uses a connection once. An http.Client would link its pools and proxies into the daemon.
func (c *Client) exchange(ctx context.Context, r request) (status int, body []byte, err error) {
	sent, err := http.NewRequestWithContext(ctx, r.method, "http://tallygate"+r.route, bytes.NewReader(r.body))
	if err != nil {
		return 0, nil, err
	}
	if r.ifMatch != "" {
		sent.Header.Set("If-Match", r.ifMatch)
	}
	conn, release, err := c.dial(ctx)
	if err != nil {
		return 0, nil, err
	}
	defer release()
	writeErr := sent.Write(conn) // the agent may refuse a request without reading all of it
	response, err := http.ReadResponse(bufio.NewReader(conn), sent)
	if err != nil {
		return 0, nil, cmp.Or(writeErr, err)
	}
	defer response.Body.Close()
	body, err = io.ReadAll(io.LimitReader(response.Body, maxAnswerSize))
	return response.StatusCode, body, err
}

// dial returns a connection that also ends with the context.
func (c *Client) dial(ctx context.Context) (conn net.Conn, release func(), err error) {
	conn, err = new(net.Dialer).DialContext(ctx, "unix", c.socket)
	if err != nil {
		return nil, nil, err
	}
	hangUp := func() { _ = conn.Close() }
	stop := context.AfterFunc(ctx, hangUp)
	return conn, func() { stop(); hangUp() }, nil
}

// ErrNoAgent is wrapped by the error for a socket that nothing listens on.
var ErrNoAgent = errors.New("no agent is answering")

func (c *Client) explain(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, syscall.ECONNREFUSED):
		return fmt.Errorf("%w on %s: start it, or name its socket with --socket", ErrNoAgent, c.socket)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("no permission to use %s: run as root, or as a member of the agent's group", c.socket)
	default:
		return fmt.Errorf("asking the agent on %s: %w", c.socket, err)
	}
}
