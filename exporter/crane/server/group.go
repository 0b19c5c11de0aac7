package server

import "tallygate/exporter/crane/wire"

// group is the records that one sync stores, as lines of JSON.
type group struct {
	lines  []byte
	ends   []int    // where each line ends
	traits []traits // of each line
	runs   []run
}

// traits is what helps to tell a line from another with the same DSN.
type traits struct {
	keys   uint32 // its digestOfKeys
	resent bool   // it had the D bit
}

// run is consecutive lines with consecutive DSNs. One acknowledgement covers it.
type run struct {
	stream   stream
	dsns     span // empty for an acknowledgement that is only repeated
	configID uint8
}

// endLine accounts for the line just appended.
func (g *group) endLine(id stream, dsn uint32, configID uint8, line traits) {
	g.traits = append(g.traits, line)
	g.ends = append(g.ends, len(g.lines))
	if len(g.runs) > 0 {
		last := &g.runs[len(g.runs)-1]
		if last.dsns.Count > 0 && last.dsns.next() == dsn && last.configID == configID && last.stream == id {
			last.dsns.Count++
			return
		}
	}
	g.runs = append(g.runs, run{id, span{dsn, 1}, configID})
}

// repeatAck asks for an acknowledgement of all before next, after those of the lines so far.
func (g *group) repeatAck(id stream, next uint32, configID uint8) {
	g.runs = append(g.runs, run{id, span{First: next}, configID})
}

func (g *group) endsInRepeat() bool { return len(g.runs) > 0 && g.runs[len(g.runs)-1].dsns.Count == 0 }

// text returns the lines from one index up to another.
func (g *group) text(from, to int) []byte {
	if from == 0 {
		return g.lines[:g.ends[to-1]]
	}
	return g.lines[g.ends[from-1]:g.ends[to-1]]
}

// A group is full at this size, or with this many runs; reading then waits for the disk.
const (
	groupBytes = 4 << 20
	groupRuns  = 1024
)

func (g *group) full() bool { return len(g.lines) >= groupBytes || len(g.runs) >= groupRuns }

func (g *group) reset() {
	g.lines, g.ends, g.traits, g.runs = g.lines[:0], g.ends[:0], g.traits[:0], g.runs[:0]
}

func (r run) ack() wire.DataAck {
	return wire.DataAck{DSN: r.dsns.next() - 1, ConfigID: r.configID}
}
