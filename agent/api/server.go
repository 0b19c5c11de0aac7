package api

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"tallygate/agent/config"
	"tallygate/agent/connlimit"
	"tallygate/platform/descriptors"
	"tallygate/platform/logs"
	"tallygate/platform/transport"
)

// stopGrace is how long requests may take to finish when the server closes.
const stopGrace = time.Second

// Server answers on the control socket and on TCP. It outlives reloads, and so do its connections.
type Server struct {
	handler        http.Handler
	log, throttled *slog.Logger
	connections    connlimit.Limits
	rates          hostRates
	section        atomic.Pointer[config.API]
	listeners      map[transport.Endpoint]func() // each stops one

	closing context.Context
	close   context.CancelFunc
	running sync.WaitGroup
}

// NewServer returns a server with no listener.
func NewServer(handler http.Handler, log *slog.Logger) *Server {
	s := &Server{handler: handler, log: log, throttled: logs.Throttled(log), listeners: make(map[transport.Endpoint]func())}
	s.connections = connlimit.Limits{
		Total: descriptors.API, PerClient: maxHostConnections, IPv6Bits: 128,
		Refused: func(from netip.Addr) { s.throttled.Warn("api: too many connections", "from", from) },
	}
	s.closing, s.close = context.WithCancel(context.Background())
	return s
}

// ServeSocket answers on the control socket until Close.
func (s *Server) ServeSocket(listener net.Listener) { s.serve(listener, withSocketCaller) }

// Configure makes the TCP listeners and credentials those of a section, which may be nil.
// After an error, some listeners may be missing until it is called again.
func (s *Server) Configure(section *config.API) error {
	if section == nil {
		section = new(config.API)
	}
	for endpoint, stop := range s.listeners {
		if !slices.Contains(section.Listen, config.HTTPAddress{Endpoint: endpoint}) {
			stop()
			delete(s.listeners, endpoint)
		}
	}
	s.section.Store(section)
	for _, address := range section.Listen {
		if s.listeners[address.Endpoint] == nil {
			if err := s.listen(address.Endpoint); err != nil {
				return fmt.Errorf("api.listen: %w", err)
			}
		}
	}
	return nil
}

func (s *Server) listen(endpoint transport.Endpoint) error {
	listener, err := transport.Listen(transport.Endpoint{Scheme: transport.TCP, Host: endpoint.Host, Port: endpoint.Port}, nil)
	if err != nil {
		return err
	}
	listener = s.connections.Apply(listener)
	if endpoint.Scheme == transport.TLS {
		listener = tls.NewListener(listener, &tls.Config{GetConfigForClient: s.tlsConfig})
	}
	s.listeners[endpoint] = s.serve(listener, nil)
	return nil
}

// tlsConfig asks for a certificate, and leaves the verdict to each request, which can say why.
func (s *Server) tlsConfig(*tls.ClientHelloInfo) (*tls.Config, error) {
	section := s.section.Load()
	if section.Certificate == nil {
		return nil, errors.New("https has just been switched off")
	}
	settings := &tls.Config{Certificates: []tls.Certificate{*section.Certificate}, MinVersion: tls.VersionTLS12, SessionTicketsDisabled: true}
	if section.ClientCAs != nil {
		settings.ClientAuth, settings.ClientCAs = tls.RequestClientCert, section.ClientCAs
	}
	return settings, nil
}

// serve returns a function that frees the address at once. Requests under way, such as the one that asked for it, finish.
func (s *Server) serve(listener net.Listener, connContext func(context.Context, net.Conn) context.Context) (stop func()) {
	server := &http.Server{
		Handler: s, ConnContext: connContext, ErrorLog: slog.NewLogLogger(s.throttled.Handler(), slog.LevelDebug),
		ReadHeaderTimeout: headerTimeout, ReadTimeout: requestTimeout, IdleTimeout: idleTimeout, MaxHeaderBytes: maxHeaderSize,
	}
	stopping, cancel := context.WithCancel(s.closing)
	s.running.Go(func() {
		if err := server.Serve(listener); stopping.Err() == nil {
			s.log.Error("api: no longer listening", "address", listener.Addr(), "error", err)
		}
	})
	s.running.Go(func() {
		<-stopping.Done()
		_ = server.Shutdown(s.closing) // an error means that the whole server is closing
		grace, cancel := context.WithTimeout(context.Background(), stopGrace)
		defer cancel()
		_ = server.Shutdown(grace)
		_ = server.Close() // cuts off whatever outlasts the grace
	})
	return func() {
		cancel()
		_ = listener.Close() // Shutdown may have been first
	}
}

// Close stops every listener, and ends the connections.
func (s *Server) Close() error {
	s.close()
	s.running.Wait()
	return nil
}
