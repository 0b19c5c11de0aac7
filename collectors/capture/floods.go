package capture

import (
	"hash/maphash"

	"tallygate/platform/intake"
	"tallygate/platform/ring"
)

const (
	// floodMemory is the entries of one generation. Each port has a queue of its own, so the copies of a frame can be far apart.
	floodMemory = 8192
	// fingerprinted covers the IP and transport headers.
	fingerprinted = 96
	// anyPort has the most copies that one port has sent.
	anyPort = 0
)

// floods tells the copies of a frame that a bridge sends on several ports. Equal frames are as many
// packets as the port that sent most of them had.
type floods struct {
	seed maphash.Seed
	// A frame is remembered for one generation at least.
	newer, older map[copyKey]uint32
}

type copyKey struct {
	frame  uint64
	length uint32
	bridge uint32
	port   uint32
}

func (f *floods) isFirstCopy(port *intake.Intake, p *ring.Packet) bool {
	if f.newer == nil || len(f.newer) >= floodMemory {
		f.older, f.newer = f.newer, make(map[copyKey]uint32)
	}
	frame := maphash.Bytes(f.seed, p.Data[:min(len(p.Data), fingerprinted)])
	here := copyKey{frame, uint32(p.Length), uint32(port.Bridge), uint32(port.Index)}
	anywhere := here
	anywhere.port = anyPort

	sent, most := f.copies(here)+1, f.copies(anywhere)
	f.newer[here] = sent
	if sent <= most {
		return false
	}
	f.newer[anywhere] = sent
	return true
}

func (f *floods) copies(key copyKey) uint32 { return max(f.newer[key], f.older[key]) }

// age begins a new generation.
func (f *floods) age() { f.older, f.newer = f.newer, nil }
