package repairtest

import (
	"errors"
	"maps"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/model"
)

// These tests have a store that does not always give the same answer.

func wantChangedAnswer(t *testing.T, err error) {
	t.Helper()
	if !errors.Is(err, syscall.EIO) || !strings.Contains(err.Error(), "different answers") {
		t.Errorf("got %v, and not that the store has changed", err)
	}
}

func TestALimitedRepairCutsOffNothingThatWasLastFoundIntact(t *testing.T) {
	for _, kind := range []string{"top directory", "inodes", "attributes", "content"} {
		for _, failedBefore := range []bool{false, true} {
			d, large := newDisk(t), string(model.Content(1, 2<<20))
			var blocks map[string]block
			d.use(sealedproto.ModeCreate, func(v volume) {
				expect.NoError(t, v.Root.Mkdir("d", 0o755))
				v.write("d/large", large)
				v.write("d/file", "file")
				expect.NoError(t, v.Root.SetXattr("d/file", "user.a", []byte("b")))
				v.writeMany("d/more", 2*inodesPerLeaf)
				blocks = map[string]block{
					"top directory": firstBlock(top), "inodes": inodeLeaf(v.number("d/more31")),
					"attributes": firstBlock(v.inodes()[v.number("d/file")].Xattrs), "content": firstBlock(v.number("d/file")),
				}
			})
			d.damage(blocks[kind])
			damaged := maps.Clone(d.damaged)
			if !failedBefore {
				clear(d.damaged)
			}
			d.use(sealedproto.ModeRepair, func(v volume) {
				v.loss()
				clear(d.damaged)
				v.limitDamage()
				file, other := expect.Must(v.Root.Open("d/file")), expect.Must(v.Root.Open("d/large"))
				defer file.Close()
				defer other.Close()
				for at := int64(0); at < int64(len(large)); at += blockSize { // which empties the cache
					expect.Must(other.ReadAt(make([]byte, blockSize), at))
				}
				maps.Copy(d.damaged, damaged)
				_, _, err := file.Excise(0)
				wantChangedAnswer(t, errors.Join(err, v.Root.Capability().Call(fsproto.OpRepairNames, nil, &fsproto.Repairs{})))
				clear(d.damaged)
			})
			d.use(sealedproto.ModeRead, func(v volume) {
				v.wantContent("d/file", "file")
				v.wantContent("d/more31", "d/more31")
				if xattrs, err := v.Root.Xattrs("d/file"); len(xattrs) != 1 {
					t.Errorf("with %s failing, the attributes are lost (%v)", kind, err)
				}
			})
		}
	}
}

// lateVolume has the file a and the directory moved in one leaf of inodes, and all else in others.
func lateVolume(t *testing.T) (d *disk, late block) {
	d = newDisk(t)
	d.use(sealedproto.ModeCreate, func(v volume) {
		expect.NoError(t, errors.Join(v.Root.Mkdir("d", 0o755), v.Root.Mkdir("early", 0o755)))
		v.write("d/f", "old")
		v.write("d/stays", "") // the store discards the block of a directory that was emptied
		v.writeMany("before", inodesPerLeaf)
		v.write("a", "a")
		expect.NoError(t, v.Root.Mkdir("moved", 0o755))
		v.writeMany("after", inodesPerLeaf)
		late = inodeLeaf(v.number("a"))
	})
	return d, late
}

func TestAnOpeningForRepairGivesUpOnlyWhatItsRehearsalDid(t *testing.T) {
	d, _ := lateVolume(t)
	var made fsproto.FileNumber
	d = d.crashAfter(func(v volume) {
		v.write("new", "new")
		made = v.number("new")
	})
	d.use(sealedproto.ModeStale, func(v volume) { d.rehearsed = v.replay() })
	d.damage(inodeLeaf(made))
	v, err := d.open(sealedproto.ModeRepair)
	if wantChangedAnswer(t, err); err == nil {
		expect.NoError(t, v.Close())
	}
	clear(d.damaged)
	d.use(sealedproto.ModeRepair, func(v volume) { v.wantContent("after15", "after15") })
}

