package server

import (
	"errors"
	"math"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"tallygate/exporter/crane/wire"
	"tallygate/lab/rig"
)

func TestStoresAcknowledgesAndStops(t *testing.T) {
	a := newAgent(t)
	stop, result := a.runServer()
	a.handshake()
	a.send(dataHex(bitS, math.MaxUint32-1), dataHex(0, math.MaxUint32), dataHex(0, 0), dataHex(0, 1))
	a.awaitAck(1)
	wantFile(t, a.options.Out, callLines(math.MaxUint32-1, math.MaxUint32, 0, 1))
	stop()
	a.expectStop()
	rig.Check(t, result())
}

func TestNothingIsAcknowledgedBeforeItsSync(t *testing.T) {
	a := newAgent(t)
	var folderSynced atomic.Bool
	syncing, proceed := make(chan struct{}), make(chan struct{})
	a.sync = func(file *os.File) error {
		if file.Name() == filepath.Dir(a.options.Out) {
			folderSynced.Store(true)
		}
		if info, err := file.Stat(); err == nil && file.Name() == a.options.Out && info.Size() > 0 {
			close(syncing)
			<-proceed
		}
		return nil
	}
	stop, result := a.runServer()
	a.handshake()
	a.send(dataHex(bitS, 5))
	<-syncing
	// The answer to a later message overtakes the acknowledgement, so none has been sent.
	a.send(tmplDataHex)
	a.expect(finalAckHex)
	stop()
	close(proceed)
	a.expect(ackHex(5))
	a.expectStop()
	rig.Check(t, result())
	if !folderSynced.Load() {
		t.Error("the new file's folder was never synced")
	}
}

func TestDuplicatesAreAcknowledgedAndDropped(t *testing.T) {
	a := newAgent(t)
	stop, result := a.runServer()
	a.handshake()
	// Another server got 12 and 13, or so the agent thought.
	a.send(dataHex(bitS, 10), dataHex(0, 11), dataHex(bitS, 14))
	a.awaitAck(14)
	stop()
	a.expectStop()
	rig.Check(t, result())

	var counts atomic.Pointer[Counts]
	a.options.Stored = func(c Counts) { counts.Store(&c) }
	a.runServer()
	a.handshake()
	a.send(dataHex(bitS|bitD, 11), dataHex(bitD, 12), dataHex(bitD, 13), dataHex(bitD, 14))
	a.awaitAck(14)
	wantFile(t, a.options.Out, callLines(10, 11, 14, 12, 13))

	rig.Check(t, a.conn.Close())
	a.accept()
	a.expect(connectHex, getSessHex, getTmplHex, startHex)
	a.send(sessRspHex, tmplRspHex, "01020100 0000000c 000003e9", tmplDataHex)
	a.expect(finalAckHex)
	a.send(dataHex(bitS, 10))
	a.expect(ackHex(10))
	wantFile(t, a.options.Out, callLines(10, 11, 14, 12, 13)+strings.Replace(callLines(10), "1000", "1001", 1))
	if got := *counts.Load(); got != (Counts{Stored: 3, Duplicates: 2}) {
		t.Errorf("counted %+v", got)
	}
}

func TestEachBurstOutOfSequenceIsDiscardedAndAnsweredOnce(t *testing.T) {
	a := newAgent(t)
	a.runServer()
	a.handshake()
	a.send(dataHex(bitS, 1), dataHex(0, 3), dataHex(0, 4))
	a.expect(ackHex(1), ackHex(1))
	a.send(dataHex(0, 5))
	a.expect(ackHex(1))
	a.send(dataHex(0, 2))
	a.expect(ackHex(2))
	a.send(dataHex(0, 2))
	a.expect(ackHex(2))
	wantFile(t, a.options.Out, callLines(1, 2))
}

