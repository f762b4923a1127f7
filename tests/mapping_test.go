package tests

import (
	"bytes"
	"crypto/sha256"
	bin "encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/rm"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
	"github.com/trustedfs/trustedfs/servers/dataspace/uffd"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func mappingFixture(t *testing.T, pages int) (f *fixture, content []byte) {
	faults, features, err := uffd.Open()
	rig.Need(t, err == nil && features.CanTrackWrites() && features.CanPoison(), "the userfaultfd of Linux 6.6")
	ipc.FD(faults).Close()
	f, content = newFixture(t), model.Content(3, pages*blockSize-100)
	f.write(map[string][]byte{"data": content})
	f.Cache = 1 // and so 1024 resident pages
	return f, content
}

// newSpace returns the volume as a further address space would have it, with pages of its own.
func newSpace(t *testing.T, volume *system.Volume, rights ipc.Rights) *client.Dir {
	mapper := must(rm.Connect(must(volume.Grant("rm", "", ipc.Read))))
	t.Cleanup(mapper.Close)
	return client.New(must(volume.Grant("fs", "", rights)), mapper)
}

func mapData(t *testing.T, root *client.Dir, flag int) *client.Mapping {
	file := must(root.OpenFile("data", flag, 0))
	defer file.Close()
	mapping := must(file.Map())
	t.Cleanup(func() { _ = mapping.Close() })
	return mapping
}

func peek(mapping *client.Mapping, offset, length int) (got []byte, err error) {
	err = mapping.Access(func(data []byte) { got = bytes.Clone(data[offset:][:length]) })
	return got, err
}

func poke(mapping *client.Mapping, offset int, written []byte) error {
	return mapping.Access(func(data []byte) { copy(data[offset:], written) })
}

func residentPages(mapping *client.Mapping) int {
	addresses := uffd.RangeOf(mapping.Bytes())
	present := make([]byte, (addresses.Length+blockSize-1)/blockSize)
	_, _, _ = unix.Syscall(unix.SYS_MINCORE, uintptr(addresses.Start), uintptr(addresses.Length), uintptr(unsafe.Pointer(&present[0])))
	return len(present) - bytes.Count(present, []byte{0})
}

func TestAMapMayBeFarLargerThanTheCache(t *testing.T) {
	t.Parallel()
	f, content := mappingFixture(t, 8000)
	volume := f.open()
	mapping := mapData(t, newSpace(t, volume, ipc.ReadWrite), os.O_RDWR)
	for page := 0; page < 8000; page += 5 {
		content[page*blockSize+7]++
		check(t, poke(mapping, page*blockSize+7, content[page*blockSize+7:][:1]))
	}
	if !bytes.Equal(must(peek(mapping, 0, len(content))), content) {
		t.Error("the mapping differs")
	}
	if resident := residentPages(mapping); resident < 512 || resident > 1024+64 {
		t.Errorf("%d pages are resident", resident)
	}
	check(t, poke(mapping, 1, []byte{content[1] + 1})) // still dirty at shutdown
	content[1]++
	check(t, volume.Shutdown())
	check(t, readBack(t, f.Options, map[string][]byte{"data": content}))
}

func TestSequentialFaultsBringMorePagesAndRandomOnesOne(t *testing.T) {
	t.Parallel()
	f, _ := mappingFixture(t, 1000)
	mapping := mapData(t, newSpace(t, f.open(), ipc.Read), os.O_RDONLY)
	for _, step := range []struct{ page, resident int }{{500, 1}, {700, 2}, {701, 5}, {704, 21}, {720, 69}, {768, 133}} {
		must(peek(mapping, step.page*blockSize, 1))
		// A signal can end the wait for a page as soon as that is there, and before those after it are.
		if eventually(t, "the pages", func() bool { return residentPages(mapping) >= step.resident }); residentPages(mapping) != step.resident {
			t.Fatalf("after page %d, %d are resident, not %d", step.page, residentPages(mapping), step.resident)
		}
	}
}

func TestOnlyDirtyPagesAreWrittenBack(t *testing.T) {
	t.Parallel()
	f, content := mappingFixture(t, 100)
	volume := f.open()
	container := f.container(volume.Root, "data")
	before := container.extents()
	mapping := mapData(t, newSpace(t, volume, ipc.ReadWrite), os.O_RDWR)
	must(peek(mapping, 0, len(content)))
	check(t, poke(mapping, 50*blockSize, []byte("x")))
	check(t, mapping.Sync())
	check(t, volume.Close())
	changed := 0
	for _, e := range container.extents() {
		if !slices.Contains(before, e) {
			changed += int(e.End - e.Start)
		}
	}
	if changed != 2 {
		t.Errorf("%d blocks changed, not the leaf and its parent", changed)
	}
}

func TestMappersAndFileOperationsAreCoherent(t *testing.T) {
	t.Parallel()
	const pages = 150
	f, content := mappingFixture(t, pages)
	volume := f.open()
	first, second := newSpace(t, volume, ipc.ReadWrite), newSpace(t, volume, ipc.ReadWrite)
	mappings := []*client.Mapping{
		mapData(t, first, os.O_RDWR), mapData(t, first, os.O_RDWR), mapData(t, second, os.O_RDWR),
		mapData(t, first, os.O_RDONLY), mapData(t, newSpace(t, volume, ipc.Read), os.O_RDONLY),
	}
	file, limit := must(volume.Root.OpenFile("data", os.O_RDWR, 0)), len(content)
	random := model.NewGenerator(4)
	for step := range 3000 {
		offset := random.IntN(len(content))
		want := content[offset:min(len(content), offset+1+random.IntN(3*blockSize))]
		got := want
		switch choice := random.IntN(100); {
		case choice < 25:
			copy(want, model.Content(uint64(step), len(want)))
			check(t, poke(mappings[random.IntN(3)], offset, want))
		case choice < 35:
			copy(want, model.Content(uint64(step), len(want)))
			must(file.WriteAt(want, int64(offset)))
		case choice < 50:
			got = make([]byte, len(want))
			must(file.ReadAt(got, int64(offset)))
		case choice < 53:
			size := 1 + random.IntN(limit)
			content = append(content[:min(size, len(content))], make([]byte, max(size-len(content), 0))...)
			check(t, file.Truncate(int64(size)))
		default:
			got = must(peek(mappings[random.IntN(len(mappings))], offset, len(want)))
		}
		if !bytes.Equal(got, want) {
			t.Fatalf("step %d: wrong data at %d", step, offset)
		}
	}
	check(t, volume.Close())
	check(t, readBack(t, f.Options, map[string][]byte{"data": content}))
}

func TestOneInstructionCanUseAPageThroughTwoMappings(t *testing.T) {
	t.Parallel()
	f, content := mappingFixture(t, 4)
	root := newSpace(t, f.open(), ipc.ReadWrite)
	source, target := mapData(t, root, os.O_RDONLY), mapData(t, root, os.O_RDWR)
	check(t, target.Access(func(data []byte) { copy(data[:2048], source.Bytes()[2048:]) }))
	if copy(content[:2048], content[2048:]); !bytes.Equal(must(root.ReadFile("data")), content) {
		t.Error("the copy is missing")
	}
}

func TestProcessesShareAnAtomicCounterAndLeaveTheirWritesBehind(t *testing.T) {
	t.Parallel()
	f, content := mappingFixture(t, 4)
	volume := f.open()
	check(t, volume.Start(probe("a", "count", "data"), probe("b", "count", "data"), probe("c", "write-and-leave", "data")))
	for _, name := range []string{"a", "b", "c"} {
		if exit := must(volume.Wait(name)); exit != (control.Exit{}) {
			t.Fatal(name, exit, f.log())
		}
	}
	check(t, volume.Close())
	bin.NativeEndian.PutUint64(content, bin.NativeEndian.Uint64(content)+600)
	copy(content[5000:], "left behind")
	check(t, readBack(t, f.Options, map[string][]byte{"data": content}))
}

func wantFault(t *testing.T, err, cause error) {
	t.Helper()
	if fault, ok := errors.AsType[*client.FaultError](err); !ok || fault.Name != "data" || !errors.Is(err, cause) {
		t.Errorf("got %v, want a fault in data because of %v", err, cause)
	}
}

func TestTruncationWhileMapped(t *testing.T) {
	t.Parallel()
	f, content := mappingFixture(t, 4)
	root := newSpace(t, f.open(), ipc.ReadWrite)
	file, mapping := must(root.OpenFile("data", os.O_RDWR|os.O_APPEND, 0)), mapData(t, root, os.O_RDWR)
	check(t, poke(mapping, 0, bytes.Repeat([]byte("d"), len(content))))
	check(t, file.Truncate(5000))
	wantFault(t, errorOf(peek(mapping, 2*blockSize, 1)), rm.ErrBadAccess)
	check(t, poke(mapping, 5000, []byte("past the end, in the last page")))
	must(file.Write([]byte("A")))
	check(t, file.Truncate(int64(len(content))))
	want := append(append(bytes.Repeat([]byte("d"), 5000), 'A'), make([]byte, len(content)-5001)...)
	if !bytes.Equal(must(peek(mapping, 0, len(content))), want) || !bytes.Equal(must(root.ReadFile("data")), want) {
		t.Error("what was cut off has come back")
	}
}

func TestRangesAndEmptyFiles(t *testing.T) {
	t.Parallel()
	f, content := mappingFixture(t, 200)
	root := newSpace(t, f.open(), ipc.ReadWrite)
	part := must(must(root.Open("data")).MapRange(300_001, 9000))
	if len(part.Bytes()) != 9000 || !bytes.Equal(must(peek(part, 0, 9000)), content[300_001:][:9000]) {
		t.Error("the range differs")
	}
	wantFault(t, poke(part, 0, []byte("x")), rm.ErrBadAccess)
	check(t, part.Close())
	wantError(t, part.Close(), os.ErrClosed)
	empty := must(must(root.Create("empty")).Map())
	if check(t, empty.Close()); len(empty.Bytes()) > 0 {
		t.Error("an empty file has bytes")
	}
	wantError(t, errorOf(must(root.Open(".")).Map()), syscall.EINVAL)
}

func TestATamperedPageIsAnErrorThatNamesTheFile(t *testing.T) {
	t.Parallel()
	for _, canPoison := range []bool{true, false} {
		f, content := mappingFixture(t, 20)
		f.Adjust = adjust("rm", func(task *control.Task) { task.Args = append(task.Args, fmt.Sprint("--no-poison=", !canPoison)) })
		volume := f.open()
		container := f.container(volume.Root, "data")
		container.flip(f.leafAt(5))
		mapping := mapData(t, newSpace(t, volume, ipc.ReadWrite), os.O_RDWR)
		check(t, poke(mapping, 0, []byte("kept")))
		copy(content, "kept")
		must(peek(mapping, 0, 5*blockSize))
		_, err := peek(mapping, 0, len(content))
		wantFault(t, err, client.ErrIntegrity)

		container.flip(f.leafAt(5))
		if got, err := peek(mapping, 0, len(content)); !canPoison {
			wantFault(t, err, client.ErrIntegrity)
		} else if err != nil || !bytes.Equal(got, content) {
			t.Errorf("the mended page does not come back: %v", err)
		}
		if !bytes.Equal(must(volume.Root.ReadFile("data")), content) {
			t.Error("a write before the failure was lost")
		}
	}
}

func TestADeadPagerIsAnErrorEvenWhileTheCollectorWaits(t *testing.T) {
	t.Parallel()
	for _, victims := range [][]string{{"rm"}, {"dataspace"}, {"rm", "dataspace"}, {"fs"}, {"block"}} {
		t.Run(strings.Join(victims, " and "), func(t *testing.T) {
			f, _ := mappingFixture(t, 50)
			f.Adjust = adjust("block", func(task *control.Task) { task.Restart = false })
			stopped := victims
			if f.Placement != system.Nizza && victims[0] == "rm" { // or the fault would not wait
				stopped = []string{"rm", "dataspace"}
			}
			console := f.console()
			volume := f.open()
			check(t, volume.Start(probe("app", "copy-under-gc", "data")))
			console.line()
			for _, victim := range stopped {
				pid := pidOf(volume, victim)
				if check(t, syscall.Kill(pid, syscall.SIGSTOP)); !slices.Contains(victims, victim) {
					defer func() { check(t, syscall.Kill(pid, syscall.SIGCONT)) }()
				}
				eventually(t, "the pager to stop", func() bool { return procStatus(pidOf(volume, victim))["State"][0] == 'T' })
			}
			console.resume()
			console.line()
			for _, victim := range victims {
				kill(t, volume, victim)
			}
			wantText(t, console.line(), "page fault in data at offset")
		})
	}
}

func TestRevokingAGrantEndsItsMappingsAtOnce(t *testing.T) {
	t.Parallel()
	f, content := mappingFixture(t, 4)
	volume := f.open()
	lender := newSpace(t, volume, ipc.ReadWrite)
	revoked, other := mapData(t, must(lender.Narrow(".", client.ReadWrite)), os.O_RDWR), mapData(t, newSpace(t, volume, ipc.Read), os.O_RDONLY)
	must(peek(revoked, 0, len(content)))
	check(t, lender.Revoke())
	wantFault(t, errorOf(peek(revoked, 0, 1)), client.ErrGone)
	wantFault(t, poke(revoked, 0, []byte("late")), client.ErrGone)
	if !bytes.Equal(must(peek(other, 0, len(content))), content) {
		t.Error("another holder's mapping changed")
	}
}

func TestAReadOnlyHolderCannotChangeWhatOthersSee(t *testing.T) {
	t.Parallel()
	f, content := mappingFixture(t, 40)
	volume := f.open()
	victim, holder := mapData(t, newSpace(t, volume, ipc.ReadWrite), os.O_RDWR), newSpace(t, volume, ipc.Read)
	must(peek(victim, 0, 1))

	forced := mapData(t, holder, os.O_RDONLY)
	check(t, unix.Mprotect(forced.Bytes(), unix.PROT_READ|unix.PROT_WRITE))
	check(t, poke(forced, 0, make([]byte, len(content))))
	check(t, forced.Sync())

	// Without a region mapper, it gets at the memory itself, and claims to write.
	var fd ipc.FD
	var memory dsproto.Memory
	check(t, must(holder.Narrow("data", client.ReadOnly)).Capability().Call(fsproto.OpMap, &fsproto.MapRequest{}, &fd))
	dataspace := must(ipc.Adopt(fd))
	check(t, dataspace.Call(dsproto.OpJoin, &dsproto.Holder{}, &memory))
	must(unix.Pwrite(int(memory.FD), make([]byte, len(content)), 0))
	wantError(t, dataspace.Call(dsproto.OpFault, &dsproto.Fault{Write: true}, nil), syscall.EFAULT)
	check(t, dataspace.Call(dsproto.OpDetach, nil, nil))
	memory.FD.Close()

	if !bytes.Equal(must(peek(victim, 0, len(content))), content) || !bytes.Equal(must(volume.Root.ReadFile("data")), content) {
		t.Error("the file changed")
	}
}

func TestAnEvictedPageThatIsThenDamagedFailsAlone(t *testing.T) {
	t.Parallel()
	f, content := mappingFixture(t, 3000)
	volume := f.open()
	mapping := mapData(t, newSpace(t, volume, ipc.ReadWrite), os.O_RDWR)
	must(peek(mapping, 0, len(content)))
	f.container(volume.Root, "data").flip(0)
	wantFault(t, errorOf(peek(mapping, 0, 1)), client.ErrIntegrity)
	check(t, errorOf(peek(mapping, blockSize, 1)))
}

func TestRevokingOneGrantKeepsWhatWasWrittenThroughAnother(t *testing.T) {
	t.Parallel()
	f, _ := mappingFixture(t, 4)
	root := newSpace(t, f.open(), ipc.ReadWrite)
	lender := must(root.Narrow(".", client.ReadOnly))
	mapData(t, must(lender.Narrow(".", client.ReadOnly)), os.O_RDONLY)
	check(t, poke(mapData(t, root, os.O_RDWR), 0, []byte("kept")))
	check(t, lender.Revoke())
	wantText(t, string(must(root.ReadFile("data"))[:4]), "kept")
}

func TestPagesThatCannotBeWrittenBackFailTheShutdown(t *testing.T) {
	t.Parallel()
	f, content := mappingFixture(t, 4)
	f.write(map[string][]byte{"ballast": make([]byte, 2<<20)})
	volume := f.open()
	mapper := must(rm.Connect(must(volume.Grant("rm", "", ipc.Read))))
	mapping := mapData(t, client.New(must(volume.Grant("fs", "", ipc.ReadWrite)), mapper), os.O_RDWR)
	must(peek(mapping, 0, len(content)))
	// Short reads go through the cache, and empty it.
	must(io.CopyBuffer(sha256.New(), io.LimitReader(must(volume.Root.Open("ballast")), 2<<20), make([]byte, 32<<10)))
	f.container(volume.Root, "data").flip(blockSize) // the node
	check(t, poke(mapping, 0, []byte("lost")))
	mapper.Close() // as when an app exits
	if volume.Close() == nil {
		t.Error("the loss was not reported")
	}
}

func TestDetachedDataspacesStillCountAgainstTheirGrant(t *testing.T) {
	t.Parallel()
	f, _ := mappingFixture(t, 1)
	granted := must(f.open().Grant("fs", "data", ipc.Read))
	var fd ipc.FD
	for range fsproto.MaxCapabilities - 1 {
		check(t, granted.Call(fsproto.OpMap, &fsproto.MapRequest{}, &fd))
		dataspace := must(ipc.Adopt(fd))
		defer dataspace.Close()
		check(t, dataspace.Call(dsproto.OpDetach, nil, nil))
	}
	wantError(t, granted.Call(fsproto.OpMap, &fsproto.MapRequest{}, &fd), syscall.EMFILE)
}

func TestTheRegionMapperIsNotTakenForADataspace(t *testing.T) {
	t.Parallel()
	f, _ := mappingFixture(t, 1)
	server := must(f.open().Grant("rm", "", ipc.Read))
	itself, mapper := must(server.Dup()), must(rm.Connect(server))
	defer mapper.Close()
	if errorOf(mapper.Attach(itself, rm.Options{})) == nil {
		t.Error("it was attached")
	}
}
