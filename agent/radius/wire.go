package radius

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	codec "layeh.com/radius"

	"tallygate/platform/transport"
)

const (
	connectTimeout = 5 * time.Second
	// wireBacklog is how many packets may wait to be written. Only a stalled connection fills it.
	wireBacklog = 4 * linkLoad
)

var errFraming = errors.New("the server sent something that is not RADIUS")

// wire is the socket of a link.
type wire struct {
	client *Client
	link   *link
	out    chan []byte
	hungUp chan struct{}
	// heard says that a packet has come since the writer last looked.
	heard atomic.Bool
}

// send never blocks. A packet that finds no room is as good as lost on the way.
func (w *wire) send(packet []byte) {
	select {
	case w.out <- packet:
	default:
	}
}

func (w *wire) run(ctx context.Context) {
	err := w.serve(ctx)
	if ctx.Err() != nil {
		return
	}
	w.client.event(func(now time.Time) {
		if errors.Is(err, errFraming) {
			w.link.server.status.Dropped.count(dropMalformed)
		}
		w.client.machine.broken(w.link, err, now)
		delete(w.client.wires, w.link)
	})
}

func (w *wire) serve(ctx context.Context) error {
	dialling, stopDialling := context.WithTimeout(ctx, connectTimeout)
	defer stopDialling()
	conn, err := transport.Dial(dialling, w.link.server.Address, transport.DialOptions{Bind: w.client.options.Bind, TLS: w.client.options.TLS})
	if err != nil {
		return err
	}
	w.client.event(func(time.Time) { w.link.open = true })

	ctx, fail := context.WithCancelCause(ctx)
	var both sync.WaitGroup
	both.Go(func() { fail(w.write(ctx, conn)) })
	if w.link.server.stream() {
		both.Go(func() { fail(w.readStream(conn)) })
	} else {
		both.Go(func() { fail(w.readDatagrams(conn)) })
	}
	select {
	case <-ctx.Done():
	case <-w.hungUp:
		fail(errHungUp)
	}
	_ = conn.Close() // the first failure is the one to tell
	both.Wait()
	return context.Cause(ctx)
}

func (w *wire) write(ctx context.Context, conn net.Conn) error {
	looked := time.Now()
	for {
		select {
		case <-ctx.Done():
			return nil
		case packet := <-w.out:
			if time.Since(looked) > sourceLifetime {
				looked = time.Now()
				heard := w.heard.Swap(false)
				if !heard && w.sourceMoved(conn) {
					return errHungUp
				}
			}
			_, err := conn.Write(packet)
			if err != nil && !w.refusal(err) {
				return err
			}
		}
	}
}

// sourceMoved reports whether a new socket would send from another address. A connected one keeps
// its own when the route changes, and over IPv6 even when the host has lost that address.
func (w *wire) sourceMoved(conn net.Conn) bool {
	bind := w.client.options.Bind
	if bind.IsValid() && !bind.IsUnspecified() {
		return false
	}
	source := routedSource(transport.RemoteAddrPort(conn).Addr())
	return source.IsValid() && source != transport.AddrPort(conn.LocalAddr()).Addr().Unmap().WithZone("")
}

// refusal passes on an ICMP port unreachable, which leaves the socket usable.
func (w *wire) refusal(err error) bool {
	if !errors.Is(err, syscall.ECONNREFUSED) {
		return false
	}
	w.client.event(func(now time.Time) { w.client.machine.refused(w.link, now) })
	return true
}

func (w *wire) readDatagrams(conn net.Conn) error {
	buffer := make([]byte, codec.MaxPacketLength)
	for {
		n, err := conn.Read(buffer)
		if err == nil {
			w.deliver(buffer[:n])
		} else if !w.refusal(err) {
			return err
		}
	}
}

func (w *wire) readStream(conn net.Conn) error {
	reader := bufio.NewReaderSize(conn, codec.MaxPacketLength)
	for {
		packet, err := readPacket(reader)
		if err != nil {
			return fmt.Errorf("the connection ended: %w", err)
		}
		if dynamic := w.client.options.Dynamic; dynamic != nil && isDynamicRequest(packet) {
			dynamic.serve(transport.RemoteAddrPort(conn), []Peer{{Secret: []byte(tlsSecret)}}, packet, w.send)
		} else {
			w.deliver(packet)
		}
	}
}

func (w *wire) deliver(packet []byte) {
	w.heard.Store(true)
	w.client.event(func(now time.Time) { w.client.machine.receive(w.link, packet, now) })
}

// readPacket takes one packet from a stream, where only the Length field separates them.
func readPacket(reader *bufio.Reader) ([]byte, error) {
	header, err := reader.Peek(4)
	if err != nil {
		return nil, err
	}
	length := int(binary.BigEndian.Uint16(header[2:]))
	if length < headerSize || length > codec.MaxPacketLength {
		return nil, errFraming
	}
	packet := make([]byte, length)
	_, err = io.ReadFull(reader, packet)
	return packet, err
}
