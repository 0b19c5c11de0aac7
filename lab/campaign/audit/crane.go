package audit

import (
	"bytes"
	"encoding/json"
)

// record is a line of a collector's file.
type record struct {
	Template string `json:"template"`
	ID       uint64 `json:"recordId"`
	BootTime uint32 `json:"bootTime"`
	DSN      uint32 `json:"dsn"`

	Octets  uint64 `json:"octetDeltaCount"`
	Packets uint64 `json:"packetDeltaCount"`
	User    string `json:"userName"`

	Subscriber string `json:"subscriber"`
	Up         uint64 `json:"uplinkOctets"`
	Down       uint64 `json:"downlinkOctets"`

	Cause      string `json:"overflowCause"`
	Unmeasured uint64 `json:"unmeasuredMilliseconds"`
	End        int64  `json:"flowEndMilliseconds"`
}

// bill is one session's records, by recordId.
type bill map[uint64]record

// merge keeps one line for each boot time and DSN, as a billing system does with its servers' files.
func (f *findings) merge(name string, files [][]byte) bill {
	type identity struct{ bootTime, dsn uint32 }
	merged, byIdentity := bill{}, map[identity]record{}
	for _, file := range files {
		inFile := map[identity]bool{}
		for line := range bytes.Lines(file) {
			var r record
			if err := json.Unmarshal(line, &r); err != nil {
				f.add(BilledOnce, "%s has the line %q: %v", name, line, err)
				continue
			}
			id := identity{r.BootTime, r.DSN}
			earlier, resent := byIdentity[id]
			_, known := merged[r.ID]
			switch {
			case inFile[id]:
				f.add(BilledOnce, "%s has DSN %d twice in one file", name, r.DSN)
			case resent && earlier != r:
				f.add(BilledOnce, "%s has two records under one DSN: %+v and %+v", name, earlier, r)
			case !resent && known:
				f.add(BilledOnce, "%s has record %d under two DSNs", name, r.ID)
			}
			inFile[id], byIdentity[id], merged[r.ID] = true, r, r
		}
	}
	return merged
}

func (f *findings) checkTraffic(name string, records bill, e Evidence) {
	var octets, packets uint64
	named := map[string]uint64{}
	for _, r := range records {
		octets, packets = octets+r.Octets, packets+r.Packets
		named[Payer(r.User)] += r.Octets
	}
	if octets != e.Octets || packets != e.Packets {
		f.add(BilledOnce, "%s has %d octets in %d packets; the kernel counted %d in %d", name, octets, packets, e.Octets, e.Packets)
	}
	// Overflow records name nobody, so a subscriber's flows may fall short, but never exceed.
	for _, s := range e.Subscribers {
		if named[s.ID] > s.Delivered.total() {
			f.add(BilledOnce, "%s has %d octets in the flows of %s, who got %d", name, named[s.ID], s.ID, s.Delivered.total())
		}
	}
}

func (f *findings) checkUsage(name string, records bill, subscribers []Subscriber) {
	usage := map[string]Volume{}
	for _, r := range records {
		sum := usage[Payer(r.Subscriber)]
		usage[Payer(r.Subscriber)] = Volume{sum.Up + r.Up, sum.Down + r.Down}
	}
	for _, s := range subscribers {
		if usage[s.ID] != s.Delivered {
			f.add(ReportedAsDelivered, "%s has usage records of %+v for %s, who got %+v", name, usage[s.ID], s.ID, s.Delivered)
		}
	}
}
