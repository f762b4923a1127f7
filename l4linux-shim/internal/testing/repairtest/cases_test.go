package repairtest

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/apps/fsck"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/model"
)

func firstBlock(file fsproto.FileNumber) block { return block{blockproto.Container(file), 0} }

func inLostAndFound(file fsproto.FileNumber) string { return fmt.Sprint("lost+found/#", file) }

// writeMany makes files that hold their own names.
func (v volume) writeMany(prefix string, count int) {
	for i := range count {
		v.write(fmt.Sprint(prefix, i), fmt.Sprint(prefix, i))
	}
}

func TestACheckpointInsideARepairLeavesNoInodeOnBothFreeLists(t *testing.T) {
	d := newDisk(t)
	var holder fsproto.FileNumber
	d.use(sealedproto.ModeCreate, func(v volume) {
		v.write("labelled", "")
		expect.NoError(t, v.Root.SetXattr("labelled", "user.colour", []byte("red")))
		holder = v.inodes()[v.number("labelled")].Xattrs
		for i := range 2200 { // more than the cache holds
			v.write(fmt.Sprint(i), "")
		}
	})
	d.damage(firstBlock(holder)) // so that the repair frees an inode early
	d.use(sealedproto.ModeRepair, func(v volume) {
		reads := 0
		repairs, checkpoints := d.repairSlowly(v, func() bool { reads++; return reads%20 == 0 })
		if repairs.LostXattrs != 1 || len(checkpoints) == 0 {
			t.Errorf("%+v, with %d checkpoints", repairs, len(checkpoints))
		}
	})
	for _, name := range []string{"first", "second"} {
		d.use(sealedproto.ModeWrite, func(v volume) {
			v.wantSoundStructure()
			v.write(name, name)
			v.wantContent("first", "first")
		})
	}
}

func TestAFileThatWasMovedByLinkAndUnlinkOutlivesDamageToEitherDirectory(t *testing.T) {
	for _, damaged := range []string{"from", "to"} {
		d := newDisk(t)
		var directory, letter fsproto.FileNumber
		d.use(sealedproto.ModeCreate, func(v volume) {
			expect.NoError(t, errors.Join(v.Root.Mkdir("from", 0o755), v.Root.Mkdir("to", 0o755)))
			v.write("from/letter", "dear reader")
			v.write("from/spam", "")
			v.write("to/other", "")
			directory, letter = v.number(damaged), v.number("from/letter")
		})
		d = d.crashAfter(func(v volume) {
			expect.NoError(t, errors.Join(v.Root.Link("from/letter", "to/letter"), v.Root.Remove("from/letter"), v.Root.Remove("from/spam")))
		})
		d.damage(firstBlock(directory))
		d.use(sealedproto.ModeRepair, func(v volume) {
			rescued := v.repairNames().Rescued
			v.wantContent(map[string]string{"from": "to/letter", "to": inLostAndFound(letter)}[damaged], "dear reader")
			if v.wantSoundStructure(); rescued != map[string]uint64{"from": 0, "to": 2}[damaged] {
				t.Errorf("with %s damaged, %d files are rescued", damaged, rescued)
			}
		})
	}
}

func TestFilesMadeAfterTheCheckpointOutliveDamageToTheFreeList(t *testing.T) {
	const count = 500
	d := newDisk(t)
	var head fsproto.FileNumber
	d.use(sealedproto.ModeCreate, func(v volume) {
		v.writeMany("old", count+100)
		for i := range count {
			head = v.number(fmt.Sprint("old", 40+i))
			expect.NoError(t, v.Root.Remove(fmt.Sprint("old", 40+i)))
		}
	})
	d = d.crashAfter(func(v volume) { v.writeMany("new", count) })
	d.damage(inodeLeaf(head))
	d.use(sealedproto.ModeRepair, func(v volume) {
		neighbours := uint64(inodesPerLeaf - 1 - head%inodesPerLeaf)
		if loss, repairs := v.loss(), v.repairNames(); loss.Files != neighbours || repairs.LostNames != neighbours {
			t.Errorf("the leaf held %d old files; the forecast is %+v, and the outcome %+v", neighbours, loss, repairs)
		}
		for i := range count {
			v.wantContent(fmt.Sprint("new", i), fmt.Sprint("new", i))
		}
		v.wantSoundStructure()
	})
}

func TestNoTransactionBuildsOnAReplayThatHasWorkedAroundDamage(t *testing.T) {
	d := newDisk(t)
	var head fsproto.FileNumber
	d.use(sealedproto.ModeCreate, func(v volume) {
		v.writeMany("old", 200)
		head = v.number("old100")
		expect.NoError(t, v.Root.Remove("old100"))
	})
	d = d.crashAfter(func(v volume) { expect.NoError(t, v.Root.SetXattr("old0", "user.a", []byte("takes an inode"))) })
	d.damage(inodeLeaf(head))
	d = d.crashAfter(func(v volume) { v.write("new", "content") })
	clear(d.damaged) // the leaf was only late
	d.use(sealedproto.ModeRead, func(v volume) { v.wantContent("new", "content") })
}

