// Package internal holds the source of the packages below it, which the demo
// stores on a machine that has no Go tree.
package internal

import "embed"

// Source is a real source tree.
//
//go:embed */*.go
var Source embed.FS
