package transport

import (
	"crypto/tls"
	"errors"
	"net"
	"syscall"

	"golang.org/x/sys/unix"
)

// Abort closes a connection at once, and discards what is queued instead of sending it later.
func Abort(conn net.Conn) error {
	err := control(conn, func(fd int) error {
		return unix.SetsockoptLinger(fd, unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: 1})
	})
	return errors.Join(err, beneathTLS(conn).Close())
}

// CloseNow skips TLS's farewell, which waits on a peer that does not read.
func CloseNow(conn net.Conn) { _ = beneathTLS(conn).Close() }

func beneathTLS(conn net.Conn) net.Conn {
	if secure, ok := conn.(*tls.Conn); ok {
		return secure.NetConn()
	}
	return conn
}

func control(conn net.Conn, use func(fd int) error) error {
	sock, ok := beneathTLS(conn).(syscall.Conn)
	if association, isSCTP := conn.(*sctpConn); isSCTP {
		sock, ok = association.sock, true
	}
	if !ok {
		return errors.ErrUnsupported
	}
	raw, err := sock.SyscallConn()
	if err != nil {
		return err
	}
	return controlRaw(raw, use)
}

func controlRaw(raw syscall.RawConn, use func(fd int) error) error {
	var failed error
	if err := raw.Control(func(fd uintptr) { failed = use(int(fd)) }); err != nil {
		return err
	}
	return failed
}
