package client

import "tallygate/spool"

// bootTimeSpread is how many seconds of chance a boundary adds to the boot time. A wrong clock, or a
// clone, would otherwise give one that another copy of the spool has used.
const bootTimeSpread = 1 << 16

// renew numbers afresh after a boundary. It goes by the boundary alone, so that a copy of the spool
// which gets here later gives each record the same identity. Nothing may be in flight.
func (l *ledger) renew(b spool.Boundary) {
	bootTime := max(b.BootTime, l.BootTime+1) + uint32(b.Salt%bootTimeSpread)
	fresh := numbering{BootTime: bootTime, FirstDSN: uint32(b.Salt >> 32), Position: place{ID: b.To}, Epochs: l.Epochs}
	*l = newLedger(fresh, l.mark)
}

// passBoundaries takes the new identity at once where no old record is left, and reports whether it did.
func (m *machine) passBoundaries() (passed bool) {
	for {
		b, found := m.boundaries.After(m.ledger.Position.ID)
		if !found || b.From > m.ledger.Position.ID {
			return passed
		}
		m.ledger.renew(b)
		passed = true
	}
}

// doubtOldRecords marks all before the latest boundary as possibly sent, as another copy of the spool may have.
func (m *machine) doubtOldRecords() {
	if len(m.boundaries) > 0 {
		m.ledger.mark = max(m.ledger.mark, m.boundaries[len(m.boundaries)-1].From)
	}
}
