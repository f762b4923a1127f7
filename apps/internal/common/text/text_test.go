package text

import (
	"encoding/json"
	"strings"
	"testing"
)

func TestTextStaysText(t *testing.T) {
	for _, c := range []struct {
		convert   func(string) string
		raw, want string
	}{
		{Quote, "plain café", "plain café"}, {Quote, "a\nb", `"a\nb"`}, {Quote, `"a\nb"`, `"\"a\\nb\""`}, {Quote, "a ", `"a "`},
		{Quote, "\xff\u202e", `"\xff\u202e"`}, {Escape, "a\t\"\\é\x1b\u009b\xff", "a\t\"\\é" + `\x1b\u009b\xff`},
		{Cell, "=1", "'=1"}, {Cell, "\t@x", "'\t@x"}, {Cell, "a=1", "a=1"}, {Cell, "", ""},
	} {
		if got := c.convert(c.raw); got != c.want {
			t.Errorf("%q becomes %q, not %q", c.raw, got, c.want)
		}
	}
}

func TestJSONIsExactAndPrintable(t *testing.T) {
	const raw = "é\x1b\x7f\u009b\U000e0001"
	var written strings.Builder
	var back string
	if WriteJSON(&written, raw) != nil || json.Unmarshal([]byte(written.String()), &back) != nil ||
		back != raw || written.String() != `"é\u001b\u007f\u009b\udb40\udc01"`+"\n" {
		t.Error(written.String())
	}
}
