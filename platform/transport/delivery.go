package transport

import (
	"encoding/binary"
	"errors"
	"net"

	"github.com/ishidawataru/sctp"
	"golang.org/x/sys/unix"
)

// These functions tell a protocol without acknowledgements what the kernel knows of its data.

// Queued returns how much of what was written the kernel still holds: unacknowledged on a
// connection, unsent on UDP. It is exact for TCP, even after a reset, and otherwise includes overhead.
func Queued(conn net.Conn) (octets int, err error) {
	err = control(conn, func(fd int) (err error) {
		if _, isSCTP := conn.(*sctpConn); isSCTP {
			octets, err = queuedSCTP(fd)
		} else {
			octets, err = unix.IoctlGetInt(fd, unix.SIOCOUTQ)
		}
		return err
	})
	return octets, err
}

func queuedSCTP(fd int) (int, error) {
	memory, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_MEMINFO) // any reader of three words will do
	if err != nil {
		return 0, err
	}
	// An association that has ended holds nothing either, whatever became of its data.
	if _, err := unix.GetsockoptString(fd, sctp.SOL_SCTP, sctp.SCTP_STATUS); err != nil {
		return 0, errors.New("the association has ended")
	}
	return int(memory.Gid), nil // the third is SK_MEMINFO_WMEM_ALLOC
}

// ReportBounces makes every ICMP error fail a UDP connection's next Read or Write, and keeps it for FirstBounce.
func ReportBounces(conn net.Conn) error {
	return control(conn, func(fd int) error {
		if RemoteAddrPort(conn).Addr().Is4() {
			return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_RECVERR, 1)
		}
		return unix.SetsockoptInt(fd, unix.IPPROTO_IPV6, unix.IPV6_RECVERR, 1)
	})
}

// Bounce is an ICMP error about a datagram.
type Bounce struct {
	Quoted []byte // the start of the datagram
	// HostUnreachable is what a router says when it has given up looking for the host, among other cases.
	HostUnreachable bool
}

// Bounced reports whether an ICMP error has come, and leaves it for FirstBounce.
func Bounced(conn net.Conn) (found bool) {
	err := control(conn, func(fd int) error {
		polled := []unix.PollFd{{Fd: int32(fd)}}
		_, err := unix.Poll(polled, 0)
		found = polled[0].Revents&unix.POLLERR != 0
		return err
	})
	return found && err == nil
}

// FirstBounce takes the oldest ICMP error, with as much of the datagram as it quotes and into holds.
// It returns nil if there is none.
func FirstBounce(conn net.Conn, into []byte) *Bounce {
	var bounce Bounce
	err := control(conn, func(fd int) error {
		details := make([]byte, 128)
		n, detailsSize, _, _, err := unix.Recvmsg(fd, into, details, unix.MSG_ERRQUEUE|unix.MSG_DONTWAIT)
		if err != nil {
			return err
		}
		bounce.Quoted = into[:n]
		if detailsSize >= unix.CmsgLen(4) { // the one message is a sock_extended_err, which starts with the errno
			errno := unix.Errno(binary.NativeEndian.Uint32(details[unix.CmsgLen(0):]))
			bounce.HostUnreachable = errno == unix.EHOSTUNREACH
		}
		return nil
	})
	if err != nil {
		return nil
	}
	return &bounce
}
