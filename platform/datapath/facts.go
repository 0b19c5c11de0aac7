package datapath

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"

	"github.com/cilium/ebpf"

	"tallygate/platform/intake"
	"tallygate/platform/links"
)

// traits is enum trait in bpf/facts.h.
type traits uint32

const (
	traitIFB traits = 1 << iota
	traitTakesAll
	traitUnrouted
	traitMayMirror
	traitCarrier
)

// factsEntry is struct link_facts in bpf/facts.h.
type factsEntry struct {
	MAC    links.MAC
	_      [2]byte
	Traits traits
	Bridge uint32
	Port   uint64
}

// stationKey is struct station in bpf/intake.h.
type stationKey struct {
	Index uint64
	MAC   links.MAC
	_     [2]byte
}

// linkFacts keeps the programs' picture of the links in step with the kernel. It has a watcher of its
// own, so that a new macvlan does not wait behind links that are being attached.
type linkFacts struct {
	watcher *intake.Watcher
	log     *slog.Logger
	survey  atomic.Pointer[intake.Survey]

	facts, stations, senders *ebpf.Map
	// These are what the tables hold.
	writtenFacts    map[uint32]factsEntry
	writtenStations map[stationKey]struct{}
}

func openLinkFacts(maps map[string]*ebpf.Map, log *slog.Logger) (*linkFacts, error) {
	f := &linkFacts{
		log: log, facts: maps["link_facts"], stations: maps["link_stations"], senders: maps["link_senders"],
		writtenFacts: make(map[uint32]factsEntry), writtenStations: make(map[stationKey]struct{}),
	}
	// No link has the facts that an inherited entry gets here, so each is written again or removed.
	factsErr := eachKey(f.facts, func(index uint32) { f.writtenFacts[index] = factsEntry{Traits: ^traits(0)} })
	stationsErr := eachKey(f.stations, func(key stationKey) { f.writtenStations[key] = struct{}{} })
	err := errors.Join(factsErr, stationsErr)
	if err != nil {
		return nil, fmt.Errorf("read what the datapath knows of the interfaces: %w", err)
	}
	watcher, survey, err := intake.Watch()
	if err != nil {
		return nil, err
	}
	f.watcher = watcher
	f.update(survey)
	return f, nil
}

func (f *linkFacts) run(ctx context.Context) error { return f.watcher.Run(ctx, f.update) }

// update writes the stations first, since a link that has facts takes in only those.
func (f *linkFacts) update(survey intake.Survey) {
	stationsErr := f.writeStations(survey)
	factsErr := f.writeFacts(survey)
	f.survey.Store(&survey)
	err := errors.Join(stationsErr, factsErr)
	if err != nil {
		f.log.Warn("cannot tell the datapath about every interface; frames for other hosts may be counted", "error", err)
	}
}

func factsOf(link *intake.Intake) factsEntry {
	entry := factsEntry{MAC: link.MAC, Bridge: uint32(link.Bridge), Port: uint64(link.Port)}
	if link.Kind == "ifb" {
		entry.Traits |= traitIFB
	}
	if link.TakesAll {
		entry.Traits |= traitTakesAll
	}
	if link.Carrier {
		entry.Traits |= traitCarrier
	}
	if !link.Routed {
		entry.Traits |= traitUnrouted
	}
	if link.DeclaredMirror() || link.MayBeMirror() {
		entry.Traits |= traitMayMirror
	}
	return entry
}

// writeFacts returns its last failure. What failed is tried again at the next update.
func (f *linkFacts) writeFacts(survey intake.Survey) (failure error) {
	for index := range f.writtenFacts {
		if survey[int(index)] != nil {
			continue
		}
		err := unlessAbsent(f.facts.Delete(index))
		if err != nil {
			failure = err
			continue
		}
		delete(f.writtenFacts, index)
	}
	for index, link := range survey {
		entry := factsOf(link)
		written, present := f.writtenFacts[uint32(index)]
		if present && written == entry {
			continue
		}
		err := f.facts.Put(uint32(index), &entry)
		if err != nil {
			failure = explainFull(err, f.facts.MaxEntries(), "interfaces")
			continue
		}
		f.writtenFacts[uint32(index)] = entry
	}
	return failure
}

// writeStations fails as writeFacts does.
func (f *linkFacts) writeStations(survey intake.Survey) (failure error) {
	wanted := make(map[stationKey]struct{})
	for index, link := range survey {
		for _, mac := range link.Stations {
			wanted[stationKey{Index: uint64(index), MAC: mac}] = struct{}{}
		}
	}
	for key := range f.writtenStations {
		_, stays := wanted[key]
		if stays {
			continue
		}
		// After a takeover, the address is another gateway's, however lately it was sent from.
		err := errors.Join(unlessAbsent(f.stations.Delete(&key)), unlessAbsent(f.senders.Delete(&key)))
		if err != nil {
			failure = err
			continue
		}
		delete(f.writtenStations, key)
	}
	for key := range wanted {
		_, present := f.writtenStations[key]
		if present {
			continue
		}
		err := f.stations.Put(&key, uint32(0))
		if err != nil {
			failure = explainFull(err, f.stations.MaxEntries(), "MAC addresses of stacked interfaces")
			continue
		}
		f.writtenStations[key] = struct{}{}
	}
	return failure
}
