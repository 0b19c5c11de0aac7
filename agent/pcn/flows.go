package pcn

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"reflect"
	"slices"

	"tallygate/collectors/marks"
	"tallygate/platform/datapath"
	"tallygate/platform/filter"
)

// portProtocols are TCP, UDP, DCCP, SCTP and UDP-Lite.
var portProtocols = []uint8{6, 17, 33, 132, 136}

func ruleOf(flow marks.Flow) filter.Rule {
	end := func(at netip.AddrPort) filter.Endpoint {
		endpoint := filter.Endpoint{Prefix: netip.PrefixFrom(at.Addr(), at.Addr().BitLen())}
		if slices.Contains(portProtocols, flow.Protocol) {
			endpoint.Ports = []filter.Range{{First: at.Port(), Last: at.Port()}}
		}
		return endpoint
	}
	return filter.Rule{Permit: true, Protocol: flow.Protocol, Source: end(flow.Source), Destination: end(flow.Destination)}
}

// describeFlow writes a flow as Flow-Description has it (section 4.4.8).
func describeFlow(flow marks.Flow) string { return new(ruleOf(flow)).String() }

// parseFlow reads a Flow-Description of exactly one flow, in either direction.
func parseFlow(text string) (marks.Flow, error) {
	rule, err := filter.ParseRule(text)
	if err == nil {
		end := func(e filter.Endpoint) netip.AddrPort {
			return netip.AddrPortFrom(e.Prefix.Addr(), append(e.Ports, filter.Range{})[0].First)
		}
		flow := marks.Flow{Protocol: rule.Protocol, Source: end(rule.Source), Destination: end(rule.Destination)}
		rule.Out = false
		if flow.Source.IsValid() && flow.Source.Addr().BitLen() == flow.Destination.Addr().BitLen() && reflect.DeepEqual(rule, ruleOf(flow)) {
			return flow, nil
		}
		err = errors.New("it must have one protocol, one address and any port at each end, and no option")
	}
	return marks.Flow{}, fmt.Errorf(`%.200q is not one flow, such as "permit in 17 from 192.0.2.10 5004 to 198.51.100.7 5006": %w`, text, err)
}

// covering picks flows whose rates add up to at least this much, and to little more.
func covering(flows []datapath.PCNAdmission, rate uint64) (chosen []datapath.PCNAdmission) {
	slices.SortStableFunc(flows, func(a, b datapath.PCNAdmission) int { return cmp.Compare(b.Rate, a.Rate) })
	var smallestLeft *datapath.PCNAdmission
	for i, flow := range flows {
		if flow.Rate > rate {
			smallestLeft = &flows[i]
		} else if flow.Rate > 0 {
			chosen, rate = append(chosen, flow), rate-flow.Rate
		}
	}
	if rate > 0 && smallestLeft != nil {
		chosen = append(chosen, *smallestLeft)
	}
	return chosen
}
