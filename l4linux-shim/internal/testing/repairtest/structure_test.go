package repairtest

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/trustedfs/trustedfs/apps/fsck"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/model"
)

// The inodes of smallVolume.
const (
	outer fsproto.FileNumber = 3 + iota
	inner
	innermost
	deepFile
	topFile
	attributes // of topFile
	lastFree
	firstFree
)

func smallVolume(t *testing.T) *disk {
	d := newDisk(t)
	d.use(sealedproto.ModeCreate, func(v volume) {
		expect.NoError(t, v.Root.MkdirAll("outer/inner/innermost", 0o755))
		v.write("outer/inner/deep", "deep content")
		v.write("top", "top content")
		expect.NoError(t, v.Root.SetXattr("top", "user.a", []byte("b")))
		v.writeMany("removed", 2)
		expect.NoError(t, errors.Join(v.Root.Remove("removed0"), v.Root.Remove("removed1")))
	})
	return d
}

func TestEachFaultOfTheStructureIsFoundAndMended(t *testing.T) {
	const regular, directory = fsproto.FileNumber(fsproto.KindRegular | 0o644), fsproto.FileNumber(fsproto.KindDirectory | 0o755)
	for _, c := range []struct {
		want  string
		forge func(*forgery)
		loses fsproto.FileNumber
	}{
		{want: "#9 is on both free lists", forge: func(f *forgery) { f.set(0, atFreed, lastFree) }},
		{want: "a free list runs in a cycle through #10", forge: func(f *forgery) { f.set(lastFree, atParent, firstFree) }},
		{want: "a free list leads to #7, which is in use", forge: func(f *forgery) { f.set(0, atFreed, topFile) }},
		{want: "a free list leads to #99, which does not exist", forge: func(f *forgery) { f.set(lastFree, atParent, 99) }},
		{want: "2 free inodes are on no free list", forge: func(f *forgery) { f.set(0, atParent, 0) }},
		{want: "the volume counts 9 inodes in use, and has 8", forge: func(f *forgery) { f.set(0, atEntries, 9) }},
		{want: "#7 counts 2 links, and has 1", forge: func(f *forgery) { f.set(topFile, atLinks, 2) }},
		{want: "#7 counts 0 links, and has 1", forge: func(f *forgery) { f.set(topFile, atLinks, 0) }},
		{want: "#3 counts 2 links, and has 3", forge: func(f *forgery) { f.set(outer, atLinks, 2) }},
		{want: "#4 counts 0 links, and has 3", forge: func(f *forgery) { f.set(inner, atLinks, 0) }},
		{want: "#5 counts 0 links, and has 2", forge: func(f *forgery) { f.set(innermost, atLinks, 0) }},
		{want: "#4 counts 5 entries, and has 2", forge: func(f *forgery) { f.set(inner, atEntries, 5) }},
		{want: "#6 is in use, and has no name", forge: func(f *forgery) { f.set(inner, atEntries, 0) }},
		{want: "#7 counts 1 entry, and has 0", forge: func(f *forgery) { f.set(topFile, atEntries, 1) }},
		{want: "directory #4 lies in #3, and has #1 as its parent", forge: func(f *forgery) { f.set(inner, atParent, top) }},
		{want: "#1 is not the directory", forge: func(f *forgery) { f.set(top, atParent, inner) }},
		{want: "directory #3 has 2 names", forge: func(f *forgery) { f.redirect(inner, innermost, outer) }},
		{want: "directory #3 lies inside itself", forge: func(f *forgery) {
			f.redirect(inner, innermost, outer)
			f.redirect(top, outer, innermost)
		}},
		{want: `directory #3 has the name "inner" more than once, which hides #5`, forge: func(f *forgery) {
			f.repeatFirstName(outer, innermost)
			f.redirect(inner, innermost, lastFree)
		}},
		{want: `the entry "top" of directory #1 leads to #9`, forge: func(f *forgery) { f.redirect(top, topFile, lastFree) }},
		{want: `the entry "top" of directory #1 leads to #999`, forge: func(f *forgery) { f.redirect(top, topFile, 999) }},
		{want: `the entry "top" of directory #1 leads to #8`, forge: func(f *forgery) { f.redirect(top, topFile, attributes) }},
		{want: "the extended attributes in #8 belong to 2 files", forge: func(f *forgery) { f.set(outer, atXattrs, attributes) }},
		{want: "the extended attributes in #8 belong to 0 files", forge: func(f *forgery) { f.set(topFile, atXattrs, 0) }},
		{want: "the extended attributes of #3 lead to #6", forge: func(f *forgery) { f.set(outer, atXattrs, deepFile) }},
		// What an allocator leaves that hands out an inode in use.
		{want: `the entry "inner" of directory #3 leads to #4`, forge: func(f *forgery) { f.set(inner, atMode, regular) }},
		{want: `the entry "top" of directory #1 leads to #7`, forge: func(f *forgery) { f.set(topFile, atMode, directory) }, loses: topFile},
		{want: "#1 is not the directory", forge: func(f *forgery) { f.set(top, atMode, regular) }},
	} {
		t.Run(c.want, func(t *testing.T) {
			d := smallVolume(t)
			d.use(sealedproto.ModeRead, volume.wantSoundStructure)
			d.forge(c.forge)
			d.use(sealedproto.ModeRepair, func(v volume) {
				if problems := v.structure().Problems(); !slices.ContainsFunc(problems, func(p string) bool { return strings.HasPrefix(p, c.want) }) {
					t.Errorf("the check finds %q", problems)
				}
				v.repairNames()
			})
			var m *model.FS
			d.use(sealedproto.ModeRead, func(v volume) {
				v.wantSoundStructure()
				kept := v.inventory()
				for _, file := range []fsproto.FileNumber{topFile, deepFile} {
					if file != c.loses && (kept[file] == nil || len(kept[file].leaves) != 1) {
						t.Errorf("#%d is lost", file)
					}
				}
				m = expect.Must(model.Load(v.Root))
			})
			goOn(d, newWorkload(1, m))
		})
	}
}

