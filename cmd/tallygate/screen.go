package main

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"
	"time"
	"unicode"

	"golang.org/x/term"
)

// Control sequences that every terminal since the VT100 family, and xterm for the first two, knows.
const (
	enterScreen  = "\x1b[?1049h\x1b[?25l" // the alternate screen, with the cursor hidden
	leaveScreen  = "\x1b[?25h\x1b[?1049l"
	cursorHome   = "\x1b[H"
	eraseLine    = "\x1b[2K"
	eraseBelow   = "\x1b[J"
	reverseVideo = "\x1b[7m"
	normalVideo  = "\x1b[m"

	quitKeys = "qQ\x03\x04" // also Control-C and Control-D
)

const usualWidth, usualHeight = 80, 24

// screen redraws a whole terminal, and puts it back as it was.
type screen struct {
	out     io.Writer
	resized chan os.Signal
	restore func()
	text    string
}

// openScreen takes over the terminal, and calls quit when the user asks.
func openScreen(in io.Reader, out io.Writer, quit func()) *screen {
	s := &screen{out: out, resized: make(chan os.Signal, 1), restore: func() {}}
	signal.Notify(s.resized, syscall.SIGWINCH)
	if keyboard, ok := in.(*os.File); ok {
		if cooked, err := term.MakeRaw(int(keyboard.Fd())); err == nil {
			s.restore = func() { _ = term.Restore(int(keyboard.Fd()), cooked) }
			go awaitQuitKey(keyboard, quit)
		}
	}
	s.write(enterScreen)
	return s
}

func awaitQuitKey(keyboard io.Reader, quit func()) {
	defer quit()
	keys := make([]byte, 64)
	for {
		n, err := keyboard.Read(keys)
		if err != nil || bytes.ContainsAny(keys[:n], quitKeys) {
			return
		}
	}
}

func (s *screen) close() {
	signal.Stop(s.resized)
	s.write(leaveScreen)
	s.restore()
}

// draw shows as much of the text as fits.
func (s *screen) draw(text string) {
	s.text = text
	width, height, _ := sizeOf(s.out)
	lines := fit(text, width, height)
	for i, line := range lines {
		if isHeading(line) {
			line = fmt.Sprintf("%s%-*s%s", reverseVideo, width-1, line, normalVideo)
		}
		lines[i] = eraseLine + line
	}
	s.write(cursorHome + strings.Join(lines, "\r\n") + eraseBelow)
}

// fit cuts text to a screen. Empty lines give way first, and a line that is cut ends in ">".
// The last column stays free, since a terminal may wrap on it.
func fit(text string, width, height int) []string {
	lines := strings.Split(strings.TrimRight(text, "\n"), "\n")
	if len(lines) > height {
		lines = slices.DeleteFunc(lines, func(line string) bool { return line == "" })
	}
	lines = lines[:min(len(lines), height)]
	for i, line := range lines {
		if characters := []rune(strings.TrimRight(line, " ")); len(characters) >= width {
			lines[i] = string(characters[:max(0, width-2)]) + ">"
		} else {
			lines[i] = string(characters)
		}
	}
	return lines
}

// isHeading recognises a table's first line by its capitals.
func isHeading(line string) bool {
	return line != "" && unicode.IsUpper(rune(line[0])) && !strings.ContainsFunc(line, unicode.IsLower)
}

// wait redraws on each resize until the interval has passed. It reports false if the context ended.
func (s *screen) wait(ctx context.Context, interval time.Duration) bool {
	for next := time.After(interval); ; {
		select {
		case <-ctx.Done():
			return false
		case <-s.resized:
			s.draw(s.text)
		case <-next:
			return true
		}
	}
}

func (s *screen) write(text string) {
	_, _ = io.WriteString(s.out, text) // a terminal that has gone ends the keyboard's read too
}

func onTerminal(stream io.Writer) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// sizeOf returns the usual size for what is not a terminal.
func sizeOf(out io.Writer) (width, height int, isTerminal bool) {
	if file, ok := out.(*os.File); ok {
		if width, height, err := term.GetSize(int(file.Fd())); err == nil && width > 0 {
			return width, cmp.Or(height, usualHeight), true
		}
	}
	return usualWidth, usualHeight, false
}
