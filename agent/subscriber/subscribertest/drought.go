package subscribertest

import (
	"slices"
	"time"

	"tallygate/agent/subscriber"
)

// Barren is an answer for one bucket that lets no packet pass, and yet denies nothing for good.
type Barren struct {
	// Grants says that it has Octets, which are fewer than any packet.
	Grants bool
	Octets uint64
	// Final says that a restriction follows.
	Final    bool
	Validity time.Duration
}

func (s *Schedule) drawBarren() *Barren {
	b := &Barren{Grants: s.Random.IntN(3) > 0, Final: s.Random.IntN(2) == 0}
	if b.Grants && s.Random.IntN(3) > 0 {
		b.Octets = smallestPacket - 1
	}
	if s.Random.IntN(2) == 0 {
		b.Validity = 24 * time.Hour
	}
	return b
}

// BarrenAnswer returns what the server must say about a bucket, whether that asked or not, or nil if
// it is free to choose. The books have its grant.
func (s *Schedule) BarrenAnswer(session string, bucket int) *Barren {
	b := s.drought
	if s.Quirks && s.Chance(10) {
		b = s.drawBarren()
	}
	if b != nil {
		s.Note("barren answer")
		s.Books.Grant(session, bucket, subscriber.Amount{Total: b.Octets})
	}
	return b
}

// A drought has about 200 packets, and the pace of two quotas allows a dozen requests.
const (
	droughtLasts = 40 * time.Second
	droughtPause = 500 * time.Millisecond
	flood        = 24
)

// outlastQuirks requires that no answer has left a bucket without service, and that barren ones cause no flood.
func (s *Schedule) outlastQuirks() {
	s.awaitEachBucket()
	if s.Random.IntN(3) > 0 {
		return
	}
	s.Note("drought")
	s.drought = s.drawBarren()
	s.server.TopUp()
	start, before := time.Now(), s.Books.sent
	for time.Since(start) < droughtLasts {
		s.traffic()
		s.settle()
		time.Sleep(droughtPause)
	}
	if s.Books.sent-before > flood {
		s.Failf("%+v caused %d requests", *s.drought, s.Books.sent-before)
	}
	s.drought = nil
	s.awaitEachBucket()
}

// awaitEachBucket has the server prompt a request only if it has denied something.
func (s *Schedule) awaitEachBucket() {
	before := s.delivered
	s.await("service in each category", func() bool {
		view, err := s.Ledger.Show(subscriberID)
		switch {
		case err != nil, view.State == subscriber.Offline:
			s.add("a")
		case s.Denied && view.State != subscriber.Online && view.State != subscriber.Starting:
			s.server.TopUp()
		}
		if view.State != subscriber.Online || slices.ContainsFunc(view.Categories, onInterimCredit) {
			before = s.delivered
		}
		s.traffic()
		return s.delivered[0] > before[0] && s.delivered[1] > before[1]
	})
}
