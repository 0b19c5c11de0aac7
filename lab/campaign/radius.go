package main

import (
	"errors"
	"net"
	"net/netip"
	"sync"

	"layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc2866"

	"tallygate/lab/campaign/audit"
	"tallygate/lab/freeradius"
	"tallygate/lab/prepaidserver"
)

var loopback = netip.MustParseAddr("127.0.0.1")

func (w *world) startRADIUS(s *server) {
	process := freeradius.Start(w.t, w.core.Namespace, freeradius.Options{Listen: loopback, Gateway: loopback, SliceOctets: grant})
	w.credit.radius, s.answers = process, &meddler{tally: &w.tally}
	s.kill = func() func() {
		process.Kill()
		return process.Restart
	}
	var relays sync.WaitGroup
	w.t.Cleanup(relays.Wait) // after their sockets close, and before their namespace goes
	for _, port := range []uint16{1812, 1813} {
		front := w.listenUDP(w.core.Namespace, netip.AddrPortFrom(s.address, port))
		relays.Go(func() { w.relayRADIUS(front, port, s.answers) })
	}
}

// radiusPath carries the requests of one of the agent's sockets.
type radiusPath struct {
	back *net.UDPConn
	mu   sync.Mutex
	// requests has the latest of each identifier.
	requests [256][]byte
}

func (w *world) relayRADIUS(front *net.UDPConn, port uint16, answers *meddler) {
	paths := map[netip.AddrPort]*radiusPath{}
	for {
		request := make([]byte, radius.MaxPacketLength)
		n, agent, err := front.ReadFromUDPAddrPort(request)
		if err != nil {
			return
		}
		path := paths[agent]
		if path == nil {
			path = &radiusPath{}
			w.core.Namespace.Do(func() { path.back, err = net.ListenUDP("udp4", &net.UDPAddr{IP: loopback.AsSlice()}) })
			if err != nil {
				continue // the agent asks again
			}
			defer path.back.Close()
			paths[agent] = path
			go w.passRADIUSAnswers(path, func(answer []byte) {
				answers.pass(func() { _, _ = front.WriteToUDPAddrPort(answer, agent) })
			})
		}
		path.mu.Lock()
		path.requests[request[1]] = request[:n]
		path.mu.Unlock()
		_, _ = path.back.WriteToUDPAddrPort(request[:n], netip.AddrPortFrom(loopback, port))
	}
}

func (w *world) passRADIUSAnswers(path *radiusPath, pass func([]byte)) {
	for {
		answer := make([]byte, radius.MaxPacketLength)
		n, err := path.back.Read(answer)
		if err != nil {
			return
		}
		path.mu.Lock()
		request := path.requests[answer[1]]
		path.mu.Unlock()
		if radius.IsAuthenticResponse(answer[:n], request, []byte(freeradius.Secret)) {
			w.notePrepaid(request, answer[:n])
		}
		pass(answer[:n])
	}
}

// notePrepaid reads one exchange. Reports and grants both count from the start of the session.
func (w *world) notePrepaid(requestWire, answerWire []byte) {
	request, requestErr := radius.Parse(requestWire, nil)
	answer, answerErr := radius.Parse(answerWire, nil)
	if errors.Join(requestErr, answerErr) != nil || request.Code != radius.CodeAccessRequest {
		return
	}
	c := &w.credit
	c.mu.Lock()
	defer c.mu.Unlock()
	id := rfc2866.AcctSessionID_GetString(request)
	used, _ := prepaidserver.QuotaField(request, prepaidserver.VolumeQuota)
	granted, _ := prepaidserver.QuotaField(answer, prepaidserver.VolumeQuota)
	w.note("radius: %s, %v, %d used: %v, %d granted", id, rfc2865.ServiceType_Get(request), used, answer.Code, granted)
	s := c.session(id)
	c.reports = append(c.reports, audit.Report{Session: id, Used: used, Granted: s.granted})
	s.granted = max(s.granted, granted)
}