func TestBadMessagesGetErrorAndARedial(t *testing.T) {
	for want, message := range map[string]string{
		"lacks the S bit":          dataHex(0, 1),
		"configuration ID 6":       "01200100 00000018 012c 06 01 00000001 000005dc 00000000",
		"template 301":             "01200100 00000018 012d 07 01 00000001 000005dc 00000000",
		"ends inside":              "01200100 00000018 012c 07 01 00000001 000005dc 00000009",
		"longer than its template": "01200100 0000001c 012c 07 01 00000001 000005dc 00000000 00000000",
		"session 2, not 1":         "01200200 00000018 012c 07 01 00000001 000005dc 00000000",
		"xacct dialect":            "01200001 00000018 012c 07 01 00000001 000005dc 00000000",
		"only a server may":        startHex,
		"over the limit":           "01200100 00100004",
		"version 72":               "48545450 2f312e31",
	} {
		t.Run(want, func(t *testing.T) {
			a := newAgent(t)
			a.runServer()
			a.handshake()
			a.send(message)
			a.expectParting(want)
			a.awaitLog(want)
			a.handshake()
			wantFile(t, a.options.Out, "")
		})
	}
}

func TestRecordsBeforeABadOneAreKept(t *testing.T) {
	a := newAgent(t)
	a.runServer()
	a.handshake()
	a.send(dataHex(bitS, 1), "01200100 00000014 012c 07 00 00000002 000005dc")
	a.expect(ackHex(1))
	a.expectParting("DSN 2")
	wantFile(t, a.options.Out, callLines(1))
}

func TestDisablingAKeyAndAnOlderConfiguration(t *testing.T) {
	a := newAgent(t)
	a.options.Disable = []string{"calls.user"}
	a.runServer()
	a.offer()
	a.expect("01110100 0000001c 07 00 0001 012c 0001 00000002 400c 0000 00000001")
	a.send(finalTmplDataHex)
	a.expect("01130100 0000000c 08000000")
	a.send(dataHex(bitS, 1), "01200100 00000014 012c 08 00 00000002 000005dc")
	a.expect(ackHex(1), "01210100 00000010 00000002 08000000")
	wantFile(t, a.options.Out, callLines(1)+strings.Replace(callLines(2), `"user":"al",`, "", 1))
}

func TestFinalTemplatesAreAcceptedAgainstOurWish(t *testing.T) {
	a := newAgent(t)
	a.options.Enable = []string{"user"}
	a.runServer()
	a.handshake()
	a.send(finalTmplDataHex)
	a.expect("01130100 0000000c 08000000")
	a.awaitLog("keys=[user]")
}

func TestAnUnknownKeyEndsTheRun(t *testing.T) {
	a := newAgent(t)
	a.options.Disable = []string{"usr"}
	_, result := a.runServer()
	a.offer()
	a.expectStop()
	if err := result(); !errors.Is(err, ErrUnknownName) || !strings.Contains(err.Error(), `"usr"`) {
		t.Errorf("got %v", err)
	}
}

func TestAWishOutlastsAnAgentThatIsSlowToNameItsKeys(t *testing.T) {
	a := newAgent(t)
	a.options.Disable = []string{"user"}
	a.runServer()
	a.accept()
	a.expect(connectHex, getSessHex, getTmplHex, startHex)
	a.send(startAckHex, tmplDataHex)
	a.expectStop()
	a.awaitLog("has not named its keys in time")
	a.offer()
	a.expect("01110100 0000001c 07 00 0001 012c 0001 00000002 400c 0000 00000001")
}

func TestNamesThatComeLateOrNever(t *testing.T) {
	unnamed := strings.NewReplacer(`"octets"`, `"key1"`, `"user"`, `"key2"`).Replace(callLines(1))
	for name, c := range map[string]struct{ answer, want string }{
		"late":    {tmplRspHex, callLines(1)},
		"refused": {"01230100 00000014 00000000 0000 0002 6e6f0000", unnamed},
		"never":   {"", unnamed},
	} {
		t.Run(name, func(t *testing.T) {
			a := newAgent(t)
			a.runServer()
			a.accept()
			a.expect(connectHex, getSessHex, getTmplHex, startHex)
			a.send(startAckHex, tmplDataHex, c.answer)
			a.expect(finalAckHex)
			a.send(dataHex(bitS, 1))
			a.expect(ackHex(1))
			wantFile(t, a.options.Out, c.want)
		})
	}
}

