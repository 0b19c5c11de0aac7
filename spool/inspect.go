package spool

import (
	"slices"
	"strings"

	"tallygate/spool/record"
)

// Report describes a stopped agent's spool.
type Report struct {
	Path string `json:"path"`
	// Records counts the readable records that some consumer still needs. Octets and Packets are their traffic.
	Records uint64 `json:"records"`
	Octets  uint64 `json:"octets"`
	Packets uint64 `json:"packets"`
	// LostRecords counts those that should be there and cannot be read.
	LostRecords  uint64           `json:"lostRecords"`
	StateEntries int              `json:"stateEntries"`
	Consumers    []ConsumerStatus `json:"consumers"`
	// Tables names those that have entries. The packages ask it whether credit sessions are open.
	Tables []string `json:"tables,omitempty"`
	// Problems is empty if the file is sound.
	Problems []string `json:"problems"`
}

// Inspect reads every page of a stopped agent's spool without changing it, and passes each
// undelivered record that can be read to visit, in order. Damage is no error: the report lists it.
func Inspect(dir string, visit func(record.Record) error) (report Report, err error) {
	err = withSalvage(dir, func(s *salvage) (err error) {
		report, err = s.report(visit)
		return err
	})
	return report, err
}

func (s *salvage) report(visit func(record.Record) error) (Report, error) {
	report := Report{
		Path: s.path, LostRecords: s.missing(),
		Consumers: []ConsumerStatus{}, Problems: append([]string{}, s.problems...),
	}
	q := queue{totals: s.totals, boundaries: s.boundaries()}
	for _, entry := range s.entries {
		if entry.bucket == cursorsBucket {
			position := decodePlace(entry.sealed[crcSize:]).position
			report.Consumers = append(report.Consumers, ConsumerStatus{Name: string(entry.key), Pending: q.pending(position)})
		} else if table, ok := strings.CutPrefix(entry.bucket, statePrefix); ok {
			report.StateEntries++
			if !slices.Contains(report.Tables, table) {
				report.Tables = append(report.Tables, table)
			}
		}
	}
	err := s.eachRecord(func(r record.Record) error {
		octets, packets := r.Traffic()
		report.Records++
		report.Octets += octets
		report.Packets += packets
		if visit == nil {
			return nil
		}
		return visit(r)
	})
	return report, err
}
