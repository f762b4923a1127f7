//go:build minimal

package fs

import (
	"flag"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/internal/store"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

func (*Config) addRepairFlags(*flag.FlagSet)            {}
func (*Config) takeRenewal()                            {}
func (*Config) storeNewKeys(*store.Store, []byte) error { return nil }

func (*Config) reread() (sealedproto.State, error) { return sealedproto.State{}, ipc.ErrMinimal }
func checkUnused(*sealedproto.UnsealRequest) error { return nil }

func (c *Config) connect() (*store.Store, error) {
	if c.Mode != sealedproto.ModeRead && c.Mode != sealedproto.ModeWrite {
		return nil, ipc.ErrMinimal
	}
	return store.Connect(c.Blocks, c.Machine, c.Mode.Writes(), c.StoreTimeout)
}
