package forecast

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"

	"tallygate/lab/ocs"
	"tallygate/lab/rig"
	"tallygate/spool/spooltest"
)

func (f *Forecast) admits(session, rate uint64, when ...*diam.AVP) bool {
	return f.Set(session, f.stored(ocs.PredictedRate(rate, when...)), true) == nil
}

// run starts a forecast, and returns how to stop it.
func run(t *testing.T, f *Forecast) (stop func()) {
	rig.Check(t, f.Start())
	return rig.Background(t, f.Run)
}

// pass lets a bubble's clock run.
func pass(length time.Duration) {
	time.Sleep(length)
	synctest.Wait()
}

func TestRefusal(t *testing.T) {
	options := testOptions(t)
	if !open(t, options).admits(1, 5000) {
		t.Error("refused with the reaction off")
	}
	options.Refuse = true
	f := open(t, options)
	want := func(what string, got, admitted bool) {
		t.Helper()
		if got != admitted {
			t.Errorf("%s: admitted is %t", what, got)
		}
	}
	morning, evening := ocs.Daily(6*time.Hour, 18*time.Hour), ocs.Daily(18*time.Hour, 23*time.Hour)
	want("the first", f.admits(1, 600, morning), true)
	want("one too many", f.admits(2, 401), false)
	want("one for the hours after", f.admits(2, 700, evening), true)
	want("one that fits exactly", f.admits(3, 300), true)

	f.predict(t, 2, 800, evening) // an open session is never refused
	want("one without a prediction", f.Set(4, nil, true) == nil, true)
	want("one that fits the morning, but not below the lower mark", f.admits(5, 50, morning), false)
	want("one for the quiet night", f.admits(5, 600, ocs.Daily(0, time.Hour)), true)
	f.predict(t, 2, 650, evening)
	want("one before the overload has ended", f.admits(6, 50), false)
	f.End(2)
	want("one after it has", f.admits(6, 100), true)
	if status := f.Status(); status.Refused != 3 || status.Sessions != 4 || status.Peak != 1000 {
		t.Errorf("got %+v", status)
	}
}

func TestConcurrentNewcomersDoNotShareRoom(t *testing.T) {
	options := testOptions(t)
	options.Refuse = true
	f := open(t, options)
	var all sync.WaitGroup
	for session := range uint64(50) {
		all.Go(func() { f.admits(session, 300) })
	}
	if all.Wait(); f.Status().Sessions != 3 || f.Status().Refused != 47 {
		t.Errorf("got %+v", f.Status())
	}
}

func TestOverloadHasHysteresisAndOutlivesTheProcess(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var limited, broken atomic.Bool
		options := testOptions(t)
		options.NotReady, options.Limit = true, func(on bool) error {
			if broken.Load() {
				return errors.New("no")
			}
			limited.Store(on)
			return nil
		}
		f := open(t, options)
		stop := run(t, f)
		step := func(rate uint64, length time.Duration, over bool) {
			t.Helper()
			f.predict(t, 1, rate)
			if pass(length); limited.Load() != over || f.Ready() == over || options.Alarms.Raised(AlarmOverload) != over {
				t.Fatalf("after %v at %d: limited %t, ready %t", length, rate, limited.Load(), f.Ready())
			}
		}
		restart := func(rate uint64) {
			stop()
			f = open(t, options)
			f.predict(t, 1, rate)
			stop = run(t, f)
		}
		step(1000, time.Minute, false)
		step(1001, time.Second, true)
		step(901, time.Minute, true)
		step(900, 5*time.Second, true)
		step(901, time.Second, true)
		limited.Store(false) // as after a reboot
		restart(950)
		step(950, 0, true)
		step(900, 5*time.Second, true)
		step(900, time.Second, false)
		limited.Store(true) // as after a kill before the commit
		restart(950)
		step(950, 0, false)

		broken.Store(true)
		f.predict(t, 1, 2000)
		if pass(time.Second); !options.Alarms.Raised(AlarmLimitFailed) {
			t.Error("no alarm")
		}
		broken.Store(false)
		if step(2000, time.Second, true); options.Alarms.Raised(AlarmLimitFailed) {
			t.Error("the alarm stays")
		}
	})
}

func TestARecurringWindowComesEveryDay(t *testing.T) {
	options := testOptions(t)
	f, midnight := open(t, options), time.Now().Unix()/day*day+day
	for session := range uint64(2 * extendBatch) {
		f.predict(t, session, 10, ocs.Daily(20*time.Hour, 21*time.Hour))
	}
	for now := midnight; now < midnight+4*day; now += 20 * minute {
		f.judge(now)
		if status := f.Status(); status.Peak != 20*extendBatch || (status.Predicted > 0) != (now%day/hour == 20) {
			t.Fatalf("%d s on: got %+v", now-midnight, status)
		}
	}
}

func TestReport(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		options := testOptions(t)
		options.Meter = func() (uint64, error) { return 50, nil }
		f, midnight := open(t, options), time.Now()
		f.predict(t, 1, 300, ocs.Between(midnight, midnight.Add(time.Minute)))
		f.predict(t, 2, 800, ocs.Daily(time.Hour, 2*time.Hour))
		run(t, f)
		pass(6 * time.Minute)
		report := f.Report()
		loads := make([]int64, len(report.Series))
		for i, point := range report.Series {
			if loads[i] = point.Predicted; (point.Measured != nil) != (i < 2) || i < 2 && *point.Measured != 400 {
				t.Errorf("point %d is %+v", i, point)
			}
		}
		want := slices.Concat([]int64{300}, make([]int64, 11), slices.Repeat([]int64{800}, 12), make([]int64, 266))
		if !slices.Equal(loads, want) || !report.PeakAt.Equal(midnight.Add(time.Hour)) || !report.OverloadAt.IsZero() || report.Measured != 400 {
			t.Errorf("got %+v and %v", report.Status, loads)
		}
		if commits := options.Store.(*spooltest.Store).Commits(); commits > 0 {
			t.Errorf("%d commits with no overload", commits)
		}
	})
}
