package credential

import (
	"strings"
	"testing"
)

func TestFirstLine(t *testing.T) {
	const refused = "refused"
	for saved, want := range map[string]string{
		"é": "é", "é\n": "é", "é\r\n": "é", "é\rmore": "é", "e\u0301\nmore": "é", "\ufeffé": "é", " a b ": " a b ", "": "", "\nlate": "",
		"\xff\xfe\xe9\x00\r\x00\n\x00": "é", "\xfe\xff\x00e\x03\x01\x00\n": "é", "\xff\xfe\x3d\xd8\x11\xdd": "\U0001f511",
		"caf\xe9": refused, "a\x00b\x00": refused, "\xff\xfe\x00\xd8a\x00": refused, strings.Repeat("x", maxLength+1): refused,
		strings.Repeat("x", maxLength) + "\r\n": strings.Repeat("x", maxLength),
	} {
		got, err := firstLine(strings.NewReader(saved))
		if err != nil {
			got = []byte(refused)
		}
		if string(got) != want {
			t.Errorf("%.40q: %.40q, %v", saved, got, err)
		}
	}
}

func TestTheRestOfAPipeIsLeftUnread(t *testing.T) {
	pipe := strings.NewReader("passphrase\ndata")
	if _, err := firstLine(pipe); err != nil || pipe.Len() != len("data") {
		t.Errorf("%d bytes are left, %v", pipe.Len(), err)
	}
}

func FuzzFirstLine(f *testing.F) {
	f.Add("\xff\xfee\x00\x01\x03\r\x00\n\x00")
	f.Fuzz(func(t *testing.T, saved string) {
		line, err := firstLine(strings.NewReader(saved))
		if err != nil || len(line) > maxLength {
			return
		}
		if typed, err := normalise(line); err != nil || string(typed) != string(line) || strings.ContainsAny(string(line), "\r\n") {
			t.Fatalf("%q cannot be typed at the prompt: %v", line, err)
		}
	})
}
