package diameter

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"tallygate/platform/descriptors"
	"tallygate/platform/transport"
)

const (
	// One source cannot take every place for connections that have not said who they are.
	maxHandshakesPerSource = 16

	maxCERSize  = 64 << 10
	acceptPause = 100 * time.Millisecond
)

func (n *Node) acceptLoop(listener net.Listener) {
	for n.life.Err() == nil {
		socket, err := listener.Accept()
		if err != nil {
			if n.life.Err() == nil {
				n.noisy.Warn("cannot accept a Diameter connection", "error", err)
				time.Sleep(acceptPause)
			}
			continue
		}
		if source := transport.RemoteAddrPort(socket).Addr(); n.beginHandshake(source) {
			n.workers.Go(func() { n.serve(socket, source) })
		} else {
			n.refuse(socket, errors.Join(errors.New("too many connections have not sent a CER"), socket.Close()))
		}
	}
}

func (n *Node) beginHandshake(source netip.Addr) bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	same := 0
	for _, other := range n.handshakes {
		if other == source {
			same++
		}
	}
	if same >= maxHandshakesPerSource || !descriptors.Diameter.Admits(len(n.handshakes)) {
		return false
	}
	n.handshakes = append(n.handshakes, source)
	return true
}

func (n *Node) endHandshake(source netip.Addr) {
	n.mu.Lock()
	defer n.mu.Unlock()
	i := slices.Index(n.handshakes, source)
	n.handshakes = slices.Delete(n.handshakes, i, i+1)
}

func (n *Node) serve(socket net.Conn, source netip.Addr) {
	c := n.newConn(socket)
	defer c.close()
	p, err := n.handshake(c)
	n.endHandshake(source)
	if err != nil {
		n.refuse(socket, err)
		return
	}
	n.readLoop(p, c)
}

func (n *Node) refuse(socket net.Conn, why error) {
	n.noisy.Warn("refused a Diameter connection", "from", socket.RemoteAddr(), "error", why)
	n.mu.Lock()
	defer n.mu.Unlock()
	n.refused = Refusals{Count: n.refused.Count + 1, Last: fmt.Sprintf("%v: %v", socket.RemoteAddr(), why)}
}

// handshake reads a CER and answers it.
func (n *Node) handshake(c *conn) (*peer, error) {
	ctx, cancel := context.WithTimeout(n.life, n.options.ConnectTimeout)
	defer cancel()
	keep := context.AfterFunc(ctx, c.close)
	defer keep()
	candidates := n.peersAt(ctx, c.socket)
	if header, err := c.reader.Peek(4); err == nil && header[0] == version && declaredSize(header) > maxCERSize {
		return nil, fmt.Errorf("its first message has %d octets, and a CER may have %d", declaredSize(header), maxCERSize)
	}
	frame, err := c.read()
	if !keep() {
		return nil, fmt.Errorf("no CER within %v", n.options.ConnectTimeout)
	}
	if err != nil {
		return nil, err
	}
	cer, fault := Decode(frame)
	if !cer.Is(FlagRequest) || cer.Command != commandCapabilities {
		return nil, fmt.Errorf("it sent command %d instead of a CER", cer.Command)
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	var p *peer
	if err = fault; err == nil {
		p, err = n.admit(c, cer, candidates)
	}
	if err != nil {
		result, avps := explain(err)
		c.send(n.answer(cer, result, append(n.advertise(&peer{}, c), avps...)...))
	}
	return p, err
}

// peersAt returns the peers that may dial from the other end of a socket. It reads only what never changes.
func (n *Node) peersAt(ctx context.Context, socket net.Conn) (candidates []*peer) {
	source := transport.RemoteAddrPort(socket).Addr().WithZone("")
	_, secure := socket.(*tls.Conn)
	for _, p := range n.peers {
		if !p.dialled() {
			candidates = append(candidates, p)
		} else if secure || p.Address.Scheme != transport.TLS {
			addresses, _ := net.DefaultResolver.LookupNetIP(ctx, "ip", p.Address.Host) // a name without addresses matches none
			if slices.ContainsFunc(addresses, func(a netip.Addr) bool { return a.Unmap().WithZone("") == source }) {
				candidates = append(candidates, p)
			}
		}
	}
	return candidates
}

// admit makes the connection that of the peer that its CER names, if all is well.
func (n *Node) admit(c *conn, cer *Message, candidates []*peer) (*peer, error) {
	remote, err := readCapabilities(cer)
	if err != nil {
		return nil, err
	}
	p := identify(candidates, &remote)
	if p == nil {
		return nil, &Error{Result: UnknownPeer, Text: fmt.Sprintf("%q is not a configured peer at this address", remote.host)}
	}
	if err := checkSecurity(c.socket, cer, remote.host); err != nil {
		return nil, err
	}
	if err := p.checkCommon(&remote); err != nil {
		return nil, err
	}
	result, next := p.called(strings.ToLower(n.host) > strings.ToLower(remote.host))
	if result != Success {
		n.act(p, next)
		return nil, &Error{Result: result, Text: fmt.Sprintf("there is another connection with %q", remote.host)}
	}
	if p.established() {
		n.drop(p, errors.New("the peer has connected anew"))
	}
	p.release()
	p.conn, p.lastCEA = c, Success
	c.send(n.answer(cer, Success, n.advertise(p, c)...))
	n.open(p, remote)
	return p, nil
}

// identify prefers a configured identity, then one learned earlier, then a free peer that is known only by address.
func identify(candidates []*peer, remote *capabilities) *peer {
	for _, fits := range []func(*peer) bool{
		func(p *peer) bool { return strings.EqualFold(p.Host, remote.host) },
		func(p *peer) bool { return p.Host == "" && strings.EqualFold(p.remote.host, remote.host) },
		func(p *peer) bool { return p.Host == "" && !p.established() && p.checkCommon(remote) == nil },
	} {
		if i := slices.IndexFunc(candidates, fits); i >= 0 {
			return candidates[i]
		}
	}
	return nil
}

func checkSecurity(socket net.Conn, cer *Message, host string) error {
	secure, ok := socket.(*tls.Conn)
	if !ok {
		if offers, _ := inbandSecurityID.All(cer.AVPs); len(offers) > 0 && !slices.Contains(offers, 0) {
			return &Error{Result: NoCommonSecurity, Text: "TLS must start before the CER, on a tls listener"}
		}
		return nil
	}
	if chain := secure.ConnectionState().PeerCertificates; len(chain) == 0 || chain[0].VerifyHostname(host) != nil {
		return &Error{Result: UnknownPeer, Text: fmt.Sprintf("the certificate is not that of %q", host)}
	}
	return nil
}
