package diameter

import "sync"

// mailbox calls one application's functions in order, on a goroutine that lives while there are any.
type mailbox struct {
	mu      sync.Mutex
	queue   []func()
	running bool
}

func (n *Node) mailbox(application uint32) *mailbox {
	if n.mailboxes[application] == nil {
		n.mailboxes[application] = &mailbox{}
	}
	return n.mailboxes[application]
}

func (b *mailbox) post(work func()) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.queue = append(b.queue, work)
	if !b.running {
		b.running = true
		go b.drain()
	}
}

func (b *mailbox) drain() {
	for {
		b.mu.Lock()
		batch := b.queue
		b.queue, b.running = nil, len(batch) > 0
		b.mu.Unlock()
		if len(batch) == 0 {
			return
		}
		for _, work := range batch {
			work()
		}
	}
}
