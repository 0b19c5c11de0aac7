package capture

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"tallygate/platform/alarm"
	"tallygate/platform/links"
	"tallygate/platform/ring"
)

// announcementLimit bounds the wait for news of an interface whose packets are in the ring.
// The kernel announces a link before it can carry any, so only a lost event takes this long.
const announcementLimit = time.Second

// member is what the roster knows about an interface index.
type member struct {
	// name is the one under which it is or was metered.
	name string
	// until is the monotonic time up to which its packets are metered: 0, toTheEnd, or between.
	until int64
	// left is when the interface went away, or 0.
	left int64
}

// roster follows which interfaces are to be metered, and keeps the ring in step.
type roster struct {
	watcher *links.Watcher
	ring    *ring.Ring
	alarms  *alarm.Set
	log     *slog.Logger

	applying sync.Mutex
	patterns links.Patterns
	present  map[int]links.Link
	excluded []int

	mu      sync.Mutex
	members map[int]member
	metered int
	changed chan struct{} // closed and replaced after each change
}

func openRoster(patterns links.Patterns, alarms *alarm.Set, log *slog.Logger) (*roster, error) {
	watcher, present, err := links.Watch()
	if err != nil {
		return nil, err
	}
	r := &roster{
		patterns: patterns, watcher: watcher, alarms: alarms, log: log,
		present: make(map[int]links.Link), members: make(map[int]member), changed: make(chan struct{}),
	}
	var changes []links.Change
	for _, link := range present {
		r.present[link.Index] = link
		changes = append(changes, links.Change{Op: links.Added, Link: link})
	}
	r.excluded = r.unwanted()
	if r.ring, err = ring.Open(r.excluded); err != nil {
		return nil, errors.Join(err, watcher.Close())
	}
	if err := r.apply(changes); err != nil {
		return nil, errors.Join(err, r.close())
	}
	return r, nil
}

func (r *roster) close() error { return errors.Join(r.ring.Close(), r.watcher.Close()) }

// follow applies changes until ctx ends.
func (r *roster) follow(ctx context.Context) error {
	for {
		changes, err := r.watcher.Next(ctx)
		if err == nil {
			err = r.apply(changes)
		}
		if ctx.Err() != nil {
			return nil
		}
		if err != nil {
			return err
		}
	}
}

// choose replaces the patterns. An interface that matches both the old and the new loses no packet.
func (r *roster) choose(patterns links.Patterns) error {
	r.applying.Lock()
	defer r.applying.Unlock()
	for _, name := range r.patterns {
		if !slices.Contains(patterns, name) {
			r.alarms.Clear(links.AlarmAbsent, name)
		}
	}
	r.patterns = patterns
	var changes []links.Change
	for _, link := range r.present {
		changes = append(changes, links.Change{Op: links.Added, Link: link})
	}
	return r.applyLocked(changes)
}

func (r *roster) apply(changes []links.Change) error {
	r.applying.Lock()
	defer r.applying.Unlock()
	return r.applyLocked(changes)
}

func (r *roster) applyLocked(changes []links.Change) error {
	for _, change := range changes {
		r.applyOne(change)
	}
	r.mu.Lock()
	close(r.changed)
	r.changed = make(chan struct{})
	r.mu.Unlock()
	r.alarmAbsent()
	if unwanted := r.unwanted(); !slices.Equal(unwanted, r.excluded) {
		r.excluded = unwanted
		return r.ring.Exclude(unwanted)
	}
	return nil
}

func (r *roster) applyOne(change links.Change) {
	link, now := change.Link, monotonic(time.Now())
	wanted := change.Op != links.Removed && r.patterns.Match(link.Name)
	r.mu.Lock()
	m := r.members[link.Index]
	was := m.until == toTheEnd
	if m.left = 0; change.Op == links.Removed {
		m.left = now
		delete(r.present, link.Index)
	} else {
		r.present[link.Index] = link
	}
	if was {
		m.until = now
		r.metered--
	}
	if wanted {
		m.name, m.until = link.Name, toTheEnd
		r.metered++
	}
	r.members[link.Index] = m
	r.mu.Unlock()
	if wanted == was {
		return
	}
	r.log.Debug("capture changed", "interface", link.Name, "metered", wanted)
	if link.Ethernet && change.Op != links.Removed {
		if err := r.ring.SetPromiscuous(link.Index, wanted); err != nil {
			r.log.Warn("frames for other hosts may not be captured", "interface", link.Name, "error", err)
		}
	}
}

// unwanted lists the interfaces for the kernel to leave out: the oldest, which tend to be the busiest.
func (r *roster) unwanted() (indexes []int) {
	for _, index := range slices.Sorted(maps.Keys(r.present)) {
		if len(indexes) < ring.MaxExcluded && !r.patterns.Match(r.present[index].Name) {
			indexes = append(indexes, index)
		}
	}
	return indexes
}

func (r *roster) alarmAbsent() {
	absent := r.patterns.Absent(slices.Collect(maps.Values(r.present)))
	for _, name := range r.patterns {
		if slices.Contains(absent, name) {
			r.alarms.Raise(links.AlarmAbsent, name,
				"there is no interface "+name+"; it will be captured when it appears; list the interfaces with: ip link")
		} else {
			r.alarms.Clear(links.AlarmAbsent, name)
		}
	}
}

// await returns a member, waiting for the announcement of a new one.
func (r *roster) await(index int) member {
	var limit <-chan time.Time
	for {
		r.mu.Lock()
		m, known := r.members[index]
		changed := r.changed
		r.mu.Unlock()
		if known {
			return m
		}
		if limit == nil {
			limit = time.After(announcementLimit)
		}
		select {
		case <-changed:
		case <-limit:
			r.giveUp(index)
		}
	}
}

func (r *roster) giveUp(index int) {
	r.log.Warn("an interface came and went unannounced, so its packets are not metered", "index", index)
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, known := r.members[index]; !known {
		r.members[index] = member{left: monotonic(time.Now())}
	}
}

func (r *roster) name(index int) string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.members[index].name
}

func (r *roster) count() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.metered
}

// forget drops the interfaces that went away before this time.
func (r *roster) forget(before int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	maps.DeleteFunc(r.members, func(_ int, m member) bool { return m.left != 0 && m.left < before })
}
