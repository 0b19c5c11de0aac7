package datapath

import (
	"errors"
	"fmt"
	"os"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// MaxSubscribers is the size of the table of accounts.
const MaxSubscribers = 1 << 18

// ErrNoSubscriber means that a handle was never added, or has been removed.
var ErrNoSubscriber = errors.New("the kernel has no such subscriber")

const (
	exchangeMap  = "credit_exchange"
	accountsMap  = "credit_accounts"
	annexesMap   = "credit_annexes"
	accountBatch = 256
)

// exchangeNoAccount is a result of the program: enum exchanged in bpf/exchange.h.
const exchangeNoAccount = 1

// emptyFrame is for the kernel, which runs no program without a packet.
var emptyFrame [64]byte

func mapExchange(m *ebpf.Map) (*exchangeEntry, error) {
	memory, err := unix.MmapPtr(m.FD(), 0, nil, unsafe.Sizeof(exchangeEntry{}), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, fmt.Errorf("share memory with the datapath: %w", err)
	}
	return (*exchangeEntry)(memory), nil
}

func (c *Credit) unmapExchange() error {
	if c.exchange == nil {
		return nil
	}
	memory := unsafe.Pointer(c.exchange)
	c.exchange = nil
	return unix.MunmapPtr(memory, unsafe.Sizeof(exchangeEntry{}))
}

// swap returns an account as it is, and gives it new terms if there are any. The result lasts
// until the next call.
func (c *Credit) swap(handle Handle, terms *accountTerms) (*accountState, error) {
	x := c.exchange
	if x == nil {
		return nil, fmt.Errorf("the datapath: %w", os.ErrClosed)
	}
	if x.Handle, x.Update = handle, 0; terms != nil {
		x.New, x.Update = *terms, 1
	}
	result, err := c.program.Run(&ebpf.RunOptions{Data: emptyFrame[:]})
	switch {
	case err != nil:
		return nil, fmt.Errorf("reach the subscriber's account in the kernel: %w", err)
	case result == exchangeNoAccount:
		return nil, ErrNoSubscriber
	}
	return &x.Old, nil
}

// Add makes a subscriber with no address, all counts 0, and these terms. If the handle is there
// already it is an Update, so it can be repeated.
func (c *Credit) Add(handle Handle, terms *Terms) error {
	if handle == 0 {
		return errors.New("a subscriber's handle is never 0")
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.blank.Handle = handle
	made := c.accounts.Update(handle, &c.blank, ebpf.UpdateNoExist)
	if made != nil && !errors.Is(made, ebpf.ErrKeyExist) {
		return fmt.Errorf("add a subscriber: %w", explainFull(made, MaxSubscribers, "subscribers"))
	}
	_, err := c.update(handle, terms)
	if err != nil && made == nil {
		return errors.Join(err, c.remove(handle))
	}
	return err
}

// Update replaces all of a subscriber's terms in one step, in a few microseconds. It returns the
// reading of the instant at which the old terms ended, with their signals and tariff change.
// That is final for a bucket that the new terms stop: no packet in flight is charged after it.
// If it fails, the old terms hold.
func (c *Credit) Update(handle Handle, terms *Terms) (reading Reading, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	old, err := c.update(handle, terms)
	if err == nil {
		old.decode(&reading)
	}
	return reading, err
}

func (c *Credit) update(handle Handle, terms *Terms) (*accountState, error) {
	if err := terms.validate(); err != nil {
		return nil, err
	}
	if len(terms.Buckets) > firstBuckets {
		if err := c.annex(handle); err != nil {
			return nil, err
		}
	}
	filters, err := c.filters.acquire(terms)
	if err != nil {
		return nil, err
	}
	var encoded accountTerms
	encoded.encode(terms, filters)
	old, err := c.swap(handle, &encoded)
	if err != nil {
		c.filters.release(filters)
		return nil, err
	}
	c.filters.release(old.filters())
	return old, nil
}

// annex makes room for the buckets after the first few.
func (c *Credit) annex(handle Handle) error {
	if _, has := c.annexed[handle]; has {
		return nil
	}
	if _, err := c.swap(handle, nil); err != nil {
		return err
	}
	if err := c.annexes.Update(handle, &annexEntry{}, ebpf.UpdateNoExist); err != nil {
		return fmt.Errorf("make room for a subscriber's buckets: %w", err)
	}
	c.annexed[handle] = struct{}{}
	return nil
}

// Read returns a subscriber's counts.
func (c *Credit) Read(handle Handle) (reading Reading, err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	state, err := c.swap(handle, nil)
	if err == nil {
		state.decode(&reading)
	}
	return reading, err
}

// ReadAll visits every subscriber, reading in batches. The reading lasts only for the call, and may be
// older than one that another call has returned meanwhile. The visitor may call any method.
func (c *Credit) ReadAll(visit func(Handle, *Reading)) error {
	var reading Reading
	return c.eachState(func(handle Handle, state *accountState) {
		state.decode(&reading)
		visit(handle, &reading)
	})
}

// eachState visits every account, with its annex.
func (c *Credit) eachState(visit func(Handle, *accountState)) error {
	return eachAccount(c.accounts, func(handle Handle, state *accountState) error {
		err := c.readAnnexed(handle, state)
		if err == nil {
			visit(handle, state)
		} else if errors.Is(err, ErrNoSubscriber) {
			return nil
		}
		return err
	})
}

// eachAccount visits every account, without its annex.
func eachAccount(table *ebpf.Map, visit func(Handle, *accountState) error) error {
	var now uint64
	readLocked := func(cursor *ebpf.MapBatchCursor, handles, accounts any, _ *ebpf.BatchOptions) (int, error) {
		now = toMillis(Now())
		return table.BatchLookup(cursor, handles, accounts, &ebpf.BatchOptions{ElemFlags: uint64(ebpf.LookupLock)})
	}
	var state accountState
	var failed error
	err := newBatch[Handle, accountEntry](accountBatch).each(readLocked, func(handle *Handle, account *accountEntry) {
		if failed == nil {
			state = accountState{Now: now, Sorting: account.Sorting}
			copy(state.Buckets[:], account.Buckets[:])
			failed = visit(*handle, &state)
		}
	})
	if err != nil {
		return fmt.Errorf("read the subscribers' accounts: %w", err)
	}
	return failed
}

// readAnnexed reads an account afresh if it has an annex, which a batch cannot read under the lock.
func (c *Credit) readAnnexed(handle Handle, into *accountState) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	if _, has := c.annexed[handle]; !has {
		return nil
	}
	state, err := c.swap(handle, nil)
	if err == nil {
		*into = *state
	}
	return err
}

// Remove forgets a subscriber and its counts, and may be repeated. To lose nothing, first Update it
// to Closed, store that reading, and Unbind its addresses: one that is still bound is dropped.
func (c *Credit) Remove(handle Handle) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.remove(handle)
}

func (c *Credit) remove(handle Handle) error {
	// Closed, it is safe from packets that still hold it. The annex goes first, so that none is ever left alone.
	if _, err := c.update(handle, &Terms{Closed: true}); err != nil && !errors.Is(err, ErrNoSubscriber) {
		return err
	}
	for _, table := range []*ebpf.Map{c.annexes, c.accounts} {
		if err := unlessAbsent(table.Delete(handle)); err != nil {
			return fmt.Errorf("remove a subscriber: %w", err)
		}
		delete(c.annexed, handle)
	}
	return nil
}
