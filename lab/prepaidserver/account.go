package prepaidserver

import (
	"sync"

	"layeh.com/radius"
	"layeh.com/radius/rfc2865"
)

// Balance is volume and time, counted from the start of the session.
type Balance struct{ Octets, Seconds uint32 }

// Account is sold to one session, with the habits of real servers: each unit is refilled apart,
// a unit that is sold out comes again with a later threshold, and every request without credit gets
// the portal's filter and its whole Session-Timeout again.
type Account struct {
	// Slice is the most that the session holds unused.
	Slice Balance
	// SessionTimeout, unless it is 0, comes with the first quota.
	SessionTimeout uint32
	// Portal, if set, is the Filter-Id for a session that has used up a unit. PortalTimeout comes with it.
	Portal        string
	PortalTimeout uint32
	// QuotaAtPortal repeats the quota beside the portal's filter, except in the first answer.
	QuotaAtPortal bool

	mu    sync.Mutex
	paid  Balance
	books Books
}

// Books is what the server knows of the session. EndReason is 0 until the final report.
type Books struct {
	Used, Granted Balance
	Requests      uint32
	EndReason     uint64
}

// TopUp adds to the balance.
func (a *Account) TopUp(more Balance) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.paid = Balance{a.paid.Octets + more.Octets, a.paid.Seconds + more.Seconds}
}

// Books returns the present state.
func (a *Account) Books() Books {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.books
}

// Accept takes an Access-Request's report, and adds the attributes of its Access-Accept to reply.
func (a *Account) Accept(request, reply *radius.Packet) {
	a.mu.Lock()
	defer a.mu.Unlock()
	octets, _ := QuotaField(request, VolumeQuota)
	seconds, _ := QuotaField(request, durationQuota)
	reason, _ := QuotaField(request, UpdateReason)
	used, granted := &a.books.Used, &a.books.Granted
	*used = Balance{max(used.Octets, uint32(octets)), max(used.Seconds, uint32(seconds))}
	a.books.Requests++
	if 4 <= reason && reason <= 8 {
		a.books.EndReason = reason
		return
	}
	first := *granted == Balance{}
	if a.Portal != "" && (used.Octets >= a.paid.Octets || used.Seconds >= a.paid.Seconds) {
		reply.Add(rfc2865.FilterID_Type, []byte(a.Portal))
		reply.Add(rfc2865.SessionTimeout_Type, radius.NewInteger(a.PortalTimeout))
		if first || !a.QuotaAtPortal {
			return
		}
	}
	if first && a.SessionTimeout != 0 {
		reply.Add(rfc2865.SessionTimeout_Type, radius.NewInteger(a.SessionTimeout))
	}
	*granted = Balance{min(used.Octets+a.Slice.Octets, a.paid.Octets), min(used.Seconds+a.Slice.Seconds, a.paid.Seconds)}
	reply.Add(rfc2865.VendorSpecific_Type, quota([][2]uint32{
		{quotaID, a.books.Requests},
		{VolumeQuota, granted.Octets}, {volumeThreshold, a.threshold(used.Octets, granted.Octets, a.paid.Octets)},
		{durationQuota, granted.Seconds}, {durationThreshold, a.threshold(used.Seconds, granted.Seconds, a.paid.Seconds)},
	}))
}

// threshold is halfway through what is left. With a portal the last grant has none, so that the
// gateway asks again only when the portal is due.
func (a *Account) threshold(used, granted, paid uint32) uint32 {
	if a.Portal != "" && granted == paid {
		return 0
	}
	return (used + granted) / 2
}
