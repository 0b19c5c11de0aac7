package outbox

// Rewrite changes the payload of each message that earlier processes left. It comes before Run.
func (o *Outbox) Rewrite(commit *Commit, change func(payload []byte) []byte) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.each(func(e *entry) bool {
		e.Payload = change(e.Payload)
		commit.Put(o.table, key(e.number), e.encode())
		return true
	})
}
