package datapath

import (
	"path/filepath"
	"time"

	"tallygate/platform/links"
)

// place is where our programs stand on a link. A program before them may end a packet's run.
type place uint8

// The places, from worst to best. A link's place is the worse of its two directions'.
const (
	absent place = iota
	behind
	first
)

// contestWindow is how soon another program must be in front again for that to count as a contest.
const contestWindow = time.Minute

// hooksOf returns the method for a port, and the one that it may have had before.
func (d *Datapath) hooksOf(p *port) (chosen, other hooks) {
	if p.promoted {
		return d.otherHooks, d.hooks
	}
	return d.hooks, d.otherHooks
}

// needsPromotion reports whether clsact is chosen, and the link has a TCX program: those run before every tc filter.
func (d *Datapath) needsPromotion(p *port) bool {
	tcx, spare := d.otherHooks.(tcxHooks)
	return spare && tcx.hasRivals(p.Index)
}

// chooseMethod comes before each attachment.
func (d *Datapath) chooseMethod(p *port) {
	promoted := d.needsPromotion(p)
	if promoted != p.promoted {
		p.promoted = promoted
		p.hooked, p.otherHooked = p.otherHooked, p.hooked
	}
}

func (d *Datapath) placeOn(p *port) place {
	chosen, _ := d.hooksOf(p)
	found := chosen.place(p.Index)
	if found == first && !p.promoted && d.needsPromotion(p) {
		return behind
	}
	return found
}

func (p *port) noteOvertaken() {
	now := Now()
	if p.overtaken != 0 && now-p.overtaken < contestWindow {
		p.contestedUntil = now + contestWindow
	}
	p.overtaken = now
}

// Attachment is a link that the programs are at work on.
type Attachment struct {
	links.Link
	// Since is when they were last put in place, on the clock of Now.
	Since time.Duration
	// Contested says that another program keeps getting in front of them.
	Contested bool
}

// Attachments lists the links that the programs are at work on.
func (d *Datapath) Attachments() (list []Attachment) {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := Now()
	for _, p := range d.ports {
		if p.working != 0 {
			list = append(list, Attachment{Link: p.Link, Since: p.attachedAt, Contested: now < p.contestedUntil})
		}
	}
	return list
}

// Overtaken returns the links on which another program runs before those of the agent with this pin folder.
// It changes nothing, and works whether or not that agent runs.
func Overtaken(pinDir string, among []links.Link) (overtaken []links.Link) {
	path, err := filepath.Abs(pinDir)
	if err != nil {
		return nil
	}
	tcx, clsact := tcxHooks{filepath.Join(path, linksFolder)}, newClsactHooks(path)
	for _, link := range among {
		filters := clsact.place(link.Index)
		if tcx.place(link.Index) == behind || filters == behind || filters == first && tcx.hasRivals(link.Index) {
			overtaken = append(overtaken, link)
		}
	}
	return overtaken
}
