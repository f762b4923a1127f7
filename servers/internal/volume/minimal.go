//go:build minimal

package volume

// Complete is empty in a minimal fs server.
type Complete interface{}
