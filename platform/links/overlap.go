package links

import (
	"path"
	"regexp"
)

// globElement matches one element of a glob: a class, an escaped character or any other.
var globElement = regexp.MustCompile(`\[(?:\\.|[^\]\\])*\]|\\.|.`)

// Overlap reports whether some name, present or not, matches both patterns.
func Overlap(a, b string) bool {
	x, y := globElement.FindAllString(a, -1), globElement.FindAllString(b, -1)
	// reached[i][j] says that some text matches both x[:i] and y[:j].
	reached := make([][]bool, len(x)+2)
	for i := range reached {
		reached[i] = make([]bool, len(y)+2)
	}
	reached[0][0] = true
	for i := range len(x) + 1 {
		for j := range len(y) + 1 {
			switch {
			case !reached[i][j]:
			case i < len(x) && x[i] == "*", j < len(y) && y[j] == "*":
				// A star ends here, or swallows the other side's next element.
				reached[i+1][j], reached[i][j+1] = true, true
			case i < len(x) && j < len(y) && shareCharacter(x[i], y[j]):
				reached[i+1][j+1] = true
			}
		}
	}
	return reached[len(x)][len(y)]
}

// shareCharacter need try only the characters at and beside those that the elements name: a range can start nowhere else.
func shareCharacter(a, b string) bool {
	for _, named := range a + b {
		for character := named - 1; character <= named+1; character++ {
			first, _ := path.Match(a, string(character))
			second, _ := path.Match(b, string(character))
			if first && second {
				return true
			}
		}
	}
	return false
}
