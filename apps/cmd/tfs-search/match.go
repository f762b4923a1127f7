package main

import (
	"bytes"
	"iter"
	"regexp"
)

// sniffLength is how much of a file decides whether it is text.
const sniffLength = 4096

func compile(pattern string, fixed, ignoreCase bool) (*regexp.Regexp, error) {
	if fixed {
		pattern = regexp.QuoteMeta(pattern)
	}
	if ignoreCase {
		pattern = "(?i)" + pattern
	}
	return regexp.Compile(pattern)
}

// matches yields the matching lines of a text with their numbers, and nothing for a binary file.
func matches(pattern *regexp.Regexp, data []byte) iter.Seq2[int, []byte] {
	return func(yield func(int, []byte) bool) {
		if bytes.IndexByte(data[:min(len(data), sniffLength)], 0) >= 0 {
			return
		}
		number := 0
		for line := range bytes.Lines(data) {
			line = bytes.TrimSuffix(bytes.TrimSuffix(line, []byte{'\n'}), []byte{'\r'})
			if number++; pattern.Match(line) && !yield(number, line) {
				return
			}
		}
	}
}
