package mapper

// faultBegins and faultEnds do nothing. 'tfs trace' attaches its probes to them.

//go:noinline
func faultBegins(*Space) {}

//go:noinline
func faultEnds(*Space) {}
