package datapath

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cilium/ebpf"

	"tallygate/platform/owner"
)

// witnessMap is read by no program. It tells the next process how far the agent's state had come.
const witnessMap = "witness"

// WitnessSize is the length of what a Witness holds.
const WitnessSize = 64

// Witness is a note among the pinned maps, which lasts as long as they do. A new one is all zeros.
// It stays open until its own Close.
type Witness struct{ note *ebpf.Map }

// Witness adopts or makes the note.
func (d *Datapath) Witness() (*Witness, error) {
	held, err := d.pins.adopt(witnessMap, &ebpf.MapSpec{Name: witnessMap, Type: ebpf.Array, KeySize: 4, ValueSize: WitnessSize, MaxEntries: 1})
	if err != nil {
		return nil, err
	}
	note, err := held.Clone()
	if err != nil {
		return nil, fmt.Errorf("open %s: %w", d.pins.mapPath(witnessMap), err)
	}
	return &Witness{note}, nil
}

// FindWitness looks into a pin folder without changing it. The epoch is 0 if the folder has no maps,
// or is another agent's. The witness is nil then, and also if the maps have none.
func FindWitness(path string, self owner.Owner) (witness *Witness, epoch uint64, err error) {
	pins := pinDir{path: path}
	signed, _ := os.Readlink(filepath.Join(path, ownerLink)) // a new folder has none
	if self.MayTake(owner.Owner(signed)) != nil || !exists(pins.mapPath(identityMap)) {
		return nil, 0, nil
	}
	stored, err := ebpf.LoadPinnedMap(pins.mapPath(identityMap), nil)
	if err != nil {
		return nil, 0, explainPinDir(path, err)
	}
	defer stored.Close()
	var found identity
	err = stored.Lookup(uint32(0), &found)
	if err != nil {
		return nil, 0, fmt.Errorf("read %s: %w", pins.mapPath(identityMap), err)
	}
	note, err := ebpf.LoadPinnedMap(pins.mapPath(witnessMap), nil)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, found.Epoch, nil
	}
	if err != nil {
		return nil, 0, explainPinDir(path, err)
	}
	return &Witness{note}, found.Epoch, nil
}

// Read returns what was last written.
func (w *Witness) Read() ([]byte, error) { return w.note.LookupBytes(uint32(0)) }

// Write takes WitnessSize bytes.
func (w *Witness) Write(note []byte) error { return w.note.Put(uint32(0), note) }

// Close leaves the note pinned.
func (w *Witness) Close() error { return w.note.Close() }
