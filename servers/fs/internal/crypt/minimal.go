//go:build minimal

package crypt

import (
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// Schemes is empty, since a minimal fs server has only merkle.
type Schemes map[fsproto.Scheme]*struct{}

type schemeKeys struct{ schemes Schemes }

func (*Keys) openCounted(*Page, []byte, Address, Link) (hasCounter, authentic bool) {
	return false, false
}
