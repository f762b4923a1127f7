//go:build !minimal

package core

import (
	"errors"
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// nodesPerFetch keeps what a patch wants at once within one read of the store.
const nodesPerFetch = 64

// Patch is one transaction, with the record of a single write.
func (v *Volume) Patch(file Place, patch *fsproto.Patch, content []byte) error {
	runs := patch.Runs
	return v.updateAs(ordinary, len(content), func(t *tx) error {
		in, err := t.regularFile(file.Base)
		if err == nil && in.Changed != patch.Changed {
			err = syscall.EAGAIN
		}
		if err == nil && v.opened[in.File].handles > 1 { // a reader would get the start of one version and the end of another
			err = syscall.EBUSY
		}
		if err == nil {
			err = t.loadNodes(in, runs)
		}
		if err == nil {
			_, err = t.do(operation{kind: opResize, at: file, size: patch.Size})
		}
		for i, rest := 0, content; i < len(runs) && err == nil; i++ {
			err, rest = t.write(in, runs[i].Offset, rest[:runs[i].Length]), rest[runs[i].Length:]
		}
		return err
	})
}

// loadNodes fetches the nodes above runs before any page is copied. Otherwise each miss would restart the transaction
// and repeat the copying.
func (t *tx) loadNodes(in *inode, runs []fsproto.Run) (err error) {
	for _, run := range runs {
		for leaf := run.Offset / blockSize; leaf < blocksIn(min(run.Offset+run.Length, in.Size)); leaf += fanOut - leaf%fanOut {
			if _, _, failed := t.descend(in, leaf, false); failed != nil {
				if err = failed; !errors.Is(err, errMiss) || len(t.wanted) == nodesPerFetch {
					return err
				}
			}
		}
	}
	return err
}
