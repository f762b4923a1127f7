//go:build !nocomp && !minimal

package fs

import (
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/comp"
)

func init() { schemes[fsproto.Comp] = comp.New }
