//go:build !minimal

package core

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// These calls only show the structure. The client, package apps/fsck, checks it.

// Inodes describes the inode file, and some inodes from first on.
func (v *Volume) Inodes(first fsproto.FileNumber) (found fsproto.Inodes, err error) {
	err = v.view(func(t *tx) (missed error) {
		table := t.inodeTable()
		found = fsproto.Inodes{Changes: v.changed, InUse: table.entries, FreeLists: [...]fsproto.FileNumber{table.parent, table.freed}}
		for file := first; uint64(file) < table.Size/inodeSize && file-first < fsproto.InodesPerCall; file++ {
			switch in, err := t.inode(file); {
			case err == nil:
				if in.Mode != 0 && !in.isDirectory() {
					in.parent = 0 // a file's parent is only a hint
				}
				found.List = append(found.List, fsproto.Inode{Mode: in.Mode, Links: in.Links, Size: in.Size, Entries: in.entries, Parent: in.parent, Xattrs: in.xattrs})
			case errors.Is(err, ipc.ErrIntegrity):
				found.List = append(found.List, fsproto.Inode{Unreadable: true})
			case errors.Is(err, errMiss):
				missed = err // go on, to fetch all that is missing at once
			default:
				return err
			}
		}
		return missed
	})
	return found, err
}

// FindDamage returns what [Volume.Excise] would give up next, with its error, or an empty range at which to go on.
func (v *Volume) FindDamage(file fsproto.FileNumber, offset uint64) (found fsproto.Range, err error) {
	err = v.view(func(t *tx) (missed error) {
		in, err := t.liveInode(file)
		if err != nil {
			return err
		}
		leaf := min(offset, in.Size) / blockSize
		for step := 0; step < fsproto.WindowSize/blockSize && leaf < blocksIn(in.Size); step++ {
			_, level, err := t.readLeaf(in, leaf)
			if missed == nil && errors.Is(err, ipc.ErrIntegrity) {
				found = in.bytesBelow(level, leaf)
				return err
			}
			if leaf = (leaf/span(level) + 1) * span(level); missed == nil {
				missed = err // go on, to fetch all that is missing at once
			}
		}
		found = fsproto.Range{Offset: min(leaf*blockSize, in.Size)}
		return missed
	})
	return found, err
}

// PauseWriters lets no operation change anything until during returns.
func (v *Volume) PauseWriters(during func() error) error {
	v.changes.Lock()
	defer v.changes.Unlock()
	return during()
}

// A store may answer differently at each read, and a repair cuts off whatever fails. So the volume notes which blocks
// have failed, and a client can limit the repair to the loss that the client has counted.

var errChangedAnswer = ipc.Explain(syscall.EIO, "the store gives different answers than when the loss was counted; repair it once it is at rest")

// classifyRead records the outcome of reading a block, and returns the error to report. The caller must hold the
// volume's lock.
func (v *Volume) classifyRead(b version, err error) error {
	switch earlier := v.damaged[b]; {
	case earlier != nil && v.replaying: // so that what a replay does follows from which blocks have failed
		return earlier
	case err == nil:
		delete(v.damaged, b)
	case !errors.Is(err, ipc.ErrIntegrity) || !v.replaying && v.mode != sealedproto.ModeRepair:
	case earlier == nil && v.limited.Load() && b.link != crypt.Lost:
		return errChangedAnswer
	default:
		v.damaged[b] = err
	}
	return err
}

// LimitDamage lets a repair give up only the blocks that have failed at their last reading, and go on failing.
func (v *Volume) LimitDamage() { v.limited.Store(true) }

// ReplayDigest identifies the replay. Two openings have the same digest only if their replays have lost the same
// blocks.
func (v *Volume) ReplayDigest() string { return v.replayDigest }

// checkReplayDigest computes the digest after a replay. It fails if the caller expects another digest.
func (v *Volume) checkReplayDigest(digest string) error {
	if v.replayDigest = fmt.Sprintf("%x", sha256.Sum256(fmt.Append(nil, v.chain, v.damaged))); digest != "" && digest != v.replayDigest {
		return errChangedAnswer
	}
	return nil
}
