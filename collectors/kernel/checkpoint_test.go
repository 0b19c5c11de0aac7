package kernel

import (
	"bytes"
	"testing"
)

func FuzzCheckpoint(f *testing.F) {
	f.Add(checkpoint{Epoch: 1 << 60, Generation: 7, Metered: 1_800_000_000_000, Interfaces: 9}.encode())
	f.Fuzz(func(t *testing.T, stored []byte) {
		if c, err := decodeCheckpoint(stored); err == nil && !bytes.HasPrefix(stored, c.encode()) {
			t.Errorf("%x was read as %+v", stored, c)
		}
	})
}
