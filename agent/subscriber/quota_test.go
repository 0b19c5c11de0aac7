package subscriber_test

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	sub "tallygate/agent/subscriber"
	"tallygate/platform/datapath"
)

func TestAGrantCountsFromTheReportAtTheThreshold(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.admit(with(octets(webGroup, 1000), func(g *sub.Grant) { g.LowOctets = 300 }))
		b.pass(web, 600)
		b.expectSilence()
		b.pass(web, 100)
		update := b.expect(sub.Update)
		same(t, "report", update.Reports[0], sub.Report{
			Category: sub.DefaultCategory, Wants: true, Reason: sub.Threshold, Trigger: sub.TotalOctets, Granted: sub.TotalOctets,
			HasUsage: true, Used: sub.Usage{Uplink: 700}, Total: sub.Usage{Uplink: 700},
		})
		same(t, "the rest of the old grant", b.drain(web), 300)
		b.expectSilence()
		update.Answer(sub.Answer{Grants: []sub.Grant{octets(webGroup, 1<<32+500)}})
		b.pass(web, 1<<32)
		same(t, "the rest of the new grant", b.drain(web), 200)
		same(t, "used", b.expect(sub.Update).Reports[0].Used.Octets(), 1<<32+500)
	})
}

func TestAGrantUsedToTheLastOctetIsReported(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.admit(with(octets(webGroup, 1000), func(g *sub.Grant) { g.LowOctets = 1000 }))
		b.pass(web, 900)
		b.expectSilence()
		b.pass(web, 100)
		same(t, "reason", b.expect(sub.Update).Reports[0].Reason, sub.Exhausted)
	})
}

func TestEachDirectionHasItsLimit(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.admit(sub.Grant{RatingGroup: webGroup, Amount: sub.Amount{Units: sub.UplinkOctets | sub.DownlinkOctets, Uplink: 5000, Downlink: 300}})
		b.pass(web, 4000)
		same(t, "downlink", b.drain(web), 300)
		same(t, "trigger", b.expect(sub.Update).Reports[0].Trigger, sub.DownlinkOctets)
	})
}

func TestWallTimeIsNotChargedWhileBlocked(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.admit(with(seconds(webGroup, 60), func(g *sub.Grant) { g.LowSeconds = 10 }))
		time.Sleep(50 * time.Second)
		update := b.expect(sub.Update)
		same(t, "at the threshold", update.Reports[0].Used.Seconds, 50)
		b.Kill()
		time.Sleep(time.Hour)
		same(t, "after the grant, with no agent", b.drain(web), 0)
		b.Start()
		b.answer(sub.Update, seconds(webGroup, 30))
		time.Sleep(19 * time.Second)
		b.pass(web, 1)
		time.Sleep(time.Second)
		same(t, "the second report", b.expect(sub.Update).Reports[0].Used.Seconds, 30)
	})
}

func TestActiveTimeRunsOnlyAfterPackets(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.admit(with(seconds(webGroup, 8), func(g *sub.Grant) { g.Consumption = 5 * time.Second }))
		b.pass(web, 1)
		time.Sleep(time.Hour)
		b.expectSilence()
		b.pass(web, 1)
		time.Sleep(5 * time.Second)
		same(t, "seconds", b.expect(sub.Update).Reports[0].Used.Seconds, 8)
	})
}

func TestValidityAndHoldingTime(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.admit(with(octets(webGroup, 1000), func(g *sub.Grant) { g.Validity, g.Holding = 20*time.Second, new(30*time.Second) }))
		time.Sleep(20 * time.Second)
		same(t, "reason", b.answer(sub.Update, octets(webGroup, 1000)).Reports[0].Reason, sub.Validity)
		time.Sleep(20 * time.Second)
		b.pass(web, 10)
		time.Sleep(29 * time.Second)
		b.expectSilence()
		time.Sleep(time.Second)
		report := b.answer(sub.Update).Reports[0]
		same(t, "handed back", report.Reason == sub.Holding && !report.Wants && report.Used.Uplink == 10, true)
		time.Sleep(time.Hour)
		b.expectSilence()
		same(t, "the next packet", b.drain(web), 0)
		report = b.answer(sub.Update, octets(webGroup, 500)).Reports[0]
		same(t, "asked anew", report.Wants && !report.HasUsage, true)
		same(t, "served", b.drain(web), 500)
	})
}

