package outbox

import (
	"bytes"
	"encoding/binary"
	"errors"
	"time"

	"tallygate/agent/subscriber/compact"
	"tallygate/platform/clock"
)

const version = 2

// entry is a message in the window.
type entry struct {
	Message
	number  uint64
	created clock.Stamp
	owner   string

	// out is the delivery in progress.
	out      *Delivery
	tried    bool
	done     bool
	rewrite  bool
	pause    time.Duration
	notUntil time.Time
	// amended wait for the rewrite.
	amended []func()
}

func key(number uint64) []byte { return binary.BigEndian.AppendUint64(nil, number) }

func (e *entry) code(c *compact.Coder) {
	c.Versions(version)
	compact.Number(c, &e.created.Wall)
	if c.Since(2) {
		compact.Number(c, &e.created.Boot)
		compact.Number(c, &e.created.Uptime)
	}
	c.String(&e.Stream)
	c.Bool(&e.Provisional)
	c.Bytes(&e.Payload)
}

func (e *entry) encode() []byte { return compact.Append(nil, e.code) }

var errEnough = errors.New("enough")

// each visits the stored messages in order, for as long as visit returns true.
func (o *Outbox) each(visit func(*entry) bool) error {
	skip := key(o.loaded)
	err := o.options.Store.Each(o.table, nil, func(key, value []byte) error {
		if len(key) != len(skip) || bytes.Compare(key, skip) <= 0 {
			return nil
		}
		e := &entry{number: binary.BigEndian.Uint64(key)}
		if err := compact.Read(value, e.code); err != nil {
			return err
		}
		e.owner = o.ownerOf(&e.Message)
		if !visit(e) {
			return errEnough
		}
		return nil
	})
	if errors.Is(err, errEnough) {
		return nil
	}
	return err
}
