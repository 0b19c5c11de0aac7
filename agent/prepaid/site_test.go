package prepaid

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	codec "layeh.com/radius"
	"layeh.com/radius/rfc2865"

	"tallygate/agent/radius"
	"tallygate/agent/subscriber"
	"tallygate/agent/subscriber/outbox"
	"tallygate/agent/subscriber/subscribertest"
	"tallygate/lab/rig"
	"tallygate/platform/alarm"
	"tallygate/platform/datapath"
	"tallygate/platform/filter"
)

const overdue = 6 * time.Second

var (
	quiet = slog.New(slog.DiscardHandler)
	alice = netip.MustParseAddr("198.51.100.7")
)

// inbox stands for a server, and holds the requests that the test has not looked at.
type inbox struct {
	mu       sync.Mutex
	requests []radius.Request
}

func (i *inbox) Send(request radius.Request) {
	i.mu.Lock()
	defer i.mu.Unlock()
	i.requests = append(i.requests, request)
}

// outlet is one process's way to an inbox. The timers of a process that has ended send nothing.
type outlet struct {
	*inbox
	ended <-chan struct{}
}

func (o outlet) Send(request radius.Request) {
	select {
	case <-o.ended:
	default:
		o.inbox.Send(request)
	}
}

// take lets everything settle, and empties the inbox.
func (i *inbox) take() (requests []radius.Request) {
	synctest.Wait()
	i.mu.Lock()
	defer i.mu.Unlock()
	requests, i.requests = i.requests, nil
	return requests
}

// site is the real ledger on a model of the kernel, with this package between it and two inboxes.
type site struct {
	*testing.T
	*subscribertest.Gateway
	options        *Options
	disk           subscribertest.Disk
	auth, acct     inbox
	stopAccounting func()
}

// inSite runs a test under the fake clock.
func inSite(t *testing.T, test func(*site), changes ...func(*Options)) {
	synctest.Test(t, func(t *testing.T) {
		rules, err := filter.Parse([]string{"permit in ip from any to 192.0.2.80"})
		rig.Check(t, err)
		s := &site{T: t, options: &Options{
			NAS: NAS{Identifier: "gw1"}, Numbering: Numbering3GPP2, ServiceKey: 30, DynamicAuthorization: true, Filters: map[string]*filter.List{"portal": rules, "acl": rules},
			Policies: map[string]Policy{
				"hotspot":  {Prepaid: true, Accounting: true},
				"strict":   {Prepaid: true, Required: true, CHAP: true, Password: []byte("shared"), IdleTimeout: time.Minute},
				"services": {Prepaid: true, PerService: true, Accounting: true},
				"postpaid": {Accounting: true, Interim: time.Minute},
			},
		}}
		for _, change := range changes {
			change(s.options)
		}
		s.Gateway = subscribertest.OnDisk(t, &s.disk, subscriber.Options{
			Policies: map[string]subscriber.Policy{
				"hotspot": {Credit: "prepaid", Recheck: time.Hour}, "strict": {Credit: "prepaid"}, "services": {Credit: "prepaid", CategoryMap: "two"},
				"postpaid": {Credit: subscriber.NoCredit},
			},
			CategoryMaps: map[string]subscriber.CategoryMap{"two": {Categories: []subscriber.Category{{Name: "video", RatingGroup: 2}, {Name: "web", RatingGroup: 1}}}},
			Filters:      map[string]subscriber.Filter{"portal": {Rules: rules, URL: "http://192.0.2.80/"}, "acl": {Rules: rules}},
		}, s.register)
		s.Start()
		defer func() { s.stopAccounting() }()
		test(s)
	})
}

func (s *site) register(ledger *subscriber.Ledger) {
	ctx, cancel := context.WithCancel(s.Context())
	rig.Check(s, ledger.Register("prepaid", NewClient(s.options, outlet{&s.auth, ctx.Done()}, overdue), outbox.Replay{}))
	accounting, err := OpenAccounting(s.options, &s.acct, outbox.Options{Store: &s.disk, Alarms: alarm.NewSet(quiet)}, quiet)
	rig.Check(s, err)
	ledger.Observe(accounting)
	ledger.Follow("prepaid", accounting.Outbox())
	ledger.NameGateway(s.options.NAS.Gateway)
	var running sync.WaitGroup
	running.Go(func() { _ = accounting.Run(ctx) }) // it fails when the store is killed
	s.stopAccounting = func() { cancel(); running.Wait() }
}

func (s *site) kill() {
	s.Kill()
	s.stopAccounting()
}

// add starts an admission, and returns a function that waits for its outcome.
func (s *site) add(policy string, who subscriber.Identity) func() error {
	result := make(chan error, 1)
	go func() {
		_, err := s.Ledger.Add(s.Context(), subscriber.Subscriber{ID: "alice", Policy: policy, Identity: who, Addresses: []netip.Prefix{netip.PrefixFrom(alice, 32)}})
		result <- err
	}()
	return func() error { return <-result }
}

