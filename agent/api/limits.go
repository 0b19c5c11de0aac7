package api

import (
	"net/netip"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

const (
	headerTimeout  = 5 * time.Second
	requestTimeout = 10 * time.Second
	answerTimeout  = 30 * time.Second
	idleTimeout    = 90 * time.Second
	maxHeaderSize  = 16 << 10
	// ignoredBody has room for the {} that some clients send with every request.
	ignoredBody = 16

	// These hold on TCP.
	maxHostConnections = 32
	hostRate           = 200 // requests a second
	hostBurst          = 1000
	maxRatedHosts      = 4096
)

// hostRates limits the requests of each remote address.
type hostRates struct {
	mu     sync.Mutex
	byHost map[netip.Addr]*rate.Limiter
}

func (h *hostRates) allow(host netip.Addr) bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.byHost[host] == nil {
		if h.byHost == nil || len(h.byHost) == maxRatedHosts {
			h.byHost = make(map[netip.Addr]*rate.Limiter)
		}
		h.byHost[host] = rate.NewLimiter(hostRate, hostBurst)
	}
	return h.byHost[host].Allow()
}
