package subscriber

import "testing"

// Each copy may use a million serials without meeting another's.
func TestCopiesOfOneStateDrawSerialsFarApartWhateverTheClock(t *testing.T) {
	const stored, today, room = 1_800_000_000<<32 + 77, 1_800_000_100, 1_000_000
	for name, c := range map[string]struct {
		serial uint64
		clock  int64
	}{"the same second": {stored, today}, "a clock in 1970": {stored, 12}, "a new state in 1970": {0, 12}} {
		first := func() uint64 {
			m, clock := marks{serial: c.serial}, firstSerial(c.clock)
			m.skipSerials(clock)
			return max(m.serial, clock)
		}
		near := 0
		for range 100 {
			a, b := first(), first()
			if max(a, b)-min(a, b) < room || a < c.serial+room {
				near++
			}
		}
		if near > 10 { // chance gives one pair in a thousand
			t.Errorf("%s: %d of 100 pairs are near", name, near)
		}
	}
}
