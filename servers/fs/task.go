package fs

import (
	"flag"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/component"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/store"
)

// AddFlags lets flags fill the settings of c.
func (c *Config) AddFlags(flags *flag.FlagSet) {
	flags.StringVar((*string)(&c.Mode), "mode", "write", "create, write, read, adopt, repair or stale")
	c.addRepairFlags(flags)
	flags.BoolVar(&c.NoJournal, "no-journal", false, "make every commit a checkpoint")
	flags.BoolVar(&c.AlwaysAsks, "always-ask", false, "read no block without the block server")
	flags.Uint64Var(&c.CacheSize, "cache", 64<<20, "size of the cache in bytes")
	flags.DurationVar(&c.StoreTimeout, "store-timeout", 30*time.Second, "how long to wait for the block server")
	flags.Uint64Var(&c.headroom, "headroom", 16<<20, "bytes that the heap may take beyond the cache before collection hurries")
}

func (c *Config) take(grant func(name string) (*ipc.Cap, error)) (err error) {
	if c.Blocks, err = grant("blocks"); err != nil {
		return err
	}
	if c.Sealed, err = grant("sealed"); err != nil {
		return err
	}
	c.Dataspaces, _ = grant("dataspace")
	c.takeRenewal()
	c.ReadEnvironment(os.Environ())
	return c.Mode.Check()
}

// ReadEnvironment fills the settings that come as variables, which an fs server of an earlier release ignores.
func (c *Config) ReadEnvironment(variables []string) {
	for _, variable := range variables {
		switch name, value, _ := strings.Cut(variable, "="); name {
		case fsproto.MachineVariable:
			machine, _ := strconv.ParseUint(value, 16, 32) // a malformed value leaves the machine unknown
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
