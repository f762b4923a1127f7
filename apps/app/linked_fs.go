//go:build linked && !grouped

package app

import (
	"github.com/trustedfs/trustedfs/servers/component"
	"github.com/trustedfs/trustedfs/servers/fs"
)

func init() {
	Link(
		component.Named{Name: "fs", Component: fs.Component()},
	)
}
