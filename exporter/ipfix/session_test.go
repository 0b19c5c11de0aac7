package ipfix

import (
	"fmt"
	"math"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"tallygate/platform/transport"
	"tallygate/spool/record"
)

// bench runs a session on a pretended clock and kernel queue. Its records are numbered from 0.
type bench struct {
	*session
	records reader
	decoder *decoder
	now     time.Time
}

func (b *bench) peek() (record.Record, bool) {
	r, _, ok := b.records.frames.Next(b.records.next)
	return r, ok
}

func (b *bench) advance() { b.records.advance() }

// newBench returns an accepted session that owes no template.
func newBench(t *testing.T, scheme transport.Scheme, sequence uint32, adjust func(*Collector)) *bench {
	settings := Defaults(transport.Endpoint{Scheme: scheme})
	if adjust != nil {
		adjust(&settings)
	}
	b := &bench{session: newSession(&settings, 7, place{sequence: sequence}), now: time.Unix(1_700_000_000, 0)}
	b.decoder = newDecoder(t, b.next.sequence)
	b.runFor(time.Second)
	return b
}

func (b *bench) addFlows(count int) {
	var batch record.Batch
	for range count {
		batch.AddFlow(flowOf(1))
	}
	b.records.frames = batch.Frames()
}

// runFor lets time pass with an empty queue. It returns T for each message of templates and D for each of data.
func (b *bench) runFor(span time.Duration) (trace string, records []map[element][]byte) {
	for end := b.now.Add(span); b.now.Before(end); {
		b.observe(b.now, 0)
		message := b.compose(b.now, b)
		if message == nil {
			b.now = earlier(b.wake(b.now), end)
			continue
		}
		if len(message) > b.MessageSize {
			b.decoder.t.Errorf("a message has %d octets", len(message))
		}
		b.wrote(b.now, len(message))
		decoded := b.decoder.decode(append([]byte(nil), message...))
		records, trace = append(records, decoded...), trace+string("TD"[min(len(decoded), 1)])
	}
	return trace, records
}

func TestTemplateBytes(t *testing.T) {
	m := message{limit: MinMessageSize}
	m.begin(time.Unix(0x01020304, 0), 5, 6)
	m.addTemplate(record.OverflowID.Template(), 0x7ed9)
	want := "000a0050 01020304 00000005 00000006 00020040 01020009 8001000800007ed9 00010008 00020008 00980008 00990008" +
		"8002ffff00007ed9 8003000800007ed9 8004000800007ed9 8005000800007ed9"
	if got := fmt.Sprintf("%x", m.data); got != strings.ReplaceAll(want, " ", "") {
		t.Errorf("got %s", got)
	}
}

func TestWhenTemplatesAreRepeated(t *testing.T) {
	for scheme, want := range map[transport.Scheme][3]string{
		transport.UDP: {"TDDDTDDDTD", "TD", "TT"},
		transport.TCP: {"DDDDDDD", "D", ""},
	} {
		b := newBench(t, scheme, math.MaxUint32-20, func(c *Collector) { c.MessageSize, c.TemplateMessages = 1232, 3 })
		var got [3]string
		b.addFlows(7 * 13)
		got[0], _ = b.runFor(time.Second)
		b.addFlows(1)
		got[1], _ = b.runFor(time.Second)
		saved := b.progress()
		got[2], _ = b.runFor(2 * time.Minute)
		if got != want || saved != b.progress() || saved.keepFrom != 92 {
			t.Errorf("%s: a backlog, a pause and idling gave %q, want %q; progress went from %v to %v", scheme, got, want, saved, b.progress())
		}
	}
}

func TestNoRecordLeavesBeforeThePeerCouldObject(t *testing.T) {
	for scheme, want := range map[transport.Scheme]string{transport.UDP: "TD", transport.TLS: "D"} {
		settings := Defaults(transport.Endpoint{Scheme: scheme})
		b := &bench{session: newSession(&settings, 7, place{}), decoder: newDecoder(t, 0), now: time.Unix(1, 0)}
		b.addFlows(1)
		opening, _ := b.runFor(objectionTime)
		if rest, _ := b.runFor(time.Second); opening != "T" || rest != want {
			t.Errorf("%s: %q, then %q", scheme, opening, rest)
		}
	}
}

func TestBacklogIsPacedAfterIdling(t *testing.T) {
	b := newBench(t, transport.UDP, 0, nil)
	b.runFor(time.Hour)
	b.addFlows(20_000)
	burst, _ := b.runFor(time.Microsecond)
	before := b.written
	b.runFor(time.Second)
	if bits := 8 * (b.written - before); len(burst) > 12 || bits < 9_980_000 || bits > 10_020_000 {
		t.Errorf("%d messages at once, then %d bits in a second", len(burst), bits)
	}
}

