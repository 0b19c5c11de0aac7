package config

import (
	"cmp"
	"time"

	"tallygate/agent/pcn"
	"tallygate/collectors/marks"
	"tallygate/platform/datapath"
	"tallygate/platform/links"
)

// PCN is the gateway's roles in a pre-congestion domain.
type PCN struct {
	DestinationRealm string          `yaml:"destination_realm"`
	DestinationHost  string          `yaml:"destination_host"`
	Behaviour        marks.Behaviour `yaml:"behaviour"`
	DSCP             []uint8         `yaml:"dscp"`
	Period           time.Duration   `yaml:"period"`
	Codes            PCNCodes        `yaml:"codes"`
	Egress           *PCNEgress      `yaml:"egress"`
	Ingress          *PCNIngress     `yaml:"ingress"`
	Interior         []PCNInterior   `yaml:"interior"`
}

func (p *PCN) defaults() {
	const expedited = 46
	p.Behaviour, p.DSCP, p.Period, p.Codes = marks.ControlledLoad, []uint8{expedited}, 200*time.Millisecond, PCNCodes(pcn.DefaultCodes())
}

func (p *PCN) check(at place) {
	if p.Egress == nil && p.Ingress == nil && len(p.Interior) == 0 && !at.failed() {
		at.errorf("needs egress, ingress or interior")
	}
	checkDiameterIdentity(at.key("destination_realm"), p.DestinationRealm)
	checkDiameterIdentity(at.key("destination_host"), p.DestinationHost)
	oneOf(at.key("behaviour"), p.Behaviour, marks.ControlledLoad, marks.SingleMarking)
	within(at.key("period"), p.Period, 10*time.Millisecond, time.Minute)
	requireItems(at.key("dscp"), p.DSCP, "DSCP")
	for i, dscp := range p.DSCP {
		within(at.key("dscp").index(i), dscp, 1, 63) // policing gives 0
	}
	if p.Egress != nil {
		p.Egress.complete(at.key("egress"), p)
	}
	if p.Ingress != nil {
		p.Ingress.checkHistory(at.key("ingress").key("history"), p.Period)
	}
	limitItems(at.key("interior"), p.Interior, datapath.MaxPCNMeters)
	interfaces := unique[string]{}
	for i := range p.Interior {
		interfaces.add(at.key("interior").index(i).key("interface"), p.Interior[i].Interface)
		p.Interior[i].complete(at.key("interior").index(i), p.Behaviour)
	}
}

// checkPCN holds the section against the others.
func (c *Config) checkPCN(at place) {
	p := c.PCN
	if p == nil {
		return
	}
	if p.ReadsCapture() && c.Collectors.Capture == nil {
		at.key("egress").errorf("needs an interface, or collectors.capture to read")
	}
	if c.Diameter.Serves(pcn.ApplicationName) {
		p.DestinationRealm = cmp.Or(p.DestinationRealm, c.Diameter.OriginRealm)
	} else if p.Egress != nil || p.Ingress != nil {
		at.warnf("no decision point gets reports or can poll: add a peer with the application pcn to diameter.peers")
	}
}

// ReadsCapture reports whether the egress measures what the capture collector sees.
func (p *PCN) ReadsCapture() bool { return p != nil && p.Egress != nil && p.Egress.Interface == "" }

// InKernel reports whether some role needs the datapath.
func (p *PCN) InKernel() bool {
	return p != nil && (p.Egress != nil && p.Egress.Interface != "" || p.Ingress != nil || len(p.Interior) > 0)
}

func checkOneInterface(at place, name string) {
	if links.IsGlob(name) {
		at.errorf("%q is a pattern: name one interface", name)
	} else if at.given() {
		at.report(links.Patterns{name}.Validate())
	}
}

// PCNCodes are the numbers that the draft leaves unassigned.
type PCNCodes struct {
	Application     uint32 `yaml:"application"`
	ReportCommand   uint32 `yaml:"report_command"`
	PollCommand     uint32 `yaml:"poll_command"`
	Vendor          uint32 `yaml:"vendor"`
	AggregateID     uint32 `yaml:"aggregate_id"`
	CongestionInfo  uint32 `yaml:"congestion_info"`
	CLEValue        uint32 `yaml:"cle_value"`
	CLEReportReason uint32 `yaml:"cle_report_reason"`
	ExcessFlowInfo  uint32 `yaml:"excess_flow_info"`
	ExcessRate      uint32 `yaml:"excess_rate"`
	SentInfo        uint32 `yaml:"sent_info"`
	SentRate        uint32 `yaml:"sent_rate"`
}

