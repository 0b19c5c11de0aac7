package spool

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"testing"

	"tallygate/lab/rig"
	"tallygate/spool/internal/boltfile"
	"tallygate/spool/record"
)

// FuzzStoredValue gives each decoder a value whose checksum is right, which damage to a file never does.
func FuzzStoredValue(f *testing.F) {
	f.Add([]byte("billing"), place{position: 7, state: []byte("dsn")}.encode())
	f.Add([]byte("\x01\x02spool_full"), (&record.Overflow{Cause: record.SpoolFull, Octets: 9}).AppendBody(nil))
	f.Add([]byte("x"), (&Block{First: 5, Count: 2, Frames: flowUpdate(2).Records.Frames()}).encode())
	f.Add([]byte(totalsKey), make([]byte, binary.Size(totals{})))
	f.Add([]byte("x"), []byte("short"))
	f.Fuzz(func(t *testing.T, key, value []byte) {
		passes := func(bucket string) bool {
			_, err := checkEntry(boltfile.Entry{Bucket: bucket, Key: key, Value: seal(bucket, key, value)})
			return err == nil
		}
		if passes(cursorsBucket) && !bytes.Equal(decodePlace(value).encode(), value) {
			t.Errorf("the cursor was read as %+v", decodePlace(value))
		}
		if passes(heldBucket) && heldRecord(key, value).Template.Template() == nil {
			t.Error("an accumulator has no template")
		}
		if decoded, err := decodeTotals(value); err == nil {
			encoded, err := binary.Append(nil, be, decoded)
			rig.Check(t, err)
			if again, _ := decodeTotals(encoded); again != decoded {
				t.Errorf("the totals %+v came back as %+v", decoded, again)
			}
		}
		if stored := bytes.Clone(value); len(stored) >= blockHeaderSize {
			be.PutUint32(stored[len(blockMagic):], crc32.Checksum(stored[blockCRCEnd:], castagnoli))
			if block, ok := decodeBlock(stored); ok && !bytes.Equal(block.encode(), stored) {
				t.Errorf("the block was read as %+v", block)
			}
		}
	})
}