func TestTheAllocatorRefusesAnInodeThatIsInUse(t *testing.T) {
	for _, forge := range []func(*forgery){
		func(f *forgery) { f.set(0, atFreed, lastFree) },
		func(f *forgery) { f.set(0, atParent, topFile) },
		func(f *forgery) { f.set(firstFree, atParent, inner) },
		func(f *forgery) { f.set(lastFree, atParent, firstFree) },
	} {
		d := smallVolume(t)
		d.forge(forge)
		var m *model.FS
		d.use(sealedproto.ModeRead, func(v volume) { m = expect.Must(model.Load(v.Root)) })
		w := newWorkload(0, m)
		for round := range 3 {
			d = d.crashAfter(func(v volume) {
				for i := range 2 {
					name := fmt.Sprint(round, i)
					w.run(v, model.Create(name, fsproto.NewFile{}), model.Write(name, 0, []byte(name)))
				}
			})
		}
		d.use(sealedproto.ModeRead, func(v volume) { expect.NoError(t, expect.Must(model.Read(v.Root)).Diff(m.State())) })
	}
}

func TestFilesThatAreOpenAndHaveNoNameAreNoFault(t *testing.T) {
	d := smallVolume(t).crashAfter(func(v volume) {
		expect.Must(v.Root.OpenFile(".", os.O_WRONLY|client.Unnamed, 0o600))
		for _, name := range []string{"top", "outer/inner/innermost"} {
			expect.Must(v.Root.Open(name))
			expect.NoError(t, v.Root.Remove(name))
		}
		v.wantSoundStructure()
	})
	d.use(sealedproto.ModeRead, volume.wantSoundStructure)
	d.use(sealedproto.ModeWrite, volume.wantSoundStructure)
}

// besideWriters runs do while two clients keep changing the volume, each in a directory of its own.
func besideWriters(v volume, do func()) {
	var writers, started sync.WaitGroup
	var stop atomic.Bool
	defer writers.Wait()
	defer stop.Store(true)
	for seed := range uint64(2) {
		expect.NoError(v.t, v.Root.Mkdir(fmt.Sprint(seed), 0o755))
		own, w := expect.Must(v.Root.Narrow(fmt.Sprint(seed), client.ReadWrite)), newWorkload(seed, model.New())
		w.runSome(volume{Root: own, t: v.t}, 100)
		started.Add(1)
		writers.Go(func() {
			defer own.Close()
			for started.Done(); !stop.Load(); {
				if err := w.Next(w.model).Run(w.model, own); err != nil {
					v.t.Error(err)
					return
				}
			}
		})
	}
	started.Wait()
	do()
}

// A meddler has a file made between a check's calls, so that no unpaused reading agrees with itself.
type meddler struct {
	ipc.Refusal
	volume  *ipc.Cap
	meddle  func()
	paused  *atomic.Bool
	ignores bool // the pause, as if it had run out
}

func (m meddler) Narrow(string) (ipc.Object, error) {
	m.volume = expect.Must(m.volume.Derive(ipc.Read|ipc.Manage, ""))
	return m, nil
}

func (m meddler) Close() { m.volume.Close() }

func (m meddler) Invoke(call *ipc.Call) (ipc.Message, error) {
	if call.Op == fsproto.OpPauseWriters {
		return ipc.Handle(call, func(fd *ipc.FD) (ipc.Message, error) {
			if m.ignores {
				checker := expect.Must(ipc.Adopt(*fd))
				defer checker.Close()
				return nil, checker.Call(fsproto.OpPaused, nil, nil)
			}
			m.paused.Store(true)
			defer m.paused.Store(false)
			return nil, m.volume.Call(call.Op, fd, nil)
		})
	}
	return ipc.Handle(call, func(at *fsproto.Cursor) (ipc.Message, error) {
		if !m.paused.Load() {
			m.meddle()
		}
		reply := map[ipc.Op]ipc.Message{fsproto.OpInodes: &fsproto.Inodes{}, fsproto.OpEntries: &fsproto.Listing{}}[call.Op]
		return reply, m.volume.Call(call.Op, at, reply)
	})
}

func TestACheckBesideWritersFindsTheRealFaultAndNoOther(t *testing.T) {
	for _, want := range [][]string{nil, {"#7 counts 2 links, and has 1"}} {
		d := smallVolume(t)
		if want != nil {
			d.forge(func(f *forgery) { f.set(topFile, atLinks, 2) })
		}
		d.use(sealedproto.ModeWrite, func(v volume) {
			besideWriters(v, func() {
				made := 0
				m := meddler{paused: new(atomic.Bool), meddle: func() {
					made++
					v.write(fmt.Sprint("made", made), "")
				}}
				for round := range 3 {
					m.ignores, m.volume = round == 0, expect.Must(v.Root.Capability().Derive(ipc.Read|ipc.Manage, ""))
					checker, stop := serveDirectly(m, ipc.Read|ipc.Manage)
					structure, err := fsck.Read(checker)
					if stop(); m.ignores {
						if !errors.Is(err, fsck.ErrBusy) {
							t.Errorf("without a pause: %v", err)
						}
					} else if expect.NoError(t, err); !slices.Equal(structure.Problems(), want) {
						t.Errorf("the check finds %q", structure.Problems())
					}
				}
			})
		})
	}
}
