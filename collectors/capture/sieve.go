package capture

import (
	"context"
	"hash/maphash"
	"maps"
	"sync/atomic"
	"time"

	"tallygate/platform/alarm"
	"tallygate/platform/intake"
	"tallygate/platform/links"
	"tallygate/platform/ring"
)

const (
	macLength = len(links.MAC{})
	// The senders of a link are remembered for as long as a bridge would.
	senderLifetime = 5 * time.Minute
	maxSenders     = 4096
	// weighInterval is how much of a link's traffic decides whether it behaves like a mirror port.
	weighInterval = 2 * time.Second
)

// sieve takes out the frames that the ring shows and the gateway does not carry: those for other hosts,
// unless the link is a mirror port, and all but one copy of what a bridge floods.
// Apart from follow, it is for the capture's goroutine.
type sieve struct {
	watcher *intake.Watcher
	survey  atomic.Pointer[intake.Survey]
	floods  floods
	// subscribers are the links that are never mirror ports.
	subscribers links.Patterns
	// senders is when each link last sent from another address than its own. That finds the
	// macvlans of containers, which no survey lists.
	senders map[sender]time.Time
	// now is the time of the last housekeeping.
	now time.Time

	doubts   *intake.Doubts
	arrivals map[*intake.Intake]*arrivals
	weighed  time.Time
}

type arrivals struct {
	intake.Arrivals
	// mirrors says that the link's frames for other hosts are metered.
	mirrors bool
}

type sender struct {
	index int
	mac   links.MAC
}

func openSieve(alarms *alarm.Set) (*sieve, error) {
	watcher, survey, err := intake.Watch()
	if err != nil {
		return nil, err
	}
	s := &sieve{
		watcher: watcher, floods: floods{seed: maphash.MakeSeed()}, senders: make(map[sender]time.Time), now: time.Now(),
		doubts: intake.NewDoubts(alarms), arrivals: make(map[*intake.Intake]*arrivals),
	}
	s.survey.Store(&survey)
	return s, nil
}

func (s *sieve) close() error { return s.watcher.Close() }

// follow keeps the survey fresh until ctx ends.
func (s *sieve) follow(ctx context.Context) error {
	return s.watcher.Run(ctx, func(survey intake.Survey) { s.survey.Store(&survey) })
}

// link returns nil for one that has only just appeared, or has gone.
func (s *sieve) link(index int) *intake.Intake { return (*s.survey.Load())[index] }

// passes reports whether a packet of a metered link is to be metered.
func (s *sieve) passes(link *intake.Intake, p *ring.Packet) bool {
	switch {
	case link == nil || !p.Ethernet || len(p.Data) < 2*macLength:
		return true
	case p.Outgoing && link.Bridge != 0:
		return s.floods.isFirstCopy(link, p)
	case link.TakesAll || link.Mirror():
		return true
	case p.Outgoing:
		s.noteSender(link, links.MAC(p.Data[macLength:]))
		return true
	default:
		return s.takesIn(link, p)
	}
}

func (s *sieve) noteSender(link *intake.Intake, source links.MAC) {
	if source == link.MAC || link.Takes(source) {
		return
	}
	key := sender{link.Index, source}
	_, known := s.senders[key]
	if known || len(s.senders) < maxSenders {
		s.senders[key] = s.now
	}
}

func (s *sieve) takesIn(link *intake.Intake, p *ring.Packet) bool {
	recent := s.arrivals[link]
	if recent == nil {
		recent = &arrivals{mirrors: link.MayBeMirror() && !s.subscribers.Match(link.Name)}
		s.arrivals[link] = recent
	}
	recent.Frames++
	destination := links.MAC(p.Data)
	if !p.OtherHost || link.Takes(destination) {
		return true
	}
	_, known := s.senders[sender{link.Index, destination}]
	if !known {
		recent.Ignored++
	}
	return known || recent.mirrors
}

func (s *sieve) keepHouse(now time.Time) {
	s.now = now
	s.floods.age()
	if now.Sub(s.weighed) < weighInterval {
		return
	}
	s.weighed = now
	for link, recent := range s.arrivals {
		if recent.mirrors {
			s.doubts.Weigh(link, recent.Arrivals, now)
		}
	}
	clear(s.arrivals)
	s.doubts.Expire(now)
	maps.DeleteFunc(s.senders, func(_ sender, sent time.Time) bool { return now.Sub(sent) > senderLifetime })
}
