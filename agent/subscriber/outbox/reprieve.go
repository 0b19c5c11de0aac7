package outbox

import "time"

const (
	// startReprieve covers a clock that was set while no process ran.
	startReprieve = time.Hour
	// clockStep is the least jump of the wall clock that counts as setting it.
	clockStep = time.Minute
)

// reprieve keeps a wrong clock from expiring messages, whose ages are by the wall clock if they are from before a reboot.
type reprieve struct {
	lifetime time.Duration
	// origin is the wall time at which the outbox opened, as the clock now has it.
	origin time.Time
	until  time.Duration
}

func newReprieve(wall time.Time, lifetime time.Duration) reprieve {
	return reprieve{lifetime: lifetime, origin: wall.Round(0), until: min(lifetime, startReprieve)}
}

// holds reports whether nothing may expire yet. After a step, every message gets a whole lifetime.
func (r *reprieve) holds(wall time.Time, elapsed time.Duration) bool {
	origin := wall.Round(0).Add(-elapsed)
	if origin.Sub(r.origin).Abs() >= clockStep {
		r.until = elapsed + r.lifetime
	}
	r.origin = origin
	return elapsed < r.until
}