func TestATariffChangeSplitsTheReportAndSwitchesTheQuota(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.admit(with(octets(webGroup, 5000), func(g *sub.Grant) {
			g.TariffChange, g.AfterChange = time.Now().Add(10*time.Second), &sub.Amount{Units: sub.TotalOctets, Total: 400}
		}))
		b.pass(web, 700)
		b.Kill()
		time.Sleep(15 * time.Second)
		same(t, "the first quota at the second tariff", b.drain(web), 0)
		b.Start()
		b.expectSilence()
		same(t, "the second quota", b.drain(web), 400)
		report := b.expect(sub.Update).Reports[0]
		same(t, "used", report.Used, sub.Usage{Uplink: 700, Downlink: 400, Seconds: 10})
		same(t, "after the change", report.AfterChange, sub.Usage{Downlink: 400})
	})
}

func TestATariffChangeWhileNoAgentRuns(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.admit(with(octets(webGroup, 5000), func(g *sub.Grant) {
			g.TariffChange, g.ReportAt = time.Now().Add(10*time.Second), time.Now().Add(30*time.Second)
		}))
		b.Kill()
		b.pass(web, 700)
		time.Sleep(15 * time.Second)
		b.pass(web, 200)
		b.Start()
		time.Sleep(15 * time.Second)
		report := b.expect(sub.Update).Reports[0]
		same(t, "reason", report.Reason, sub.TariffUpdate)
		same(t, "after the change", report.AfterChange, sub.Usage{Uplink: 200, Seconds: 20})
	})
}

func TestAPoolIsSharedByWeight(t *testing.T) {
	pooled := func(group uint32, n uint64, multiplier float64) sub.Grant {
		return with(octets(group, n), func(g *sub.Grant) { g.Pool = &sub.Pool{ID: 7, Total: multiplier} })
	}
	twoCategories.run(t, func(t *testing.T, b *bench) {
		b.admit(pooled(webGroup, 1000, 0.2), pooled(videoGroup, 1000, 0.3))
		b.pass(video, 200)
		b.restart()
		same(t, "(500 - 60) / 0.2", b.drain(web), 2200)
		reports := b.expect(sub.Update).Reports
		same(t, "both members", len(reports) == 2 && reports[0].Reason == sub.PoolExhausted && reports[1].Used.Uplink == 200, true)
	})
}

func TestAMemberThatLeavesItsPoolTakesWhatItUsed(t *testing.T) {
	twoCategories.run(t, func(t *testing.T, b *bench) {
		pool := &sub.Pool{ID: 1, Total: 1}
		b.admit(with(octets(webGroup, 1000), func(g *sub.Grant) { g.Pool, g.Holding = pool, new(time.Second) }),
			with(octets(videoGroup, 1000), func(g *sub.Grant) { g.Pool = pool }))
		b.pass(web, 1700)
		time.Sleep(time.Second)
		same(t, "left for the other", b.drain(video), 300)
	})
}

func TestAPoolCountsWhatAnIdleMemberUsesWhileItIsHandedBack(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b, disk := twoCategories.onDisk(t)
		bursts, passed := make(chan int, 2), uint64(0)
		disk.Writing = func() {
			if len(bursts) > 0 {
				passed += b.Kernel.Drain(aliceAddress, <-bursts, 600)
			}
		}
		b.Start()
		pool := &sub.Pool{ID: 1, Total: 1}
		b.admit(with(octets(webGroup, 1000), func(g *sub.Grant) { g.Pool, g.Holding = pool, new(time.Second) }),
			with(octets(videoGroup, 1000), func(g *sub.Grant) { g.Pool = pool }))
		bursts <- web
		bursts <- video
		time.Sleep(time.Second)
		b.expect(sub.Update)
		same(t, "passed, of a pool of 2000", passed, 1800)
	})
}

