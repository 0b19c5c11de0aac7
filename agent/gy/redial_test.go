package gy_test

import (
	"testing"
	"time"

	"tallygate/agent/diameter"
)

// By then the pause between dials is longer than Tx.
func TestARenewalPromptsADial(t *testing.T) {
	for _, backAfter := range []time.Duration{0, tx / 2} {
		inWorld(t, setup{plan: ample, reconnect: diameter.DefaultReconnect}, func(w *world) {
			w.add()
			w.ocs.Stop()
			w.pass(28 * time.Second)
			w.expectPassed(web, 10, 1000)
			w.pass(backAfter)
			w.reviveOCS()
			w.pass(time.Second)
			w.expectPassed(web, 3, 300)
		})
	}
}
