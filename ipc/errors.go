package ipc

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"syscall"
)

// A Code says why a call failed. It is a Linux errno or one of the values below.
type Code uint16

// Failures that have no errno of their own.
const (
	ErrGone      Code = firstOwnCode + iota // the capability was revoked or closed, or its server died
	ErrTimeout                              // the server did not answer in time
	ErrProtocol                             // the peer sent a malformed message
	ErrDenied                               // the caller lacks a right, a passphrase or a key
	ErrIntegrity                            // stored data was altered or is missing
	ErrFreshness                            // stored data is authentic but not current
	ErrFormat                               // stored data has a format that this release does not read

	firstOwnCode = 0x1000
	maxDetail    = 2048
)

func (c Code) Error() string {
	switch c {
	case ErrGone:
		return "the capability was revoked or its server is gone"
	case ErrTimeout:
		return "the server did not answer in time"
	case ErrProtocol:
		return "malformed message"
	case ErrDenied:
		return "not authorised"
	case ErrIntegrity:
		return "integrity error"
	case ErrFreshness:
		return "freshness error"
	case ErrFormat:
		return "a newer format"
	}
	return syscall.Errno(c).Error()
}

// Is makes [ErrDenied] match [fs.ErrPermission].
func (c Code) Is(target error) bool { return c == ErrDenied && target == fs.ErrPermission }

// A remoteError is a server's failure as its client sees it. The text is the
// server's own, so show it only if the server is trusted.
type remoteError struct {
	code Code
	text string
}

func (e *remoteError) Error() string { return e.text }

func (e *remoteError) Unwrap() error {
	if e.code < firstOwnCode {
		return syscall.Errno(e.code)
	}
	return e.code
}

// CodeOf returns the code under which err crosses a capability: the [Code] or
// errno that it wraps, or else EIO.
func CodeOf(err error) Code {
	if code, ok := errors.AsType[Code](err); ok {
		return code
	}
	if errno, ok := errors.AsType[syscall.Errno](err); ok && errno > 0 && errno < firstOwnCode {
		return Code(errno)
	}
	return Code(syscall.EIO)
}

// Explain returns an error that matches cause under [errors.Is] and reads as text.
func Explain(cause error, text string) error { return &remoteError{CodeOf(cause), text} }

// Quote returns what an untrusted server has said of a failure, in quotes and fit to show. In
// place of words that are not plain text, it returns the name of the failure's code.
func Quote(err error) string {
	const maxRunes = 300
	words := err.Error()
	if words == "" || strings.ContainsFunc(words, func(r rune) bool { return !strconv.IsPrint(r) }) {
		words = CodeOf(err).Error()
	}
	return fmt.Sprintf("%.*q", maxRunes, words)
}

// NewerFormat returns an [ErrFormat] that names both versions.
func NewerFormat(what string, found, known uint8) error {
	return fmt.Errorf("%w: %s has format %d, and this release reads format %d", ErrFormat, what, found, known)
}

// Error carries *err, which may be nil, with its code and text.
func (c *Codec) Error(err *error) {
	var code Code
	var text string
	if !c.decoding && *err != nil {
		code, text = CodeOf(*err), (*err).Error()
		text = text[:min(len(text), maxDetail)]
	}
	if Number(c, &code); code == 0 {
		return
	}
	if c.String(&text); c.decoding {
		*err = &remoteError{code, text}
	}
}

func malformed(why string) error { return fmt.Errorf("%w: %s", ErrProtocol, why) }
