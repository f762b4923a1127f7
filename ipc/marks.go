package ipc

// These do nothing. They give 'tfs trace' a place for its probes, since most calls make no system call.

//go:noinline
func callBegins(*Call) {}

//go:noinline
func callEnds(*Call) {}
