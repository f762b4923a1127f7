package machinetest

import (
	"bytes"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/tests/expect"
)

// all is the chance of a delivery that leaves nothing out.
const all = 100

// A syncClient keeps the machines' folders alike. It delivers files late, in part, in any order, and after their deletion.
type syncClient struct {
	machines []*machine
	random   *rand.Rand
	files    map[string]*syncedFile
}

type syncedFile struct {
	owner     *machine
	content   []byte
	had       map[*machine]bool
	isDeleted bool
}

func newSyncClient(between []*machine, seed uint64) *syncClient {
	return &syncClient{between, rand.New(rand.NewPCG(seed, 3)), map[string]*syncedFile{}}
}

func contentOf(in *simfs.FS, name string) []byte {
	file, err := in.Open(name, vfs.ReadOnly)
	if err != nil {
		return nil
	}
	content := make([]byte, expect.Must(file.Size()))
	n, _ := file.ReadAt(content, 0)
	return content[:n]
}

func sizesIn(in *simfs.FS) map[string]int {
	sizes := map[string]int{}
	for _, name := range expect.Must(in.List(".")) {
		if size, err := in.Size(name); err == nil && !strings.HasPrefix(name, ".") {
			sizes[name] = int(size)
		}
	}
	return sizes
}

// upload takes each file from the machine that has made it.
func (y *syncClient) upload() (sizes map[*machine]map[string]int) {
	sizes = map[*machine]map[string]int{}
	for _, m := range y.machines {
		sizes[m] = sizesIn(m.files)
		for name, size := range sizes[m] {
			if y.files[name] == nil {
				y.files[name] = &syncedFile{owner: m, had: map[*machine]bool{}}
			}
			f := y.files[name]
			if f.had[m] = true; f.owner == m && !f.isDeleted && size != len(f.content) {
				f.content = contentOf(m.files, name)
			}
		}
		for name, f := range y.files {
			if _, has := sizes[m][name]; f.had[m] && !has {
				f.isDeleted = true
			}
		}
	}
	return sizes
}

// deliver carries out each change with a chance, in percent, and reports whether it has carried out any.
func (y *syncClient) deliver(chance int) (hasDelivered bool) {
	sizes := y.upload()
	for _, name := range slices.Sorted(maps.Keys(y.files)) {
		f := y.files[name]
		for _, m := range y.machines {
			size, has := sizes[m][name]
			switch isLate := y.random.IntN(all) >= chance; {
			case isLate, !f.isDeleted && (m == f.owner || has && size == len(f.content)):
			case f.isDeleted && !has && chance < all && y.random.IntN(40) == 0:
				store(m.files, name, f.content)
			case f.isDeleted && has:
				expect.Must(0, m.files.Remove(name))
			case !f.isDeleted:
				part := f.content
				if chance < all && y.random.IntN(3) == 0 && size < len(part) {
					part = part[:size+y.random.IntN(len(part)-size+1)]
				}
				store(m.files, name, part)
				f.had[m], hasDelivered = true, true
			}
		}
	}
	return hasDelivered
}

func store(in *simfs.FS, name string, content []byte) {
	present := contentOf(in, name)
	file := expect.Must(in.Open(name, vfs.Create))
	if !bytes.HasPrefix(content, present) { // its writer has lost some of it in a power cut
		expect.Must(0, file.Truncate(0))
		present = nil
	}
	expect.Must(file.WriteAt(content[len(present):], int64(len(present))))
	expect.Must(0, file.Sync())
	expect.Must(0, in.SyncDir("."))
}
