package main

import (
	"fmt"
	"strconv"
	"strings"
	"unicode"
)

// printable makes text from a file or the network safe on a terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsPrint(r) {
			return unicode.ReplacementChar
		}
		return r
	}, text)
}

// printableLines is printable for a text of several lines.
func printableLines(text string) string {
	lines := strings.Split(text, "\n")
	for i := range lines {
		lines[i] = printable(strings.ReplaceAll(lines[i], "\t", "    "))
	}
	return strings.Join(lines, "\n")
}

// grouped writes 1234567 as 1,234,567.
func grouped(n uint64) string {
	digits := strconv.FormatUint(n, 10)
	for at := len(digits) - 3; at > 0; at -= 3 {
		digits = digits[:at] + "," + digits[at:]
	}
	return digits
}

// size writes a count of octets in binary units.
func size(octets uint64) string {
	return scaled(float64(octets), 1024, "B", "KiB", "MiB", "GiB", "TiB", "PiB")
}

func scaled(value, step float64, units ...string) string {
	if value < step {
		return fmt.Sprintf("%.0f %s", value, units[0])
	}
	for value >= step && len(units) > 1 {
		value, units = value/step, units[1:]
	}
	return fmt.Sprintf("%.1f %s", value, units[0])
}

// bitRate writes bits a second in decimal units.
func bitRate(bitsPerSecond float64) string {
	return scaled(bitsPerSecond, 1000, "bit/s", "kbit/s", "Mbit/s", "Gbit/s", "Tbit/s")
}

func countOf(n uint64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return grouped(n) + " " + noun
}

func octetRate(octetsPerSecond uint64) string { return bitRate(8 * float64(octetsPerSecond)) }
