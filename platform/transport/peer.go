package transport

import (
	"net"

	"golang.org/x/sys/unix"
)

// Peer is the process at the other end of a Unix socket, as it was when it connected.
type Peer struct {
	PID int32
	UID uint32
}

// PeerOf asks the kernel who has connected.
func PeerOf(conn *net.UnixConn) (peer Peer, err error) {
	err = control(conn, func(fd int) error {
		credentials, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
		if err == nil {
			peer = Peer{PID: credentials.Pid, UID: credentials.Uid}
		}
		return err
	})
	return peer, err
}
