package datapath

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"tallygate/platform/descriptors"
	"tallygate/platform/owner"
)

// layoutVersion changes when a pinned map changes its form or meaning.
const layoutVersion = 1

// The pin folder's contents. bpffs allows no dot in a name.
const (
	mapsFolder  = "maps"
	linksFolder = "links"
	identityMap = "identity"
	// ownerLink is a symbolic link to the Owner.
	ownerLink = "owner"
)

// identity says which version made the maps, and tells them from those before a reboot or a detach.
type identity struct {
	Layout uint64
	Epoch  uint64
}

// pinDir is the folder that keeps maps and links alive, locked against other processes.
type pinDir struct {
	path  string
	owner owner.Owner

	mu   sync.Mutex
	lock *os.File
	held map[string]*ebpf.Map
}

// lockPinDir makes the folder if need be, and takes it.
func lockPinDir(path string, self owner.Owner) (*pinDir, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, explainPinDir(path, err)
	}
	if err := checkBPFFS(path); err != nil {
		return nil, err
	}
	pins := &pinDir{path: path, owner: self, held: make(map[string]*ebpf.Map)}
	if err := pins.take(); err != nil {
		pins.close()
		return nil, err
	}
	return pins, nil
}

func (p *pinDir) take() error {
	if err := os.MkdirAll(p.path, 0o700); err != nil {
		return explainPinDir(p.path, err)
	}
	if p.lock != nil {
		_ = p.lock.Close()
	}
	var err error
	if p.lock, err = os.Open(p.path); err != nil {
		return explainPinDir(p.path, err)
	}
	err = unix.Flock(int(p.lock.Fd()), unix.LOCK_EX|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		return fmt.Errorf("a running agent is using datapath.pin_dir %s; stop it first, or give each agent its own folder", p.path)
	}
	if err == nil {
		err = p.sign()
	}
	if err == nil {
		err = errors.Join(os.MkdirAll(p.mapPath(""), 0o700), os.MkdirAll(p.linksPath(), 0o700))
	}
	if err != nil {
		return explainPinDir(p.path, err)
	}
	return nil
}

// sign makes the folder the owner's, unless it is another agent's.
func (p *pinDir) sign() error {
	link := filepath.Join(p.path, ownerLink)
	found, _ := os.Readlink(link) // a new folder has none
	if err := p.owner.MayTake(owner.Owner(found)); err != nil || found == string(p.owner) {
		return err
	}
	_ = os.Remove(link)
	return os.Symlink(string(p.owner), link)
}

func (p *pinDir) mapPath(name string) string { return filepath.Join(p.path, mapsFolder, name) }
func (p *pinDir) linksPath() string          { return filepath.Join(p.path, linksFolder) }

// epoch returns the maps' epoch, after making sure that this version can use them.
func (p *pinDir) epoch() (uint64, error) {
	stored, err := p.adopt(identityMap, &ebpf.MapSpec{
		Name: identityMap, Type: ebpf.Array, KeySize: 4, ValueSize: 16, MaxEntries: 1,
		Contents: []ebpf.MapKV{{Key: uint32(0), Value: identity{Layout: layoutVersion, Epoch: rand.Uint64()}}},
	})
	if err != nil {
		return 0, err
	}
	var found identity
	if err := stored.Lookup(uint32(0), &found); err != nil {
		return 0, fmt.Errorf("read %s: %w", p.mapPath(identityMap), err)
	}
	if found.Layout != layoutVersion {
		return 0, fmt.Errorf("the maps in %s have layout %d and this version needs layout %d; "+
			"run `tallygate detach` with the version that made them", p.path, found.Layout, layoutVersion)
	}
	return found.Epoch, nil
}

// adopt returns the pinned map of this name, which it makes if there is none. A map is pinned
// only once it has its first contents. The pinDir closes it.
func (p *pinDir) adopt(name string, spec *ebpf.MapSpec) (*ebpf.Map, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if m := p.held[name]; m != nil {
		return m, nil
	}
	m, err := ebpf.LoadPinnedMap(p.mapPath(name), nil)
	if errors.Is(err, fs.ErrNotExist) {
		m, err = makePinned(p.mapPath(name), spec)
	}
	if err != nil {
		return nil, explainPinDir(p.path, fmt.Errorf("map %s: %w", name, err))
	}
	p.held[name] = m
	return m, nil
}

func makePinned(path string, spec *ebpf.MapSpec) (*ebpf.Map, error) {
	m, err := ebpf.NewMap(spec)
	if err != nil {
		return nil, descriptors.Blame(err)
	}
	if err := m.Pin(path); err != nil {
		_ = m.Close()
		return nil, err
	}
	return m, nil
}

// drop unpins and closes an adopted map.
func (p *pinDir) drop(name string) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if err := p.held[name].Unpin(); err != nil {
		return fmt.Errorf("remove %s: %w", p.mapPath(name), err)
	}
	_ = p.held[name].Close()
	delete(p.held, name)
	return nil
}

// restore puts back whatever someone has removed from under the running agent.
func (p *pinDir) restore() error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if !exists(p.mapPath("")) || !exists(p.linksPath()) {
		if err := checkBPFFS(p.path); err != nil {
			return err
		}
		if err := p.take(); err != nil {
			return err
		}
	}
	for name, m := range p.held {
		if exists(p.mapPath(name)) {
			continue
		}
		// Without Unpin, the library takes the map to be pinned there still.
		if err := errors.Join(m.Unpin(), m.Pin(p.mapPath(name))); err != nil {
			return explainPinDir(p.path, err)
		}
	}
	return nil
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENOTDIR)
}

// close lets go of the folder, and leaves everything pinned.
func (p *pinDir) close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, m := range p.held {
		_ = m.Close()
	}
	if p.lock != nil {
		_ = p.lock.Close()
	}
}
