package subscribertest

import (
	"slices"
	"time"

	"tallygate/agent/subscriber"
)

// longestRecovery is the simulated time within which a healed agent must have done what is asked.
const longestRecovery = 10 * time.Minute

// longestPause is how long a healed network holds a message. A protocol must not time out sooner.
const longestPause = 900 * time.Millisecond

// heal ends the faults, and requires that the subscriber gets service again and can then leave.
func (s *Schedule) heal() {
	s.Note("calm")
	s.Calm = true
	s.disk.calm()
	s.disk.FailAt(0, false)
	if s.Quirks {
		s.outlastQuirks()
	}
	s.await("service", func() bool {
		view, err := s.Ledger.Show(subscriberID)
		if err != nil || view.State == subscriber.Offline {
			s.add("a")
		} else if view.State != subscriber.Online && view.State != subscriber.Starting {
			s.server.TopUp()
		}
		before := s.delivered
		s.traffic()
		return s.delivered != before && !slices.ContainsFunc(view.Categories, onInterimCredit)
	})
	s.remove()
	s.await("the end of every session", func() bool {
		summary := s.Ledger.Summary()
		return summary.Subscribers == 0 && summary.Protocols[0].Outbox.Waiting == 0 && len(s.Books.Open()) == 0 && s.accountsAreGone()
	})
}

func onInterimCredit(c subscriber.CategoryView) bool { return c.Grant != nil && c.Grant.Interim }

// accountsAreGone looks on the disk, since one that waits for an answer is in no list.
func (s *Schedule) accountsAreGone() bool {
	s.disk.mu.Lock()
	defer s.disk.mu.Unlock()
	return len(s.disk.tables["subscribers"]) == 0
}

func (s *Schedule) settle() {
	for s.Rest(); s.server.Settle(); {
		s.Rest()
	}
}

func (s *Schedule) await(what string, done func() bool) {
	for pause, start := 50*time.Millisecond, time.Now(); ; pause = min(2*pause, longestPause) {
		s.settle()
		if done() {
			return
		}
		if time.Since(start) > longestRecovery {
			view, _ := s.Ledger.Show(subscriberID) // one that has gone shows nothing
			s.Failf("%s did not come: the server has %q open, and the ledger %+v, %+v", what, s.Books.Open(), s.Ledger.Summary(), view)
		}
		time.Sleep(pause)
	}
}

// audit holds the usage records to the kernel's counts, and the server's debits to the records.
func (s *Schedule) audit() {
	var recorded [2]uint64
	for _, usage := range s.Usage() {
		recorded[slices.Index(Groups[:], usage.RatingGroup)] += usage.UplinkOctets + usage.DownlinkOctets
	}
	// A reboot loses what passed after the last checkpoint.
	if recorded != s.delivered && (!s.rebooted || recorded[0] > s.delivered[0] || recorded[1] > s.delivered[1]) {
		s.Failf("%v octets were delivered, and the usage records have %v", s.delivered, recorded)
	}
	var neverLeft uint64
	for _, name := range s.named {
		e := s.Books.session(name.session).find(name.number)
		// A last request that never left may have taken the number, and the usage, of one that a relay refused.
		if e != nil && (!s.Books.DebitsDuplicates || e.octets() == name.octets) {
			s.Note("unconfirmed update")
			e.named = true
		} else if s.Books.DebitsDuplicates {
			s.Note("doubt about a report that never left")
			neverLeft += name.octets
		}
	}
	if s.Shared {
		recorded = [2]uint64{recorded[0] + recorded[1]}
	}
	debited, excused := s.Books.debited, s.Books.excused()
	web, video := debited[0]+excused[0], debited[1]+excused[1]
	if web > recorded[0] || video > recorded[1] || web+video+neverLeft != recorded[0]+recorded[1] {
		s.Failf("the usage records have %v octets, of which %v were debited and %v are excused", recorded, debited, excused)
	}
}
