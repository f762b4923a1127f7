// Package expect holds the small checks that the tests of all packages share. No task links it. It may import only the
// standard library, so that every package's tests can use it.
package expect

import (
	"errors"
	"strings"
	"testing"
	"time"
)

// NoError ends the test if there is an error.
func NoError(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Must returns a value, or panics with the error. It cannot fail the test instead, since a function cannot take
// a test and several results at once.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// ErrorOf drops the value of a call that returns a value and an error.
func ErrorOf[T any](_ T, err error) error { return err }

// Error fails the test unless got is, or wraps, want.
func Error(t testing.TB, got, want error) {
	t.Helper()
	if !errors.Is(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

// Text fails the test unless got contains every part.
func Text(t testing.TB, got string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(got, part) {
			t.Errorf("%q is missing from:\n%s", part, got)
		}
	}
}

// Eventually waits for something that must happen. The limit only ends a test that has failed.
func Eventually(t testing.TB, what string, happened func() bool) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); ; {
		began := time.Now()
		if happened() {
			return
		}
		if began.After(deadline) {
			t.Fatal("still waiting for ", what)
		}
		// A look that runs a command would otherwise take a whole CPU from what it waits for.
		time.Sleep(min(5*time.Millisecond+3*time.Since(began), 300*time.Millisecond))
	}
}
