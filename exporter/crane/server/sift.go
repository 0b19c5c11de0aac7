package server

import "slices"

// verdict is what becomes of a line.
type verdict uint8

const (
	duplicate verdict = iota // its identity is stored already, and nothing shows it to be another record
	fresh
	reused // its identity is stored already, for another record
)

// siftedLine is what is known of one line of a group.
type siftedLine struct {
	verdict     verdict
	fingerprint fingerprint
	// later is set if it ends after every record that was stored before in its stream.
	later bool
}

// sifted is a group, with a verdict on each line.
type sifted struct {
	lines []siftedLine
	seen  seen // once they are stored
}

// sift decides which of a group's lines to store.
func (o *output) sift(g *group) sifted {
	result := sifted{lines: make([]siftedLine, 0, len(g.ends)), seen: o.seen}
	suspects := make(map[identity][]fingerprint)
	for _, r := range g.runs {
		var parts []interval
		digest, before := r.stream.digest(), result.seen.latestEnd(r.stream)
		result.seen, parts = result.seen.with(r.stream, r.dsns)
		latest := before
		for i := range r.dsns.Count {
			index := len(result.lines)
			f, end := fingerprintOf(identity{digest, r.dsns.First + i}, g.text(index, index+1), g.traits[index].keys)
			line := siftedLine{fingerprint: f, later: before > 0 && end > before}
			switch {
			case slices.ContainsFunc(parts, func(part interval) bool { return part.has(int64(i)) }):
				line.verdict, latest = fresh, max(latest, end)
			case f.exists():
				suspects[f.identity] = nil
			}
			result.lines = append(result.lines, line)
		}
		result.seen.noteEnd(latest)
	}
	if len(suspects) == 0 {
		return result
	}
	err := o.sidecar.findFingerprints(suspects)
	if err != nil {
		o.log.Warn("cannot read the fingerprints; duplicates are told by their DSNs and times", "error", err)
	}
	o.judge(g, result.lines, suspects)
	return result
}

// judge finds the duplicates that are other records, given the fingerprints that are stored under their identities.
func (o *output) judge(g *group, lines []siftedLine, stored map[identity][]fingerprint) {
	doubts := 0
	for i := range lines {
		line := &lines[i]
		f := line.fingerprint
		known, suspect := stored[f.identity]
		if !suspect {
			continue
		}
		switch {
		case line.verdict == fresh: // it comes again later in this group
		case slices.ContainsFunc(known, func(old fingerprint) bool { return f.mayRepeat(old, g.traits[i].resent) }):
		case len(known) > 0, line.later:
			line.verdict = reused
		case !g.traits[i].resent:
			doubts++
		}
		if line.verdict != duplicate {
			stored[f.identity] = append(known, f)
		}
	}
	if doubts > 0 {
		o.log.Warn("dropping records as duplicates by their DSNs alone, though the agent does not mark them as resent; "+
			"if its state was restored from a copy, check that none is missing", "records", doubts)
	}
}

// kept returns the text to store, in as few pieces as can be, and its fingerprints.
func (s *sifted) kept(g *group) (texts [][]byte, fingerprints []fingerprint) {
	from := 0
	for i, line := range s.lines {
		if line.verdict == duplicate {
			from = i + 1
			continue
		}
		if line.fingerprint.exists() {
			fingerprints = append(fingerprints, line.fingerprint)
		}
		if i+1 == len(s.lines) || s.lines[i+1].verdict == duplicate {
			texts = append(texts, g.text(from, i+1))
		}
	}
	return texts, fingerprints
}

func (s *sifted) count(wanted verdict) (count uint64) {
	for _, line := range s.lines {
		if line.verdict == wanted {
			count++
		}
	}
	return count
}
