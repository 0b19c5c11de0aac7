package rig

import (
	"context"
	"encoding/hex"
	"strings"
	"sync"
	"testing"
)

// Hex decodes hexadecimal text, whatever its white space. It panics on any other text, so that tables can use it.
func Hex(texts ...string) []byte {
	octets, err := hex.DecodeString(strings.Join(strings.Fields(strings.Join(texts, "")), ""))
	if err != nil {
		panic(err)
	}
	return octets
}

// Background runs a loop until stop is called or the test ends, and fails the test if the loop fails.
func Background(t testing.TB, loop func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(t.Context())) // so that loops end in the order of cleanups
	ended := make(chan error)
	go func() { ended <- loop(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		Check(t, <-ended)
	})
	t.Cleanup(stop)
	return stop
}

// Buffer is output that one goroutine may read while others write it.
type Buffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *Buffer) Write(data []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(data)
}

func (b *Buffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}
