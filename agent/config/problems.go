package config

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// maxProblems bounds the report on a file that is not a configuration at all.
const maxProblems = 100

// Problem is one error or warning about the file.
type Problem struct {
	File    string `json:"file"`
	Line    int    `json:"line"`
	Key     string `json:"key,omitempty"`
	Message string `json:"message"`
}

func (p Problem) String() string {
	if p.Key == "" {
		return fmt.Sprintf("%s:%d: %s", p.File, p.Line, p.Message)
	}
	return fmt.Sprintf("%s:%d: %s: %s", p.File, p.Line, p.Key, p.Message)
}

// Problems is a list in the order of the file. As an error it has a line for each.
type Problems []Problem

func (p Problems) Error() string {
	lines := make([]string, len(p))
	for i, problem := range p {
		lines[i] = problem.String()
	}
	return strings.Join(lines, "\n")
}

type findings struct {
	file             string
	errors, warnings Problems
	lines            map[string]int // by the path of each key and list item that the file has
}

func (f *findings) root() place {
	f.lines = make(map[string]int)
	return place{found: f, line: 1}
}

func (f *findings) full() bool { return len(f.errors) >= maxProblems }

func (f *findings) sort() {
	for _, list := range []Problems{f.errors, f.warnings} {
		slices.SortStableFunc(list, func(a, b Problem) int { return cmp.Compare(a.Line, b.Line) })
	}
}

// place is a key or list item. One that the file lacks has the line of what would hold it.
type place struct {
	found *findings
	path  string
	line  int
}

func (p place) key(name string) place {
	if name == "" || strings.ContainsFunc(name, func(r rune) bool { return r == '.' || !strconv.IsPrint(r) }) {
		name = strconv.Quote(name)
	}
	return p.child(strings.TrimPrefix(p.path+"."+name, "."))
}

func (p place) index(i int) place { return p.child(p.path + "[" + strconv.Itoa(i) + "]") }

func (p place) child(path string) place {
	return place{p.found, path, cmp.Or(p.found.lines[path], p.line)}
}

// given reports whether the file has this key.
func (p place) given() bool { return p.found.lines[p.path] != 0 }

func (p place) foundOn(line int) place {
	p.found.lines[p.path], p.line = line, line
	return p
}

// errorf reports the first error about a place. Any later one only follows from it.
func (p place) errorf(format string, args ...any) {
	errors := &p.found.errors
	samePlace := func(e Problem) bool { return e.Key == p.path && e.Line == p.line }
	if !p.found.full() && !slices.ContainsFunc(*errors, samePlace) {
		*errors = append(*errors, p.problem(format, args...))
	}
}

func (p place) warnf(format string, args ...any) {
	if len(p.found.warnings) < maxProblems {
		p.found.warnings = append(p.found.warnings, p.problem(format, args...))
	}
}

func (p place) problem(format string, args ...any) Problem {
	return Problem{File: p.found.file, Line: p.line, Key: p.path, Message: fmt.Sprintf(format, args...)}
}

// report makes an error about a place from err, if that is not nil.
func (p place) report(err error) {
	if err != nil {
		p.errorf("%s", strings.ReplaceAll(err.Error(), "\n", "; "))
	}
}

// failed reports whether there is already an error about this place or anything in it.
// Once errors are no longer recorded, it must assume so.
func (p place) failed() bool {
	return p.found.full() ||
		slices.ContainsFunc(p.found.errors, func(e Problem) bool { return strings.HasPrefix(e.Key, p.path) })
}

// require reports each of the keys that the file lacks.
func (p place) require(keys ...string) {
	for _, key := range keys {
		if at := p.key(key); !at.given() {
			at.errorf("is required")
		}
	}
}
