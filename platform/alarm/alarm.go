// Package alarm keeps the conditions that need an operator, and logs each change once.
package alarm

import (
	"cmp"
	"log/slog"
	"slices"
	"sync"
	"time"

	"tallygate/platform/clock"
)

// Name is a fixed, snake_case name for a kind of alarm. Each package declares its own.
type Name string

// Alarm is a condition that holds now.
type Alarm struct {
	Name Name `json:"name"`
	// Subject tells alarms of one name apart: a session, an interface. It may be empty.
	Subject string    `json:"subject,omitempty"`
	Detail  string    `json:"detail"`
	Since   time.Time `json:"since"`
}

type identity struct {
	name    Name
	subject string
}

// Set is the raised alarms. It is safe for concurrent use.
type Set struct {
	*board
	// own is the alarms raised through this set, or nil once it has retired.
	own map[identity]struct{}
}

// board is what a set shares with its parts.
type board struct {
	log *slog.Logger

	mu     sync.Mutex
	raised map[identity]Alarm
}

// NewSet returns a set with no alarm raised.
func NewSet(log *slog.Logger) *Set {
	return &Set{&board{log: log, raised: make(map[identity]Alarm)}, make(map[identity]struct{})}
}

// Part returns a view of the same alarms, for a component that may stop before the process does.
func (s *Set) Part() *Set { return &Set{s.board, make(map[identity]struct{})} }

// Retire clears the alarms that were raised through this set, which then changes none.
func (s *Set) Retire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	for id := range s.own {
		s.clearLocked(id)
	}
	s.own = nil
}

// Raise sets an alarm, or updates the detail of one that is set. The detail says
// what is wrong and what to do about it.
func (s *Set) Raise(name Name, subject, detail string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.own == nil {
		return
	}
	s.own[identity{name, subject}] = struct{}{}
	alarm, known := s.raised[identity{name, subject}]
	if !known {
		alarm = Alarm{Name: name, Subject: subject, Since: time.Now()}
		s.log.Error("alarm raised", "alarm", name, "subject", subject, "detail", detail)
	}
	alarm.Detail = detail
	s.raised[identity{name, subject}] = alarm
}

// Clear ends an alarm, if it is set.
func (s *Set) Clear(name Name, subject string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.own != nil {
		s.clearLocked(identity{name, subject})
	}
}

func (s *Set) clearLocked(id identity) {
	delete(s.own, id)
	if _, known := s.raised[id]; known {
		delete(s.raised, id)
		s.log.Info("alarm cleared", "alarm", id.name, "subject", id.subject)
	}
}

// Raised reports whether any alarm of this name is set.
func (s *Set) Raised(name Name) bool {
	return slices.ContainsFunc(s.List(), func(a Alarm) bool { return a.Name == name })
}

// List returns the raised alarms, by name and subject.
func (s *Set) List() []Alarm {
	s.mu.Lock()
	defer s.mu.Unlock()
	list := make([]Alarm, 0, len(s.raised))
	for _, alarm := range s.raised {
		alarm.Since = clock.Redate(alarm.Since)
		list = append(list, alarm)
	}
	slices.SortFunc(list, func(a, b Alarm) int {
		return cmp.Or(cmp.Compare(a.Name, b.Name), cmp.Compare(a.Subject, b.Subject))
	})
	return list
}
