package tests

import (
	"bytes"
	"fmt"
	"os"
	"runtime/debug"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/servers/dataspace/uffd"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestOnlyADamagedPageFailsUnlessPoisoningIsOff(t *testing.T) {
	t.Parallel()
	const damaged = 5
	for _, flags := range [][]string{nil, {"--take-all-faults"}, {"--no-poison"}, {"--no-poison", "--take-all-faults"}} {
		t.Run(fmt.Sprint(flags), func(t *testing.T) {
			f, content := mappingFixture(t, 10)
			f.Adjust = adjust("rm", func(task *control.Task) { task.Args = append(task.Args, flags...) })
			volume := f.open()
			f.container(volume.Root, "data").flip(f.leafAt(damaged))
			mapping, other := mapData(t, newSpace(t, volume, ipc.Read), os.O_RDONLY), mapData(t, newSpace(t, volume, ipc.Read), os.O_RDONLY)
			must(peek(mapping, 0, 1))
			wantFault(t, errorOf(peek(mapping, damaged*blockSize, 1)), client.ErrIntegrity)

			for _, page := range []int{0, 8} { // one that was present, and one that was not
				want := content[page*blockSize:][:blockSize]
				if got, err := peek(mapping, page*blockSize, blockSize); slices.Contains(flags, "--no-poison") {
					wantFault(t, err, client.ErrIntegrity)
					wantText(t, fmt.Sprint(err), fmt.Sprintf("at offset %d, which ended the whole mapping", damaged*blockSize))
				} else if err != nil || !bytes.Equal(got, want) {
					t.Errorf("page %d is not damaged, and does not read back: %v", page, err)
				}
				if got, err := peek(other, page*blockSize, blockSize); err != nil || !bytes.Equal(got, want) {
					t.Errorf("page %d does not read back in another address space: %v", page, err)
				}
			}
		})
	}
}

// touchFails reads a byte outside [client.Mapping.Access], which would take the poison away again.
func touchFails(mapping *client.Mapping, offset int) (fails bool) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { fails = recover() != nil }()
	_ = fmt.Sprint(mapping.Bytes()[offset])
	return false
}

// Poison takes the place of a page's write protection, without which the provider would not notice a write.
func TestAWriteToAPageThatWasPoisonedIsSaved(t *testing.T) {
	t.Parallel()
	const offset = 5 * blockSize
	f, content := mappingFixture(t, 10)
	volume := f.open()
	space, container := newSpace(t, volume, ipc.ReadWrite), f.container(volume.Root, "data")
	poisoned, second := mapData(t, space, os.O_RDWR), mapData(t, space, os.O_RDONLY)
	if container.flip(f.leafAt(5)); !touchFails(poisoned, offset) {
		t.Fatal("the damaged page can be read")
	}
	_, sink := pipe(t)
	wantError(t, errorOf(sink.Write(poisoned.Bytes()[offset:][:1])), syscall.EFAULT)

	container.flip(f.leafAt(5))
	must(peek(second, offset, 1)) // the mended page is now in the memory that both mappings share
	wantFault(t, poke(poisoned, offset, []byte("saved")), client.ErrIntegrity)
	check(t, poke(poisoned, offset, []byte("saved")))
	check(t, poisoned.Sync())
	if copy(content[offset:], "saved"); !bytes.Equal(must(volume.Root.ReadFile("data")), content) {
		t.Error("the write was lost")
	}
}

// Before Linux 6.4, collapsing a mapping into a huge page fills its missing pages with zeros. Later kernels refuse
// that for any mapping with a userfaultfd, so on them only the mapping's flag shows the safeguard.
func TestAMappingIsClosedToTransparentHugePages(t *testing.T) {
	t.Parallel()
	rig.Need(t, errorOf(os.Stat("/sys/kernel/mm/transparent_hugepage")) == nil, "transparent huge pages")
	f, _ := mappingFixture(t, 2)
	space := newSpace(t, f.open(), ipc.ReadWrite)
	for _, flag := range []int{os.O_RDONLY, os.O_RDWR} {
		start := fmt.Sprintf("\n%08x-", uffd.RangeOf(mapData(t, space, flag).Bytes()).Start)
		_, entry, _ := strings.Cut(string(must(os.ReadFile("/proc/self/smaps"))), start)
		_, flags, _ := strings.Cut(entry, "VmFlags:")
		if flags, _, _ = strings.Cut(flags, "\n"); !slices.Contains(strings.Fields(flags), "nh") {
			t.Errorf("the mapping has the flags %q, without nh", flags)
		}
	}
}
