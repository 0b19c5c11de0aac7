package outbox_test

import (
	"context"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"tallygate/agent/subscriber/outbox"
	"tallygate/spool"
	"tallygate/spool/spooltest"
)

// post is an outbox with a window of four, whose deliveries wait for the test.
type post struct {
	*outbox.Outbox
	t     *testing.T
	store *spooltest.Store
	sent  chan *outbox.Delivery
	stop  func()
}

func (p *post) start() {
	var err error
	p.sent = make(chan *outbox.Delivery, 100)
	p.Outbox, err = outbox.Open(outbox.Options{
		Name: "test", Store: p.store, Alarms: p.store.Alarms, Window: 4, Replay: outbox.Replay{Lifetime: time.Minute},
		Send: func(d *outbox.Delivery) { p.sent <- d },
	})
	if err != nil {
		p.t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(p.t.Context())
	done := make(chan error)
	go func() { done <- p.Run(ctx) }()
	p.stop = func() {
		cancel()
		if err := <-done; err != nil {
			p.t.Error(err)
		}
	}
}

func run(t *testing.T, test func(*post)) {
	synctest.Test(t, func(t *testing.T) {
		p := &post{t: t, store: spooltest.New(t)}
		p.start()
		defer func() { p.stop() }()
		test(p)
	})
}

// add takes each text's first letter as its stream, and a ? at the end as provisional.
func (p *post) add(texts ...string) {
	var commit outbox.Commit
	for _, text := range texts {
		p.Add(&commit, outbox.Message{Stream: text[:1], Payload: []byte(text), Provisional: text[len(text)-1] == '?'})
	}
	if err := commit.Store(p.store); err != nil {
		p.t.Fatal(err)
	}
}

func (p *post) expect(want string) (deliveries []*outbox.Delivery) {
	p.t.Helper()
	var texts []string
	for synctest.Wait(); len(p.sent) > 0; {
		d := <-p.sent
		deliveries, texts = append(deliveries, d), append(texts, string(d.Payload))
	}
	if got := fmt.Sprint(texts); got != want {
		p.t.Fatalf("sent %s, want %s", got, want)
	}
	return deliveries
}

func TestStreamsKeepTheirOrderAcrossARestart(t *testing.T) {
	run(t, func(p *post) {
		p.add("a1", "a2", "b1")
		first := p.expect("[a1 b1]")
		first[0].Continue([]byte("a1+"))
		first[1].Done()
		p.expect("[a1+]")
		p.stop()
		p.start()
		again := p.expect("[a1+]")[0]
		if first[0].Repeated || !again.Repeated {
			p.t.Error("Repeated is wrong")
		}
		again.Done()
		p.expect("[a2]")
	})
}

func TestABacklogWaitsOnDisk(t *testing.T) {
	run(t, func(p *post) {
		p.add("a", "b", "c", "d", "e", "f?")
		p.add("f", "g")
		for _, want := range []string{"[a b c d]", "[e f g]"} {
			deliveries := p.expect(want)
			p.stop()
			p.start()
			deliveries = append(deliveries, p.expect(want)...)
			for _, d := range deliveries {
				d.Done()
			}
		}
		if p.expect("[]"); p.Status().Waiting != 0 {
			p.t.Errorf("%+v", p.Status())
		}
	})
}

func TestAProvisionalMessageIsReplaced(t *testing.T) {
	run(t, func(p *post) {
		p.add("a1?")
		out := p.expect("[a1?]")[0]
		p.add("a2?")
		p.add("a3")
		p.expect("[]")
		out.Retry()
		p.expect("[a3]")[0].Done()
		if p.expect("[]"); p.Status() != (outbox.Status{Delivered: 1}) {
			p.t.Errorf("%+v", p.Status())
		}
	})
}

func TestRetriesBackOffAndEndWithAnAlarm(t *testing.T) {
	run(t, func(p *post) {
		p.add("a1")
		for _, pause := range []time.Duration{1, 2, 4, 8, 10, 10, 10, 10, 10} {
			p.expect("[a1]")[0].Retry()
			time.Sleep(pause*time.Second - 1)
			p.expect("[]")
			time.Sleep(time.Nanosecond)
		}
		if p.expect("[]"); !p.store.Alarms.Raised(outbox.AlarmExpired) || p.Status() != (outbox.Status{Expired: 1}) {
			p.t.Errorf("%+v", p.Status())
		}
	})
}

// busyStore does something in the middle of each commit.
type busyStore struct {
	spool.Store
	meanwhile func()
}

func (s busyStore) Commit(update *spool.Update) error {
	s.meanwhile()
	return s.Store.Commit(update)
}

func TestAStopStoresWhatWasDeliveredDuringACommit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := &post{t: t, store: spooltest.New(t), sent: make(chan *outbox.Delivery, 2)}
		ctx, cancel := context.WithCancel(t.Context())
		var deliveries []*outbox.Delivery
		store := busyStore{p.store, func() {
			deliveries[1].Done()
			cancel()
		}}
		var err error
		p.Outbox, err = outbox.Open(outbox.Options{Name: "test", Store: store, Send: func(d *outbox.Delivery) { p.sent <- d }})
		if err != nil {
			t.Fatal(err)
		}
		done := make(chan error)
		go func() { done <- p.Run(ctx) }()
		p.add("a1", "b1")
		deliveries = p.expect("[a1 b1]")
		deliveries[0].Done()
		err = <-done
		if err != nil {
			t.Fatal(err)
		}
		p.start()
		defer p.stop()
		p.expect("[]")
	})
}
