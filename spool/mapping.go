package spool

import (
	"os"
	"sync/atomic"
	"unsafe"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"
)

// bbolt reads through a mapping of the whole file. The kernel's answers to the advice here do not
// matter: it changes only how fast pages come, and how long they count as this process's memory.

// maxResident is how many bytes of records pass through the mapping before its pages are let go.
const maxResident = 8 << 20

// mapping keeps the process from growing to the size of a backlog. It is safe for concurrent use.
type mapping struct{ resident atomic.Uint64 }

// passed counts records that a transaction has read, written or deleted. Pages that are let go stay in the kernel's cache.
func (m *mapping) passed(tx *bolt.Tx, size uint64) {
	if m.resident.Add(size) >= maxResident {
		m.resident.Store(0)
		advise(tx.DB().Info().Data, uintptr(tx.Size()), unix.MADV_DONTNEED)
	}
}

// prefetch has a stored value read from the disk at once, where bbolt would fetch it page by page.
func prefetch(stored []byte) {
	pageSize := uintptr(os.Getpagesize())
	if size := uintptr(len(stored)); size > pageSize {
		start := uintptr(unsafe.Pointer(&stored[0]))
		advise(start-start%pageSize, size+start%pageSize, unix.MADV_WILLNEED)
	}
}

func advise(address, size, advice uintptr) {
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, address, size, advice)
}
