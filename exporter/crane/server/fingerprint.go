package server

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
)

// An agent whose state was put back from an old copy can use a boot time and DSN again, for another
// record. Fingerprints tell that from a resend. The latest are kept in a ring, in the sidecar after its slots.
const (
	maxFingerprints = 1 << 21
	fingerprintSize = 28
	ringStart       = 2 * slotSize
)

// identity is a record's stream, as a digest, and its DSN.
type identity struct{ stream, dsn uint32 }

func (s stream) digest() uint32 { return crc32.ChecksumIEEE(s.identityPrefix()) }

// fingerprint is digests of the values that tell records apart, or 0 for one that the line lacks.
// The whole line alone would not do: keys may be switched between a record and its resend.
type fingerprint struct {
	identity
	recordID, end, octets uint32
	keys, line            uint32 // of the names of its keys, and of all of it
}

// fingerprintOf also returns the record's end in milliseconds, or 0. A record without a recordId has neither.
func fingerprintOf(id identity, line []byte, keys uint32) (f fingerprint, end uint64) {
	recordID, found := numberAfter(line, `"recordId":`)
	if !found {
		return fingerprint{}, 0
	}
	line = bytes.TrimSuffix(line, []byte("\n"))
	f = fingerprint{identity: id, recordID: digestOf(recordID), keys: keys, line: crc32.ChecksumIEEE(line)}
	end, found = numberAfter(line, `EndMilliseconds":`) // of a flow, or of a PCN period
	if found {
		f.end = digestOf(end)
	}
	octets, found := numberAfter(line, `"octetDeltaCount":`)
	if found {
		f.octets = digestOf(octets)
	}
	return f, end
}

// digestOfKeys takes in what stands between each comma and the next colon. A comma in a text
// adds to that, which can only make two lines that differ anyway seem to have other keys.
func digestOfKeys(line []byte) (digest uint32) {
	table := crc32.MakeTable(crc32.Castagnoli) // made once, and quick on short input
	for {
		comma := bytes.IndexByte(line, ',')
		colon := bytes.IndexByte(line[comma+1:], ':')
		if comma < 0 || colon < 0 {
			return digest
		}
		digest = crc32.Update(digest, table, line[comma:comma+colon])
		line = line[comma+colon+1:]
	}
}

// numberAfter cannot be misled by text in the record, where every quotation mark is escaped.
func numberAfter(line []byte, label string) (number uint64, found bool) {
	_, rest, _ := bytes.Cut(line, []byte(label))
	for _, digit := range rest {
		if digit < '0' || digit > '9' {
			break
		}
		number, found = 10*number+uint64(digit-'0'), true
	}
	return number, found
}

// digestOf is never 0, and differs between numbers that are close.
func digestOf(number uint64) uint32 { return uint32(number%(1<<32-5)) + 1 }

func (f fingerprint) exists() bool { return f.recordID != 0 }

// mayRepeat reports whether a record can be one that was stored. A restored agent may use the recordId again
// too, so the time counts as well; and so does the rest, unless the D bit says that it is a resend.
func (f fingerprint) mayRepeat(stored fingerprint, resent bool) bool {
	agree := func(a, b uint32) bool { return a == b || a == 0 || b == 0 }
	switch {
	case f.recordID != stored.recordID, !agree(f.end, stored.end):
		return false
	case resent:
		return true
	case f.keys == stored.keys:
		return f.line == stored.line
	default:
		return agree(f.octets, stored.octets)
	}
}

func (f fingerprint) append(b []byte) []byte {
	for _, word := range [...]uint32{f.stream, f.dsn, f.recordID, f.end, f.octets, f.keys, f.line} {
		b = binary.BigEndian.AppendUint32(b, word)
	}
	return b
}

func decodeFingerprint(b []byte) fingerprint {
	word := func(index int) uint32 { return binary.BigEndian.Uint32(b[4*index:]) }
	return fingerprint{identity{word(0), word(1)}, word(2), word(3), word(4), word(5), word(6)}
}

// addFingerprints writes over the oldest, once the ring is full.
func (s *sidecar) addFingerprints(added []fingerprint) error {
	for len(added) > 0 {
		at := s.fingerprints % maxFingerprints
		count := min(uint64(len(added)), maxFingerprints-at)
		encoded := make([]byte, 0, count*fingerprintSize)
		for _, f := range added[:count] {
			encoded = f.append(encoded)
		}
		_, err := s.file.WriteAt(encoded, ringStart+int64(at)*fingerprintSize)
		if err != nil {
			return err
		}
		s.fingerprints += count
		added = added[count:]
	}
	return nil
}

// findFingerprints adds what the ring has to each identity in wanted. It reads the whole ring, as duplicates are rare.
func (s *sidecar) findFingerprints(wanted map[identity][]fingerprint) error {
	ring := io.NewSectionReader(s.file, ringStart, int64(min(s.fingerprints, maxFingerprints))*fingerprintSize)
	buffer := make([]byte, 4096*fingerprintSize)
	for {
		n, err := io.ReadFull(ring, buffer)
		for rest := buffer[:n]; len(rest) >= fingerprintSize; rest = rest[fingerprintSize:] {
			f := decodeFingerprint(rest)
			known, isWanted := wanted[f.identity]
			if isWanted && f.exists() {
				wanted[f.identity] = append(known, f)
			}
		}
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			return nil
		}
		if err != nil {
			return err
		}
	}
}
