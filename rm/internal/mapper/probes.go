package mapper

// These do nothing. They give 'tfs trace' a place for its probes.

//go:noinline
func faultBegins(*Space) {}

//go:noinline
func faultEnds(*Space) {}
