package spool

import "context"

// Scrub checks the blocks that wait for a consumer now, until the context ends. Without it, damage
// would show only once a server had connected and come that far, which may be days after a start.
func (s *Spool) Scrub(ctx context.Context) error {
	q := s.snapshot()
	if len(q.Consumers) == 0 {
		return nil
	}
	var block Block
	for next := q.Delivered; next < q.Next && ctx.Err() == nil; next = block.end() {
		found, err := s.Read(next, &block)
		if !found {
			return err
		}
	}
	return nil
}
