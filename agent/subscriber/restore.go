package subscriber

import (
	"errors"
	"fmt"
	"hash/maphash"
	"net/netip"
	"slices"
	"time"

	"tallygate/agent/subscriber/outbox"
	"tallygate/platform/datapath"
	"tallygate/spool/record"
)

// Start reads the stored subscribers, and reconciles them with the kernel and the configuration.
// When it returns, the kernel enforces them all. Nothing is sent before Run.
func (l *Ledger) Start(host Host) (err error) {
	l.host = host
	l.round.seed, l.round.firstSerial = maphash.MakeSeed(), firstSerial(time.Now().Unix())
	if l.rules.catalog, err = newCatalog(&l.options, l.lines); err != nil {
		return err
	}
	for _, line := range l.lines {
		line.catalog = l.rules.catalog
	}
	maps, err := l.rules.catalog.install(host.Kernel)
	if err != nil {
		return err
	}
	accounts, err := l.load()
	if err != nil {
		return fmt.Errorf("reading the stored subscribers: %w", err)
	}
	if err := l.adopt(accounts); err != nil {
		return err
	}
	if err := l.turn(l.reconcileStatic); err != nil {
		return err
	}
	close(l.started)
	return host.KeepCategoryMaps(maps)
}

func (l *Ledger) load() (accounts []*account, err error) {
	if l.storedMarks, err = readMarks(l.options.Store); err != nil {
		return nil, err
	}
	l.marks = l.storedMarks
	l.marks.epoch, l.marks.boot = l.host.Epoch, l.host.Boot
	err = eachAccount(l.options.Store, l.rules.catalog, func(a *account, state []byte) {
		a.digest, accounts = l.round.digestOf(state), append(accounts, a)
	})
	l.mu.Lock()
	defer l.mu.Unlock()
	l.directory = newDirectory(len(accounts))
	for i := 0; i < len(accounts) && err == nil; i++ {
		err = l.enrol(accounts[i])
	}
	return accounts, err
}

// enrol puts a stored account into the directory.
func (l *Ledger) enrol(a *account) error {
	l.byHandle[a.handle] = a
	replaced := a.leaving && l.withID(a.subscriber.ID) != nil
	if a.phase != gone && a.candidacy == noCandidate && !replaced {
		l.byID.ReplaceOrInsert(listing{a.subscriber.ID, a})
	}
	for _, prefix := range a.subscriber.Addresses {
		if a.leaving && a.candidacy == noCandidate {
			l.remember(holding{prefix, a, steadily(l.recall(a.checkpoint))})
		}
	}
	l.index(a, l.recall(a.started))
	l.rename(a, names{})
	a.stale, a.unsettled = true, !a.steady()
	for _, c := range a.sessions {
		c.doubtful, c.state = c.pending != nil && !c.pending.unsent, l.rules.share(c.state)
		if l.lines[c.credit] == nil {
			if err := l.Register(c.credit, absent{}, outbox.Replay{}); err != nil {
				return err
			}
		}
	}
	return nil
}

// steady reports whether an account has closed nothing, which a kill could have kept from the kernel.
func (a *account) steady() bool {
	return a.serving() && !slices.ContainsFunc(a.sessions, func(c *session) bool { return c.phase > postpaid }) &&
		!slices.ContainsFunc(a.quotas, func(q quota) bool { return q.standing != live && q.standing != free })
}

// adopt makes the kernel and the accounts agree.
func (l *Ledger) adopt(accounts []*account) error {
	present, err := l.host.Subscribers()
	if err != nil {
		return err
	}
	stale, err := isStale(l.options.Store)
	if err != nil {
		return err
	}
	sameEpoch := l.storedMarks.epoch == l.host.Epoch
	if stale || !sameEpoch {
		l.marks.skipSerials(l.round.firstSerial)
	}
	for handle, prefixes := range present {
		l.marks.handle = max(l.marks.handle, handle)
		a := l.byHandle[handle]
		if a != nil && sameEpoch && !stale {
			a.installed, a.bound = true, prefixes
			continue
		}
		if a != nil && sameEpoch {
			l.noteUnsettled(a)
		}
		err := l.evict(handle, prefixes)
		if err != nil {
			return err
		}
	}
	// One commit must cover all that a new epoch changes, and so must one pass over the addresses.
	return l.turn(func() {
		if stale {
			l.resumeAllStale(accounts, func(a *account) bool {
				_, held := present[a.handle]
				return sameEpoch && !held
			})
			return
		}
		var gap gap
		for _, a := range accounts {
			reading, err := l.read(a)
			if errors.Is(err, datapath.ErrNoSubscriber) {
				a.installed = false
				reading, err = l.read(a)
			}
			if l.round.reading, l.round.err = reading, err; err != nil {
				return
			}
			lost := !sameEpoch || !a.installed && a.everCounted()
			if lost {
				gap.include(a)
			}
			l.stepAt(a, func(s *step) {
				s.resume(lost)
				s.resumeForgetting(l.options.ProcessStarted)
			})
		}
		l.reportGap(gap)
	})
}

