package doctor

import (
	"tallygate/agent/config"
	"tallygate/platform/audit"
	"tallygate/platform/links"
	"tallygate/platform/transport"
)

// Plan is what a configuration asks of the host.
type Plan struct {
	// Kernel and Capture are the interfaces of those sources.
	Kernel, Capture links.Patterns
	Subscribers     links.Patterns
	Conntrack, SCTP bool
	// Guarded says that strangers are not to pass on the subscribers' interfaces.
	Guarded bool
	// PCN says that a pre-congestion role works in the kernel.
	PCN              bool
	PinDir, StateDir string
	SpoolSize        uint64
	// Survey checks for every feature, and takes none to be needed.
	Survey bool
}

// Scope is what the audit needs to know of the plan.
func (p Plan) Scope() audit.Scope {
	return audit.Scope{Kernel: p.Kernel, Capture: p.Capture, Subscribers: p.Subscribers, Conntrack: p.Conntrack, Guarded: p.Guarded, PinDir: p.PinDir}
}

// datapathUsers names the sections that need the datapath.
func (p Plan) datapathUsers() (users []string) {
	if p.Survey || len(p.Kernel) > 0 {
		users = append(users, kernelSource)
	}
	if len(p.Subscribers) > 0 {
		users = append(users, subscriberSource)
	}
	if p.PCN {
		users = append(users, "pcn")
	}
	return users
}

// PlanOf reads a checked configuration.
func PlanOf(c *config.Config) Plan {
	plan := Plan{
		Conntrack: c.Collectors.Conntrack != nil, PCN: c.PCN.InKernel(),
		PinDir: string(c.Datapath.PinDir), StateDir: string(c.StateDir), SpoolSize: uint64(c.Spool.MaxSize),
	}
	if kernel := c.Collectors.Kernel; kernel != nil {
		plan.Kernel = kernel.Interfaces
	}
	if subscribers := c.Subscribers; subscribers != nil {
		plan.Subscribers = subscribers.Interfaces
		plan.Guarded = subscribers.Unknown != config.UnknownPass
	}
	if capture := c.Collectors.Capture; capture != nil {
		plan.Capture = capture.Interfaces
	}
	plan.SCTP = c.CRANE.Uses(transport.SCTP) || c.IPFIX.Uses(transport.SCTP) || c.Diameter.Dials(transport.SCTP) || c.Diameter.Listens(transport.SCTP)
	return plan
}
