package subscriber_test

import (
	"strconv"
	"testing"
	"time"

	sub "tallygate/agent/subscriber"
)

func alicesPhone() sub.Subscriber {
	phone := person("phone", aliceAddress.String())
	phone.User = "alice"
	return phone
}

func TestANewSessionWaitsForTheUsersFinalReport(t *testing.T) {
	for name, comeBack := range map[string]func(*bench){
		"reboot": func(b *bench) { b.Reboot() },
		"reboot and kill": func(b *bench) {
			b.Reboot()
			b.take()
			b.restart()
		},
		"another ID": func(b *bench) {
			b.delete()
			b.adding(alicesPhone())
		},
		"an update is out": func(b *bench) {
			b.drain(web)
			update := b.expect(sub.Update)
			b.delete()
			b.adding(alice())
			b.expectSilence()
			update.Answer(sub.Answer{})
		},
	} {
		t.Run(name, func(t *testing.T) {
			oneCategory.run(t, func(_ *testing.T, b *bench) {
				b.admit(octets(webGroup, 1000))
				comeBack(b)
				final := b.expect(sub.Final)
				time.Sleep(3 * time.Second)
				b.expectSilence()
				final.Answer(sub.Answer{})
				b.expect(sub.Initial)
			})
		})
	}
}

// overtake has alice come back while her final report gets no answer.
func (b *bench) overtake() (final *sub.Request, added func() error) {
	b.admit(octets(webGroup, 1000))
	b.delete()
	final = b.expect(sub.Final)
	added = b.adding(alice())
	time.Sleep(4 * time.Second)
	return final, added
}

func TestARefusalOutOfTurnIsNotTheLastWord(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		final, added := b.overtake()
		b.refuse()
		time.Sleep(9 * time.Second)
		b.expectSilence()
		final.Answer(sub.Answer{})
		b.answer(sub.Initial, octets(webGroup, 500))
		same(t, "added", added(), nil)
	})
}

func TestAnEmptyGrantOutOfTurnIsAskedForAgain(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		final, _ := b.overtake()
		b.answer(sub.Initial, sub.Grant{RatingGroup: webGroup, Status: sub.OutOfCredit})
		b.expectSilence()
		final.Answer(sub.Answer{})
		b.answer(sub.Update, octets(webGroup, 500))
		same(t, "served", b.drain(web), 500)
	})
}

func TestAReportThatIsNeverAnsweredLocksNobodyOut(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		_, added := b.overtake()
		b.refuse()
		time.Sleep(10 * time.Second)
		b.refuse()
		same(t, "the second refusal stands", added() != nil, true)
		b.admit(octets(webGroup, 500)) // with no wait
	})
}

func TestANewSessionWaitsWhileItsReportMovesUpALongQueue(t *testing.T) {
	const subscribers = 20
	var crowd arrangement
	for i := range subscribers {
		crowd.options.Static = append(crowd.options.Static, person("user"+strconv.Itoa(i), "198.18.2."+strconv.Itoa(i)))
	}
	crowd.run(t, func(t *testing.T, b *bench) {
		for _, initial := range b.take() {
			initial.Answer(sub.Answer{Grants: []sub.Grant{octets(webGroup, 1000)}})
		}
		b.take()
		b.Reboot()
		finals := b.take()
		same(t, "final reports", len(finals), subscribers)
		for _, final := range finals {
			time.Sleep(time.Second)
			final.Answer(sub.Answer{})
			same(t, "whose turn", b.expect(sub.Initial).Subscriber.ID, final.Subscriber.ID)
		}
	})
}

func TestTheSecondTryOfARefusedUserGetsNoAllowance(t *testing.T) {
	arrangement{policy: sub.Policy{Allowance: sub.Allowance{Octets: 1000}}}.run(t, func(t *testing.T, b *bench) {
		final, _ := b.overtake()
		b.refuse()
		final.Answer(sub.Answer{})
		b.expect(sub.Initial).Overdue("no answer")
		b.expectSilence()
		same(t, "passed", b.drain(web), 0)
	})
}