func (c *PCNCodes) check(at place) {
	const (
		creditControl = 4
		// Up to these, commands and AVPs may be the base protocol's.
		lastBaseCommand, lastBaseAVP = 282, 299
	)
	if within(at.key("application"), c.Application, 1, 1<<32-2); c.Application == creditControl {
		at.key("application").errorf("%d is credit control's", creditControl)
	}
	checkCodes(at, lastBaseCommand+1, 1<<24-1, []namedCode{{"report_command", c.ReportCommand}, {"poll_command", c.PollCommand}})
	var lowest uint32 = 1
	if c.Vendor == 0 {
		lowest = lastBaseAVP + 1
	}
	checkCodes(at, lowest, 1<<32-1, []namedCode{
		{"aggregate_id", c.AggregateID}, {"congestion_info", c.CongestionInfo}, {"cle_value", c.CLEValue}, {"cle_report_reason", c.CLEReportReason},
		{"excess_flow_info", c.ExcessFlowInfo}, {"excess_rate", c.ExcessRate}, {"sent_info", c.SentInfo}, {"sent_rate", c.SentRate},
	})
}

type namedCode struct {
	key  string
	code uint32
}

func checkCodes(at place, lowest, highest uint32, codes []namedCode) {
	users := make(map[uint32]string)
	for _, c := range codes {
		within(at.key(c.key), c.code, lowest, highest)
		if other, taken := users[c.code]; taken {
			at.key(c.key).errorf("%d is the code of %s too", c.code, other)
		}
		users[c.code] = c.key
	}
}

// PCNInterior is the meters on what one interface sends.
type PCNInterior struct {
	Interface       string `yaml:"interface"`
	AdmissibleRate  Rate   `yaml:"admissible_rate"`
	SupportableRate Rate   `yaml:"supportable_rate"`
	ThresholdBucket Size   `yaml:"threshold_bucket"`
	ThresholdLevel  Size   `yaml:"threshold_level"`
	ExcessBucket    Size   `yaml:"excess_bucket"`
	ExcessMeter     string `yaml:"excess_meter"`

	// Meter is what these keys come to under the domain's behaviour.
	Meter datapath.PCNMeter
}

const (
	sizeIndependentMeter = "size-independent"
	classicMeter         = "classic"
	maxMeterRate         = 100e12
)

func (m *PCNInterior) defaults() { m.ExcessMeter = sizeIndependentMeter }

func (m *PCNInterior) complete(at place, behaviour marks.Behaviour) {
	at.require("interface", "admissible_rate")
	checkOneInterface(at.key("interface"), m.Interface)
	oneOf(at.key("excess_meter"), m.ExcessMeter, sizeIndependentMeter, classicMeter)
	within(at.key("admissible_rate"), m.AdmissibleRate, 1, maxMeterRate)
	m.Meter = datapath.PCNMeter{Interface: m.Interface, Classic: m.ExcessMeter == classicMeter}
	if behaviour == marks.SingleMarking { // RFC 6662 has only the excess meter, at the admissible rate
		m.Meter.Excess = tokenBucket(at.key("excess_bucket"), m.AdmissibleRate, m.ExcessBucket)
		return
	}
	at.require("supportable_rate")
	if within(at.key("supportable_rate"), m.SupportableRate, 1, maxMeterRate); m.SupportableRate < m.AdmissibleRate {
		at.key("supportable_rate").errorf("%v is below admissible_rate, %v", m.SupportableRate, m.AdmissibleRate)
	}
	m.Meter.Threshold = tokenBucket(at.key("threshold_bucket"), m.AdmissibleRate, m.ThresholdBucket)
	m.Meter.Excess = tokenBucket(at.key("excess_bucket"), m.SupportableRate, m.ExcessBucket)
	m.Meter.ThresholdLevel = m.Meter.Threshold.Depth / 2
	if level := at.key("threshold_level"); level.given() {
		within(level, m.ThresholdLevel, 1, Size(m.Meter.Threshold.Depth))
		m.Meter.ThresholdLevel = uint64(m.ThresholdLevel)
	}
}

func tokenBucket(at place, rate Rate, depth Size) datapath.TokenBucket {
	if !at.given() {
		depth = Size(datapath.DefaultDepth(uint64(rate)))
	}
	within(at, depth, 100, datapath.MaxBucketDepth)
	return datapath.TokenBucket{Rate: uint64(rate), Depth: uint64(depth)}
}