func TestTextIsCutOnlyToFitAMessage(t *testing.T) {
	for _, size := range []int{MinMessageSize, 1232} {
		b := newBench(t, transport.TCP, 0, func(c *Collector) { c.MessageSize = size })
		var batch record.Batch
		var names []string
		for _, length := range []int{0, 84, 85, 86, 341} { // 255 bytes is the first long form
			flow := flowOf(9)
			flow.UserName = strings.Repeat("€", length)
			names = append(names, flow.UserName)
			batch.AddFlow(flow)
		}
		batch.AddUsage(&record.Usage{Subscriber: names[4], Category: names[4], Reason: names[4]})
		b.records.frames = batch.Frames()
		_, records := b.runFor(time.Second)
		if len(records) != batch.Len() || len(b.decoder.templates) != 5 {
			t.Fatalf("%d records and %d templates in messages of %d", len(records), len(b.decoder.templates), size)
		}
		for i, name := range names {
			got := string(records[i][userElement])
			if !utf8.ValidString(got) || !strings.HasPrefix(name, got) || len(got) < min(len(name), size-110) {
				t.Errorf("%d bytes of text became %q in messages of %d", len(name), got, size)
			}
		}
	}
}

// inFlight writes three messages of one record each, and returns them.
func (b *bench) inFlight() (messages [][]byte) {
	for len(messages) < 3 {
		b.addFlows(1)
		b.caughtUp = false
		message := b.compose(b.now, b)
		b.wrote(b.now, len(message))
		messages = append(messages, append([]byte(nil), message...))
	}
	return messages
}

func TestConnectionResumesAtTheFirstUnacknowledgedMessage(t *testing.T) {
	size := len(newBench(t, transport.TCP, 0, nil).inFlight()[0])
	for queued, want := range map[int]uint64{0: 3, 1: 2, size: 2, size + 1: 1, 3 * size: 0} {
		b := newBench(t, transport.TCP, 0, nil)
		b.inFlight()
		b.addFlows(1)
		b.compose(b.now, b)
		b.wrote(b.now, 10) // the break came within a fourth
		b.observe(b.now, queued+10)
		kept, next := b.progress(), b.end(nil)
		if next.resume.record != want || kept != next {
			t.Errorf("with %d octets unacknowledged, it stores %v and resumes at %v", queued, kept, next)
		}
	}
}

func TestUDPResumesAtTheDatagramThatBounced(t *testing.T) {
	for _, test := range []struct {
		message, quoted int
		bounced         bool
		want            uint32
	}{{0, 16, true, 0}, {1, 16, true, 1}, {2, 16, true, 2}, {2, 0, true, 0}, {0, 0, false, 3}} {
		b := newBench(t, transport.UDP, 100, nil)
		messages := b.inFlight()
		b.observe(b.now, 0)
		if got := b.progress(); got != (progress{keepFrom: 0, resume: place{3, 103}}) {
			t.Errorf("before any bounce is due, it stores %v", got)
		}
		var bounce *transport.Bounce
		if test.bounced {
			bounce = &transport.Bounce{Quoted: messages[test.message][:test.quoted]}
		}
		got := b.end(bounce).resume
		if got != (place{uint64(test.want), 100 + test.want}) {
			t.Errorf("%+v: it resumes at %v", test, got)
		}
	}
}

func TestRouterThatDroppedTheOldestDatagramsIsNotBelieved(t *testing.T) {
	for _, hostUnreachable := range []bool{true, false} {
		b := newBench(t, transport.UDP, 100, func(c *Collector) { c.TemplateMessages = 1000 })
		var messages [][]byte
		for len(messages) < 2*routerQueueMessages {
			messages = append(messages, b.inFlight()...)
		}
		got := b.end(&transport.Bounce{Quoted: messages[5], HostUnreachable: hostUnreachable}).resume
		want := map[bool]uint64{true: 0, false: 5}[hostUnreachable]
		if got.record != want {
			t.Errorf("it resumes at %v, want %d", got, want)
		}
	}
}

func TestBacklogFitsTheRoutersQueueWhileTheHostMayBeStarting(t *testing.T) {
	const backlog = 2000
	for _, size := range []int{MinMessageSize, 1232, 8192} {
		b := newBench(t, transport.UDP, 0, func(c *Collector) { c.MessageSize = size })
		b.session = newSession(b.Collector, b.domain, b.next)
		b.expectLateErrors(b.next.record, false)
		b.addFlows(backlog)
		_, early := b.runFor(lateObjectionTime)
		if len(early) == 0 || len(b.messages) > routerQueueMessages || b.written > uint64(routerQueueOctets+size) {
			t.Errorf("size %d: %d records left at first, in %d messages of %d octets", size, len(early), len(b.messages), b.written)
		}
		_, rest := b.runFor(time.Second)
		if len(early)+len(rest) != backlog {
			t.Errorf("size %d: %d records and then %d were sent, of %d", size, len(early), len(rest), backlog)
		}
	}
}

func TestRecordsNeedNoAllocation(t *testing.T) {
	b := newBench(t, transport.TCP, 0, nil)
	b.addFlows(10_000)
	if allocations := testing.AllocsPerRun(50, func() { b.compose(b.now, b) }); allocations > 0 || b.composed.records == 0 {
		t.Errorf("%v allocations for %d records", allocations, b.composed.records)
	}
}
