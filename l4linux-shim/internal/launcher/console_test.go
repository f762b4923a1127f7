package launcher

import (
	"slices"
	"strings"
	"testing"
)

type recordedWrites []string

func (r *recordedWrites) Write(data []byte) (int, error) {
	*r = append(*r, string(data))
	return len(data), nil
}

func TestTheConsolePassesOnWholeLinesOfBoundedLength(t *testing.T) {
	var got recordedWrites
	c, long := console{out: &got}, strings.Repeat("x", maxConsoleLine)
	for _, piece := range []string{"t", "he first", "\r", "\nthe second\r\n\r\n", long + "and ", "the rest"} {
		if n, err := c.Write([]byte(piece)); n != len(piece) || err != nil {
			t.Fatal(n, err)
		}
	}
	c.flush()
	if want := (recordedWrites{"the first\n", "the second\n", long + "\n", "and the rest\n"}); !slices.Equal(got, want) {
		t.Errorf("it has written %q", got)
	}
}