func TestAdoptingGivesNoNameThatALateInodeDoesNotCount(t *testing.T) {
	for name, change := range map[string]func(volume) error{
		"a link":               func(v volume) error { return v.Root.Link("a", "b") },
		"a link and a removal": func(v volume) error { return errors.Join(v.Root.Link("a", "b"), v.Root.Remove("a")) },
		"a renamed directory":  func(v volume) error { return v.Root.Rename("moved", "d/moved") },
		"an exchange":          func(v volume) error { return v.Root.Exchange("d/f", "moved") },
	} {
		for _, arrivesAtOnce := range []bool{false, true} {
			t.Run(name, func(t *testing.T) {
				d, late := lateVolume(t)
				d = d.crashAfter(func(v volume) { expect.NoError(t, change(v)) })
				d.damage(late)
				reads := 0
				d.setHooks(hooks{beforeRead: func(b block) {
					if b == late && arrivesAtOnce {
						if reads++; reads == 3 {
							clear(d.damaged)
						}
					}
				}})
				d.use(sealedproto.ModeAdopt, func(volume) {})
				clear(d.damaged)
				d.use(sealedproto.ModeRead, func(v volume) {
					v.wantContent("a", "a")
					v.wantSoundStructure()
				})
			})
		}
	}
}

func TestAdoptingGivesNoNameToAFileThatItCouldNotMake(t *testing.T) {
	d, _ := lateVolume(t)
	var made fsproto.FileNumber
	d = d.crashAfter(func(v volume) {
		v.write("new", "")
		made = v.number("new")
	})
	d.damage(inodeLeaf(made))
	d.use(sealedproto.ModeAdopt, func(volume) {})
	clear(d.damaged)
	d.use(sealedproto.ModeRead, func(v volume) {
		if _, err := v.Root.Lstat("new"); !errors.Is(err, os.ErrNotExist) {
			t.Error(err)
		}
	})
}

func TestAdoptingGivesADirectoryNoSecondName(t *testing.T) {
	d, _ := lateVolume(t)
	d.use(sealedproto.ModeWrite, func(v volume) { expect.NoError(t, v.Root.Mkdir("d/inner", 0o755)) })
	var from fsproto.FileNumber
	d = d.crashAfter(func(v volume) {
		from = v.number("d")
		expect.NoError(t, v.Root.Rename("d/inner", "early/inner"))
	})
	d.damage(firstBlock(from))
	d.use(sealedproto.ModeAdopt, func(volume) {})
	clear(d.damaged)
	d.use(sealedproto.ModeRead, volume.wantSoundStructure)
}

func TestANameThatAnAdoptionCouldNotFreeGoesToTheNewerFile(t *testing.T) {
	d, late := lateVolume(t)
	var older fsproto.FileNumber
	d = d.crashAfter(func(v volume) {
		older = v.number("a")
		expect.NoError(t, v.Root.Rename("a", "b"))
		v.write("a", "newer")
	})
	d.damage(late)
	d.use(sealedproto.ModeAdopt, func(volume) {})
	clear(d.damaged)
	d.use(sealedproto.ModeRepair, func(v volume) {
		v.wantContent("a", "newer")
		v.repairNames()
		v.wantContent(inLostAndFound(older), "a")
		v.wantSoundStructure()
	})
}

func TestABucketThatArrivesDuringAReplayGetsNoNameTwice(t *testing.T) {
	for arrival := 2; arrival < 6; arrival++ {
		d, _ := lateVolume(t)
		var directory, newer fsproto.FileNumber
		d = d.crashAfter(func(v volume) {
			expect.NoError(t, v.Root.Remove("d/f"))
			v.write("d/f", "newer")
			directory, newer = v.number("d"), v.number("d/f")
		})
		d.damage(firstBlock(directory))
		reads := 0
		d.setHooks(hooks{beforeRead: func(b block) {
			if b == firstBlock(directory) {
				if reads++; reads == arrival {
					clear(d.damaged)
				}
			}
		}})
		d.use(sealedproto.ModeRepair, func(v volume) {
			v.repairNames()
			kept := v.inventory()[newer]
			if kept == nil || kept.Size != uint64(len("newer")) {
				t.Errorf("if the bucket arrives at read %d, no name leads to the newer file", arrival)
			}
			v.wantSoundStructure()
		})
	}
}
