package prepaid

import (
	"fmt"
	"time"

	"tallygate/agent/subscriber"
	"tallygate/agent/subscriber/compact"
	"tallygate/platform/filter"
)

// memory is what a session keeps of the server's words. The ledger stores it as the session's State.
type memory struct {
	server  string // which answered last
	state   []byte
	classes [][]byte
	interim time.Duration

	prepaid  bool
	selected metering
	// granted is the units of all quotas so far.
	granted          subscriber.Units
	volume, duration uint64 // of the last quota
	quotaID          []byte
	prepaidServers   [][]byte
	// standing is the last filter that came with credit.
	standing subscriber.Restriction
	// portal says that a filter stands in place of quota.
	portal bool
	// portalTimeout is set only by an earlier release, whose ledger took the portal's Session-Timeout for the session's own.
	portalTimeout bool
}

func (m *memory) code(c *compact.Coder) {
	octets := func(b *[]byte, c *compact.Coder) { c.Bytes(b) }
	text := func(s *string, c *compact.Coder) { c.String(s) }
	c.Version(1)
	c.String(&m.server)
	c.Bytes(&m.state)
	compact.List(c, &m.classes, octets)
	compact.Number(c, &m.interim)
	c.Bool(&m.prepaid)
	c.Bool(&m.selected.volume)
	c.Bool(&m.selected.duration)
	compact.Number(c, &m.granted)
	compact.Number(c, &m.volume)
	compact.Number(c, &m.duration)
	c.Bytes(&m.quotaID)
	compact.List(c, &m.prepaidServers, octets)
	c.Bool(&m.portal)
	c.Bool(&m.portalTimeout)
	compact.List(c, &m.standing.Names, text)
	rules := lines(m.standing.Rules)
	if compact.List(c, &rules, text); c.Reading() && len(rules) > 0 {
		var err error
		m.standing.Rules, err = filter.Parse(rules)
		c.Fail(err)
	}
}

func lines(rules *filter.List) []string {
	if rules == nil {
		return nil
	}
	return rules.Lines()
}

func recall(state []byte) (m memory, err error) {
	if len(state) == 0 {
		return m, nil
	}
	if err := compact.Read(state, m.code); err != nil {
		return memory{}, fmt.Errorf("the stored state of the RADIUS session: %w", err)
	}
	return m, nil
}

// amend returns a change of the stored state, which leaves one that cannot be read as it is.
func amend(change func(*memory)) func([]byte) []byte {
	return func(old []byte) []byte {
		m, err := recall(old)
		if err != nil {
			return old
		}
		change(&m)
		return compact.Append(nil, m.code)
	}
}

// report gives the usage in each unit that has been granted, or as volume if none has.
func (m *memory) report(total subscriber.Usage) report {
	return report{
		id: m.quotaID, servers: m.prepaidServers,
		volume:   amount{total.Octets(), m.granted != subscriber.Seconds},
		duration: amount{total.Seconds, m.granted&subscriber.Seconds != 0},
	}
}
