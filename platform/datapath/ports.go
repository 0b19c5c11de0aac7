package datapath

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"

	"tallygate/platform/intake"
	"tallygate/platform/links"
)

// port is an interface, and what the kernel holds of ours for it.
type port struct {
	links.Link
	entry interfaceEntry
	// hooked and otherHooked say that there may be something to detach, by each method.
	hooked, otherHooked bool
	// promoted says that the port has TCX although clsact is the method, to get in front of another TCX program.
	promoted bool
	// attached says that this process's programs are on, and adopted that they followed others with no gap.
	attached, adopted bool
	// working is the roles that the claims count as attached.
	working role
	// sound is when the port was last known to be as it should. If it is not so now, broken is set.
	sound  time.Duration
	broken bool
	// attachedAt is when the programs were last put in place, and lapseTold when a claim last heard of a lapse that goes on.
	attachedAt, lapseTold time.Duration
	// overtaken is when another program was last found in front.
	overtaken, contestedUntil time.Duration
	// arrivals is the totals at the last audit.
	arrivals intake.Arrivals
}

func (d *Datapath) addPort(link links.Link) *port {
	p := &port{Link: link, sound: Now()}
	d.ports[link.Index] = p
	d.names[link.Name]++
	return p
}

// inherit notes what earlier processes left on each port, and removes what they left on links that are gone.
func (d *Datapath) inherit() error {
	gone := make(map[int]*port)
	find := func(index int) *port {
		if p := d.ports[index]; p != nil {
			return p
		}
		if gone[index] == nil {
			gone[index] = &port{Link: links.Link{Index: index}}
		}
		return gone[index]
	}
	hooked, err := d.hooks.attached()
	for _, index := range hooked {
		find(index).hooked = true
	}
	otherHooked, otherErr := d.otherHooks.attached()
	for _, index := range otherHooked {
		find(index).otherHooked = true
	}
	var index uint32
	var entry interfaceEntry
	entries := d.objects.interfaces.Iterate()
	for entries.Next(&index, &entry) {
		find(int(index)).entry = entry
	}
	if err := errors.Join(err, otherErr, entries.Err()); err != nil {
		return fmt.Errorf("find the earlier attachments: %w", err)
	}
	for _, p := range gone {
		if err := d.release(p); err != nil {
			return fmt.Errorf("clear up after interface %d: %w", p.Index, err)
		}
	}
	return nil
}

func (d *Datapath) dropUnclaimed(ctx context.Context) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.decided = ^role(0)
	for _, p := range d.ports {
		if ctx.Err() != nil {
			return
		}
		_ = d.reconcile(p) // it has raised an alarm
	}
}

// promptly is how long a new link may wait for the programs before that counts as a lapse.
const promptly = 2 * time.Second

// apply acts on a change that the watcher reported at this time.
func (d *Datapath) apply(change links.Change, learned time.Duration) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.announce()
	p := d.ports[change.Link.Index]
	switch change.Op {
	case links.Added:
		p = d.addPort(change.Link)
		p.sound, p.broken = learned, Now()-learned > promptly
	case links.Changed:
		d.names[change.Link.Name]++
		d.forgetName(p.Name)
		p.Link = change.Link
	case links.Removed:
		delete(d.ports, p.Index)
		d.noteFailure(p, nil)
		d.forgetName(p.Name)
		if err := d.release(p); err != nil {
			d.log.Warn("cannot clear up after an interface", "interface", p.Name, "error", err)
		}
		return
	}
	_ = d.reconcile(p) // it has raised an alarm
	if p.Kind == "bridge" {
		d.equipBridgePorts()
	}
	d.checkPresence(p.Name)
	d.warnOfOverlap(p)
}

func (d *Datapath) forgetName(name string) {
	if d.names[name]--; d.names[name] == 0 {
		delete(d.names, name)
		d.clearFailure(name)
		d.checkPresence(name)
	}
}

