// Package prepaidserver is a stand-in RADIUS server for benchmarks, where FreeRADIUS's database
// would be what is measured, and for habits that the example server lacks.
// It accepts everybody, and shares no code with the agent's client.
package prepaidserver

import (
	"crypto/hmac"
	"crypto/md5"
	"net"
	"sync/atomic"
	"time"

	"layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc2869"

	"tallygate/lab/rig"
	"tallygate/lab/topology"
)

// day is the seconds that each grant reaches beyond the time used.
const day = 86400

// Server grants time. Its address takes accounting too.
type Server struct {
	Address string
	// Rush, unless it is 0, is the Unix time from which each session that gets a grant asks again every second.
	Rush atomic.Int64
	// Refills counts the Authorize-Only requests.
	Refills atomic.Uint64
	// Account, if set, is sold in place of unlimited time.
	Account atomic.Pointer[Account]

	secret []byte
	grants uint32
}

// Start serves on the loopback of a namespace until cleanup.
func Start(t topology.T, namespace *topology.Namespace, secret string) *Server {
	t.Helper()
	var conn *net.UDPConn
	var err error
	namespace.Do(func() { conn, err = net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1)}) })
	if err == nil {
		t.Cleanup(func() { _ = conn.Close() })
		err = conn.SetReadBuffer(4 << 20)
	}
	rig.Check(t, err)
	s := &Server{Address: conn.LocalAddr().String(), secret: []byte(secret)}
	go s.serve(conn)
	return s
}

func (s *Server) serve(conn *net.UDPConn) {
	datagram := make([]byte, radius.MaxPacketLength)
	for {
		n, from, err := conn.ReadFromUDPAddrPort(datagram)
		if err != nil {
			return
		}
		if reply, err := s.answer(datagram[:n]); err == nil {
			_, _ = conn.WriteToUDPAddrPort(reply, from) // the agent asks again
		}
	}
}

func (s *Server) answer(datagram []byte) ([]byte, error) {
	request, err := radius.Parse(datagram, s.secret)
	if err != nil {
		return nil, err
	}
	if request.Code == radius.CodeAccountingRequest {
		return request.Response(radius.CodeAccountingResponse).Encode()
	}
	reply, signature := request.Response(radius.CodeAccessAccept), make([]byte, md5.Size)
	reply.Add(rfc2869.MessageAuthenticator_Type, signature)
	used, refill := QuotaField(request, durationQuota)
	if refill {
		s.Refills.Add(1)
	}
	account := s.Account.Load()
	if account != nil {
		account.Accept(request, reply)
	} else {
		reply.Add(rfc2865.VendorSpecific_Type, s.grant(uint32(used)))
	}
	unsigned, err := reply.MarshalBinary()
	if err != nil {
		return nil, err
	}
	mac := hmac.New(md5.New, s.secret)
	mac.Write(unsigned)
	mac.Sum(signature[:0])
	return reply.Encode()
}

func (s *Server) grant(used uint32) []byte {
	s.grants++
	threshold := used + day - 60
	if rush := s.Rush.Load(); rush != 0 {
		threshold = used + uint32(max(rush-time.Now().Unix(), 1))
	}
	return quota([][2]uint32{{quotaID, s.grants}, {durationQuota, used + day}, {durationThreshold, threshold}})
}
