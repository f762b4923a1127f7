package fs

import (
	"flag"
	"os"
	"runtime/debug"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/component"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/store"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// AddFlags lets flags fill the settings of c.
func (c *Config) AddFlags(flags *flag.FlagSet) {
	flags.StringVar((*string)(&c.Mode), "mode", "write", "create, write, read, adopt, repair or stale")
	flags.Var(&c.Expected, "expect", "the only state that the store may hold")
	flags.StringVar(&c.Rehearsed, "rehearsed", "", "the only digest that the replay of the journal may have")
	flags.BoolVar(&c.NoJournal, "no-journal", false, "make every commit a checkpoint")
	flags.BoolVar(&c.AlwaysAsks, "always-ask", false, "read no block without the block server")
	flags.Uint64Var(&c.CacheSize, "cache", 64<<20, "size of the cache in bytes")
	flags.DurationVar(&c.StoreTimeout, "store-timeout", 30*time.Second, "how long to wait for the block server")
	flags.Uint64Var(&c.headroom, "headroom", 16<<20, "bytes that the heap may take beyond the cache before collection hurries")
}

// Inherit takes the task's capabilities "blocks" and "sealed", and "dataspace" if it has that.
func (c *Config) Inherit() error {
	stage.UseInherited()
	return c.take(ipc.Inherited)
}

func (c *Config) take(grant func(name string) (*ipc.Cap, error)) (err error) {
	if c.Blocks, err = grant("blocks"); err != nil {
		return err
	}
	if c.Sealed, err = grant("sealed"); err != nil {
		return err
	}
	c.Dataspaces, _ = grant("dataspace")
	c.Renewal, _ = ipc.Inherited(ipc.RenewalName("blocks"))
	c.ReadEnvironment(os.Environ())
	return c.Mode.Check()
}

// ReadEnvironment fills the settings that come as variables, which an fs server of an earlier release ignores.
func (c *Config) ReadEnvironment(variables []string) {
	for _, variable := range variables {
		switch name, value, _ := strings.Cut(variable, "="); name {
		case fsproto.MachineVariable:
			machine, _ := strconv.ParseUint(value, 16, 32) // then it is unknown
			c.Machine = blockproto.Machine(machine)
		case fsproto.MergesVariable:
			c.Merges = value == "1"
		}
	}
}

func (c *Config) heapSize() int64 { return int64(c.CacheSize + c.headroom + store.MemoryForResending) }

// Component returns the fs server. It needs the grants "blocks" and "sealed", and "dataspace" if files are to be mapped.
func Component() component.Component { return new(server) }

type server struct{ Config }

func (s *server) Run(task *component.Task) error {
	if err := s.take(task.Grant); err != nil {
		return err
	}
	task.LimitMemory(s.heapSize())
	return serveBy(s.Config, task.Serve)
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