func TestTheSessionEndsWithItsLastTerminatedCategory(t *testing.T) {
	twoCategories.run(t, func(t *testing.T, b *bench) {
		terminate := sub.Ending{Action: sub.Terminate}
		b.admit(last(octets(webGroup, 500), terminate), last(octets(videoGroup, 300), terminate))
		same(t, "video", b.drain(video), 300)
		report := b.answer(sub.Update).Reports[0]
		same(t, "its report", report.Reason == sub.LastUnits && !report.Wants && report.Used.Octets() == 300, true)
		same(t, "state", b.show().State, sub.Limited)
		same(t, "web", b.drain(web), 500)
		final := b.answer(sub.Final)
		same(t, "final", final.Cause == sub.CreditUsed && final.Number == 2 && len(final.Reports) == 1 && final.Reports[0].Used.Octets() == 500, true)
		same(t, "it stays blocked", b.show().State == sub.Offline && b.show().Reason != "" && b.webBucket().Mode == datapath.Spent, true)
	})
}

func TestARedirectStaysUntilATopUp(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		const portal = "http://192.0.2.80/?ip=$IP"
		id := b.admit(last(octets(webGroup, 500), sub.Ending{Action: sub.Redirect, Restriction: sub.Restriction{URL: portal}})).ID
		same(t, "ready before the credit ends", b.webBucket().Action, datapath.Redirect)
		b.drain(web)
		b.answer(sub.Update, sub.Grant{RatingGroup: webGroup, Validity: 10 * time.Second})
		time.Sleep(10 * time.Second)
		same(t, "usage", b.answer(sub.Update, sub.Grant{RatingGroup: webGroup, Status: sub.OutOfCredit}).Reports[0].HasUsage, false)
		b.restart()
		url, _ := b.Ledger.Redirection(aliceAddress)
		same(t, "still redirected", url == portal && b.show().State == sub.Redirected, true)

		same(t, "effect", b.order(id, sub.Order{Reauthorize: true}), sub.WillAsk)
		same(t, "effect", b.order(id, sub.Order{Reauthorize: true}), sub.AlreadyAsking)
		b.answer(sub.Update, octets(webGroup, 200))
		b.expectSilence()
		same(t, "action", b.webBucket().Action, datapath.Block)
		same(t, "topped up", b.drain(web), 200)
	})
}

func TestARefusalStandsUntilTheRecheck(t *testing.T) {
	twoCategories.run(t, func(t *testing.T, b *bench) {
		b.admit(octets(webGroup, 500), sub.Grant{RatingGroup: videoGroup, Status: sub.OutOfCredit, Reason: "4012"})
		same(t, "reason", b.show().Categories[video].Reason, "4012")
		same(t, "video", b.drain(video), 0)
		time.Sleep(59 * time.Second)
		b.expectSilence()
		time.Sleep(time.Second)
		b.answer(sub.Update, sub.Grant{RatingGroup: videoGroup, Status: sub.OutOfCredit})
		time.Sleep(time.Hour)
		b.expectSilence()
	})
}

func TestContinueServesAndReportsAfterTheCredit(t *testing.T) {
	arrangement{policy: sub.Policy{OutOfCredit: sub.Ending{Action: sub.Continue}}}.run(t, func(t *testing.T, b *bench) {
		b.admit(sub.Grant{All: true, Status: sub.OutOfCredit})
		b.pass(web, 9000)
		b.expectSilence()
		b.delete()
		same(t, "reported", b.expect(sub.Final).Reports[0].Used.Uplink, 9000)
	})
}

func TestRenewalsWithoutUsageSlowDown(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		b.admit(octets(webGroup, 50))
		requests := 0
		for range 1200 {
			b.drain(web)
			for _, request := range b.take() {
				request.Answer(sub.Answer{Grants: []sub.Grant{octets(webGroup, 50)}})
				requests++
			}
			time.Sleep(100 * time.Millisecond)
		}
		same(t, "requests in two minutes", requests, 8)
	})
}

func TestOneGrantForAllCategories(t *testing.T) {
	twoCategories.run(t, func(t *testing.T, b *bench) {
		b.admit(forAll(octets(0, 1000)))
		b.pass(web, 600)
		same(t, "video", b.drain(video), 400)
		reports := b.expect(sub.Update).Reports
		same(t, "one report", len(reports) == 1 && reports[0].Shared && reports[0].Used.Octets() == 1000, true)
	})
}

