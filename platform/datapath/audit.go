package datapath

import (
	"time"

	"github.com/vishvananda/netlink"

	"tallygate/platform/descriptors"
)

// No event tells of a removed pin or of a new TCX program, and anyone with tc can add or remove a filter.
// So the attachments are checked in turn, a bounded number at a time.
const (
	auditInterval = 2 * time.Second
	auditBatch    = 2048
	// lapseInterval is how often a lapse that goes on is told again.
	lapseInterval = time.Minute
)

func (d *Datapath) audit() {
	if descriptors.Exhausted() {
		return // every attachment would look lost
	}
	if err := d.pins.restore(); err != nil {
		d.alarms.Raise(AlarmPinsLost, "", err.Error())
	} else {
		d.alarms.Clear(AlarmPinsLost, "")
	}

	d.mu.Lock()
	defer d.mu.Unlock()
	d.equipBridgePorts()
	d.doubtMirrors()
	d.reportLostMarks()
	if len(d.unaudited) == 0 {
		for index, p := range d.ports {
			if p.hooked || p.broken {
				d.unaudited = append(d.unaudited, index)
			}
		}
	}
	batch := min(len(d.unaudited), auditBatch)
	for _, index := range d.unaudited[:batch] {
		if p := d.ports[index]; p != nil {
			d.auditPort(p)
		}
	}
	d.unaudited = d.unaudited[batch:]
}

func (d *Datapath) auditPort(p *port) {
	found := absent
	if p.attached {
		found = d.placeOn(p)
	}
	if found == first && !p.broken {
		p.sound = Now()
		return
	}
	if _, err := netlink.LinkByIndex(p.Index); err != nil {
		return // the news of its removal is on the way
	}
	if found == behind {
		d.log.Warn("another program was attached in front of the datapath; getting back in front", "interface", p.Name)
		p.noteOvertaken()
	} else if p.attached {
		d.log.Warn("the datapath was removed from an interface; attaching it again", "interface", p.Name)
	}
	if p.attached {
		p.attached, p.broken = false, true
		d.setWorking(p, 0)
	}
	_ = d.reconcile(p) // it has raised an alarm
	if p.broken && (p.lapseTold == 0 || Now()-p.lapseTold >= lapseInterval) {
		d.tellLapse(p)
		p.sound = Now()
		p.lapseTold = p.sound
	}
}
