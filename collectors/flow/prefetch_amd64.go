package flow

import "unsafe"

// prefetch has the processor load these addresses into its cache, without waiting for them.
//
//go:noescape
func prefetch(addresses []unsafe.Pointer)
