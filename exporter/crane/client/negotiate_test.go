package client

import (
	"encoding/binary"
	"strings"
	"testing"

	"tallygate/exporter/crane/wire"
	"tallygate/spool/record"
)

func TestRoundKeepsAKeyThatAnyServerEnables(t *testing.T) {
	h := newHarness(t)
	a, b, c := h.started(primary), h.started(backup), h.started(third)
	b.propose("+vlanId", "userName")
	a.propose("vlanId", "userName")
	a.expect("")
	c.propose("vlanId", "userName")
	for _, e := range []*endpoint{a, b, c} {
		e.expect("FINAL TMPL DATA 2")
	}
	h.expectDisabled("userName")
	h.restart()
	h.expectDisabled("userName")
	equal(t, "the config ID after a restart", h.templates.configID, 2)
}

func TestProposalThatChangesNothingKeepsTheConfigID(t *testing.T) {
	h := newHarness(t, func(h *harness) { h.session.DisabledKeys = []string{"flow4.userName"} })
	b, a := h.ready(backup), h.started(primary)
	answer := proposal(1, "+userName")
	answer.Changes = append(answer.Changes,
		wire.TemplateChange{ID: 256, Keys: []wire.Key{{ID: record.KeyRecordID, Disabled: true}, {ID: 9999, Disabled: true}}},
		wire.TemplateChange{ID: 7, Keys: []wire.Key{{ID: 1, Disabled: true}}})
	a.say(answer)
	a.expect("FINAL TMPL DATA 1")
	b.expect("")
	h.expectDisabled("userName")
}

func TestServerHasOneChanceToPropose(t *testing.T) {
	h := newHarness(t)
	a := h.started(primary)
	a.say(proposal(9, "vlanId"))
	a.propose("userName")
	a.propose("vlanId")
	a.say(wire.FinalTemplateDataAck{ConfigID: 1})
	a.expect("ERROR, FINAL TMPL DATA 2, ERROR, ERROR")
	h.expectDisabled("userName")
}

func TestSilentServerDoesNotHoldUpNegotiation(t *testing.T) {
	h := newHarness(t)
	h.add("4")
	silent, b := h.started(backup), h.started(primary)
	b.propose("vlanId")
	h.pass(roundPatience)
	b.accept()
	b.expect("FINAL TMPL DATA 2, 0=100S")
	h.pass(templateTimeout)
	silent.expect("ERROR")
	equal(t, "closed", silent.closed, true)
}

func TestLateAnswerIsBroughtUpToDate(t *testing.T) {
	h := newHarness(t)
	late := h.started(backup)
	h.started(primary).propose("vlanId")
	h.pass(roundPatience)
	h.expectDisabled("vlanId")
	h.add("4")
	late.say(wire.FinalTemplateDataAck{ConfigID: 1})
	late.expect("FINAL TMPL DATA 3")
	h.expectDisabled()
}

func TestStartNegotiateWaitsForAcksAndKeepsTheStream(t *testing.T) {
	h := newHarness(t)
	a, b, console := h.ready(primary), h.ready(backup), h.connect(third)
	h.add("4")
	console.say(wire.StartNegotiate{})
	h.add("4")
	a.expect("0=100S")
	a.ack(100)
	console.propose("vlanId")
	b.propose("vlanId")
	console.expect("START NEGOTIATE ACK, TMPL DATA 1")
	a.propose("vlanId")
	b.accept()
	console.accept()
	b.expect("TMPL DATA 1, FINAL TMPL DATA 2")
	a.accept()
	equal(t, "the record's config ID", a.inbox[2].(wire.Data).ConfigID, 2)
	a.expect("TMPL DATA 1, FINAL TMPL DATA 2, 1=101")
	console.expect("FINAL TMPL DATA 2")
}

func TestActiveServerThatSitsOnTemplatesFailsOver(t *testing.T) {
	h := newHarness(t)
	_, b := h.ready(primary), h.ready(backup)
	b.say(wire.StartNegotiate{})
	b.accept()
	h.add("4")
	h.pass(DefaultAckTimeout)
	b.expect("START NEGOTIATE ACK, TMPL DATA 1, 0=100S")
}

func TestNewTemplatesAreSavedBeforeTheyAreSent(t *testing.T) {
	h := newHarness(t)
	a := h.started(primary)
	h.diskStuck = true
	a.propose("vlanId")
	a.say(wire.GetTemplates{})
	a.expect("GET TMPL RSP")
	h.expectDisabled()
	h.diskStuck = false
	h.settle()
	a.expect("FINAL TMPL DATA 2")
}

func TestConfigIDWrapsAndFollowsTheConfiguration(t *testing.T) {
	h := newHarness(t, func(h *harness) { h.disk.ConfigID = 254 })
	a := h.started(primary)
	a.propose("vlanId")
	a.expect("FINAL TMPL DATA 0")
	h.session.Dialect = wire.XACCT
	h.restart()
	equal(t, "the config ID in another dialect", h.disk.ConfigID, 1)
	h.session.DisabledKeys = []string{"pcn"}
	h.restart()
	h.restart()
	equal(t, "the config ID with a template disabled", h.disk.ConfigID, 2)
}

func TestDisabledTemplateAnnouncesEveryKeyAsDisabled(t *testing.T) {
	h := newHarness(t)
	a := h.started(primary)
	a.propose("flow4", "status")
	for _, key := range h.templates.announced[0].Keys {
		equal(t, key.Name+" is disabled", key.Disabled, true)
	}
	h.reportStatus(h.now, a.link, record.Status{})
	h.settle()
	a.expect("FINAL TMPL DATA 2, ERROR")
}

func TestKeySelectors(t *testing.T) {
	for selector, want := range map[string]int{"pcn": 6, "flow6.vlanId": 1, "octetDeltaCount": 3} {
		keys, err := selectKeys(selector)
		if err != nil || len(keys) != want {
			t.Errorf("%s: %d keys, %v", selector, len(keys), err)
		}
	}
	for selector, want := range map[string]string{
		"recordId": "cannot be disabled", "usage.recordId": "cannot be disabled", "pcn.vlanId": "names no", "": "names no",
	} {
		if err := CheckKeySelector(selector); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: %v", selector, err)
		}
	}
}

func TestRecordsMatchWhatIsAnnounced(t *testing.T) {
	declined, _ := selectKeys("sourceIPv6Address")
	declined.add(keyRef{record.Flow6ID, 2}, keyRef{record.Flow6ID, 82})
	for _, dialect := range []wire.Dialect{wire.RFC, wire.XACCT} {
		set := newTemplateSet(dialect, nil, declined)
		whole, _, _ := frame6.Next(0)
		for _, body := range [][]byte{whole.Body, whole.Body[:64], whole.Body[:8]} {
			rest := set.layout(record.Flow6ID).append(binary.BigEndian.AppendUint64(nil, 7), body)
			values := map[string]wire.Value{}
			for _, key := range set.announced[1].Keys {
				if !key.Disabled {
					var err error
					values[key.Name], rest, err = wire.Encoding{Dialect: dialect, BigEndian: true}.Cut(key.Type, rest)
					equal(t, "the error", err, nil)
				}
			}
			equal(t, "bytes left over", len(rest), 0)
			equal(t, "octets", values["octetDeltaCount"].Uint, flow6.Octets)
			destination, want := values["destinationIPv6Address"], map[bool]string{true: "2001:db8::2", false: "::"}[len(body) > 8]
			got := map[wire.Dialect]string{wire.RFC: destination.Addr.String(), wire.XACCT: string(destination.Bytes)}[dialect]
			equal(t, "the destination", got, want)
		}
	}
}
