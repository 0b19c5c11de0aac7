package config

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"runtime/debug"
	"time"

	"tallygate/agent/memory"
)

// MaxSize bounds a configuration, in a file or in a request.
const MaxSize Size = maxFileSize

// Parsing takes about a hundred times a file's size, and as much again in garbage. That is worth
// giving back after a large file, and keeping down during a huge one.
const (
	largeFile = 64 << 10
	hugeFile  = 2 << 20
)

// Revision is a configuration with its origin: the local file, or the API within what that file grants.
type Revision struct {
	*Config
	// File is the local file, whether or not it is in force.
	File string
	// Author is nil unless the configuration came through the API.
	Author *Author
	// Document is the configuration as JSON. It holds no secret.
	Document json.RawMessage
	Warnings Problems

	local  *Config
	digest digest
	etag   string
}

// Author is who sent a configuration, and when.
type Author struct {
	By string    `json:"by"`
	At time.Time `json:"at"`
}

// LoadFile reads the local file alone. The error is Problems, unless the file cannot be read at all.
// The revision then has only its Warnings.
func LoadFile(path string) (*Revision, error) {
	data, err := readAtMost(path, maxFileSize+1)
	if err != nil {
		return new(Revision), fmt.Errorf("reading the configuration: %w", err)
	}
	return ParseFile(path, data)
}

func readAtMost(path string, limit int64) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(file, limit))
}

// ParseFile is LoadFile for the content of a file. Relative paths in it start at the folder of path.
func ParseFile(path string, data []byte) (*Revision, error) {
	absolute, err := filepath.Abs(path)
	if err != nil {
		return new(Revision), err
	}
	r := &Revision{Config: Default(), File: absolute}
	r.local = r.Config
	return r, r.parse(path, data, nil)
}

// Propose reads a configuration that came through the API. It keeps the places of the agent's own state.
func (r *Revision) Propose(data []byte, author Author) (*Revision, error) {
	return r.propose("request", data, author)
}

func (r *Revision) propose(name string, data []byte, author Author) (*Revision, error) {
	next := &Revision{Config: Default(), File: r.File, Author: &author, local: r.local}
	next.StateDir, next.Control.Socket, next.Datapath.PinDir = r.local.StateDir, r.local.Control.Socket, r.local.Datapath.PinDir
	return next, next.parse(name, data, grantsOf(r.local))
}

func (r *Revision) parse(name string, data []byte, granted *grants) error {
	if len(data) > largeFile {
		defer debug.FreeOSMemory() // an idle agent would keep the parser's memory for minutes
	}
	if len(data) > hugeFile {
		defer memory.Frugally()()
	}
	found, dir := &findings{file: name}, filepath.Dir(r.File)
	root := found.root()
	document, ok := parseDocument(data, found)
	if ok {
		newDecoder(dir, len(data), granted).decode(document, reflect.ValueOf(r.Config).Elem(), root)
	}
	if granted != nil && len(found.errors) == 0 {
		granted.check(r.Config, root)
	}
	if len(found.errors) == 0 {
		r.Document = render(document, newDecoder(dir, len(data), nil))
	}
	if granted != nil && len(r.Document) > maxFileSize {
		root.errorf("is larger than %v as JSON, in which form it is stored", MaxSize)
	}
	found.sort()
	if r.Warnings = found.warnings; len(found.errors) > 0 {
		r.Config = nil
		return found.errors
	}
	r.digest = digestOf(Key{Value: reflect.ValueOf(r.Config)})
	sum := sha256.Sum256(fmt.Appendf(nil, "%t %s", r.Author == nil, r.Document))
	r.etag = fmt.Sprintf(`"%x"`, sum[:12])
	return nil
}

// ETag differs between two documents, and between the file and the same document from the API.
func (r *Revision) ETag() string { return r.etag }

// Differences lists the keys whose values differ, or whose files had other content when the revisions were read.
// It names a list or a map as a whole, and so too a section that only one of the two has.
func (r *Revision) Differences(other *Revision) []string {
	return r.digest.differences(&other.digest, "")
}
