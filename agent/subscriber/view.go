package subscriber

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"tallygate/platform/datapath"
)

// State is a word for what a subscriber or a category gets.
type State string

// The states. A subscriber is Limited if some of its categories are not Online, and Blocked if none is.
const (
	Starting   State = "starting"
	Online     State = "online"
	Limited    State = "limited"
	Blocked    State = "blocked"
	Restricted State = "restricted"
	Redirected State = "redirected"
	Offline    State = "ended"
)

// View is a subscriber as an operator sees it.
type View struct {
	Subscriber
	Credit      string `json:"credit"`
	CategoryMap string `json:"categoryMap,omitempty"`
	State       State  `json:"state"`
	// Reason says why not all traffic passes, or why it passes without a grant.
	Reason   string    `json:"reason,omitempty"`
	Since    time.Time `json:"since"`
	Stay     string    `json:"stay"`
	Sessions []string  `json:"sessions,omitempty"`
	// Expires is when the session times out.
	Expires time.Time `json:"expires,omitzero"`
	Usage
	Categories []CategoryView `json:"categories"`
}

// CategoryView is one category of a subscriber.
type CategoryView struct {
	Name        string `json:"name"`
	RatingGroup uint32 `json:"ratingGroup"`
	State       State  `json:"state"`
	Reason      string `json:"reason,omitempty"`

	UplinkOctets    uint64 `json:"uplinkOctets"`
	DownlinkOctets  uint64 `json:"downlinkOctets"`
	UplinkPackets   uint64 `json:"uplinkPackets"`
	DownlinkPackets uint64 `json:"downlinkPackets"`

	Grant *GrantView `json:"grant,omitempty"`
}

// GrantView is what is left of a grant. A unit that it does not limit is nil.
type GrantView struct {
	OctetsLeft  *uint64   `json:"octetsLeft,omitempty"`
	SecondsLeft *uint64   `json:"secondsLeft,omitempty"`
	ValidUntil  time.Time `json:"validUntil,omitzero"`
	Pool        *uint32   `json:"pool,omitempty"`
	Last        bool      `json:"last,omitempty"`
	Interim     bool      `json:"interim,omitempty"`
	Shared      bool      `json:"shared,omitempty"`
	// Unreported is what has been used since the last report to the server.
	Unreported Usage `json:"unreported"`
}

// Show describes one subscriber.
func (l *Ledger) Show(id string) (View, error) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	a := l.withID(id)
	if a == nil {
		return View{}, fmt.Errorf("%w: %.253q", ErrUnknown, id)
	}
	return l.viewOf(a)
}

// List describes up to limit subscribers whose IDs follow after, in order: all, or those of one source.
func (l *Ledger) List(after, source string, limit int) ([]View, error) {
	return l.Search("", after, source, limit)
}

// Search is List, of those that have the text as an address, or within a name or an address, in any case.
func (l *Ledger) Search(text, after, source string, limit int) (views []View, err error) {
	matches := matcher(text)
	l.mu.RLock()
	defer l.mu.RUnlock()
	l.byID.AscendGreaterOrEqual(listing{id: after + "\x00"}, func(entry listing) bool {
		if s := entry.account.subscriber; (source == "" || source == s.Source) && matches(s) {
			var view View
			view, err = l.viewOf(entry.account)
			views = append(views, view)
		}
		return err == nil && len(views) < limit
	})
	return views, err
}

func matcher(text string) func(*Subscriber) bool {
	text = strings.ToLower(text)
	address, _ := netip.ParseAddr(text) // no prefix contains the zero address
	inName := func(name string) bool { return strings.Contains(strings.ToLower(name), text) }
	inPrefix := func(prefix netip.Prefix) bool { return prefix.Contains(address) || inName(prefix.String()) }
	return func(s *Subscriber) bool {
		names := []string{s.ID, s.User, s.MAC, s.Circuit, s.IMSI, s.MSISDN, s.IMEI, s.Interface, s.Policy}
		return slices.ContainsFunc(names, inName) || slices.ContainsFunc(s.Addresses, inPrefix)
	}
}

func (l *Ledger) viewOf(a *account) (View, error) {
	reading, err := l.read(a)
	if err != nil {
		return View{}, fmt.Errorf("reading the counts of %q: %w", a.subscriber.ID, err)
	}
	view := (&step{account: a, now: l.now(), reading: &reading, rules: &l.rules}).view()
	if a.phase == online && !a.inForce {
		view.State, view.Reason = Starting, "the kernel does not have its terms yet"
	}
	view.Reason = cmp.Or(view.Reason, l.pendingChange(a.subscriber.ID))
	return view, nil
}

