package config

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"tallygate/platform/folder"
)

const (
	storedName    = "config.json"
	storedVersion = 1
	// storedOverhead is room for all but the document.
	storedOverhead = 64 << 10
)

// stored is the file in state_dir that holds a configuration from the API.
type stored struct {
	Version int `json:"version"`
	Author
	Config json.RawMessage `json:"config"`
}

// StoredPath is where a configuration from the API is kept.
func (c *Config) StoredPath() string { return filepath.Join(string(c.StateDir), storedName) }

// LoadInForce reads the local file, and returns the configuration from the API instead if one is stored.
func LoadInForce(path string) (*Revision, error) {
	local, err := LoadFile(path)
	if err != nil {
		return local, err
	}
	return local.InForce()
}

// InForce returns the stored configuration, or if there is none, the local file's, which r must be.
func (r *Revision) InForce() (*Revision, error) {
	if _, err := os.Stat(r.StoredPath()); err != nil {
		return r, nil // there is none, or the whole folder is out of reach
	}
	managed, err := r.loadStored()
	if err != nil {
		return new(Revision), fmt.Errorf("the configuration that was set through the API cannot be used; "+
			"'tallygate config reset' goes back to %s:\n%w", r.File, err)
	}
	return managed, nil
}

func (r *Revision) loadStored() (*Revision, error) {
	data, err := readAtMost(r.StoredPath(), maxFileSize+storedOverhead)
	if err != nil {
		return nil, err
	}
	var file stored
	if err := json.Unmarshal(data, &file); err != nil {
		return nil, fmt.Errorf("%s is damaged: %w", r.StoredPath(), err)
	}
	if file.Version != storedVersion {
		return nil, fmt.Errorf("%s is not of version %d: another release wrote it", r.StoredPath(), storedVersion)
	}
	return r.propose(r.StoredPath(), file.Config, file.Author)
}

// Store makes this the revision that the next start finds. For the local file, that means removing the other.
func (r *Revision) Store() error {
	var err error
	if r.Author == nil {
		err = RemoveState(r.StoredPath())
	} else {
		err = WriteState(r.StoredPath(), stored{storedVersion, *r.Author, r.Document})
	}
	if err != nil {
		return fmt.Errorf("storing the configuration: %w", err)
	}
	return nil
}

// WriteState replaces a file with JSON. A crash leaves the old content or the new.
func WriteState[T any](path string, content T) error {
	draft, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o640)
	if err != nil {
		return err
	}
	encoder := json.NewEncoder(draft)
	encoder.SetEscapeHTML(false)
	if err := errors.Join(encoder.Encode(content), draft.Sync(), draft.Close()); err != nil {
		return errors.Join(err, os.Remove(draft.Name()))
	}
	if err := os.Rename(draft.Name(), path); err != nil {
		return err
	}
	return folder.Sync(filepath.Dir(path))
}

// RemoveState removes a file for good, if it is there.
func RemoveState(path string) error {
	if err := os.Remove(path); errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	return folder.Sync(filepath.Dir(path))
}
