package clock

import (
	"testing"
	"time"
)

func TestSpanIsTheTimeThatPassedWhateverTheWallClockDid(t *testing.T) {
	const today, second, hour = 1_798_153_456_000, 1000, 3_600_000
	const minute = time.Minute
	for name, c := range map[string]struct {
		earlier, now Stamp
		length       uint64
	}{
		"no step":                        {Stamp{today, 1, minute}, Stamp{today + 7*second + 1, 1, minute + 7*time.Second}, 7*second + 1},
		"set from 1970":                  {Stamp{60 * second, 1, minute}, Stamp{today, 1, minute + 7*time.Second}, 7 * second},
		"set back":                       {Stamp{today, 1, minute}, Stamp{today - hour, 1, minute + 7*time.Second}, 7 * second},
		"a reboot":                       {Stamp{today, 1, time.Hour}, Stamp{today + hour, 2, minute}, hour},
		"a reboot into 1970":             {Stamp{today, 1, time.Hour}, Stamp{60 * second, 2, minute}, 60 * second},
		"a reboot out of 1970":           {Stamp{hour, 1, time.Hour}, Stamp{today, 2, minute}, 60 * second},
		"a container with a new boot ID": {Stamp{today, 1, time.Hour}, Stamp{today + 60*second, 2, time.Hour + minute}, 60 * second},
		"an earlier release":             {Stamp{Wall: today}, Stamp{today + hour, 1, minute}, hour},
		"an earlier release in 1970":     {Stamp{Wall: hour}, Stamp{today, 1, minute}, 0},
	} {
		start, end, length := c.now.Span(c.earlier)
		if length != c.length || end != c.now.Wall || start != end-int64(length) {
			t.Errorf("%s: %d ms, from %d to %d", name, length, start, end)
		}
	}
}

func TestBootOffset(t *testing.T) {
	for offsets, want := range map[string]time.Duration{
		"": 0,
		"monotonic        5         0\nboottime    604800         0\n": 7 * 24 * time.Hour,
		"monotonic        0         0\nboottime       -11 500000000\n": -10500 * time.Millisecond,
		"1 5 0\n7 60 0\n": time.Minute,
	} {
		got := bootOffset(offsets)
		if got != want {
			t.Errorf("%q gave %v", offsets, got)
		}
	}
}
