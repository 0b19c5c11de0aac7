// Package datapath loads the eBPF programs, keeps them on the interfaces that need them, and
// reads their maps. Programs and maps outlive the process, and the next one adopts them.
//
// The agent opens one Datapath, lets each feature claim its interfaces, and then calls Run.
// All calls must come from one network namespace.
package datapath

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"

	"github.com/cilium/ebpf"
	"golang.org/x/sync/errgroup"

	"tallygate/platform/alarm"
	"tallygate/platform/intake"
	"tallygate/platform/links"
	"tallygate/platform/logs"
	"tallygate/platform/owner"
)

// The alarms. The subject of all but the last is an interface's name.
const (
	AlarmClsactCollision alarm.Name = "clsact_collision"
	AlarmAttachFailed    alarm.Name = "attach_failed"
	AlarmPinsLost        alarm.Name = "pins_lost"
)

// Options configures a Datapath.
type Options struct {
	// PinDir is a folder of the agent's own on a BPF file system. It is made if need be.
	PinDir string
	// Owner signs the folder. One that another agent has signed is refused.
	Owner  owner.Owner
	Attach Method
	// Cancel, once it is closed, makes a claim end with context.Canceled between two interfaces.
	Cancel <-chan struct{}
	// Subscribers loads what Enforce needs. Without it, credit costs no memory and no time.
	Subscribers bool
	// PCN does the same for MarkPCN.
	PCN    bool
	Alarms *alarm.Set
	Log    *slog.Logger
}

// Datapath is the programs and maps that the features share.
type Datapath struct {
	alarms  *alarm.Set
	log     *slog.Logger
	pins    *pinDir
	cancel  <-chan struct{}
	epoch   uint64
	objects *objects
	settled *ebpf.Map
	watcher *links.Watcher
	facts   *linkFacts
	credit  *Credit
	pcn     *PCN
	// hooks is the method in use, and otherHooks the one that an earlier process may have used.
	hooks, otherHooks hooks

	mu     sync.Mutex
	ports  map[int]*port
	names  map[string]int // how many ports have each name; two may while a rename is half reported
	claims []*Claim
	// decided is the roles for which this process's claims hold. The others stay as the
	// last process left them, so that no feature has a gap while another is starting.
	decided role
	// portRoles is what each bridge, by index, adds to the roles of its ports.
	portRoles map[int]role
	// losingMarks is the subjects of AlarmPCNMarksLost.
	losingMarks map[string]bool
	doubts      *intake.Doubts
	// unaudited is the ports that the audit has yet to visit in this round.
	unaudited []int
	// portsChanged is made for whoever waits, and closed when a port comes, goes or changes its work.
	portsChanged chan struct{}

	// failed has a lock of its own, so that an admission does not wait for an attachment.
	failedMu sync.Mutex
	failed   map[int]failedLink
}

// Open adopts or makes the maps and loads the programs. Interfaces keep the programs that they
// have until a feature claims them.
func Open(options Options) (*Datapath, error) {
	if err := checkCapabilities(); err != nil {
		return nil, err
	}
	pins, err := lockPinDir(options.PinDir, options.Owner)
	if err != nil {
		return nil, err
	}
	d := &Datapath{
		alarms: options.Alarms, log: logs.Throttled(options.Log), pins: pins, cancel: options.Cancel,
		ports: make(map[int]*port), names: make(map[string]int), failed: make(map[int]failedLink),
		doubts: intake.NewDoubts(options.Alarms),
	}
	if err := d.open(options); err != nil {
		return nil, errors.Join(err, d.Close())
	}
	return d, nil
}

func (d *Datapath) open(options Options) (err error) {
	if d.hooks, d.otherHooks, err = chooseHooks(options.Attach, d.pins); err != nil {
		return err
	}
	if d.epoch, err = d.pins.epoch(); err != nil {
		return err
	}
	if d.objects, err = loadObjects(d.pins, options); err != nil {
		return err
	}
	err = d.openSettled()
	if err != nil {
		return err
	}
	d.facts, err = openLinkFacts(d.objects.collection.Maps, d.log)
	if err != nil {
		return err
	}
	var present []links.Link
	if d.watcher, present, err = links.Watch(); err != nil {
		return err
	}
	for _, link := range present {
		d.addPort(link)
	}
	return d.inherit()
}

// Epoch is a random number that lasts as long as the maps do: until a reboot or a detach.
func (d *Datapath) Epoch() uint64 { return d.epoch }

// LinkResyncs is how often link events came too fast, so that the links were listed afresh.
func (d *Datapath) LinkResyncs() uint64 { return d.watcher.Overflows() }

// Run first takes the programs off the interfaces that no feature has claimed. Then, until ctx
// ends, it follows interfaces as they come and go, and repairs attachments that others remove.
func (d *Datapath) Run(ctx context.Context) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return d.facts.run(ctx) })
	err := d.keepAttached(ctx) // on the caller's thread, which is in the namespace
	stop()
	return errors.Join(err, group.Wait())
}

func (d *Datapath) keepAttached(ctx context.Context) error {
	d.dropUnclaimed(ctx)
	for ctx.Err() == nil {
		if err := d.followLinks(ctx); err != nil {
			return fmt.Errorf("follow the interfaces: %w", err)
		}
		d.audit()
	}
	return nil
}

// followLinks returns when the next audit is due.
func (d *Datapath) followLinks(ctx context.Context) error {
	period, cancel := context.WithTimeout(ctx, auditInterval)
	defer cancel()
	for period.Err() == nil {
		changes, err := d.watcher.Next(period)
		if err != nil && period.Err() == nil {
			return err
		}
		// A burst can take a while, since the kernel waits out a grace period for each TCX link.
		for i, learned := 0, Now(); i < len(changes) && ctx.Err() == nil; i++ {
			d.apply(changes[i], learned)
		}
	}
	return nil
}

// Close releases the process's hold, after Run has returned. The programs stay attached.
func (d *Datapath) Close() (err error) {
	if d.watcher != nil {
		err = d.watcher.Close()
	}
	if d.facts != nil {
		err = errors.Join(err, d.facts.watcher.Close())
	}
	if d.credit != nil {
		err = errors.Join(err, d.credit.close())
	}
	if d.pcn != nil {
		err = errors.Join(err, d.pcn.close())
	}
	if d.objects != nil {
		d.objects.collection.Close()
	}
	d.pins.close()
	return err
}
