package client

import (
	"crypto/rand"
	"slices"

	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A mark is left in the volume by each backup: the start of the server's key, and random bytes.
//
// Generations alone cannot tell what a checkpoint lacks, since a volume that was restored or has
// forked uses them again. A volume that has a checkpoint's mark descends from it.
type mark [16]byte

const serverTagSize = 4

type marks []mark

func parseMarks(stored fsproto.Marks) (all marks) {
	for ; len(stored) >= len(mark{}); stored = stored[len(mark{}):] {
		all = append(all, mark(stored))
	}
	return all
}

func newMark(server backupproto.Key) (m mark) {
	_, _ = rand.Read(m[copy(m[:serverTagSize], server[:]):]) // never fails
	return m
}

// with returns the marks with one added. If they are too many, it drops the oldest mark of the server that has most, so
// that a rarely used server keeps its marks. It never drops base, however many backups fail.
func (all marks) with(added, base mark) (stored fsproto.Marks) {
	if all = append(slices.Clone(all), added); len(all)*len(added) > fsproto.MaxMarks {
		counts, oldest := map[[serverTagSize]byte]int{}, 0
		for _, m := range all {
			counts[[serverTagSize]byte(m[:])]++
		}
		for i, m := range all {
			if m != base && (all[oldest] == base || counts[[serverTagSize]byte(m[:])] > counts[[serverTagSize]byte(all[oldest][:])]) {
				oldest = i
			}
		}
		all = slices.Delete(all, oldest, oldest+1)
	}
	for _, m := range all {
		stored = append(stored, m[:]...)
	}
	return stored
}
