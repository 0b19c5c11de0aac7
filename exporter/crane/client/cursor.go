package client

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"time"
)

// lastSavePatience bounds how long a sick disk can hold up a stop.
const lastSavePatience = 5 * time.Second

type saveResult struct {
	snapshot snapshot
	err      error
}

func (d *driver) load() (state, error) {
	position, stored := d.cursor.Load()
	if len(stored) == 0 {
		return newState(time.Now(), rand.Uint32(), position), nil
	}
	return decodeState(stored)
}

func (d *driver) save(s snapshot) error {
	encoded, err := json.Marshal(s.state)
	if err == nil {
		err = d.cursor.Save(s.Position.ID, encoded)
	}
	if err != nil {
		return fmt.Errorf("save its place: %w", err)
	}
	return nil
}

func (d *driver) startSave(s snapshot) {
	go func() { d.results <- saveResult{s, d.save(s)} }()
}

func (d *driver) endSave(result saveResult) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if result.err != nil {
		d.machine.saveBusy = false
		return result.err
	}
	d.machine.saved(result.snapshot)
	return nil
}

func (d *driver) saveLast() error {
	patience := time.After(lastSavePatience)
	for {
		d.mu.Lock()
		last, needed := d.machine.lastSave()
		busy := d.machine.saveBusy
		d.mu.Unlock()
		if !busy && !needed {
			return nil
		}
		if !busy {
			d.startSave(last)
		}
		select {
		case result := <-d.results:
			if err := d.endSave(result); err != nil || !busy {
				return err
			}
		case <-patience:
			return fmt.Errorf("its place was not saved within %v; the next start may send some records again", lastSavePatience)
		}
	}
}
