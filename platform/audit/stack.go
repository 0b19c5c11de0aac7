package audit

import (
	"slices"

	"golang.org/x/sys/unix"

	"tallygate/platform/links"
)

// stack knows which links lie on which.
type stack struct {
	byIndex map[int]links.Link
	// members has the ports of each bridge, bond or VRF, and children the links that each is the parent of.
	members, children map[int][]links.Link
	// carriers is the links with PPPoE sessions. The kernel does not say which PPP link each session has.
	carriers []links.Link
}

func newStack(present []links.Link) stack {
	s := stack{byIndex: make(map[int]links.Link), members: make(map[int][]links.Link), children: make(map[int][]links.Link)}
	for _, link := range present {
		s.byIndex[link.Index] = link
		if link.Master != 0 {
			s.members[link.Master] = append(s.members[link.Master], link)
		}
		if link.Parent != 0 {
			s.children[link.Parent] = append(s.children[link.Parent], link)
		}
	}
	if slices.ContainsFunc(present, isPPP) {
		s.carriers = links.PPPoECarriers(present)
	}
	return s
}

func isPPP(link links.Link) bool { return link.Hardware == unix.ARPHRD_PPP }

func anyLink(links.Link) bool { return true }

// beneath lists the links that carry a link's packets, at any depth. It goes below only those that through accepts.
func (s stack) beneath(top links.Link, through func(links.Link) bool) []links.Link {
	found := []links.Link{top}
	visited := map[int]bool{top.Index: true}
	for next := 0; next < len(found); next++ {
		if !through(found[next]) {
			continue
		}
		for _, lower := range s.justBeneath(found[next]) {
			if !visited[lower.Index] {
				visited[lower.Index] = true
				found = append(found, lower)
			}
		}
	}
	return found[1:]
}

func (s stack) justBeneath(link links.Link) []links.Link {
	if isPPP(link) {
		return s.carriers
	}
	parent, stacked := s.byIndex[link.Parent]
	if stacked {
		return []links.Link{parent}
	}
	return s.members[link.Index]
}

// tops returns the links that match. One PPP link stands for all, since they look alike from below.
func (v *View) tops(patterns links.Patterns) (matching []links.Link) {
	havePPP := false
	for _, link := range v.Links {
		if patterns.Match(link.Name) && (!havePPP || !isPPP(link)) {
			matching = append(matching, link)
			havePPP = havePPP || isPPP(link)
		}
	}
	return matching
}

// carriersOf names the links on which the packets of those that match can be read.
func (v *View) carriersOf(patterns links.Patterns) map[string]bool {
	carriers := make(map[string]bool)
	for _, link := range v.tops(patterns) {
		for _, lower := range v.stack.beneath(link, keepsPacketsPlain) {
			carriers[lower.Name] = true
		}
	}
	return carriers
}

func namesOf(list []links.Link) []string {
	names := make([]string, len(list))
	for i, link := range list {
		names[i] = link.Name
	}
	return names
}