// admit brings alice online with this Access-Accept, and returns her first request.
func (s *site) admit(attributes ...*codec.AVP) radius.Request {
	s.Helper()
	admitted := s.add("hotspot", subscriber.Identity{User: "alice", MAC: "02:00:5e:10:00:01"})
	request := s.next(&s.auth)
	s.reply(request, codec.CodeAccessAccept, attributes...)
	rig.Check(s, admitted())
	return request
}

func (s *site) leave() {
	_, err := s.Ledger.Delete(s.Context(), "alice")
	rig.Check(s, err)
}

func (s *site) next(from *inbox) radius.Request {
	s.Helper()
	requests := from.take()
	if len(requests) != 1 {
		s.Fatalf("%d requests, and not one", len(requests))
	}
	return requests[0]
}

func (s *site) silent() {
	s.Helper()
	if requests := s.auth.take(); len(requests) > 0 {
		s.Fatalf("unexpected report %q", s.describe(requests[0]))
	}
}

func (s *site) reply(to radius.Request, code codec.Code, attributes ...*codec.AVP) {
	to.Done(radius.Outcome{Reply: &codec.Packet{Code: code, Attributes: attributes}, Server: "udp://second:1812"})
	synctest.Wait()
}

func (s *site) timeOut(request radius.Request) {
	request.Done(radius.Outcome{Err: radius.ErrNoAnswer})
	synctest.Wait()
}

// report requires the next request to be Authorize-Only, with these sub-types.
func (s *site) report(want string) radius.Request {
	s.Helper()
	request := s.next(&s.auth)
	if got := s.describe(request); got != want || number(request, rfc2865.ServiceType_Type) != 17 || request.Password != nil {
		s.Fatalf("reported %q, want %q", got, want)
	}
	return request
}

// refill requires a report, and accepts it.
func (s *site) refill(want string, attributes ...*codec.AVP) {
	s.Helper()
	s.reply(s.report(want), codec.CodeAccessAccept, attributes...)
}

// describe lists the sub-types of each PPAQ, and after a bar those of a tariff switch.
func (s *site) describe(request radius.Request) string {
	var words []string
	for _, kind := range []uint8{90, 98} {
		instances, err := values(request.Attributes, 5535, kind)
		rig.Check(s, err)
		for _, instance := range instances {
			words = append(words, "|")
			for sub, value := range tlvs(instance) {
				words = append(words, fmt.Sprintf("%d=%d", sub, bigEndian(value)))
			}
		}
	}
	return strings.TrimPrefix(strings.Join(words, " "), "| ")
}

func (s *site) use(octets uint64) {
	s.Helper()
	if !s.Kernel.Uplink(alice, 0, octets) {
		s.Fatalf("%d octets do not pass", octets)
	}
}

func (s *site) wantRest(want uint64) {
	s.Helper()
	if got := s.Kernel.Drain(alice, 0, 10); got != want {
		s.Fatalf("%d more octets pass, want %d", got, want)
	}
}

func (s *site) terms() datapath.Terms {
	synctest.Wait()
	terms, _ := s.Kernel.Terms(alice)
	return terms
}

func bigEndian(value []byte) (n uint64) {
	for _, octet := range value {
		n = n<<8 | uint64(octet)
	}
	return n
}

func number(request radius.Request, kind codec.Type) uint64 {
	return bigEndian(request.Attributes.Get(kind))
}

func text(request radius.Request, kind codec.Type) string {
	return string(slices.Concat(standard(request.Attributes, kind)...))
}

func textAVP(kind codec.Type, value string) *codec.AVP {
	return &codec.AVP{Type: kind, Attribute: []byte(value)}
}

func numberAVP(kind codec.Type, value uint32) *codec.AVP {
	return &codec.AVP{Type: kind, Attribute: codec.NewInteger(value)}
}

// vendorAVP is a 3GPP2 attribute, from pairs of a sub-type and its value.
func vendorAVP(kind uint8, pairs ...uint32) *codec.AVP {
	var value []byte
	for pair := range slices.Chunk(pairs, 2) {
		value = appendTLV(value, uint8(pair[0]), codec.NewInteger(pair[1]))
	}
	return &codec.AVP{Type: 26, Attribute: appendTLV([]byte{0, 0, 0x15, 0x9f}, kind, value)}
}

func ppaq(pairs ...uint32) *codec.AVP { return vendorAVP(90, pairs...) }

// volume is a grant with a threshold.
func volume(id, quota, threshold uint32) *codec.AVP { return ppaq(1, id, 2, quota, 4, threshold) }
