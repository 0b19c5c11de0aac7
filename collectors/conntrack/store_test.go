package conntrack

import (
	"bytes"
	"testing"
)

func FuzzStoredValue(f *testing.F) {
	f.Add(encode(epoch))
	f.Add(encode(1500, 1, 1<<40, 9))
	f.Fuzz(func(t *testing.T, stored []byte) {
		var n [4]uint64
		if decode(stored, &n[0]) == nil && !bytes.Equal(encode(n[0]), stored) ||
			decode(stored, &n[0], &n[1], &n[2], &n[3]) == nil && !bytes.Equal(encode(n[:]...), stored) {
			t.Errorf("%x was read as %v", stored, n)
		}
	})
}
