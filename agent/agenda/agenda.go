// Package agenda keeps things in the order in which they fall due. Each knows its own place, so
// moving or removing one needs no search and no allocation.
package agenda

import "container/heap"

// Place is embedded in whatever goes on an agenda. The zero value is on none.
type Place struct{ number int } // from 1

func (p *Place) place() *Place { return p } //nolint:unused // Agenda calls it through its type parameter

// Item is a pointer to a struct that embeds a Place.
type Item[T any] interface {
	DueBefore(other T) bool
	place() *Place
}

// Agenda is a heap. Its first item is the one that is due first.
type Agenda[T Item[T]] []T

// Set adds an item, or moves one whose time has changed.
func (a *Agenda[T]) Set(item T) {
	if number := item.place().number; number != 0 {
		heap.Fix((*ordered[T])(a), number-1)
	} else {
		heap.Push((*ordered[T])(a), item)
	}
}

// Remove takes an item off, if it is on.
func (a *Agenda[T]) Remove(item T) {
	if number := item.place().number; number != 0 {
		heap.Remove((*ordered[T])(a), number-1)
	}
}

// ordered is an Agenda as container/heap needs it.
type ordered[T Item[T]] []T

func (o ordered[T]) Len() int           { return len(o) }
func (o ordered[T]) Less(i, j int) bool { return o[i].DueBefore(o[j]) }

func (o ordered[T]) Swap(i, j int) {
	o[i], o[j] = o[j], o[i]
	o[i].place().number, o[j].place().number = i+1, j+1
}

func (o *ordered[T]) Push(item any) {
	*o = append(*o, item.(T))
	item.(T).place().number = len(*o)
}

func (o *ordered[T]) Pop() any {
	last := len(*o) - 1
	item := (*o)[last]
	clear((*o)[last:])
	*o, item.place().number = (*o)[:last], 0
	return item
}
