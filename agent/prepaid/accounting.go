package prepaid

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"slices"
	"time"

	codec "layeh.com/radius"
	"layeh.com/radius/rfc2865"
	"layeh.com/radius/rfc2866"
	"layeh.com/radius/rfc2869"
	"layeh.com/radius/rfc3576"

	"tallygate/agent/radius"
	"tallygate/agent/subscriber"
	"tallygate/agent/subscriber/compact"
	"tallygate/agent/subscriber/outbox"
	"tallygate/platform/logs"
)

// maxAccounting is the room for attributes in a packet, less that of Acct-Delay-Time.
const maxAccounting = codec.MaxPacketLength - 20 - 6

// Accounting reports stays by RFC 2866, as a subscriber.Observer.
type Accounting struct {
	options *Options
	sender  Sender
	outbox  *outbox.Outbox
	// lifetime is how long the outbox keeps a record.
	lifetime time.Duration
	noisy    *slog.Logger
}

// OpenAccounting finds the records that earlier processes left. It fills in the name, Send and Owner of storage.
func OpenAccounting(options *Options, sender Sender, storage outbox.Options, log *slog.Logger) (a *Accounting, err error) {
	a = &Accounting{options: options, sender: sender, lifetime: cmp.Or(storage.Lifetime, outbox.DefaultLifetime), noisy: logs.Throttled(log)}
	storage.Name, storage.Send, storage.Owner = "accounting", a.send, userOfStop
	a.outbox, err = outbox.Open(storage)
	return a, err
}

// Run sends records until the context ends.
func (a *Accounting) Run(ctx context.Context) error { return a.outbox.Run(ctx) }

// Outbox owes each user the Stops that are on their way. A server that limits logins must have them before the next.
func (a *Accounting) Outbox() *outbox.Outbox { return a.outbox }

func userOfStop(payload []byte) string {
	var stored storedRecord
	err := compact.Read(payload, stored.code)
	record := &codec.Packet{Attributes: stored.Attributes}
	if err != nil || rfc2866.AcctStatusType_Get(record) != rfc2866.AcctStatusType_Value_Stop {
		return ""
	}
	return rfc2865.UserName_GetString(record)
}

// Status counts the records.
func (a *Accounting) Status() outbox.Status { return a.outbox.Status() }

// Interval implements subscriber.Observer.
func (a *Accounting) Interval(stay *subscriber.Stay) time.Duration {
	policy := a.options.Policies[stay.Subscriber.Policy]
	if !policy.Accounting {
		return 0
	}
	interval := policy.Interim
	for _, session := range a.options.prepaidSessions(stay) {
		interval = cmp.Or(interval, session.interim)
	}
	return cmp.Or(interval, defaultInterim)
}

// Observe implements subscriber.Observer. A row that is open gets its Stop, whatever has become of the policy.
func (a *Accounting) Observe(commit *outbox.Commit, event *subscriber.Event) {
	if !event.Filing.Opened && !a.options.Policies[event.Subscriber.Policy].Accounting {
		return
	}
	switch event.Kind {
	case subscriber.Began:
		if a.options.mergesQuotas(&event.Stay) {
			a.noisy.Warn("the RADIUS server gave two categories the same quota, and may bill only one of them: set radius.prepaid.session_per_service",
				"subscriber", event.Subscriber.ID)
		}
		a.options.openRow(event)
		// It has a stream of its own, so that a server which ignores it still gets the rest.
		a.add(commit, event, rfc2866.AcctStatusType_Value_Start, outbox.Message{Stream: event.ID + " start"})
	case subscriber.Resumed:
		a.options.openRow(event)
	case subscriber.Progress:
		a.add(commit, event, rfc2866.AcctStatusType_Value_InterimUpdate, outbox.Message{Stream: event.ID, Provisional: true})
	case subscriber.Ended:
		if !event.Filing.Opened {
			a.options.openRow(event)
		}
		a.add(commit, event, rfc2866.AcctStatusType_Value_Stop, outbox.Message{Stream: event.ID})
	case subscriber.SessionClosed:
		if !a.options.mayHaveRow(event) {
			return
		}
		id := acctSessionID(&event.Sessions[0])
		if id == event.ID {
			event.Filing.Opened = true
		} else {
			a.addEmptyStop(commit, event, id)
		}
	case subscriber.Abandoned:
		if event.Filing.Opened {
			a.addEmptyStop(commit, event, event.ID)
		}
	}
}