func (s *step) view() View {
	total := s.total()
	v := View{
		Subscriber: *withoutPassword(s.subscriber), Credit: s.scheme.credit, CategoryMap: s.scheme.mapName,
		Since: s.started.wall, Stay: stayID(s.serial), Expires: s.wallOf(s.deadlineInForce()),
		Usage: Usage{total.UplinkOctets, total.DownlinkOctets, wholeSeconds(s.now.boot - s.started.boot)},
	}
	if s.serving() {
		v.Since = s.now.dateOf(s.started)
	} else {
		v.Seconds = wholeSeconds(s.checkpoint.boot - s.started.boot)
	}
	v.State, v.Reason = s.condition()
	for _, c := range s.sessions {
		if c.phase <= postpaid {
			v.Sessions = append(v.Sessions, c.id)
		}
	}
	for i := range s.meters {
		category, used := s.scheme.categories[i], countsSince(s.reading.Buckets[i].Counts, s.meters[i].origin)
		shown := CategoryView{
			Name: category.Name, RatingGroup: category.RatingGroup, Grant: s.grantView(s.quotaFor(i)),
			UplinkOctets: used.UplinkOctets, DownlinkOctets: used.DownlinkOctets,
			UplinkPackets: used.UplinkPackets, DownlinkPackets: used.DownlinkPackets,
		}
		shown.State, shown.Reason = s.categoryCondition(i)
		v.Categories = append(v.Categories, shown)
	}
	return v
}

func (s *step) wallOf(boot time.Duration) time.Time {
	if boot == 0 {
		return time.Time{}
	}
	return s.now.wall.Add(boot - s.now.boot).Round(time.Second)
}

func (s *step) grantView(q *quota) *GrantView {
	if q == nil || q.standing != live || !s.serving() {
		return nil
	}
	g := &GrantView{ValidUntil: s.wallOf(q.validUntil), Last: q.last, Interim: q.interim, Shared: s.shared && len(s.meters) > 1}
	g.Unreported = s.position(q).usage().Minus(q.reported)
	octets, _, remaining := s.remainder(q)
	if octets != datapath.NoLimit {
		g.OctetsLeft = &octets
	}
	if remaining != datapath.NoTimeLimit {
		g.SecondsLeft = new(wholeSeconds(remaining))
	}
	if q.pool != nil {
		g.Pool = new(q.pool.ID)
	}
	return g
}

// condition sums up the categories.
func (s *step) condition() (State, string) {
	switch {
	case s.phase == starting:
		return Starting, cmp.Or(s.outageOf(0), "it is waiting for the server's first answer")
	case s.phase != online:
		return Offline, s.reason
	case s.filterInForce() != nil && s.catalog.resolve(s.filterInForce()).URL != "":
		return Redirected, "the server set a filter that redirects"
	case s.filterInForce() != nil:
		return Restricted, "the server set a filter"
	}
	overall, why := Online, ""
	for i := range s.meters {
		state, reason := s.categoryCondition(i)
		if why = cmp.Or(why, reason); i == 0 {
			overall = state
		} else if state == Online != (overall == Online) {
			overall = Limited
		}
	}
	return overall, why
}

func (s *step) categoryCondition(bucket int) (State, string) {
	q := s.quotaFor(bucket)
	outage := s.outageOf(bucket)
	state := [...]State{
		datapath.Block: Blocked, datapath.Continue: Online, datapath.Restrict: Restricted, datapath.Redirect: Redirected,
	}[s.treatment(s.catalog, q, bucket).action]
	switch {
	case !s.serving():
		return state, s.reason
	case q == nil || q.standing == free:
		return Online, ""
	case q.standing == live && !s.exhausted(q):
		if q.interim {
			return Online, "it is on interim credit: " + cmp.Or(outage, "its grant has not come yet")
		}
		return Online, ""
	case q.standing > live:
		return state, q.reason
	case q.last:
		return state, "its credit is used up"
	case outage != "":
		return Blocked, "it has no credit left, and the server is failing: " + outage
	case q.reason != "":
		return Blocked, q.reason
	case q.standing == empty && !q.wanting && !q.due.wants():
		return Online, "" // idle: its next packet asks for credit
	}
	return Blocked, "it is waiting for credit"
}

func (a *account) outageOf(bucket int) string {
	for _, c := range a.sessions {
		if c.phase != closed && (c.only == 0 || c.only == bucket+1) {
			return c.outage
		}
	}
	return ""
}
