package links

import (
	"fmt"
	"iter"
	"os"
	"strconv"
	"strings"
)

// countersFile is far cheaper to read than a netlink dump of every link.
const countersFile = "/proc/thread-self/net/dev"

// Meter follows the kernel's own octet counters of some interfaces, which include link headers.
type Meter struct {
	Interfaces Patterns
	last       map[string]uint64
}

// Read returns the octets received and sent since the last call. An interface counts from when it is first seen.
func (m *Meter) Read() (octets uint64, err error) {
	text, err := os.ReadFile(countersFile)
	if err != nil {
		return 0, fmt.Errorf("read the interfaces' counters: %w", err)
	}
	return m.take(string(text)), nil
}

func (m *Meter) take(text string) (octets uint64) {
	totals := make(map[string]uint64, len(m.last))
	for name, row := range counterRows(text) {
		if !m.Interfaces.Match(name) {
			continue
		}
		totals[name] = row.number(receivedOctetsColumn) + row.number(sentOctetsColumn)
		if before, seen := m.last[name]; seen && before <= totals[name] { // or else the name is a new link's
			octets += totals[name] - before
		}
	}
	m.last = totals
	return octets
}

// Packets is a link's own counts of packets. Dropped is of those received.
type Packets struct{ Received, Dropped, Sent uint64 }

// ReadPackets returns the counts of every link, by name.
func ReadPackets() (map[string]Packets, error) {
	text, err := os.ReadFile(countersFile)
	if err != nil {
		return nil, fmt.Errorf("read the interfaces' counters: %w", err)
	}
	counts := make(map[string]Packets)
	for name, row := range counterRows(string(text)) {
		counts[name] = Packets{row.number(receivedPacketsColumn), row.number(droppedColumn), row.number(sentPacketsColumn)}
	}
	return counts, nil
}

// counterRow is a link's columns in countersFile.
type counterRow []string

const (
	receivedOctetsColumn, receivedPacketsColumn, droppedColumn = 0, 1, 3
	sentOctetsColumn, sentPacketsColumn                        = 8, 9
)

func (r counterRow) number(column int) uint64 {
	value, _ := strconv.ParseUint(r[column], 10, 64) // the kernel writes only numbers there
	return value
}

func counterRows(text string) iter.Seq2[string, counterRow] {
	return func(yield func(string, counterRow) bool) {
		for line := range strings.Lines(text) {
			name, counters, _ := strings.Cut(strings.TrimSpace(line), ":")
			columns := strings.Fields(counters)
			if len(columns) > sentPacketsColumn && !yield(name, columns) {
				return
			}
		}
	}
}
