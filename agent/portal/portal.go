// Package portal is the HTTP responder that sends subscribers without credit to the operator's portal.
// It listens on every address, and the firewall lets only redirected connections reach it.
package portal

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"time"

	"tallygate/agent/connlimit"
	"tallygate/platform/descriptors"
	"tallygate/platform/logs"
)

const (
	maxHeader = 32 << 10 // requests bring the cookies of the site that they were meant for
	// patience is how long a client has for its request, and again for reading the answer.
	patience = 5 * time.Second

	// stale is long for a request: a connection of that age gives way when every place is taken.
	stale = time.Second

	maxClientConnections = 32
	// clientBits takes an IPv6 subnet for one client, who can use any address in it.
	clientBits = 64
)

// Options configures a Portal.
type Options struct {
	// Port is the TCP port. With 0 the kernel picks one.
	Port uint16
	// Lookup returns the target of the subscriber that has an address, or false if it has none.
	// It is called from many goroutines.
	Lookup func(client netip.Addr) (Target, bool)
	Log    *slog.Logger
}

// Portal answers one request on each connection.
type Portal struct {
	lookup   func(netip.Addr) (Target, bool)
	log      *slog.Logger
	listener net.Listener
}

// Listen takes the port, in IPv4 and IPv6. Run must follow, and releases it.
func Listen(options Options) (*Portal, error) {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{Port: int(options.Port)})
	if err != nil {
		return nil, fmt.Errorf("listen for redirected HTTP: %w", err)
	}
	limits := &connlimit.Limits{Total: descriptors.Responder, Stale: stale, PerClient: maxClientConnections, IPv6Bits: clientBits}
	return &Portal{options.Lookup, logs.Throttled(options.Log), limits.Apply(listener)}, nil
}

// Port is where the firewall is to send connections.
func (p *Portal) Port() uint16 { return p.listener.Addr().(*net.TCPAddr).AddrPort().Port() }

// Run answers until ctx ends.
func (p *Portal) Run(ctx context.Context) error {
	server := &http.Server{
		Handler: http.HandlerFunc(p.answer), DisableGeneralOptionsHandler: true,
		ReadTimeout: patience, WriteTimeout: patience, MaxHeaderBytes: maxHeader,
		ErrorLog: slog.NewLogLogger(p.log.Handler(), slog.LevelDebug),
	}
	// After a top-up, a connection that was kept would still lead here.
	server.SetKeepAlivesEnabled(false)
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.Serve(p.listener); ctx.Err() == nil {
		return fmt.Errorf("answer redirected HTTP: %w", err)
	}
	return nil
}

func (p *Portal) answer(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("Cache-Control", "no-store")
	peer, _ := netip.ParseAddrPort(r.RemoteAddr) // the server wrote it
	client := peer.Addr().Unmap()
	target, found := p.lookup(client)
	if !found {
		unavailable(w)
		return
	}
	if err := CheckTemplate(target.Template); err != nil {
		p.log.Warn("cannot redirect a subscriber", "address", client, "error", err)
		unavailable(w)
		return
	}
	w.Header().Set("Location", target.expand(client, askedURL(r)))
	w.WriteHeader(http.StatusFound)
}

// unavailable is mostly for a request that a top-up has overtaken.
func unavailable(w http.ResponseWriter) {
	w.Header().Set("Retry-After", "1")
	http.Error(w, "Please try again.", http.StatusServiceUnavailable)
}

func askedURL(r *http.Request) string {
	if r.Host == "" {
		return ""
	}
	return "http://" + r.Host + r.URL.RequestURI()
}
