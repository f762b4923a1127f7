package segments

import (
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/format1"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
)

const (
	maxSegmentSize   = 16 << 20
	defaultGraceTime = 30 * 24 * time.Hour
)

// Config is what stays the same for one machine and one store.
type Config struct {
	Storage storage.Storage
	Format1 format1.Store // in the same directory or bucket
	Machine machineid.ID
	// Replaces is the store that this staged store is to replace, or nil.
	Replaces storage.Storage
	// GraceTime is how long a machine that writes nothing keeps dead segments from being removed. 0 stands for 30 days.
	GraceTime time.Duration
	// SegmentSize is 16 MiB unless it is set, and less on a small disk.
	SegmentSize int
	Now         func() time.Time // or nil
	// OpenForClient, unless it is nil, opens a file that the fs server is to read itself.
	OpenForClient func(name string) (ipc.FD, error)

	isUnlabelled bool     // see unlabelled.go
	isView       bool     // another Store of this process holds the lock
	needsSync    bool     // the wanted state may not be durable yet
	views        *views   // views that outlast the session, or nil
	listed       *listing // a recent listing, or nil
}

// InDirectory describes the store at the top of a tree.
func InDirectory(files vfs.FS, machine machineid.ID) Config {
	return Config{Storage: storage.InDirectory(files), Format1: format1.InDirectory(files), Machine: machine}
}
