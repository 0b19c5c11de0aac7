package server

import (
	"cmp"
	"slices"
)

// What is remembered is bounded. Forgetting can let a duplicate through, but never drops a record.
const (
	maxStreams  = 1024 // an agent may take a new boot time at every reboot
	maxAllSpans = 8192
	maxSpans    = 256 // of one stream; each failover leaves a hole between two
	// horizon is how far from the latest DSN others are remembered. It lets an agent's DSNs come
	// round again after 2^32 records, and is far more than any agent resends.
	horizon = 1 << 28
)

// stream is what, with a DSN, identifies a record (section 4.2).
type stream struct {
	Agent    string `json:"agent"`
	Session  uint8  `json:"session"`
	BootTime uint32 `json:"bootTime"`
}

// span is a run of consecutive DSNs, which may wrap.
type span struct {
	First uint32 `json:"first"`
	Count uint32 `json:"count"`
}

func (s span) next() uint32 { return s.First + s.Count }

// seen is the set of stored records, with the stream used last at the end.
// It is never changed in place, so a failed write has nothing to undo.
type seen []streamSpans

type streamSpans struct {
	stream
	Spans []span `json:"spans"`
	// LatestEnd is when the latest of its records ends, in milliseconds, or 0. Those that reused a DSN do not count.
	LatestEnd uint64 `json:"latestEnd,omitempty"`
}

// interval is the DSNs from start up to end, counted from some origin so that they do not wrap.
type interval struct{ start, end int64 }

func (i interval) has(dsn int64) bool { return i.start <= dsn && dsn < i.end }

func (s seen) latestEnd(id stream) uint64 {
	for _, entry := range slices.Backward(s) {
		if entry.stream == id {
			return entry.LatestEnd
		}
	}
	return 0
}

// noteEnd completes a set that with has just returned, for the stream that it was given.
func (s seen) noteEnd(end uint64) {
	last := &s[len(s)-1]
	last.LatestEnd = max(last.LatestEnd, end)
}

// bounded forgets the streams that were used longest ago.
func (s seen) bounded() seen {
	spans := 0
	for index, entry := range slices.Backward(s) {
		spans += len(entry.Spans)
		if spans > maxAllSpans || len(s)-index > maxStreams {
			return s[index+1:]
		}
	}
	return s
}

// with returns the set with more records in it, and those of them that are new, counted from the first.
func (s seen) with(id stream, added span) (seen, []interval) {
	var known []interval
	others := make(seen, 0, len(s)+1)
	for _, entry := range s {
		if entry.stream == id {
			known = intervalsFrom(added.First, entry.Spans)
		} else {
			others = append(others, entry)
		}
	}
	wanted := interval{0, int64(added.Count)}
	fresh := subtract(wanted, known)
	var spans []span
	for _, kept := range nearest(merge(append(known, wanted)), wanted.end) {
		spans = append(spans, span{added.First + uint32(kept.start), uint32(kept.end - kept.start)})
	}
	return append(others, streamSpans{id, spans, s.latestEnd(id)}).bounded(), fresh
}

func intervalsFrom(origin uint32, spans []span) []interval {
	intervals := make([]interval, len(spans), len(spans)+1)
	for i, s := range spans {
		start := int64(int32(s.First - origin))
		intervals[i] = interval{start, start + int64(s.Count)}
	}
	return merge(intervals)
}

// merge sorts intervals and joins those that touch.
func merge(intervals []interval) []interval {
	slices.SortFunc(intervals, func(a, b interval) int { return cmp.Compare(a.start, b.start) })
	merged := intervals[:0]
	for _, next := range intervals {
		if last := len(merged) - 1; last >= 0 && next.start <= merged[last].end {
			merged[last].end = max(merged[last].end, next.end)
		} else {
			merged = append(merged, next)
		}
	}
	return merged
}

// subtract returns the parts of whole that are in none of the sorted intervals.
func subtract(whole interval, sorted []interval) (rest []interval) {
	for _, cut := range sorted {
		if end := min(cut.start, whole.end); end > whole.start {
			rest = append(rest, interval{whole.start, end})
		}
		whole.start = max(whole.start, cut.end)
	}
	if whole.start < whole.end {
		rest = append(rest, whole)
	}
	return rest
}

// nearest keeps what lies within the horizon, and at most maxSpans intervals.
func nearest(sorted []interval, latest int64) (kept []interval) {
	for _, each := range sorted {
		if each = (interval{max(each.start, latest-horizon), min(each.end, latest+horizon)}); each.start < each.end {
			kept = append(kept, each)
		}
	}
	for len(kept) > maxSpans {
		if last := len(kept) - 1; latest-kept[0].end >= kept[last].start-latest {
			kept = kept[1:]
		} else {
			kept = kept[:last]
		}
	}
	return kept
}
