//go:build !norand && !minimal

package fs

import (
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/rand"
)

func init() { schemes[fsproto.Rand] = rand.New }
