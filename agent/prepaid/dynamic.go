package prepaid

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	codec "layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc3576"

	"tallygate/agent/radius"
	"tallygate/agent/subscriber"
	"tallygate/platform/logs"
)

const (
	// maxServing bounds the Disconnect and CoA requests that wait for the ledger.
	maxServing   = 1024
	orderTimeout = 30 * time.Second
)

// Ledger is the part of the ledger that takes a server's orders.
type Ledger interface {
	Find(context.Context, subscriber.Match) ([]subscriber.Stay, error)
	Order(ctx context.Context, id string, order subscriber.Order) (subscriber.Effect, error)
}

// Dynamic carries out Disconnect and CoA requests (RFC 5176), under any policy.
type Dynamic struct {
	options *Options
	ledger  Ledger
	noisy   *slog.Logger
	serving chan struct{}
}

// NewDynamic returns a handler for a radius.Dynamic.
func NewDynamic(options *Options, ledger Ledger, log *slog.Logger) *Dynamic {
	return &Dynamic{options: options, ledger: ledger, noisy: logs.Throttled(log), serving: make(chan struct{}, maxServing)}
}

// nak is why a request is not acknowledged.
type nak struct {
	cause rfc3576.ErrorCause
	why   string
}

func nakf(cause rfc3576.ErrorCause, format string, args ...any) *nak {
	return &nak{cause, fmt.Sprintf(format, args...)}
}

// Handle is a radius.Handler. An ACK means that the change is on disk and in the kernel.
func (d *Dynamic) Handle(request *codec.Packet, reply func(radius.Answer)) {
	select {
	case d.serving <- struct{}{}:
		go func() {
			defer func() { <-d.serving }()
			reply(d.answer(request, d.serve(request)))
		}()
	default:
		reply(d.answer(request, nakf(rfc3576.ErrorCause_Value_ResourcesUnavailable, "%d requests are being served already", maxServing)))
	}
}

func (d *Dynamic) answer(request *codec.Packet, refused *nak) (answer radius.Answer) {
	if refused == nil {
		return radius.Answer{Acknowledged: true}
	}
	addNumber(&answer.Attributes, rfc3576.ErrorCause_Type, refused.cause)
	if refused.cause == rfc3576.ErrorCause_Value_RequestInitiated {
		addNumber(&answer.Attributes, rfc2865.ServiceType_Type, rfc3576.ServiceType_Value_AuthorizeOnly)
	} else {
		d.noisy.Warn("refused a "+request.Code.String(), "error_cause", uint32(refused.cause), "because", refused.why)
	}
	return answer
}

func (d *Dynamic) serve(request *codec.Packet) *nak {
	c, refused := d.options.readCommand(request)
	if refused != nil {
		return refused
	}
	c.Portal = d.options.confines(c.Filter) // draft section 4.5.2
	ctx, cancel := context.WithTimeout(context.Background(), orderTimeout)
	defer cancel()
	stays, err := d.ledger.Find(ctx, c.candidates())
	if err != nil {
		return nakf(rfc3576.ErrorCause_Value_ResourcesUnavailable, "%v", err)
	}
	found, asking := false, false
	for i := range stays {
		if !beganUnder(stays[i].Subscriber, c.otherNAS) {
			continue
		}
		order := c.order(d.options.Policies[stays[i].Subscriber.Policy])
		for _, id := range c.targets(&stays[i], d.options.prepaidSessions(&stays[i])) {
			effect, err := d.ledger.Order(ctx, id, order)
			if err != nil && !errors.Is(err, subscriber.ErrUnknown) {
				return nakf(rfc3576.ErrorCause_Value_ResourcesUnavailable, "%v", err)
			}
			found, asking = found || err == nil, asking || effect != subscriber.NothingToAsk
		}
	}
	switch {
	case !found && c.otherNAS != nil:
		return c.wrongNAS()
	case !found:
		return nakf(rfc3576.ErrorCause_Value_SessionContextNotFound, "no session matches all of its identifying attributes")
	case asking:
		return &nak{cause: rfc3576.ErrorCause_Value_RequestInitiated} // success, by RFC 5176 section 3.2
	case c.authorizeOnly:
		return nakf(rfc3576.ErrorCause_Value_UnsupportedService, "Authorize-Only is for sessions with prepaid quota")
	default:
		return nil
	}
}

func (c *command) order(policy Policy) subscriber.Order {
	order := subscriber.Order{Disconnect: c.disconnect, Controls: c.Controls}
	if policy.Prepaid { // the state of any other session is its own protocol's
		order.Reauthorize, order.Afresh = c.authorizeOnly, c.authorizeOnly
		change := c.authorization
		if !c.authorizeOnly {
			change.state = nil // it is only for the reply (RFC 5176 section 3.3)
		}
		order.State = amend(change.rememberIn)
	}
	return order
}
