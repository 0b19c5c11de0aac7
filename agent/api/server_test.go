package api

import (
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"tallygate/lab/rig"
)

// pipes is a listener whose connections follow synctest's clock.
type pipes struct {
	waiting chan net.Conn
	closed  sync.Once
}

func (p *pipes) Accept() (net.Conn, error) {
	if conn, open := <-p.waiting; open {
		return conn, nil
	}
	return nil, net.ErrClosed
}

func (p *pipes) Close() error {
	p.closed.Do(func() { close(p.waiting) })
	return nil
}

func (p *pipes) Addr() net.Addr { return &net.UnixAddr{} }

type fromHost struct {
	net.Conn
	host byte
}

func (c fromHost) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.IPv4(192, 0, 2, c.host)} }

func (p *pipes) dial(t *testing.T, host byte) net.Conn {
	near, far := net.Pipe()
	t.Cleanup(func() { _ = near.Close() })
	p.waiting <- fromHost{far, host}
	return near
}

func servePipes(t *testing.T, handler http.HandlerFunc) (*Server, *pipes) {
	server, listener := NewServer(handler, slog.New(slog.DiscardHandler)), &pipes{waiting: make(chan net.Conn)}
	server.ServeSocket(server.connections.Apply(listener))
	t.Cleanup(func() { rig.Check(t, server.Close()) })
	return server, listener
}

// exchange returns all that comes before the server hangs up.
func exchange(conn net.Conn, request string) string {
	go func() { _, _ = io.WriteString(conn, request) }()
	answer, _ := io.ReadAll(conn)
	return string(answer)
}

func TestSlowAndOversizedRequestsNeverReachAHandler(t *testing.T) {
	const post = "POST /v1/subscribers HTTP/1.1\r\nHost: a\r\n"
	for name, bad := range map[string]struct {
		request, answer string
		after           time.Duration
	}{
		"silence":      {"", "", headerTimeout},
		"slow header":  {post, "", headerTimeout},
		"slow body":    {post + "Content-Length: 9\r\n\r\n{", "HTTP/1.1 408", requestTimeout},
		"large body":   {post + "Content-Length: 1000000000\r\n\r\n", "HTTP/1.1 413", time.Second},
		"endless body": {post + "Transfer-Encoding: chunked\r\n\r\nfffff\r\n" + strings.Repeat(" ", 0xfffff), "HTTP/1.1 413", time.Second},
		"bad chunk":    {post + "Transfer-Encoding: chunked\r\n\r\nzz\r\n", "HTTP/1.1 400", time.Second},
		"large header": {post + "X: " + strings.Repeat("x", 2*maxHeaderSize), "HTTP/1.1 431", time.Second},
		"not HTTP":     {"hello\r\n\r\n", "HTTP/1.1 400", time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				_, listener := servePipes(t, func(http.ResponseWriter, *http.Request) { t.Error("it has reached the handler") })
				began := time.Now()
				if answer := exchange(listener.dial(t, 1), bad.request); !strings.HasPrefix(answer, bad.answer) || time.Since(began) > bad.after {
					t.Errorf("after %v: %q", time.Since(began), answer)
				}
			})
		})
	}
}

const probe = "GET /healthz HTTP/1.0\r\n\r\n"

func TestAHandlerMayTakeLongerThanTheRequest(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		_, listener := servePipes(t, func(w http.ResponseWriter, r *http.Request) {
			time.Sleep(admissionTimeout)
			reply(w, http.StatusOK, r.Context().Err() == nil)
		})
		if answer := exchange(listener.dial(t, 1), probe); !strings.HasSuffix(answer, "true\n") {
			t.Errorf("got %q", answer)
		}
	})
}

func TestOneHostCannotCrowdOutAnother(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		server, listener := servePipes(t, func(w http.ResponseWriter, _ *http.Request) { reply(w, http.StatusOK, true) })
		for range maxHostConnections {
			listener.dial(t, 1)
		}
		if exchange(listener.dial(t, 1), probe) != "" || exchange(listener.dial(t, 2), probe) == "" {
			t.Error("the limit on connections is not by host")
		}
		time.Sleep(headerTimeout + time.Second)
		if exchange(listener.dial(t, 1), probe) == "" {
			t.Error("connections that have ended still count")
		}

		ask := func(from string) int {
			request, answer := httptest.NewRequest(http.MethodGet, "/healthz", nil), httptest.NewRecorder()
			request.RemoteAddr = from
			server.ServeHTTP(answer, request)
			return answer.Code
		}
		for range hostBurst {
			ask("192.0.2.3:1")
		}
		if ask("192.0.2.3:2") != http.StatusTooManyRequests || ask("192.0.2.4:1") != http.StatusOK {
			t.Error("the limit on requests is not by host")
		}
		if time.Sleep(time.Second); ask("192.0.2.3:3") != http.StatusOK {
			t.Error("the limit on requests does not lift")
		}
	})
}
