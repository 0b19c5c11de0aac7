package api

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"net/netip"
	"os"
	"strings"
	"time"

	"tallygate/agent/config"
)

// ServeHTTP holds each request to its row of the route table, before a handler sees it.
func (s *Server) ServeHTTP(plain http.ResponseWriter, r *http.Request) {
	w := &answer{ResponseWriter: plain}
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	if remote, err := netip.ParseAddrPort(r.RemoteAddr); err == nil && !s.rates.allow(remote.Addr()) {
		w.Header().Set("Retry-After", "1")
		refuseUnread(w, http.StatusTooManyRequests, fmt.Errorf("more than %d requests a second from this address", hostRate))
		return
	}
	found := routeOf(r)
	if found == nil {
		refuseUnrouted(w, r)
		return
	}
	who, status, err := s.authorize(r, found)
	if err != nil {
		s.throttled.Warn("api: request refused", "by", who.name, "route", found.Pattern, "reason", err)
		if status == http.StatusUnauthorized {
			w.Header()["Www-Authenticate"] = []string{`Basic realm="Tallygate: the password is a token"`, "Bearer"}
		}
		refuseUnread(w, status, err)
		return
	}
	if found.readsOnly() {
		s.dispatch(w, r, found)
		return
	}
	entry := &auditEntry{by: who.name}
	s.dispatch(w, r.WithContext(context.WithValue(r.Context(), auditKey{}, entry)), found)
	s.log.Info("audit", "by", who.name, "request", r.Method+" "+r.URL.Path, "status", w.status, slog.GroupAttrs("", entry.details...))
}

func (s *Server) authorize(r *http.Request, found *Route) (who caller, status int, err error) {
	if found.Role == anyone {
		return stranger, 0, nil
	}
	switch who, err = identify(r, s.section.Load()); {
	case err != nil:
		return who, http.StatusUnauthorized, err
	case who.role < local && found.Role == local:
		return who, http.StatusForbidden, errors.New("this route is only on the control socket")
	case who.role < found.Role:
		return who, http.StatusForbidden, errors.New("this needs the admin role, shown by a Bearer token or a client certificate")
	case !found.readsOnly() && fromBrowser(r):
		return who, http.StatusForbidden, errors.New("a web page may not change anything")
	default:
		return who, 0, nil
	}
}

// dispatch reads the whole body first, so that a slow or oversized one never reaches a handler.
func (s *Server) dispatch(w *answer, r *http.Request, found *Route) {
	if err := found.checkQuery(r.URL.RawQuery); err != nil {
		refuseUnread(w, http.StatusBadRequest, err)
		return
	}
	body, status, err := readBody(w, r, cmp.Or(found.MaxBody, ignoredBody))
	if err != nil {
		refuseUnread(w, status, err)
		return
	}
	r.Body = io.NopCloser(bytes.NewReader(body))
	s.handler.ServeHTTP(w, r)
}

func readBody(w http.ResponseWriter, r *http.Request, limit config.Size) (body []byte, status int, err error) {
	tooLarge := fmt.Errorf("the body is larger than the %v that this route takes", limit)
	if r.ContentLength > int64(limit) {
		return nil, http.StatusRequestEntityTooLarge, tooLarge
	}
	switch body, err = io.ReadAll(http.MaxBytesReader(w, r.Body, int64(limit))); {
	case err == nil:
		return body, 0, nil
	case errors.As(err, new(*http.MaxBytesError)):
		return nil, http.StatusRequestEntityTooLarge, tooLarge
	case errors.Is(err, os.ErrDeadlineExceeded):
		return nil, http.StatusRequestTimeout, fmt.Errorf("the request did not arrive within %v", requestTimeout)
	default:
		return nil, http.StatusBadRequest, fmt.Errorf("reading the body: %w", err)
	}
}

// refuseUnread ends the connection, where net/http would wait for the body before it answers.
func refuseUnread(w http.ResponseWriter, status int, err error) {
	w.Header().Set("Connection", "close")
	refuse(w, status, err)
}

func refuseUnrouted(w http.ResponseWriter, r *http.Request) {
	var allowed []string
	for _, method := range []string{http.MethodGet, http.MethodPost, http.MethodPut, http.MethodDelete} {
		if routeOf(&http.Request{Method: method, URL: r.URL}) != nil {
			allowed = append(allowed, method)
		}
	}
	if len(allowed) == 0 {
		refuseUnread(w, http.StatusNotFound, fmt.Errorf("there is no route %.100q", r.URL.Path))
		return
	}
	w.Header().Set("Allow", strings.Join(allowed, ", "))
	refuseUnread(w, http.StatusMethodNotAllowed, fmt.Errorf("this route takes %s", strings.Join(allowed, ", ")))
}

// answer notes the status, and gives the caller a limited time to take the body.
type answer struct {
	http.ResponseWriter
	status int
}

func (a *answer) WriteHeader(status int) {
	a.status = status
	_ = http.NewResponseController(a.ResponseWriter).SetWriteDeadline(time.Now().Add(answerTimeout)) // it fails only if the caller has gone
	a.ResponseWriter.WriteHeader(status)
}

func (a *answer) Write(body []byte) (int, error) {
	if a.status == 0 {
		a.WriteHeader(http.StatusOK)
	}
	return a.ResponseWriter.Write(body)
}

type auditKey struct{}

type auditEntry struct {
	by      string
	details []slog.Attr
}

// callerOf names who makes a request that may change something.
func callerOf(r *http.Request) string {
	if entry, ok := r.Context().Value(auditKey{}).(*auditEntry); ok {
		return entry.by
	}
	return stranger.name
}

// audit adds what a request changes to its line in the log.
func audit(r *http.Request, details ...slog.Attr) {
	if entry, ok := r.Context().Value(auditKey{}).(*auditEntry); ok {
		entry.details = append(entry.details, details...)
	}
}