func TestChangesToAFileOutliveDamageToAnotherOfItsNodes(t *testing.T) {
	const leaves = 3 * fanOut
	original, patch := model.Content(1, leaves*blockSize), model.Content(2, 40*blockSize)
	for name, change := range map[string]func(v volume, want []byte) []byte{
		"a write that ends below it": func(v volume, want []byte) []byte {
			expect.NoError(t, model.Write("file", (fanOut-30)*blockSize, patch).Do(v.Root))
			copy(want[(fanOut-30)*blockSize:], patch)
			return want
		},
		"a write that begins below it": func(v volume, want []byte) []byte {
			expect.NoError(t, model.Write("file", (2*fanOut-10)*blockSize, patch).Do(v.Root))
			copy(want[(2*fanOut-10)*blockSize:], patch)
			return want
		},
		"a hole across it": func(v volume, want []byte) []byte {
			expect.NoError(t, model.Punch("file", fanOut-5, fanOut+10).Do(v.Root))
			clear(want[(fanOut-5)*blockSize : (2*fanOut+5)*blockSize])
			return want
		},
		"a cut below it": func(v volume, want []byte) []byte {
			expect.NoError(t, model.Truncate("file", (fanOut+7)*blockSize).Do(v.Root))
			return want[:(fanOut+7)*blockSize]
		},
	} {
		d := newDisk(t)
		var file fsproto.FileNumber
		d.use(sealedproto.ModeCreate, func(v volume) {
			v.write("file", string(original))
			file = v.number("file")
		})
		var want []byte
		d = d.crashAfter(func(v volume) { want = change(v, append([]byte(nil), original...)) })
		d.damage(block{blockproto.Container(file), blockproto.Position(containerLength(fanOut))}) // the second node
		end := min(len(want), 2*fanOut*blockSize)
		clear(want[fanOut*blockSize : end])
		d.use(sealedproto.ModeRepair, func(v volume) {
			if lost := v.inventory()[file].givenUp; len(lost) != 1 || lost[0] != (span{fanOut, uint64(end / blockSize)}) {
				t.Errorf("after %s, the leaves %v are given up", name, lost)
			}
			v.wantContent("file", string(want))
		})
	}
}

func TestAllThatOutlivesTheTopDirectoryGoesToLostAndFound(t *testing.T) {
	for what, damaged := range map[string]block{"entries": firstBlock(top), "inode": inodeLeaf(top)} {
		d, want := newDisk(t), map[string]string{}
		d.use(sealedproto.ModeCreate, func(v volume) {
			v.writeMany("beside the top's inode ", inodesPerLeaf-3)
			expect.NoError(t, v.Root.MkdirAll("tree/branch", 0o755))
			v.write("tree/branch/leaf", "leaf")
			v.write("file", "file")
			want[inLostAndFound(v.number("tree"))+"/branch/leaf"], want[inLostAndFound(v.number("file"))] = "leaf", "file"
		})
		d = d.crashAfter(func(v volume) {
			v.write("late", "late")
			v.write("tree/late", "late too")
			want[inLostAndFound(v.number("late"))], want[inLostAndFound(v.number("tree"))+"/late"] = "late", "late too"
		})
		d.damage(damaged)
		d.use(sealedproto.ModeRepair, func(v volume) {
			foreseen := fsck.Loss{TotalFiles: 17, Directories: 1, TopDirectory: true, Nameless: 16, Records: 1}
			if what == "inode" {
				foreseen.Files, foreseen.UnknownSizes, foreseen.Nameless = 13, 13, 3
			}
			if loss, repairs := v.loss(), v.repairNames(); loss != foreseen || repairs.Rescued != foreseen.Nameless {
				t.Errorf("without its %s, the forecast is %+v, and the outcome %+v", what, loss, repairs)
			}
		})
		d.use(sealedproto.ModeRead, func(v volume) {
			for name, content := range want {
				v.wantContent(name, content)
			}
			v.wantSoundStructure()
		})
	}
}

// A store that is adopted may be one that a sync client is still delivering.
func TestAdoptingGivesUpNoBlockAndFreesNoFileThatMayStillHaveAName(t *testing.T) {
	d := newDisk(t)
	var directory, last fsproto.FileNumber
	d.use(sealedproto.ModeCreate, func(v volume) {
		expect.NoError(t, v.Root.Mkdir("late", 0o755))
		v.write("late/moved", "moved")
		v.write("late/stays", "")
		v.writeMany("file", 2*inodesPerLeaf)
		directory, last = v.number("late"), v.number("file31")
	})
	d = d.crashAfter(func(v volume) {
		v.write("in the late leaf", "")
		expect.NoError(t, v.Root.Rename("late/moved", "moved"))
	})
	d.damage(firstBlock(directory), inodeLeaf(last))
	if _, err := d.open(sealedproto.ModeWrite); !errors.Is(err, ipc.ErrIntegrity) || !strings.Contains(err.Error(), "--repair") {
		t.Fatal(err)
	}
	d.use(sealedproto.ModeAdopt, func(volume) {})
	clear(d.damaged)
	d.use(sealedproto.ModeRepair, func(v volume) {
		v.wantContent("file31", "file31")
		expect.NoError(t, v.Root.Remove("late/moved"))
		v.wantContent("moved", "moved")
		v.repairNames()
		if _, err := v.Root.Lstat("in the late leaf"); !errors.Is(err, os.ErrNotExist) {
			t.Error(err)
		}
		v.wantSoundStructure()
	})
}
