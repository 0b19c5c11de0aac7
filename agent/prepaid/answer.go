package prepaid

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"time"

	codec "layeh.com/radius"
	"layeh.com/radius/rfc2865"

	"tallygate/agent/radius"
	"tallygate/agent/subscriber"
)

// accept is an Access-Accept, beside the request that it answers.
type accept struct {
	authorization
	request *subscriber.Request
	known   *memory
	server  string

	selected metering
	prepaid  bool
	quota    quota
	amount   subscriber.Amount
	// grows says that the quota gives more than the last one did, of the unit that was asked for.
	grows bool
}

// emptyBalance is what the example server says, once it has checked the password.
const emptyBalance = "The balance is empty"

// answer translates a verified reply.
func (o *Options) answer(request *subscriber.Request, known *memory, outcome radius.Outcome) subscriber.Answer {
	if request.Kind == subscriber.Final {
		return subscriber.Answer{}
	}
	if outcome.Reply.Code != codec.CodeAccessAccept {
		refused := refusal(request, subscriber.Refused, whyRefused(outcome.Reply))
		refused.Crowded = alreadyLoggedIn(outcome) || rejectsWith(outcome, emptyBalance)
		return refused
	}
	a := &accept{request: request, known: known, server: outcome.Server}
	err := a.read(o, outcome.Reply.Attributes)
	policy := o.Policies[request.Subscriber.Policy]
	var answer subscriber.Answer
	switch {
	case err != nil:
		answer = refusal(request, subscriber.Vetoed, "the RADIUS server's Access-Accept cannot be used: "+err.Error())
	case a.prepaid:
		answer = a.credit(o.Incremental)
	case policy.Required:
		answer = refusal(request, subscriber.Refused, "the RADIUS server accepted without prepaid, which the policy requires")
	default:
		answer = subscriber.Answer{Verdict: subscriber.Postpaid, Controls: a.Controls}
	}
	answer.DefaultIdleTimeout = policy.IdleTimeout
	answer.State = amend(a.rememberIn)
	return answer
}

// refusal of a refill leaves the rest of the quota to be used (draft section 3.1).
func refusal(request *subscriber.Request, ofAdmission subscriber.Verdict, why string) subscriber.Answer {
	if request.Kind == subscriber.Initial {
		return subscriber.Answer{Verdict: ofAdmission, Reason: why}
	}
	return subscriber.Answer{Grants: []subscriber.Grant{{All: true, Status: subscriber.NoMore, Reason: why}}}
}

func whyRefused(reply *codec.Packet) string {
	why := "the RADIUS server answered Access-Reject"
	if reply.Code == codec.CodeAccessChallenge {
		why = "the RADIUS server answered Access-Challenge, which counts as a refusal: authenticating people is the access server's job"
	}
	if message := bytes.Join(standard(reply.Attributes, rfc2865.ReplyMessage_Type), []byte(" ")); len(message) > 0 {
		why += fmt.Sprintf(" (%.200q)", message)
	}
	return why
}

// read takes all that it can, so that even the report on an unusable answer names the quota.
func (a *accept) read(o *Options, attributes codec.Attributes) (err error) {
	a.authorization, err = o.readAuthorization(attributes)
	q, quotaErr := o.Numbering.readQuota(attributes)
	if q != nil {
		a.quota = *q
	}
	selectionErr := a.readSelection(o, attributes, q != nil)
	if err := cmp.Or(quotaErr, selectionErr, err); err != nil || !a.prepaid {
		return err
	}
	if err := a.measure(o.Incremental); err != nil {
		return err
	}
	a.Portal = o.confines(a.Filter) && a.withholdsCredit(o.Incremental)
	return nil
}

// readSelection finds whether the session is prepaid, and in which units.
func (a *accept) readSelection(o *Options, attributes codec.Attributes, hasQuota bool) error {
	selected, given, err := o.Numbering.readMetering(attributes)
	if a.request.Kind != subscriber.Initial {
		a.selected, a.prepaid = a.known.selected, true
		if a.known.granted == 0 && given && selected != (metering{}) { // one who began at the portal gets PPAC with the first quota
			a.selected = selected
		}
		return nil
	}
	a.selected, a.prepaid = selected, selected != metering{} && (given || hasQuota)
	// Where nobody is postpaid, a portal filter alone is the unsuccessful authorization of draft section 4.2.
	if !a.prepaid && o.Policies[a.request.Subscriber.Policy].Required && o.confines(a.Filter) {
		a.selected, a.prepaid, a.quota.volume, a.quota.duration = metering{volume: true, duration: true}, true, amount{}, amount{}
	}
	return err
}

// measure finds the amount of the quota, in the units that were selected.
func (a *accept) measure(incremental bool) error {
	if a.quota.volume.given && a.selected.volume {
		a.amount.Units, a.amount.Total = subscriber.TotalOctets, a.quota.volume.value
	}
	if a.quota.duration.given && a.selected.duration {
		a.amount.Units, a.amount.Seconds = a.amount.Units|subscriber.Seconds, a.quota.duration.value
	}
	if a.amount.Units == 0 && (a.quota.volume.given || a.quota.duration.given) {
		return errors.New("PPAQ grants another unit than PPAC selects")
	}
	a.grows = a.givesMore(incremental)
	if !incremental && a.amount.Units != 0 && a.known.volume > 0 && a.known.duration > 0 { // to refill one of two units does not lift the other's limit
		if a.amount.Units&subscriber.TotalOctets == 0 {
			a.amount.Total = a.known.volume
		}
		if a.amount.Units&subscriber.Seconds == 0 {
			a.amount.Seconds = a.known.duration
		}
		a.amount.Units = subscriber.TotalOctets | subscriber.Seconds
	}
	return nil
}

