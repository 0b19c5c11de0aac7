// Package pcn is the edge of a pre-congestion (PCN) domain, as draft-huang-dime-pcn-collection-01
// has it: an egress node reports to a decision point, and an ingress node answers its polls and
// carries out its decisions.
package pcn

import (
	"math"
	"time"

	"tallygate/agent/diameter"
	"tallygate/collectors/marks"
)

// ApplicationName is what diameter.peers calls the application.
const ApplicationName = "pcn"

// Codes are the numbers that the draft leaves unassigned.
type Codes struct {
	Application, ReportCommand, PollCommand uint32
	// Vendor, if not 0, owns the AVPs.
	Vendor uint32

	AggregateID, CongestionInfo, CLEValue, CLEReportReason uint32
	ExcessFlowInfo, ExcessRate, SentInfo, SentRate         uint32
}

// DefaultCodes has the experimental commands, and the AVPs in the order of the draft's section 5.3.
func DefaultCodes() Codes {
	return Codes{
		Application: 4294967294, ReportCommand: 16777214, PollCommand: 16777215,
		AggregateID: 64001, CongestionInfo: 64002, CLEValue: 64003, CLEReportReason: 64004,
		ExcessFlowInfo: 64005, ExcessRate: 64006, SentInfo: 64007, SentRate: 64008,
	}
}

const (
	noStateMaintained = 1 // of Auth-Session-State

	// The values of CLE-Report-Reason.
	precongestionOnset = 0
	precongestionEnd   = 1
)

var (
	flowDescription = diameter.Text("Flow-Description", 507).OfVendor(diameter.Vendor3GPP)
	flowNumber      = diameter.Unsigned32("Flow-Number", 509).OfVendor(diameter.Vendor3GPP)
)

// dictionary is the application's AVPs under the configured codes.
type dictionary struct {
	codes                                    Codes
	aggregateID                              diameter.Def[string]
	cleValue                                 diameter.Def[float32]
	cleReportReason, excessRate, sentRate    diameter.Def[uint32]
	congestionInfo, excessFlowInfo, sentInfo diameter.Def[diameter.AVPs]
}

func newDictionary(c Codes) *dictionary {
	return &dictionary{
		codes:           c,
		aggregateID:     diameter.Text("I-E-Aggregate-Id", c.AggregateID).OfVendor(c.Vendor),
		congestionInfo:  diameter.Grouped("PCN-Congestion-Info", c.CongestionInfo).OfVendor(c.Vendor),
		cleValue:        diameter.Float32("CLE-Value", c.CLEValue).OfVendor(c.Vendor),
		cleReportReason: diameter.Unsigned32("CLE-Report-Reason", c.CLEReportReason).OfVendor(c.Vendor),
		excessFlowInfo:  diameter.Grouped("PCN-Excess-Flow-Info", c.ExcessFlowInfo).OfVendor(c.Vendor),
		excessRate:      diameter.Unsigned32("I-E-Aggregate-Excess-Rate", c.ExcessRate).OfVendor(c.Vendor),
		sentInfo:        diameter.Grouped("PCN-Sent-Info", c.SentInfo).OfVendor(c.Vendor),
		sentRate:        diameter.Unsigned32("I-E-Aggregate-Sent-Rate", c.SentRate).OfVendor(c.Vendor),
	}
}

// common returns the AVPs that every message has (sections 4.1 and 4.2).
func (d *dictionary) common() diameter.AVPs {
	return diameter.AVPs{diameter.AuthApplicationID.New(d.codes.Application), diameter.AuthSessionState.New(noStateMaintained)}
}

func saturated(rate uint64) uint32 { return uint32(min(rate, math.MaxUint32)) }

// crr is the content of one Congestion-Report-Request.
type crr struct {
	end                time.Time
	congestion, excess diameter.AVPs
	states             []state
}

// envelopeSize is room for all that a CRR holds besides its reports, with what relays add.
const envelopeSize = 4096

// encode makes one CRR of a report, or as many as it takes to keep each within limit.
func (d *dictionary) encode(end time.Time, due []entry, aggregates []marks.Aggregate, limit int) (all []*crr) {
	room := 0
	for _, e := range due {
		id := d.aggregateID.New(aggregates[e.aggregate].ID)
		var congestion, excess diameter.AVPs
		if e.withState {
			congestion = diameter.AVPs{d.congestion(id, e.cle, e.congested)}
		}
		if e.excessRate > 0 {
			excess = diameter.AVPs{d.excess(id, &e)}
		}
		size := sizeOf(congestion) + sizeOf(excess)
		if size > room {
			all, room = append(all, &crr{end: end}), limit-envelopeSize
		}
		room -= size
		last := all[len(all)-1]
		last.congestion, last.excess = append(last.congestion, congestion...), append(last.excess, excess...)
		if e.withState {
			last.states = append(last.states, e.state)
		}
	}
	return all
}

func sizeOf(groups diameter.AVPs) (size int) {
	const longestHeader = 12
	for _, group := range groups {
		size += longestHeader + len(group.Data)
	}
	return size
}

func (d *dictionary) congestion(id diameter.AVP, cle float64, congested bool) diameter.AVP {
	var reason uint32 = precongestionEnd
	if congested {
		reason = precongestionOnset
	}
	return d.congestionInfo.New(diameter.AVPs{id, d.cleValue.New(float32(cle)), d.cleReportReason.New(reason)})
}

func (d *dictionary) excess(id diameter.AVP, e *entry) diameter.AVP {
	members := diameter.AVPs{id, d.excessRate.New(saturated(e.excessRate))}
	for _, number := range e.flowNumbers {
		members = append(members, flowNumber.New(number))
	}
	for _, flow := range e.flows {
		members = append(members, flowDescription.New(describeFlow(flow)))
	}
	return d.excessFlowInfo.New(members)
}

// poll is a Measurement-Poll-Request.
type poll struct {
	aggregate string
	// at is zero if the latest period is wanted.
	at time.Time
}

func (d *dictionary) readPoll(avps diameter.AVPs) (p poll, err error) {
	if _, err = diameter.SessionID.Need(avps); err != nil {
		return p, err
	}
	if p.aggregate, err = d.aggregateID.Need(avps); err != nil {
		return p, err
	}
	p.at, _, err = diameter.EventTimestamp.Get(avps)
	return p, err
}

func (d *dictionary) pollAnswer(aggregate string, rate uint32, end time.Time) diameter.AVPs {
	sent := d.sentInfo.New(diameter.AVPs{d.aggregateID.New(aggregate), d.sentRate.New(rate)})
	return append(d.common(), sent, diameter.EventTimestamp.New(end))
}
