package main

import (
	"maps"
	"slices"
	"time"
)

// What a fault occupies, beside the servers. Faults on different things overlap.
const (
	theAgent         = "agent"
	theDisk          = "disk"
	theClock         = "clock"
	theConfiguration = "configuration"
	theState         = "state"
	theHooks         = "TCX hooks"
)

// fault is something that can go wrong, until end is called.
type fault struct {
	kind, target string
	begin        func() (end func())
}

type activeFault struct {
	until int // the turn at which it ends
	end   func()
}

// deck has each fault on each target, and those on the gateway itself several times.
func (w *world) deck() []fault {
	deck := slices.Repeat([]fault{
		{"kill -9 of the agent", theAgent, w.killAgent},
		{"kill -9 of the agent", theAgent, w.killAgent},
		{"reload", theConfiguration, w.reload},
		{"clock step", theClock, w.stepClock},
		{"full disk", theDisk, w.fillDisk},
		{"full disk", theDisk, w.exhaustDisk},
		{"failed writes", theDisk, func() func() { return w.failCalls("pwrite64", "EIO") }},
		{"failed syncs", theDisk, func() func() { return w.failCalls("fdatasync", "EIO") }},
		{"link flap", "lan0", w.flapSubscriberLink},
		{"link flap", "core0", w.flapServerLink},
	}, 2)
	deck = append(deck, fault{"reboot", theAgent, w.reboot}, fault{"restore", theState, w.restore}, fault{"foreign program", theHooks, w.attachForeign})
	for _, s := range w.servers {
		deck = append(deck,
			fault{"death of a server", s.name, s.kill},
			fault{"partition", s.name, func() func() { return w.partition(s.address) }})
		if s.relay != nil {
			deck = append(deck, fault{"half-open connection", s.name, s.relay.strand})
		}
		if s.answers != nil {
			for _, m := range []mischief{slow, duplicated, reordered} {
				deck = append(deck, fault{string(m), s.name, func() func() { return s.answers.begin(m) }})
			}
		}
	}
	deck = slices.DeleteFunc(deck, func(f fault) bool { return w.only != "" && f.kind != w.only })
	if len(deck) == 0 {
		w.t.Fatalf("there is no fault of the kind %q", w.only)
	}
	w.random.Shuffle(len(deck), func(i, j int) { deck[i], deck[j] = deck[j], deck[i] })
	return deck
}

// campaignTurn is the longest pause between a campaign's faults.
const campaignTurn = 350 * time.Millisecond

// inject deals one fault a turn, and counts them by kind. Most last a few turns, and some outlast the agent's timers.
func (w *world) inject(newDeck func() []fault, longestTurn time.Duration, more func(turn int) bool) map[string]int {
	injected := map[string]int{}
	var deck []fault
	turn := 0
	for ; more(turn); turn++ {
		if len(deck) == 0 {
			deck = newDeck()
		}
		f := deck[0]
		deck = deck[1:]
		w.endDue(turn)
		w.end(f.target)
		turns := 2 + w.random.IntN(6)
		if f.target == theAgent {
			turns /= 2
		}
		if w.random.IntN(6) == 0 && f.target != theAgent {
			turns *= 4
		}
		w.note("%d: %s, %s, for %d turns", turn, f.kind, f.target, turns)
		end := f.begin()
		w.active[f.target] = activeFault{turn + turns, end}
		injected[f.kind]++
		time.Sleep(time.Duration(w.random.IntN(int(longestTurn.Milliseconds()))) * time.Millisecond)
	}
	for ; len(w.active) > 0; turn++ {
		w.endDue(turn)
	}
	w.needAgent()
	return injected
}

func (w *world) endDue(turn int) {
	for _, target := range slices.Sorted(maps.Keys(w.active)) {
		if w.active[target].until <= turn {
			w.end(target)
		}
	}
}

func (w *world) end(target string) {
	if f, ok := w.active[target]; ok {
		delete(w.active, target)
		f.end()
	}
}