// evict removes what the kernel has and the store does not.
func (l *Ledger) evict(handle datapath.Handle, prefixes []netip.Prefix) error {
	for _, prefix := range prefixes {
		if err := l.host.Unbind(handle, prefix); err != nil {
			return err
		}
	}
	return l.host.Remove(handle)
}

// everCounted tells counts that are lost from an account that a kill kept from reaching the kernel.
func (a *account) everCounted() bool {
	return slices.ContainsFunc(a.meters, func(m meter) bool { return m.seen != datapath.Counts{} })
}

// resume is an account's first step in a process.
func (s *step) resume(countsLost bool) {
	if s.phase < ended {
		s.anchorLate()
	}
	if s.phase == online && !s.filing.Opened {
		s.announce(Resumed)
	}
	for _, c := range s.sessions {
		if c.phase <= postpaid {
			_ = s.issuer.oversee(c, false) // only a newcomer can be vetoed
		}
		// One that is ending needs the answer to its Initial request, for the state of its Final one.
		if c.pending != nil && (!c.active() || !s.serving() || countsLost || s.scheme.obsolete) && c.pending.Kind == Initial {
			c.out = true
			s.sends = append(s.sends, c)
		}
	}
	switch {
	case countsLost:
		s.loseCounts()
		s.digest = 0
	case s.scheme.obsolete && s.serving():
		s.restart(s.subscriber, Reconfigured)
	}
}

// resumeForgetting counts the time for which earlier ledgers of this process have remembered a subscriber
// that has gone, or frequent reloads would keep it for ever. Time without a process does not count, since
// the subscriber's last flows wait in the kernel meanwhile.
func (s *step) resumeForgetting(processStarted time.Time) {
	if s.phase != gone || processStarted.IsZero() {
		return
	}
	remembered := s.now.wall.Sub(processStarted)
	if s.checkpoint.boot <= s.now.boot { // otherwise it is from before a reboot
		remembered = min(remembered, s.now.boot-s.checkpoint.boot)
	}
	s.endAt = s.now.boot + max(s.nameLifetime-remembered, time.Millisecond)
}

// loseCounts ends the stay at its checkpoint, since the kernel's counts are gone. The reading must be empty.
func (s *step) loseCounts() {
	now, empty := s.now, s.reading
	length := s.checkpoint.boot - s.started.boot
	if s.phase < ended {
		s.now, s.reading = s.checkpoint, s.checkpointReading()
		if s.serving() && s.subscriber.Source != SourcePacket {
			s.restart(s.subscriber, CountsLost)
		}
		s.stop(CountsLost, "the kernel lost its counts")
		s.finish()
	}
	s.now, s.reading, s.unsettled = now, empty, false
	s.started.boot = now.boot - length // the uptime may have begun again
	clear(s.meters)
}

// gap is the stays that a loss of the kernel's counts has cut short.
type gap struct {
	subscribers int
	since       instant
}

func (g *gap) include(a *account) {
	if a.phase < ended {
		g.subscribers++
		if a.checkpoint.boot >= g.since.boot {
			g.since = a.checkpoint
		}
	}
}

func (l *Ledger) reportGap(g gap) {
	if g.subscribers == 0 {
		return
	}
	start, end, length := l.now().stamp(l.host.Boot).Span(g.since.stamp(l.storedMarks.boot))
	l.round.commit.Records.AddOverflow(&record.Overflow{
		Cause: record.NotMetering, Start: start, End: end, UnmeasuredMilliseconds: length, UnmeasuredEvents: uint64(g.subscribers),
	})
	l.options.Log.Warn("the kernel has lost the subscribers' counts, through a reboot or a detach; their sessions end at the last checkpoint",
		"subscribers", g.subscribers, "last_checkpoint", g.since.wall)
}

// reconcileStatic makes the static subscribers those of the configuration.
func (l *Ledger) reconcileStatic() {
	listed := make(map[string]*Subscriber, len(l.options.Static))
	for i := range l.options.Static {
		listed[l.options.Static[i].ID] = &l.options.Static[i]
	}
	// Addresses may have changed hands, so all that are no longer right go first.
	for _, a := range l.byHandle {
		if a.leaving || a.subscriber.Source != SourceStatic {
			continue
		}
		if wanted := listed[a.subscriber.ID]; wanted == nil {
			l.dismissCandidate(a.subscriber.ID, "it is no longer in the configuration")
			l.step(a, func(s *step) { s.leave(Reconfigured, "it is no longer in the configuration") })
		} else if !slices.Equal(wanted.Addresses, a.subscriber.Addresses) {
			l.dismissCandidate(a.subscriber.ID, "the configuration has changed")
			l.step(a, func(s *step) { s.readdress(nil) })
		}
	}
	for _, subscriber := range l.options.Static {
		subscriber.Source = SourceStatic
		err := l.admit(&subscriber, configured, nil)
		if err != nil {
			l.round.err = fmt.Errorf("the static subscriber %s: %w", subscriber.ID, err)
			return
		}
	}
	l.options.Static = nil
}
