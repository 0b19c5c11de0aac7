package client

import (
	"testing"

	"tallygate/spool"
	"tallygate/spool/record"
)

// renew restarts the harness after a boundary of 100 IDs, whose first DSN is 7000.
func (h *harness) renew(clock uint32, salt uint64) {
	from := uint64(len(h.stored))
	h.jumps = append(h.jumps, spool.Boundary{From: from, To: from + 100, BootTime: clock, Salt: 7000<<32 | salt})
	h.stored = append(h.stored, make([]record.Frames, 100)...)
	h.restart()
}

func TestOldRecordsAreAcknowledgedUnderTheOldIdentityFirst(t *testing.T) {
	h := newHarness(t)
	a := h.ready(primary)
	h.add("4")
	a.ack(100)
	a.drop()
	h.stopCleanly()
	h.stored = append(h.stored, frame4, frame4)
	old := h.disk.BootTime
	h.renew(old+50, 3)
	h.add("44")
	equal(t, "what is pending", h.pending(), 4)

	a = h.ready(primary)
	a.expect("1=101SD, 2=102D")
	a.ack(101)
	equal(t, "the boot time with an old record in flight", h.ledger.BootTime, old)
	copied := h.disk
	a.ack(102)
	equal(t, "whether the server must connect again", a.closed, true)
	h.ready(primary).expect("103=7000S, 104=7001")
	equal(t, "the saved boot time", h.disk.BootTime, old+53)

	h.disk = copied
	h.pass(10 * drainGrace)
	h.restart()
	h.ready(primary).ack(102)
	equal(t, "the boot time of a copy that crosses later", h.disk.BootTime, old+53)
	equal(t, "its first DSN", h.disk.FirstDSN, 7000)
}

func TestWithNoOldRecordsTheFirstServerMeetsTheNewIdentity(t *testing.T) {
	const neverSet = 12
	h := newHarness(t)
	old := h.disk.BootTime
	h.renew(neverSet, 5)
	h.renew(neverSet, 20)
	equal(t, "the boot time", h.disk.BootTime, old+1+5+1+20)
	equal(t, "what is pending", h.pending(), 0)
	a := h.ready(primary)
	h.add("4")
	a.expect("200=7000S")
}

func TestASessionThatWasSkippedPastABoundaryStillTakesTheNewIdentity(t *testing.T) {
	h := newHarness(t)
	h.add("44")
	old := h.disk.BootTime
	h.renew(old, 0)
	h.add("444")
	h.stored[0], h.stored[1], h.stored[102] = nil, nil, nil
	h.ready(primary)
	h.ready(primary).expect("103=7001S, 104=7002")
	equal(t, "the boot time", h.disk.BootTime, old+1)
}
