package outbox

import "time"

// debt is the waiting messages of one owner.
type debt struct {
	messages int
	// last is the number of the latest, and added when it came, or when this outbox opened.
	last  uint64
	added time.Time
}

// Debt tells how soon an owner's waiting messages can be expected to get through.
type Debt struct {
	// Added is when the latest came, or when the outbox opened.
	Added time.Time
	// Advanced is when a message ahead of it last got through. It is zero once one from behind has.
	Advanced time.Time
}

// Debt reports whether any message of an owner is waiting.
func (o *Outbox) Debt(owner string) (d Debt, owed bool) {
	o.mu.Lock()
	defer o.mu.Unlock()
	waiting, owed := o.debts[owner]
	d.Added = waiting.added
	if waiting.last > o.furthest {
		d.Advanced = o.advanced
	}
	return d, owed
}

// OnCleared sets what is told when an owner's last message has gone. It comes before Run, and
// cleared must not block or call the outbox.
func (o *Outbox) OnCleared(cleared func(owner string)) { o.cleared = cleared }

func (o *Outbox) ownerOf(message *Message) string {
	if o.options.Owner == nil || message.Provisional {
		return ""
	}
	return o.options.Owner(message.Payload)
}

func (o *Outbox) oweLocked(e *entry) {
	if e.owner != "" {
		o.debts[e.owner] = debt{messages: o.debts[e.owner].messages + 1, last: e.number, added: time.Now()}
	}
}

// repayLocked is for a message that has been answered or given up.
func (o *Outbox) repayLocked(e *entry) {
	if e.done && e.number > o.furthest {
		o.furthest, o.advanced = e.number, time.Now()
	}
	waiting, owed := o.debts[e.owner]
	if !owed {
		return
	}
	waiting.messages--
	if waiting.messages > 0 {
		o.debts[e.owner] = waiting
		return
	}
	delete(o.debts, e.owner)
	if o.cleared != nil {
		o.cleared(e.owner)
	}
}
