package tests

import (
	"fmt"
	"os"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/dataspace/dsproto"
	"github.com/trustedfs/trustedfs/servers/dataspace/uffd"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// attachWithoutMapper returns a dataspace of the file "data", which an app drives itself.
func attachWithoutMapper(t *testing.T, root *client.Dir, holder byte) *ipc.Cap {
	var opened fsproto.Opened
	var granted ipc.FD
	var memory dsproto.Memory
	check(t, root.Capability().Call(fsproto.OpOpen, &fsproto.OpenRequest{Place: fsproto.Place{Path: "data"}}, &opened))
	check(t, root.Capability().Call(fsproto.OpMap, &fsproto.MapRequest{Handle: opened.Handle}, &granted))
	dataspace := must(ipc.Adopt(granted))
	check(t, dataspace.Call(dsproto.OpJoin, &dsproto.Holder{holder, 1}, &memory))
	defer memory.FD.Close()
	pages := must(unix.Mmap(int(memory.FD), 0, (int(memory.Size)+blockSize-1)&^(blockSize-1), unix.PROT_READ, unix.MAP_PRIVATE))
	t.Cleanup(func() {
		dataspace.Close()
		_ = unix.Munmap(pages)
	})
	faults, _, err := uffd.Open()
	check(t, err)
	check(t, faults.Register(uffd.RangeOf(pages), false))
	attachment := dsproto.Attachment{Userfaultfd: ipc.FD(faults), Address: uffd.RangeOf(pages).Start, Span: dsproto.Span{End: uint64(len(pages))}}
	check(t, dataspace.Call(dsproto.OpAttach, &attachment, nil))
	return dataspace
}

func TestRevokingADataspaceEndsTheReadingOfItsFaults(t *testing.T) {
	t.Parallel()
	f, _ := mappingFixture(t, 10)
	volume := f.open()
	dataspace := attachWithoutMapper(t, newSpace(t, volume, ipc.Read), 1)
	var granted ipc.FD
	check(t, dataspace.Call(dsproto.OpOpenFaults, nil, &granted))
	reader, served := must(ipc.Adopt(granted)), make(chan error)
	defer reader.Close()
	userfaultfds := func() (count int) {
		directory := fmt.Sprintf("/proc/%d/fd/", pidOf(volume, "dataspace"))
		for _, entry := range must(os.ReadDir(directory)) {
			if target, _ := os.Readlink(directory + entry.Name()); target == "anon_inode:[userfaultfd]" {
				count++
			}
		}
		return count
	}
	go func() { served <- reader.Call(dsproto.OpServeFaults, nil, &dsproto.Failure{}) }()
	if os.Geteuid() == 0 { // others cannot look into a task
		eventually(t, "the reading", func() bool { return userfaultfds() == 2 })
	}
	check(t, dataspace.RevokeWithin(time.Minute))
	wantError(t, <-served, ipc.ErrGone)
	if dataspace.Close(); os.Geteuid() == 0 {
		eventually(t, "the end of the dataspace", func() bool { return userfaultfds() == 0 })
	}
}

func TestManySequentialReadersDoNotFillTheProvidersMemory(t *testing.T) {
	t.Parallel()
	const readers = 150
	f, _ := mappingFixture(t, 1024)
	volume := f.open()
	root := newSpace(t, volume, ipc.Read)
	var dataspaces []*ipc.Cap
	for holder := range byte(readers) {
		dataspaces = append(dataspaces, attachWithoutMapper(t, root, holder))
	}
	var reading sync.WaitGroup
	var heapKiB [readers]int
	for i, dataspace := range dataspaces {
		reading.Go(func() {
			for _, page := range []uint64{0, 16, 64, 128, 320} {
				if err := dataspace.Call(dsproto.OpFault, &dsproto.Fault{Offset: page * blockSize}, nil); err != nil {
					t.Error(err)
				}
			}
			_, _ = fmt.Sscan(procStatus(pidOf(volume, "dataspace"))["RssAnon"], &heapKiB[i])
		})
	}
	reading.Wait()
	for _, kiB := range heapKiB {
		if kiB == 0 || kiB > 64<<10 && os.Getenv("TFS_TEST_RACE") == "" {
			t.Fatalf("the provider takes %d KiB", kiB)
		}
	}
}
