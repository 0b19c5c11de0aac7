//go:build !amd64

package flow

import "unsafe"

// prefetch reads these addresses. The loads do not depend on each other, so their cache misses
// overlap. The result only keeps the compiler from dropping them.
//
//go:noinline
func prefetch(addresses []unsafe.Pointer) (sum byte) {
	for _, address := range addresses {
		sum += *(*byte)(address)
	}
	return sum
}