// givesMore does not count more of one unit, if it is the other that the subscriber lacks.
func (a *accept) givesMore(incremental bool) bool {
	moreVolume, moreTime := a.amount.Total > a.known.volume, a.amount.Seconds > a.known.duration
	if incremental {
		moreVolume, moreTime = a.amount.Total > 0, a.amount.Seconds > 0
	}
	lacking := due(a.request).Trigger
	switch {
	case a.amount.Units&subscriber.TotalOctets != 0 && max(a.amount.Total, a.known.volume) == 0,
		a.amount.Units&subscriber.Seconds != 0 && max(a.amount.Seconds, a.known.duration) == 0:
		return false
	case a.amount.Units&a.known.granted == 0: // the first quota, or one in another unit
		return a.amount.Units != 0
	case lacking&subscriber.Volume != 0:
		return moreVolume
	case lacking == subscriber.Seconds:
		return moreTime
	default:
		return moreVolume || moreTime
	}
}

func (a *accept) credit(incremental bool) subscriber.Answer {
	answer := subscriber.Answer{Controls: a.Controls}
	grant := subscriber.Grant{All: true}
	switch {
	case a.Portal:
		grant.Status, grant.Reason = subscriber.OutOfCredit, "the RADIUS server gave a filter in place of quota"
		grant.Final = &subscriber.Ending{Action: subscriber.Restrict, Restriction: *a.Filter}
	case a.amount.Units != 0:
		grant = a.grant(incremental)
		a.liftRestrictions(&answer.Controls)
	case a.request.Kind == subscriber.Initial:
		grant.Status, grant.Reason = subscriber.Later, "the RADIUS server selected prepaid, and has given no quota yet"
		grant.Validity = time.Second
	default:
		grant.Status, grant.Reason = subscriber.NoMore, "the RADIUS server gave no more quota"
	}
	answer.Grants = []subscriber.Grant{grant}
	return answer
}

// withholdsCredit tells the filter of a subscriber without credit, which leaves a few places free of
// charge (draft sections 4.2 and 4.4), from one that the server repeats in every answer, or that
// comes with a quota that nobody asked to have raised.
func (a *accept) withholdsCredit(incremental bool) bool {
	if a.grows || sameFilter(a.Filter, &a.known.standing) {
		return false
	}
	report := due(a.request)
	if a.known.portal || a.amount.Units == 0 || report.Reason != subscriber.Forced && report.Reason != subscriber.TariffUpdate {
		return true
	}
	return !incremental && (a.amount.Units&subscriber.TotalOctets != 0 && a.amount.Total <= report.Total.Octets() ||
		a.amount.Units&subscriber.Seconds != 0 && a.amount.Seconds <= report.Total.Seconds)
}

// liftRestrictions ends what a CoA or the lack of credit imposed, unless the answer repeats it.
func (a *accept) liftRestrictions(controls *subscriber.Controls) {
	if controls.Filter == nil && due(a.request).Reason == subscriber.Forced {
		controls.Filter = &a.known.standing
	}
	if controls.SessionTimeout == nil && a.known.portalTimeout && a.grows {
		controls.SessionTimeout = new(time.Duration(0))
	}
}

func (a *accept) grant(incremental bool) subscriber.Grant {
	q := &a.quota
	grant := subscriber.Grant{
		All: true, Amount: a.amount,
		LowOctets: leftAt(q.volumeThreshold, a.amount.Total), LowSeconds: leftAt(q.durationThreshold, a.amount.Seconds),
	}
	if a.amount.Units&subscriber.Seconds == 0 { // a time threshold may come with a volume (draft section 5.3)
		elapsed := due(a.request).Total.Seconds
		if incremental {
			elapsed = 0
		}
		grant.Validity = seconds(q.durationThreshold.value - min(elapsed, q.durationThreshold.value))
	}
	if q.switchIn.given {
		grant.TariffChange = a.request.Time.Truncate(time.Second).Add(seconds(q.switchIn.value))
		if q.reportAfter.given {
			grant.ReportAt = grant.TariffChange.Add(seconds(q.reportAfter.value))
		}
	}
	return grant
}

// leftAt turns a threshold on what is used into one on what is left. Zero is no threshold in both.
func leftAt(threshold amount, quota uint64) uint64 {
	if threshold.value == 0 {
		return 0
	}
	return quota - min(threshold.value, quota)
}

func (a *accept) rememberIn(m *memory) {
	asked := m.state
	a.authorization.rememberIn(m)
	if !bytes.Equal(asked, a.known.state) { // a CoA brought a newer State meanwhile
		m.state = asked
	}
	m.server, m.selected, m.prepaid = a.server, a.selected, a.prepaid
	if a.quota.id != nil {
		m.quotaID = a.quota.id
	}
	if a.quota.servers != nil {
		m.prepaidServers = a.quota.servers
	}
	if a.amount.Units != 0 {
		m.granted |= a.amount.Units
		m.volume = lastLimit(a.amount.Units&subscriber.TotalOctets != 0, a.amount.Total, m.volume)
		m.duration = lastLimit(a.amount.Units&subscriber.Seconds != 0, a.amount.Seconds, m.duration)
		if a.Filter != nil && !a.Portal {
			m.standing = *a.Filter
		}
	}
	m.portal = !a.grows && (m.portal || a.Portal)
	m.portalTimeout = !a.grows && m.portalTimeout
}

// lastLimit is 0 for a unit that a quota does not limit. A given 0 leaves the limit where it was.
func lastLimit(limited bool, given, old uint64) uint64 {
	if !limited {
		return 0
	}
	return cmp.Or(given, old)
}
