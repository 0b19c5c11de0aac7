package prepaid

import (
	"regexp"
	"slices"

	"tallygate/agent/subscriber"
)

// keyClass is a Class that FreeRADIUS's acct_unique policy keys a row on, in place of the NAS and the user.
var keyClass = regexp.MustCompile(`(?i)^ai:[0-9a-f]{32}`)

// openRow notes that the server has a row for the stay, and the Class that it is keyed on, if any.
func (o *Options) openRow(event *subscriber.Event) {
	*event.Filing = subscriber.Filing{Opened: true}
	for _, session := range o.prepaidSessions(&event.Stay) {
		if len(session.classes) == 0 {
			continue
		}
		if keyClass.Match(session.classes[0]) {
			event.Filing.Key = string(session.classes[0])
		}
		return
	}
}

// mayHaveRow reports whether a server may have accepted the session that has closed. With
// sql_session_start, FreeRADIUS opens a row as it does so, which only a Stop closes.
func (o *Options) mayHaveRow(event *subscriber.Event) bool {
	sessions := o.prepaidSessions(&event.Stay)
	return len(sessions) > 0 && (event.Unanswered || sessions[0].server != "")
}

// mergesQuotas reports whether a server seems to take two categories for one, since they share an Acct-Session-Id.
func (o *Options) mergesQuotas(stay *subscriber.Stay) bool {
	type quotaName struct{ session, id, state string }
	var seen []quotaName
	for _, session := range o.prepaidSessions(stay) {
		name := quotaName{acctSessionID(session.Session), string(session.quotaID), string(session.state)}
		if name.id != "" && slices.Contains(seen, name) {
			return true
		}
		seen = append(seen, name)
	}
	return false
}
