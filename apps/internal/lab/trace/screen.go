package trace

import (
	"fmt"
	"os"
	"strings"

	"golang.org/x/term"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
)

// A Screen redraws a report in place on a terminal. It changes no mode of the
// terminal for longer than one write, so being killed or suspended leaves none behind.
type Screen struct {
	Terminal *os.File
	lines    int // drawn last
}

// Show replaces what was shown, with as much of the report as fits.
func (s *Screen) Show(r Report) {
	lines := strings.Split(strings.TrimSuffix(r.Table(), "\n"), "\n")
	if _, height, err := term.GetSize(int(s.Terminal.Fd())); err == nil && height > 2 && len(lines) >= height {
		lines = append(lines[:height-2], fmt.Sprintf("(%s, shown at the end)", text.Count(len(lines)-height+2, "more line")))
	}
	const noWrap, wrap = "\x1b[?7l", "\x1b[?7h" // a wrapped line would spoil the count
	fmt.Fprint(s.Terminal, s.erasure(), noWrap, strings.Join(lines, "\n"), "\n", wrap)
	s.lines = len(lines)
}

// Clear takes away what was shown.
func (s *Screen) Clear() {
	fmt.Fprint(s.Terminal, s.erasure())
	s.lines = 0
}

func (s *Screen) erasure() string {
	if s.lines == 0 {
		return ""
	}
	return fmt.Sprintf("\r\x1b[%dA\x1b[J", s.lines)
}