// addEmptyStop closes a row that only an Access-Request can have opened.
func (a *Accounting) addEmptyStop(commit *outbox.Commit, event *subscriber.Event, id string) {
	empty := &subscriber.Event{
		Kind: subscriber.Ended, Stay: subscriber.Stay{ID: id, Subscriber: event.Subscriber},
		Time: event.Time, Cause: event.Cause, Filing: new(subscriber.Filing),
	}
	a.add(commit, empty, rfc2866.AcctStatusType_Value_Stop, outbox.Message{Stream: id})
}

func (a *Accounting) add(commit *outbox.Commit, event *subscriber.Event, status rfc2866.AcctStatusType, message outbox.Message) {
	stored := storedRecord{Attributes: a.options.accountingRecord(event, status), late: event.Subscriber.Gateway().Late}
	message.Payload = compact.Append(nil, stored.code)
	a.outbox.Add(commit, message)
}

func (a *Accounting) send(delivery *outbox.Delivery) {
	var stored storedRecord
	if err := compact.Read(delivery.Payload, stored.code); err != nil {
		a.noisy.Error("cannot read a stored accounting record", "error", err)
		delivery.Retry() // another version of the agent may, and the outbox tells when it expires
		return
	}
	if stored.late {
		stored.Attributes = a.options.NAS.withoutSources(stored.Attributes)
	}
	addNumber(&stored.Attributes, rfc2866.AcctDelayTime_Type, int64(delivery.Age()/time.Second))
	request := radius.Request{Code: codec.CodeAccountingRequest, Attributes: stored.Attributes}
	record := &codec.Packet{Attributes: stored.Attributes}
	start := rfc2866.AcctStatusType_Get(record) == rfc2866.AcctStatusType_Value_Start
	if stay := rfc2866.AcctSessionID_GetString(record); start {
		request.Leads = stay
	} else {
		request.Follows = stay
	}
	request.Done = func(outcome radius.Outcome) { a.conclude(delivery, start, outcome) }
	a.sender.Send(request)
}

func (a *Accounting) conclude(delivery *outbox.Delivery, start bool, outcome radius.Outcome) {
	if outcome.Err == nil && rfc3576.ErrorCause_Get(outcome.Reply) == rfc3576.ErrorCause_Value_UnsupportedExtension {
		outcome.Err = errors.New("the server takes no accounting on this connection") // RFC 6614 section 2.5
	}
	if outcome.Err == nil {
		delivery.Done()
		return
	}
	a.noisy.Warn("an accounting record stays in the outbox", "server", outcome.Server, "error", outcome.Err)
	if start && errors.Is(outcome.Err, radius.ErrNoAnswer) && delivery.Age() < a.lifetime {
		a.send(delivery) // during a pause, the Stop could overtake it
	} else {
		delivery.Retry()
	}
}

// storedRecord is an Accounting-Request in the outbox.
type storedRecord struct {
	codec.Attributes
	// late is subscriber.Gateway.Late.
	late bool
}

func (r *storedRecord) code(c *compact.Coder) {
	c.Versions(2)
	compact.List(c, (*[]*codec.AVP)(&r.Attributes), func(attribute **codec.AVP, c *compact.Coder) {
		if c.Reading() {
			*attribute = new(codec.AVP)
		}
		compact.Number(c, &(*attribute).Type)
		c.Bytes((*[]byte)(&(*attribute).Attribute))
	})
	if c.Since(2) {
		c.Bool(&r.late)
	}
}

// rememberedSession is a session of the prepaid protocol, with its state read.
type rememberedSession struct {
	*subscriber.Session
	memory
}

