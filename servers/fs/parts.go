//go:build !minimal

package fs

import (
	"flag"
	"runtime/debug"
	"sync"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/internal/store"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// Serve opens the volume and serves it on root. When the client closes root, Serve saves the volume and returns. If the
// volume does not open, every client is told why.
func Serve(root ipc.FD, config Config) error {
	return serveBy(config, func(object ipc.Object, allowance int) *ipc.Server {
		serve := ipc.Serve
		if config.Direct {
			serve = ipc.ServeDirectly
		}
		server := serve(root, object, allowance)
		stage.NameServer(server, "fs")
		return server
	})
}

// Inherit takes the task's capabilities "blocks" and "sealed", and also "dataspace" if the task has it.
func (c *Config) Inherit() (err error) {
	stage.UseInherited()
	return c.take(ipc.Inherited)
}

// ServeTask is [Serve] for a process that does nothing else.
func ServeTask(config Config) error {
	debug.SetMemoryLimit(config.heapSize())
	root, err := ipc.InheritedFD(ipc.RootName)
	if err != nil {
		return err
	}
	return Serve(root, config)
}

// Link serves the volume inside this process, which then holds its keys. Capabilities
// that are derived from root are called directly, and save ends them and saves the volume.
func Link(config Config) (root *ipc.Cap, save func() error, err error) {
	near, far, err := ipc.Pair()
	if err != nil {
		return nil, nil, err
	}
	config.Direct = true
	saved := make(chan error, 1)
	go func() { saved <- Serve(far, config) }()
	root, err = ipc.Adopt(near)
	return root, sync.OnceValue(func() error {
		root.Close()
		return <-saved
	}), err
}

func (c *Config) addRepairFlags(flags *flag.FlagSet) {
	flags.Var(&c.Expected, "expect", "the only state that the store may hold")
	flags.StringVar(&c.Rehearsed, "rehearsed", "", "the only digest that the replay of the journal may have")
}

func (c *Config) takeRenewal() { c.Renewal, _ = ipc.Inherited(ipc.RenewalName("blocks")) }

func (c *Config) connect() (*store.Store, error) {
	blocks, err := store.Connect(c.Blocks, c.Renewal, c.Mode.Writes(), c.StoreTimeout)
	if err == nil {
		blocks.AlwaysAsks = c.AlwaysAsks
		blocks.SetMachine(c.Machine, c.Merges)
	}
	return blocks, err
}

func (c *Config) storeNewKeys(blocks *store.Store, slots []byte) error {
	if c.Mode != sealedproto.ModeCreate {
		return nil
	}
	return blocks.Create(slots)
}

// checkUnused refuses to create a volume over another.
func checkUnused(request *sealedproto.UnsealRequest) error {
	if request.Mode == sealedproto.ModeCreate && (len(request.Keys) > 0 || request.HasCheckpoint) {
		return ipc.Explain(syscall.EEXIST, "the store already holds a volume")
	}
	return nil
}

func (c *Config) reread() (anchored sealedproto.State, err error) {
	err = callSealed(c.Sealed, sealedproto.OpReread, nil, &anchored)
	return anchored, err
}
