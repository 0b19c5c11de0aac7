package agenda_test

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"tallygate/agent/agenda"
)

type task struct {
	agenda.Place
	due int
}

func (t *task) DueBefore(other *task) bool { return t.due < other.due }

func TestTheFirstItemIsTheOneDueFirst(t *testing.T) {
	var tasks [20]task
	var a agenda.Agenda[*task]
	random, set := rand.New(rand.NewPCG(1, 2)), make(map[*task]int)
	for range 2000 {
		if chosen := &tasks[random.IntN(len(tasks))]; random.IntN(3) == 0 {
			a.Remove(chosen)
			delete(set, chosen)
		} else {
			chosen.due = random.IntN(100)
			a.Set(chosen)
			set[chosen] = chosen.due
		}
		if times := slices.Sorted(maps.Values(set)); len(a) != len(times) || len(a) > 0 && a[0].due != times[0] {
			t.Fatalf("the agenda of %d items disagrees with %v", len(a), times)
		}
	}
}