// prepaidSessions leaves out the sessions of other protocols, whose state is not ours to read.
func (o *Options) prepaidSessions(stay *subscriber.Stay) (sessions []rememberedSession) {
	for i := range stay.Sessions {
		if known, err := recall(stay.Sessions[i].State); err == nil && o.Policies[stay.Subscriber.Policy].Prepaid {
			sessions = append(sessions, rememberedSession{&stay.Sessions[i], known})
		}
	}
	return sessions
}

func (o *Options) accountingRecord(event *subscriber.Event, status rfc2866.AcctStatusType) codec.Attributes {
	attributes := o.identify(event.Subscriber, event.ID, event.Time)
	addNumber(&attributes, rfc2866.AcctStatusType_Type, status)
	if event.Kind != subscriber.Began {
		addCounters(&attributes, event)
	}
	if event.Kind == subscriber.Ended {
		addNumber(&attributes, rfc2866.AcctTerminateCause_Type, terminateCause(event.Cause))
	}
	sessions := o.prepaidSessions(&event.Stay)
	if len(sessions) > 0 && sessions[0].Category.Name != "" {
		addText(&attributes, rfc2866.AcctMultiSessionID_Type, event.ID)
	}
	addText(&attributes, rfc2865.Class_Type, event.Filing.Key)
	var classes [][]byte
	for _, session := range sessions {
		earlier := classes
		for _, class := range session.classes {
			// A server reads the first Class, so no other key may take that place.
			movesRow := keyClass.Match(class) && attributes.Get(rfc2865.Class_Type) == nil
			if !movesRow && string(class) != event.Filing.Key && !slices.ContainsFunc(earlier, func(other []byte) bool { return slices.Equal(class, other) }) {
				classes = append(classes, class)
				attributes.Add(rfc2865.Class_Type, class)
			}
		}
		if session.prepaid {
			o.Numbering.addReport(&attributes, session.report(session.Total))
		}
	}
	return thatFit(attributes)
}

// thatFit gives up the last of very many Class and PPAQ attributes, and not the counters.
func thatFit(attributes codec.Attributes) codec.Attributes {
	size := 0
	for i, attribute := range attributes {
		if size += 2 + len(attribute.Attribute); size > maxAccounting {
			return attributes[:i]
		}
	}
	return attributes
}

func addCounters(to *codec.Attributes, event *subscriber.Event) {
	addNumber(to, rfc2866.AcctSessionTime_Type, event.Total.Seconds)
	addNumber(to, rfc2866.AcctInputOctets_Type, event.Total.Uplink)
	addNumber(to, rfc2869.AcctInputGigawords_Type, event.Total.Uplink>>32)
	addNumber(to, rfc2866.AcctInputPackets_Type, event.UplinkPackets)
	addNumber(to, rfc2866.AcctOutputOctets_Type, event.Total.Downlink)
	addNumber(to, rfc2869.AcctOutputGigawords_Type, event.Total.Downlink>>32)
	addNumber(to, rfc2866.AcctOutputPackets_Type, event.DownlinkPackets)
}

func terminateCause(cause subscriber.Cause) rfc2866.AcctTerminateCause {
	switch cause {
	case subscriber.Logout, subscriber.NotEstablished:
		return rfc2866.AcctTerminateCause_Value_UserRequest
	case subscriber.IdleTimeout:
		return rfc2866.AcctTerminateCause_Value_IdleTimeout
	case subscriber.SessionTimeout:
		return rfc2866.AcctTerminateCause_Value_SessionTimeout
	case subscriber.Disconnected:
		return rfc2866.AcctTerminateCause_Value_AdminReset
	case subscriber.CountsLost:
		return rfc2866.AcctTerminateCause_Value_NASReboot
	case subscriber.ServerFailure:
		return rfc2866.AcctTerminateCause_Value_ServiceUnavailable
	default: // no value means "out of credit"
		return rfc2866.AcctTerminateCause_Value_NASRequest
	}
}