// reconcile makes the kernel agree with the claims on one port, or raises an alarm.
func (d *Datapath) reconcile(p *port) (err error) {
	roles := d.wantedRoles(p) | p.entry.Roles&^d.decided
	if roles != 0 {
		err = d.equip(p, roles)
	} else {
		err = d.release(p)
	}
	if err == nil {
		d.noteFailure(p, nil)
		d.clearFailure(p.Name)
		return nil
	}
	if errors.Is(err, unix.ENODEV) {
		return nil // the news of its removal is on the way
	}
	p.broken = true
	err = fmt.Errorf("the datapath is not in place on interface %s: %w", p.Name, err)
	d.noteFailure(p, err)
	if errors.Is(err, errCollision) {
		d.alarms.Raise(AlarmClsactCollision, p.Name, err.Error())
	} else {
		d.alarms.Raise(AlarmAttachFailed, p.Name, err.Error())
	}
	return err
}

// failedLink is a link that the programs could not be put on.
type failedLink struct {
	links.Link
	cause error
}

func (d *Datapath) noteFailure(p *port, cause error) {
	d.failedMu.Lock()
	defer d.failedMu.Unlock()
	if delete(d.failed, p.Index); cause != nil {
		d.failed[p.Index] = failedLink{p.Link, cause}
	}
}

func (d *Datapath) clearFailure(name string) {
	d.alarms.Clear(AlarmClsactCollision, name)
	d.alarms.Clear(AlarmAttachFailed, name)
}

func (d *Datapath) equip(p *port, roles role) (err error) {
	if entry := (interfaceEntry{roles, framingOf(p.Link), padded(p.Name)}); entry != p.entry {
		if err := d.objects.interfaces.Put(uint32(p.Index), &entry); err != nil {
			return fmt.Errorf("enter it among at most %d interfaces: %w", d.objects.interfaces.MaxEntries(), err)
		}
		p.entry = entry
	}
	if !p.attached {
		err = d.startSeen(p.Index)
		if err != nil {
			return err
		}
		d.chooseMethod(p)
		// A short gap is better than both methods counting at once.
		if err := d.unhookOther(p); err != nil {
			return err
		}
		p.hooked = true
		chosen, _ := d.hooksOf(p)
		p.adopted, err = chosen.attach(p.Index, d.objects.programs)
		if err != nil {
			return err
		}
		p.attached, p.attachedAt = true, Now()
		d.endLapse(p)
	}
	d.setWorking(p, roles&d.decided)
	return nil
}

func (d *Datapath) release(p *port) error {
	d.endLapse(p)
	d.setWorking(p, 0)
	if p.entry.Roles != 0 {
		err := d.endSeen(p.Index)
		if err != nil {
			return err
		}
		if err := d.objects.interfaces.Delete(uint32(p.Index)); err != nil && !errors.Is(err, ebpf.ErrKeyNotExist) {
			return err
		}
		p.entry = interfaceEntry{}
	}
	p.attached = false
	if p.hooked {
		chosen, _ := d.hooksOf(p)
		err := chosen.detach(p.Index)
		if err != nil {
			return err
		}
		p.hooked = false
	}
	return d.unhookOther(p)
}

func (d *Datapath) unhookOther(p *port) error {
	if !p.otherHooked {
		return nil
	}
	_, other := d.hooksOf(p)
	err := other.detach(p.Index)
	p.otherHooked = err != nil
	return err
}

func (d *Datapath) setWorking(p *port, roles role) {
	for _, claim := range d.claims {
		if claim.role&roles&^p.working != 0 {
			claim.attached.Add(1)
		} else if claim.role&p.working&^roles != 0 {
			claim.attached.Add(-1)
		}
	}
	if p.working != roles {
		d.announce()
	}
	p.working = roles
}

func (d *Datapath) announce() {
	if d.portsChanged != nil {
		close(d.portsChanged)
		d.portsChanged = nil
	}
}

func (d *Datapath) endLapse(p *port) {
	if p.broken {
		d.tellLapse(p)
	}
	p.broken, p.sound, p.lapseTold = false, Now(), 0
}

// tellLapse tells just one of the port's claims that it has been without the programs, so that there is one gap.
func (d *Datapath) tellLapse(p *port) {
	told := roleCredit
	if p.entry.Roles&roleFlows != 0 {
		told = roleFlows
	}
	for _, claim := range d.claims {
		if claim.role&p.entry.Roles&told != 0 {
			claim.noteLapse(p.sound)
		}
	}
}
