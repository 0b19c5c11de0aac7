package client

import (
	"net/netip"
	"testing"

	"tallygate/exporter/crane/wire"
	"tallygate/spool/record"
)

// answering returns a server that has proposed these changes, or none, and accepted the outcome.
func (h *harness) answering(server int, selectors ...string) *endpoint {
	e := h.started(server)
	if len(selectors) > 0 {
		e.propose(selectors...)
	}
	e.accept()
	return e
}

func (h *harness) sendsFlow4() bool { return !h.templates.disabled.has(record.Flow4ID) }

func TestStandbyTakesNothingFromThePrimaryInAnyOrder(t *testing.T) {
	for _, asks := range [][]string{nil, {"+flow4"}} {
		for name, between := range map[string]func(*harness, *endpoint){
			"it stays":           func(*harness, *endpoint) {},
			"it leaves":          func(_ *harness, e *endpoint) { e.drop() },
			"the agent restarts": func(h *harness, _ *endpoint) { h.restart() },
		} {
			for _, order := range [][2]int{{primary, backup}, {backup, primary}} {
				h := newHarness(t)
				selectors := [][]string{primary: asks, backup: {"flow4"}}
				first := h.answering(order[0], selectors[order[0]]...)
				equal(t, name+": flow4 is sent after the first", h.sendsFlow4(), true)
				between(h, first)
				h.answering(order[1], selectors[order[1]]...)
				h.expectDisabled()
				h.restart()
				h.add("4")
				h.answering(backup, "flow4").expect("FINAL TMPL DATA 1, 0=100S")
			}
		}
	}
}

func TestPrimaryTakesNothingFromAStandbyThatHasAsked(t *testing.T) {
	h := newHarness(t)
	h.answering(primary, "userName", "vlanId")
	h.expectDisabled("vlanId", "userName")
	h.answering(backup, "+userName")
	h.expectDisabled("vlanId")
	h.restart()
	h.answering(primary, "userName")
	h.expectDisabled("vlanId")
}

func TestKeyGoesOnceEveryServerHasDeclinedIt(t *testing.T) {
	h := newHarness(t)
	h.answering(primary).drop()
	h.answering(backup, "vlanId").drop()
	h.restart()
	h.expectDisabled()
	h.answering(primary, "vlanId")
	h.expectDisabled("vlanId")
}

func TestServerThatIsNoLongerListedHasNoSay(t *testing.T) {
	h := newHarness(t)
	h.answering(backup)
	h.answering(primary, "vlanId")
	h.expectDisabled()
	h.session.Servers = h.session.Servers[:1]
	h.restart()
	h.expectDisabled("vlanId")
}

func TestServersOfOneEntryEachHaveTheirSay(t *testing.T) {
	h := newHarness(t)
	h.answering(primary).drop()
	declineFrom := func(port uint16) {
		e := h.connect(primary)
		e.identity = netip.AddrPortFrom(e.identity.Addr(), port)
		e.say(wire.Start{})
		e.propose("flow4")
		e.drop()
	}
	declineFrom(2)
	h.expectDisabled()
	for port := range uint16(20) {
		declineFrom(3 + port)
	}
	equal(t, "the wishes kept", len(h.disk.Wishes), maxWishesPerEntry)
}

func TestKeysThatWereDeclinedBeforeWishesWereKeptStayOffUntilAskedFor(t *testing.T) {
	h := newHarness(t, func(h *harness) { h.disk.Declined, _ = selectKeys("flow4") })
	h.answering(backup)
	equal(t, "flow4 is sent", h.sendsFlow4(), false)
	h.answering(primary, "+flow4")
	h.answering(backup, "flow4")
	h.expectDisabled()
}
