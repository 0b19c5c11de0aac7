package api

import (
	"errors"
	"net"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"tallygate/platform/descriptors"
)

const (
	// assuredCallers are served on the control socket however few descriptors are left.
	assuredCallers = 4
	acceptPause    = 10 * time.Millisecond
)

// socketListener refuses nobody, since a caller may bring a login. While descriptors are short it leaves
// callers in the kernel's queue, and when there is none at all it gives up a spare, so that health is answered.
type socketListener struct {
	*net.UnixListener
	open   atomic.Int64
	closed atomic.Bool
	spare  atomic.Pointer[os.File]
}

func newSocketListener(listener *net.UnixListener) *socketListener {
	l := &socketListener{UnixListener: listener}
	l.takeSpare()
	return l
}

func (l *socketListener) takeSpare() {
	spare, err := os.Open(os.DevNull)
	if err == nil && !l.spare.CompareAndSwap(nil, spare) {
		_ = spare.Close() // there is one already
	}
}

func (l *socketListener) releaseSpare() {
	spare := l.spare.Swap(nil)
	if spare != nil {
		_ = spare.Close() // nothing was written
	}
}

func (l *socketListener) Accept() (net.Conn, error) {
	for ; ; time.Sleep(acceptPause) {
		short := descriptors.Short()
		if short && l.open.Load() >= assuredCallers && !l.closed.Load() {
			continue
		}
		if !short && l.spare.Load() == nil {
			l.takeSpare()
		}
		conn, err := l.AcceptUnix()
		if errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) {
			l.releaseSpare()
			continue
		}
		if err != nil {
			l.releaseSpare()
			return nil, err
		}
		l.open.Add(1)
		return &socketConn{conn, sync.OnceFunc(func() { l.open.Add(-1) })}, nil
	}
}

func (l *socketListener) Close() error {
	l.closed.Store(true)
	l.releaseSpare()
	return l.UnixListener.Close()
}

// socketConn is a caller on the control socket.
type socketConn struct {
	*net.UnixConn
	leave func()
}

func (c *socketConn) Close() error {
	c.leave()
	return c.UnixConn.Close()
}