func TestXACCTHeaderOrder(t *testing.T) {
	a := newAgent(t)
	a.options.Dialect = wire.XACCT
	a.runServer()
	a.accept()
	a.expect("01050001 00000010 7f000001 3a990000", "01140001 0000000c 00000000", "01160001 0000000c 00010000", "01010001 00000008")
	a.send("01170001 00000030 0001 0001 012c 0001 0000 0000 00000024 00000001 0006 0006 0000 0000 00000000 6f637465 74730000",
		"01020001 0000000c 000003e8", "01100001 00000024 07 00 0001 012c 0001 0000 0000 00000018 00000001 0006 0000 00000000")
	a.expect("01130001 0000000c 07000000")
	a.send("01200001 00000014 012c 07 01 00000009 dc050000")
	a.expect("01210001 00000010 00000009 07000000")
	wantFile(t, a.options.Out, `{"template":"300","octets":1500,"agent":"127.0.0.1","session":1,"bootTime":1000,"dsn":9}`+"\n")
}

func TestAFailingDiskIsLeftAndReturnedTo(t *testing.T) {
	a := newAgent(t)
	var full atomic.Bool
	a.sync = func(file *os.File) error {
		if full.Load() {
			return &os.PathError{Op: "sync", Path: file.Name(), Err: syscall.ENOSPC}
		}
		return nil
	}
	a.runServer()
	a.handshake()
	a.send(dataHex(bitS, 1))
	a.expect(ackHex(1))
	full.Store(true)
	a.send(dataHex(0, 2))
	a.expectParting("cannot store")
	a.awaitLog("still takes no records: no space left on device")
	wantFile(t, a.options.Out, callLines(1))

	full.Store(false)
	a.handshake()
	a.send(dataHex(bitS, 2))
	a.expect(ackHex(2))
	wantFile(t, a.options.Out, callLines(1, 2))
}

func TestReopenFollowsARename(t *testing.T) {
	a := newAgent(t)
	reopen := make(chan os.Signal)
	a.options.Reopen = reopen
	a.runServer()
	a.handshake()
	a.send(dataHex(bitS, 1))
	a.expect(ackHex(1))
	rig.Check(t, os.Rename(a.options.Out, a.options.Out+".1"))
	reopen <- syscall.SIGHUP
	a.awaitLog("reopened")
	a.send(dataHex(bitS, 1), dataHex(0, 2))
	a.awaitAck(2)
	wantFile(t, a.options.Out+".1", callLines(1))
	wantFile(t, a.options.Out, callLines(2))
}

func TestASilentRefusalIsExplained(t *testing.T) {
	a := newAgent(t)
	a.runServer()
	a.accept()
	rig.Check(t, a.conn.Close())
	a.awaitLog("the session lists the server 127.0.0.1:15001")
}

func TestStatusIsAskedForWithoutStart(t *testing.T) {
	for answer, want := range map[string]string{
		"01310100 0000001c 012c 00 07 0000000a 000005dc 00000002 616c0000": `{"template":"calls","octets":1500,"user":"al"}`,
		"01310100 00000010 0105 00 07 00000000":                            "template 261, which it did not describe",
		"01230100 00000014 00000000 0000 0002 6e6f0000":                    `refused STATUS REQ: "no"`,
	} {
		t.Run(want, func(t *testing.T) {
			a := newAgent(t)
			result := make(chan string, 1)
			go func() {
				object, err := a.options.Status(t.Context())
				if err != nil {
					object = []byte(err.Error())
				}
				result <- string(object)
			}()
			a.accept()
			a.expect(connectHex, getSessHex)
			a.send(sessRspHex)
			a.expect(getTmplHex)
			a.send(tmplRspHex)
			a.expect("01300100 00000008")
			a.send(answer)
			if got := <-result; !strings.HasSuffix(got, want) {
				t.Errorf("got %s", got)
			}
		})
	}
}
