package datapath

import (
	"errors"
	"fmt"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// eachKey visits the keys of a map that nothing else is changing.
func eachKey[K any](m *ebpf.Map, visit func(K)) error {
	var key K
	err := m.NextKey(nil, &key)
	for ; err == nil; err = m.NextKey(&key, &key) {
		visit(key)
	}
	return unlessAbsent(err)
}

// readBatch is how many small entries one system call fetches.
const readBatch = 2048

// batchReader is a map's BatchLookup or BatchLookupAndDelete.
type batchReader func(cursor *ebpf.MapBatchCursor, keys, values any, options *ebpf.BatchOptions) (int, error)

// batch is room for the entries of one system call.
type batch[K, V any] struct {
	keys   []K
	values []V
}

func newBatch[K, V any](size int) *batch[K, V] { return &batch[K, V]{make([]K, size), make([]V, size)} }

// each visits all that read yields. An entry lasts only for the call.
func (b *batch[K, V]) each(read batchReader, visit func(*K, *V)) error {
	var cursor ebpf.MapBatchCursor
	for {
		n, err := read(&cursor, b.keys, b.values, nil)
		if unlessAbsent(err) != nil {
			return err
		}
		for i := range n {
			visit(&b.keys[i], &b.values[i])
		}
		if err != nil {
			return nil
		}
	}
}

// deleteKeys removes the keys that are not to be kept.
func deleteKeys[K any](m *ebpf.Map, keep func(K) bool) error {
	var unwanted []K
	err := eachKey(m, func(key K) {
		if !keep(key) {
			unwanted = append(unwanted, key)
		}
	})
	for _, key := range unwanted {
		err = errors.Join(err, unlessAbsent(m.Delete(&key)))
	}
	return err
}

func unlessAbsent(err error) error {
	if errors.Is(err, ebpf.ErrKeyNotExist) {
		return nil
	}
	return err
}

// explainFull says what the kernel's errors for a full table mean.
func explainFull(err error, limit uint32, what string) error {
	if errors.Is(err, unix.E2BIG) || errors.Is(err, unix.ENOSPC) {
		return fmt.Errorf("the kernel's table is full, at %d %s", limit, what)
	}
	return err
}
