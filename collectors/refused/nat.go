package refused

import (
	"fmt"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"tallygate/platform/conntrack"
	"tallygate/platform/datapath"
)

const (
	maxTranslations = 65536
	// A reading of the drops that takes longer than quickReading is followed by a rest of restPerReading times that.
	quickReading   = 100 * time.Millisecond
	restPerReading = 4
)

// translations knows the dropped downlink flows by the header that they had on the far side, before NAT.
// It asks conntrack while the connections are there, which may be long before their records are made.
type translations struct {
	mu sync.Mutex
	// outside has the key on the far side for that of each drop, and inside the reverse where the two differ.
	outside, inside map[datapath.RefusalKey]datapath.RefusalKey
	restUntil       time.Duration
	// failure is why the last reading was not complete.
	failure error
}

// find returns the key under which the drops of a flow on the far side are noted.
func (t *translations) find(outside datapath.RefusalKey) datapath.RefusalKey {
	t.mu.Lock()
	defer t.mu.Unlock()
	inside, translated := t.inside[outside]
	if !translated {
		return outside
	}
	return inside
}

// read learns the new drops and forgets those that have gone. It returns why some are not known.
func (t *translations) read(refusals *datapath.Refusals) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	began := datapath.Now()
	if began < t.restUntil {
		return t.failure
	}
	var nat conntrack.Translations
	defer nat.Close()
	known := t.outside
	t.outside, t.inside, t.failure = make(map[datapath.RefusalKey]datapath.RefusalKey), make(map[datapath.RefusalKey]datapath.RefusalKey), nil
	err := refusals.Each(func(key datapath.RefusalKey, _ datapath.Refusal) {
		outside, found := known[key]
		if !found {
			outside, found = t.ask(&nat, key)
		}
		if found {
			t.outside[key] = outside
		}
		if found && outside != key {
			t.inside[outside] = key
		}
	})
	if err != nil {
		t.failure = err
	}
	took := datapath.Now() - began
	if took > quickReading {
		t.restUntil = began + (1+restPerReading)*took
	}
	return t.failure
}

func (t *translations) ask(nat *conntrack.Translations, key datapath.RefusalKey) (outside datapath.RefusalKey, found bool) {
	protocol, source, destination := key.Ends()
	if t.failure != nil || !key.Downlink() || protocol == unix.IPPROTO_ICMP || protocol == unix.IPPROTO_ICMPV6 {
		return outside, false
	}
	if len(t.outside) >= maxTranslations {
		t.failure = fmt.Errorf("more than %d flows are being dropped", maxTranslations)
		return outside, false
	}
	arrived, err := nat.Arrived(protocol, source, destination)
	t.failure = err
	return datapath.KeyOfRefusals(downlink, protocol, arrived.Source, arrived.Destination, 0), err == nil
}
