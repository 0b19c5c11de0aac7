package subscriber_test

import (
	"testing"
	"time"

	sub "tallygate/agent/subscriber"
)

func TestAFinalRequestThatHasLeftIsRepeatedUnchanged(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.admit(octets(webGroup, 500))
		b.drain(web)
		requests := b.take()
		for ; len(requests) == 1; requests = b.take() { // until the Final request goes out behind the Update
			requests[0].Fail(sub.Failure{Delivery: sub.Unanswered})
			time.Sleep(time.Second)
		}
		requests[0].Answer(sub.Answer{State: func([]byte) []byte { return []byte("news") }})
		requests[1].Fail(sub.Failure{Delivery: sub.Unanswered})
		again := b.expect(sub.Final)
		same(t, "marked", again.Resent, true)
		same(t, "state", string(again.State), string(requests[1].State))
	})
}
