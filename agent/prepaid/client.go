package prepaid

import (
	"errors"
	"fmt"
	"time"

	codec "layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc2866"
	"layeh.com/radius/rfc3576"

	"tallygate/agent/radius"
	"tallygate/agent/subscriber"
)

// Client is the draft's prepaid client, as a subscriber.Protocol.
type Client struct {
	options  *Options
	sender   Sender
	overdue  time.Duration
	siblings siblings
}

// NewClient returns a client. A request that has waited as long as overdue starts the outage allowance.
func NewClient(options *Options, sender Sender, overdue time.Duration) *Client {
	return &Client{options: options, sender: sender, overdue: overdue, siblings: siblings{stays: make(map[string]*family)}}
}

// Terms implements subscriber.Protocol.
func (c *Client) Terms(policy string) subscriber.Terms {
	terms := subscriber.Terms{Scope: subscriber.SharedQuota, Counting: subscriber.Cumulative}
	if c.options.Policies[policy].PerService {
		terms.Scope = subscriber.SessionPerCategory
	}
	if c.options.Incremental {
		terms.Counting = subscriber.Incremental
	}
	return terms
}

// Name implements subscriber.Protocol. Sessions have the Acct-Session-Id of their stay's accounting,
// if there is any, since a server may open a row for each one that it accepts.
func (c *Client) Name(session *subscriber.Session) string {
	switch {
	case session.Category.Name == "":
		return session.Stay
	case c.options.SessionPerService || !c.options.Policies[session.Subscriber.Policy].Accounting:
		return fmt.Sprintf("%s-%x", session.Stay, session.Serial)
	default:
		return fmt.Sprintf("%s%s%x", session.Stay, sharedMark, session.Serial)
	}
}

// Login implements subscriber.Protocol.
func (c *Client) Login(s *subscriber.Subscriber) subscriber.Login {
	return subscriber.Login{Account: s.UserName(), Password: subscriber.Password(c.options.password(s).Text)}
}

// Tag implements subscriber.Protocol. RADIUS has no number that outlasts a packet.
func (c *Client) Tag() uint64 { return 0 }

// Send implements subscriber.Protocol.
func (c *Client) Send(request *subscriber.Request) {
	known, err := recall(request.State)
	if err != nil {
		request.Fail(subscriber.Failure{Delivery: subscriber.Undelivered, Reason: err.Error()})
		return
	}
	c.exchange(request, &known, request.Kind == subscriber.Final && known.server == "")
}

// exchange sends a request. mayOvertake marks the final report of a session whose first request got
// no answer. A server that comes out of a stall may take the report first, reject it, and then
// reserve quota. So a rejected one is sent again when the server has had time for its backlog.
func (c *Client) exchange(request *subscriber.Request, known *memory, mayOvertake bool) {
	late := time.AfterFunc(c.overdue, func() { request.Overdue("the RADIUS server has not answered yet") })
	message := c.options.accessRequest(request, known)
	message.Done = func(outcome radius.Outcome) {
		late.Stop()
		switch {
		case errors.Is(outcome.Err, radius.ErrNoAnswer):
			request.Fail(subscriber.Failure{Delivery: subscriber.Unanswered, Handling: subscriber.Retry, Reason: outcome.Err.Error()})
		case outcome.Err != nil:
			request.Fail(subscriber.Failure{Delivery: subscriber.Undelivered, Reason: outcome.Err.Error()})
		case mayOvertake && outcome.Reply.Code != codec.CodeAccessAccept:
			time.AfterFunc(c.overdue, func() { c.exchange(request, known, false) })
		default:
			request.Answer(c.options.answer(request, known, outcome))
		}
	}
	if request.Kind == subscriber.Initial && request.Category.Name != "" {
		isPostpaid := func(outcome radius.Outcome) bool {
			return outcome.Err == nil && c.options.answer(request, known, outcome).Verdict == subscriber.Postpaid
		}
		message.Done = c.siblings.join(request.Stay, isPostpaid, message.Done)
	}
	c.sender.Send(message)
}

func (o *Options) accessRequest(request *subscriber.Request, known *memory) radius.Request {
	message := radius.Request{Code: codec.CodeAccessRequest, Server: known.server}
	attributes := o.identify(request.Subscriber, acctSessionID(&request.Session), request.Time)
	if request.Subscriber.Gateway().Late {
		attributes = o.NAS.withoutSources(attributes)
	}
	if service := request.Category.Name; service != "" {
		addText(&attributes, codec.Type(o.ServiceKey), service)
		addText(&attributes, rfc2866.AcctMultiSessionID_Type, request.Stay)
	}
	if request.Kind == subscriber.Initial {
		addNumber(&attributes, rfc2865.ServiceType_Type, rfc2865.ServiceType_Value_FramedUser)
		o.Numbering.addCapabilities(&attributes, o.DynamicAuthorization)
		message.Password = o.password(request.Subscriber)
	} else {
		addNumber(&attributes, rfc2865.ServiceType_Type, rfc3576.ServiceType_Value_AuthorizeOnly)
		addText(&attributes, rfc2865.State_Type, string(known.state))
		o.Numbering.addReport(&attributes, quotaReport(request, known))
	}
	message.Attributes = attributes
	if request.Kind != subscriber.Final { // there, only the arrival of an answer matters
		message.Check = o.Numbering.check
	}
	return message
}

func (o *Options) password(s *subscriber.Subscriber) *radius.Password {
	policy := o.Policies[s.Policy]
	password := &radius.Password{Text: []byte(s.Password), CHAP: policy.CHAP}
	if len(password.Text) == 0 {
		password.Text = policy.Password
	}
	if len(password.Text) == 0 {
		name := s.UserName()
		password.Text = []byte(name[:min(len(name), radius.MaxPassword)])
	}
	return password
}

// due returns the report of a request. Each prepaid session has one quota.
func due(request *subscriber.Request) subscriber.Report {
	if len(request.Reports) == 0 {
		return subscriber.Report{}
	}
	return request.Reports[0]
}

func quotaReport(request *subscriber.Request, known *memory) report {
	usage := due(request)
	r := known.report(usage.Total)
	r.afterSwitch = amount{usage.AfterChange.Octets(), usage.Split}
	switch {
	case request.Kind == subscriber.Final:
		r.reason = finalReason(request.Cause)
	case usage.Reason == subscriber.TariffUpdate:
		r.reason = tariffSwitchUpdate
	case known.granted != 0:
		r.reason = thresholdReached // also at the end of the quota, since "quota reached" releases the session
	case usage.Reason == subscriber.Forced:
		r.reason = preInitialization
	default:
		r.reason = initialRequest
	}
	return r
}

func finalReason(cause subscriber.Cause) reason {
	switch cause {
	case subscriber.CreditUsed:
		return quotaReached
	case subscriber.Disconnected, subscriber.Denied:
		return remoteDisconnect
	case subscriber.CountsLost, subscriber.Reconfigured:
		return mainInstanceReleased
	case subscriber.NotEstablished, subscriber.Declined, subscriber.BadAnswer:
		return notEstablished
	default:
		return clientTermination
	}
}