func TestCumulativeAndIncrementalGrants(t *testing.T) {
	for counting, refill := range map[sub.Counting][2]uint64{sub.Cumulative: {2000, 2000}, sub.Incremental: {1000, 0}} {
		shared := arrangement{terms: sub.Terms{Scope: sub.SharedQuota, Counting: counting}, policy: twoCategories.policy}
		shared.run(t, func(t *testing.T, b *bench) {
			grant := func(n uint64) sub.Grant { return with(forAll(octets(0, n)), func(g *sub.Grant) { g.LowOctets = 200 }) }
			b.admit(grant(1000))
			b.pass(web, 810)
			b.answer(sub.Update, grant(refill[0]))
			b.pass(video, 990)
			same(t, "total", b.answer(sub.Update, grant(refill[1])).Reports[0].Total.Uplink, 1800)
			same(t, "the rest, after a refill that did not grow", b.drain(web), 200)
			final := b.expect(sub.Final)
			same(t, "final", final.Cause == sub.CreditUsed && final.Reports[0].Total.Octets() == 2000, true)
		})
	}
}

func TestSessionsPerCategoryAreIndependent(t *testing.T) {
	arrangement{terms: sub.Terms{Scope: sub.SessionPerCategory}, policy: twoCategories.policy}.run(t, func(t *testing.T, b *bench) {
		added := b.adding(alice())
		requests := b.take()
		requests[web].Answer(sub.Answer{Verdict: sub.Refused, Reason: "no web"})
		requests[video].Answer(sub.Answer{Grants: []sub.Grant{forAll(octets(0, 300))}})
		same(t, "admission", added(), nil)
		same(t, "web", b.drain(web) == 0 && b.show().Reason == "no web", true)
		same(t, "video", b.drain(video), 300)
		same(t, "its session", b.expect(sub.Update).Category.Name, "video")
	})
}

func TestTheServerChoosesTheCategoryMap(t *testing.T) {
	oneCategory.run(t, func(t *testing.T, b *bench) {
		added := b.adding(alice())
		b.expect(sub.Initial).Answer(sub.Answer{CategoryMap: "three"})
		same(t, "refused", strings.Contains(added().Error(), "three"), true)
		same(t, "cause", b.answer(sub.Final).Cause, sub.BadAnswer)

		added = b.adding(alice())
		b.expect(sub.Initial).Answer(sub.Answer{CategoryMap: "two", Grants: []sub.Grant{octets(videoGroup, 300)}})
		same(t, "admission", added(), nil)
		same(t, "asked for at once", b.answer(sub.Update, octets(webGroup, 300)).Reports[0].RatingGroup, webGroup)
		b.restart()
		same(t, "video", b.drain(video), 300)
		same(t, "map", b.expect(sub.Update).CategoryMap, "two")
	})
}

func TestAPooledGrantKeepsALimitWhenAnAnswerGivesItNothingNew(t *testing.T) {
	pooled := with(octets(webGroup, 1000), func(g *sub.Grant) { g.Pool = &sub.Pool{ID: 1, Total: 1} })
	for _, status := range []sub.Status{sub.Later, sub.NoMore} {
		twoCategories.run(t, func(t *testing.T, b *bench) {
			b.admit(pooled, octets(videoGroup, 100))
			b.drain(video)
			b.answer(sub.Update, octets(videoGroup, 100), sub.Grant{RatingGroup: webGroup, Status: status})
			same(t, "passed", b.drain(web), 1000)
		})
	}
}

func TestAGrantKeepsItsValidityWhenAnAnswerMentionsItUnasked(t *testing.T) {
	twoCategories.run(t, func(t *testing.T, b *bench) {
		b.admit(with(octets(webGroup, 1000), func(g *sub.Grant) { g.Validity = time.Minute }), octets(videoGroup, 100))
		b.drain(video)
		b.answer(sub.Update, octets(videoGroup, 100), sub.Grant{RatingGroup: webGroup})
		time.Sleep(time.Minute)
		same(t, "reason", b.expect(sub.Update).Reports[0].Reason, sub.Validity)
	})
}
