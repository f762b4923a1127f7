package tests

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/model"
)

// readInPieces reads so much of "data" at once that the fs server keeps none of it.
func readInPieces(root *client.Dir, size int) (content []byte, err error) {
	file := must(root.Open("data"))
	defer file.Close()
	content = make([]byte, size)
	for offset := 0; offset < size && err == nil; offset += fsproto.WindowSize {
		_, err = file.ReadAt(content[offset:][:fsproto.WindowSize], int64(offset))
	}
	return content, err
}

// withLocatedFile returns a volume whose fs server has been told where the blocks of the file "data" lie, if its placement allows.
func withLocatedFile(t *testing.T, placement system.Placement) (f *fixture, volume *system.Volume, content []byte) {
	f, content = newFixture(t), model.Content(1, 6<<20)
	var disk unix.Statfs_t
	if check(t, unix.Statfs(f.Store, &disk)); !slices.Contains([]uint32{unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC}, uint32(disk.Type)) {
		t.Skip("the scratch directory is on no local disk")
	}
	f.write(map[string][]byte{"data": content})
	f.Placement = placement
	volume = f.open()
	for range 2 {
		must(readInPieces(volume.Root, len(content)))
	}
	return f, volume, content
}

func blocksAskedFor(volume *system.Volume) uint64 {
	blocks := must(volume.Grant("blocks", "", ipc.Read))
	defer blocks.Close()
	var counted blockproto.Counters
	return must(&counted, blocks.Call(blockproto.OpCounters, nil, &counted)).Blocks
}

func TestOnlyUnderNizzaDoesEveryReadAskTheBlockServer(t *testing.T) {
	t.Parallel()
	for _, placement := range []system.Placement{system.Split, system.Nizza} {
		_, volume, content := withLocatedFile(t, placement)
		before := blocksAskedFor(volume)
		if !bytes.Equal(must(readInPieces(volume.Root, len(content))), content) {
			t.Error("the content differs")
		}
		// The host may have dropped some of it from its cache.
		if asked := int(blocksAskedFor(volume)-before) * blockSize; (asked > len(content)/2) != (placement == system.Nizza) {
			t.Errorf("%s has asked for %d bytes of %d", placement, asked, len(content))
		}
	}
}

func TestALocationThatIsOutOfDateOrDamagedYieldsNoWrongData(t *testing.T) {
	t.Parallel()
	f, volume, content := withLocatedFile(t, system.Split)
	file := must(volume.Root.OpenFile("data", os.O_RDWR, 0))
	copy(content[1<<20:], model.Content(2, 2<<20))
	must(file.WriteAt(content[1<<20:3<<20], 1<<20))
	check(t, file.Sync())
	if !bytes.Equal(must(readInPieces(volume.Root, len(content))), content) {
		t.Error("the content differs")
	}
	f.container(volume.Root, "data").flip(f.leafAt(100))
	wantError(t, errorOf(readInPieces(volume.Root, len(content))), client.ErrIntegrity)
}

func TestTheFSServerKeepsNoRemovedSegmentOpen(t *testing.T) {
	t.Parallel()
	if os.Geteuid() != 0 {
		t.Skip("only root can list a task's descriptors")
	}
	_, volume, _ := withLocatedFile(t, system.Split)
	openSegments := func() (count int) {
		for _, link := range must(filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pidOf(volume, "fs")))) {
			if target, _ := os.Readlink(link); strings.Contains(target, ".seg") {
				count++
			}
		}
		return count
	}
	if openSegments() == 0 {
		t.Fatal("no segment is open")
	}
	check(t, volume.Root.Remove("data"))
	if check(t, volume.Root.Capability().Call(fsproto.OpCheckpoint, nil, nil)); openSegments() > 0 {
		t.Error("a segment is still open")
	}
}

func TestOnlyTheFirstMappingsAreServedWithoutTheRegionMapper(t *testing.T) {
	t.Parallel()
	f, content := mappingFixture(t, 20)
	volume := f.open()
	space := newSpace(t, volume, ipc.Read)
	mappings := make([]*client.Mapping, 40)
	for i := range mappings {
		mappings[i] = mapData(t, space, os.O_RDONLY)
	}
	mapper := pidOf(volume, "rm")
	check(t, syscall.Kill(mapper, syscall.SIGSTOP))
	eventually(t, "the region mapper to stop", func() bool { return procStatus(mapper)["State"][0] == 'T' })
	first := must(peek(mappings[0], 0, 3*blockSize))
	check(t, syscall.Kill(mapper, syscall.SIGCONT))
	if !bytes.HasPrefix(content, first) || !bytes.Equal(must(peek(mappings[len(mappings)-1], 0, len(content))), content) {
		t.Error("the content differs")
	}
}

func TestReadingAheadNeverBringsAPageFromBeforeAWrite(t *testing.T) {
	t.Parallel()
	const pages, stride = 2048, 64 * blockSize
	f, _ := mappingFixture(t, 1)
	f.write(map[string][]byte{"data": make([]byte, pages*blockSize)})
	volume := f.open()
	file, other := must(volume.Root.OpenFile("data", os.O_RDWR, 0)), mapData(t, newSpace(t, volume, ipc.ReadWrite), os.O_RDWR)
	reader := mapData(t, newSpace(t, volume, ipc.Read), os.O_RDONLY)
	for name, write := range map[string]func(offset int, data []byte) error{
		"a call":          func(offset int, data []byte) error { return errorOf(file.WriteAt(data, int64(offset))) },
		"another mapping": func(offset int, data []byte) error { return poke(other, offset, data) },
	} {
		for round := range byte(20) {
			for offset := 0; offset+2*stride < pages*blockSize; offset += blockSize {
				must(peek(reader, offset, 1))
				if offset%(5*stride) != int(round%5)*stride {
					continue
				}
				stamp := []byte{name[1], round}
				if check(t, write(offset+2*stride, stamp)); !bytes.Equal(must(peek(reader, offset+2*stride, 2)), stamp) {
					t.Fatalf("a write through %s does not show at %d", name, offset+2*stride)
				}
			}
		}
	}
}

func TestACheckBesideAMountNoticesAFileThatOnlyDescriptorsStillHold(t *testing.T) {
	m := mounted(t)
	check(t, os.WriteFile(m.path("data"), model.Content(1, 1<<20), 0o600))
	m.tfs(0, "put", "STORE", m.path("data"), "data")
	m.tfs(0, "compact", "STORE")
	m.tfs(0, "check", "STORE")
	check(t, os.Remove(slices.MaxFunc(must(filepath.Glob(filepath.Join(m.Store, "*.seg"))), func(a, b string) int {
		return cmp.Compare(must(os.Stat(a)).Size(), must(os.Stat(b)).Size())
	})))
	report, _ := m.tfs(4, "check", "STORE")
	wantText(t, report, "(store): it has lost 1 of its files")
	m.want("data", string(model.Content(1, 1<<20)))
}
