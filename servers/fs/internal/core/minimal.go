//go:build minimal

package core

import (
	"errors"
	"fmt"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// parts has only what a checkpoint must pass on.
type parts struct {
	catalog struct {
		last      blockproto.Snapshot
		isChanged bool
	}
	merge       blockproto.Merge
	predecessor *Volume
}

func newParts() parts { return parts{} }

// No volume is created, adopted or repaired.
func (*Volume) create() error                                  { return ipc.ErrMinimal }
func (*Volume) commitOpening(_, _ sealedproto.State) error     { return ipc.ErrMinimal }
func (*Volume) checkReplayDigest(string) error                 { return nil }
func (*Volume) classifyRead(_ version, err error) error        { return err }
func (*tx) tolerate(err error) error                           { return err }
func (*tx) recordedInode(*inode, fsproto.Mode) (*inode, error) { return nil, ipc.ErrMinimal }
func (*tx) doPart(*operation) error                            { return ipc.ErrMinimal }

// salvage only keeps a record that needs the full fs server from counting as damage.
func (*Volume) salvage(_ operation, _ fsproto.Time, err error, _ []transaction) error {
	if errors.Is(err, ipc.ErrMinimal) || errors.Is(err, syscall.EOPNOTSUPP) {
		return storeFailure{fmt.Errorf("a crash has left changes to replay; to replay them for good, make any change under another placement: %w", ipc.ErrMinimal)}
	}
	return err
}

// The snapshots stay as they are, and there is one line.
func (*Volume) writeCatalog() (*blockproto.Snapshots, error) { return nil, nil }
func (*Volume) checkExpected(sealedproto.State) error        { return nil }
func (*Volume) purpose() purpose                             { return forVolume }
func (*Volume) isExtended() bool                             { return true }
func (*Volume) isOtherLine() bool                            { return false }
func (*Volume) trimHistory(sealedproto.State)                {}
func (v *Volume) readTransaction(index blockproto.Count) ([]byte, error) {
	return v.store.Transaction(index)
}
func (v *Volume) read(extents blockproto.Extents, use func(ipc.Window)) error {
	return v.store.Read(extents, use)
}

// No client caches, and no outage is waited out.
func (*tx) notifyObserver()                        {}
func (v *Volume) probeStore(changeKind, int) error { return v.store.Unavailable() }

// ReadUncached is Read, since a minimal fs server always uses its cache.
func (v *Volume) ReadUncached(file fsproto.FileNumber, offset uint64, out []byte) (fsproto.Progress, error) {
	return v.Read(file, offset, out)
}

// The inode of a file with another scheme is refused, so no block has a counter or a fold.
const hasSchemes = false

type folds struct{}

type sealJob struct {
	*block
	page *crypt.Page
}

func (*Volume) sealJobFor(b *block, _ crypt.Generation) sealJob { return sealJob{b, b.data} }
func (*Volume) settleCounter(*block, crypt.Link, bool)          {}
func (*Volume) endSeries(fsproto.FileNumber)                    {}
func (*Volume) requireScheme(*block, crypt.Link) error          { return nil }
func (*Volume) rekey() bool                                     { return false }
func (*tx) shrinkCounted(*inode, uint64, blockproto.Extent)     {}
func (*block) weight() int                                      { return 1 }
func (*block) expand() error                                    { return nil }
func (*fetch) isAtItsLevel() bool                               { return true }
func (slot) unfold(*block) error                                { return nil }
func isUnstored(crypt.Address, crypt.Link) bool                 { return false }
func isFolded(crypt.Link) bool                                  { return false }

func (v *Volume) seal(out []byte, c sealJob, generation crypt.Generation) crypt.Link {
	return v.keys.Seal(out, c.page, c.Address, generation)
}
