package spool

import (
	"io"
	"strings"

	bolt "go.etcd.io/bbolt"
)

// Copy writes the file as it is after one commit to the writer that open returns for its size.
// Commits go on meanwhile, unless one needs a larger mapping of the file: that waits for the end.
func (s *Spool) Copy(open func(size int64) (io.Writer, error)) error {
	var copyErr error
	err := s.view(func(tx *bolt.Tx) error {
		var to io.Writer
		to, copyErr = open(tx.Size())
		if copyErr == nil {
			_, copyErr = tx.WriteTo(to)
		}
		return nil
	})
	if err != nil {
		return err
	}
	return copyErr
}

// Hold keeps agents out of a state folder until the result is closed. It fails if one is running there.
func Hold(dir string) (io.Closer, error) { return lockFolder(dir) }

// IsScratch reports whether a file of the state folder holds nothing to keep: the ballast, or a draft.
func IsScratch(name string) bool { return name == ballastName || strings.HasSuffix(name, ".new") }
