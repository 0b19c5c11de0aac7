package transport

import (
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

// FirstBounce takes the oldest ICMP error, and returns as much of the datagram as it quotes and into holds.
func FirstBounce(conn net.Conn, into []byte) (quoted []byte, found bool) {
	err := control(conn, func(fd int) error {
		n, _, _, _, err := unix.Recvmsg(fd, into, nil, unix.MSG_ERRQUEUE|unix.MSG_DONTWAIT)
		quoted = into[:max(n, 0)]
		return err
	})
	return quoted, err == nil
}
