// Package text escapes and formats names and other untrusted text for terminals, JSON and spreadsheets, so that none of
// them takes the text for a command.
//
// The unconfined tfs links it, and so do the sandboxed apps and the gateway, so it is part of what they trust. It
// imports nothing of the project.
package text

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"unicode/utf8"

	"golang.org/x/term"
)

// IsTerminal reports whether a person may be reading file.
func IsTerminal(file *os.File) bool { return term.IsTerminal(int(file.Fd())) }

// Escape replaces whatever does not print, apart from tabs, by Go's escapes.
func Escape(raw string) string {
	var escaped strings.Builder
	for len(raw) > 0 {
		r, size := utf8.DecodeRuneInString(raw)
		if r == '\t' || strconv.IsGraphic(r) && (r != utf8.RuneError || size > 1) {
			escaped.WriteString(raw[:size])
		} else {
			quoted := strconv.Quote(raw[:size])
			escaped.WriteString(quoted[1 : len(quoted)-1])
		}
		raw = raw[size:]
	}
	return escaped.String()
}

// Quote leaves a name alone if it reads as itself, and otherwise quotes it as Go does.
func Quote(name string) string {
	if quoted := strconv.QuoteToGraphic(name); quoted[1:len(quoted)-1] != name || strings.TrimSpace(name) != name {
		return quoted
	}
	return name
}

// ForOutput returns onTerminal if standard output is a terminal. Otherwise it
// returns a function that changes nothing, since a pipe wants the exact bytes.
func ForOutput(onTerminal func(string) string) func(string) string {
	if IsTerminal(os.Stdout) {
		return onTerminal
	}
	return func(exact string) string { return exact }
}

// Cell keeps a spreadsheet from running a CSV field as a formula.
func Cell(field string) string {
	if trimmed := strings.TrimLeft(field, " \t\r\n"); trimmed != "" && strings.ContainsRune("=+-@", rune(trimmed[0])) {
		return "'" + field
	}
	return field
}

// Size writes a number of bytes for people.
func Size(bytes int64) string {
	value, unit := float64(bytes), 0
	for ; value >= 1024 && unit < 4; unit++ {
		value /= 1024
	}
	return strconv.FormatFloat(value, 'f', min(unit, 1), 64) + " " + [...]string{"B", "KiB", "MiB", "GiB", "TiB"}[unit]
}

// Count writes a number and a noun whose plural ends in an added s, as in "1 file" and "2 files".
func Count[N ~int | ~int64 | ~uint32 | ~uint64](n N, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
