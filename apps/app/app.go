// Package app lets one program run in every placement.
//
// In an ordinary build, the package adds nothing. If the program is built with '-tags linked', it holds the file system
// itself, as in jVPFS, and with it the volume's keys. It then takes its directories with client.Granted as before, and
// cannot map files. 'tfs placement build' links other components into a program in the same way.
//
// The package runs in the app's sandbox, and is trusted as much as the app. The tfs command links it too, for the
// launch protocol and for [Exit]. Of the project it imports only ipc in an ordinary build. A linked build adds
// servers/component, the fs server and the internal package text.
package app

import "github.com/trustedfs/trustedfs/ipc"

// What a linked program finds in its environment.
const (
	// FlagsVariable holds the arguments of the components, separated by spaces. One may be a quoted Go string with no space in it.
	FlagsVariable = "TFS_FS_FLAGS"
	// GrantPrefix begins each variable that holds a PATH:ro or a PATH:rw for client.Granted.
	GrantPrefix = "TFS_GRANT"
)

// LaunchName names an inherited descriptor that takes the place of those grants. A
// linked program that has it serves the volume on [ipc.RootName] too, until that is closed.
const LaunchName = "launch"

// OpLaunch runs the program, once. The request is an [Inheritance]. The reply is a [Status], and comes when the program
// has ended.
const OpLaunch = 1 | ipc.NeedsManage

// A Bequest is a descriptor that the program inherits, and the name by which the program takes it.
type Bequest struct {
	Name string
	FD   ipc.FD
}

// An Inheritance is all the descriptors that a program inherits.
type Inheritance []Bequest

// Wire implements [ipc.Message].
func (i *Inheritance) Wire(c *ipc.Codec) {
	ipc.List(c, i, func(b *Bequest, c *ipc.Codec) {
		c.String(&b.Name)
		c.FD(&b.FD)
	})
}

// A Status is an exit code.
type Status uint8

// Wire implements [ipc.Message].
func (s *Status) Wire(c *ipc.Codec) { ipc.Number(c, s) }
