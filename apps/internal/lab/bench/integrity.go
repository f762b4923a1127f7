package bench

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/apps/internal/lab/report"
	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/fs"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// integrity redoes Oprea and Reiter's Tables 3 to 5 and 7.
func (b *bench) integrity() {
	b.note("integrity: real files of this machine, in order 128 KiB at a time, or shuffled 4 KiB at a time. Times are for a block; writing ends with a checkpoint, and reading starts with cold trusted caches. "+
		"'tagged' blocks need a link in the tree: under rand they look random, and under comp they do not compress.",
		"integrity.touched is all that passes to or from the block server beyond the files' own blocks. integrity.stored is what their containers hold beyond those; 'large' counts files of 1 MiB and more.")
	classes, v := b.findClasses(), b.newVolume()
	v.options.FSFlags = []string{"--no-journal", "--always-ask"} // so that the block server counts every block
	for _, c := range classes {
		b.note(fmt.Sprintf("integrity: the class %s is %d files of %s.", c.name, len(c.files), text.Size(int64(c.pages())*workload.PageSize)))
	}
	var sets []*fileSet
	for _, c := range classes {
		for _, scheme := range fsproto.Schemes() {
			if b.wants(scheme.String()) {
				sets = append(sets, &fileSet{bench: b, class: c, scheme: scheme}, &fileSet{bench: b, class: c, scheme: scheme, shuffled: true})
				sets[len(sets)-1].countTagged()
			}
		}
	}
	if len(sets) > 0 { // or the first set would pay for touching the tasks' memory
		unreported := &bench{Options: b.Options, ctx: b.ctx}
		sets = slices.Insert(sets, 0, &fileSet{bench: unreported, class: &class{name: "warm-up", files: classes[0].files}, scheme: fsproto.Merkle, shuffled: true})
	}
	for range b.repeats(1, 3) {
		for _, step := range []func(*fileSet, *system.Volume) error{(*fileSet).write, (*fileSet).read} {
			b.fail(v.use(func(running *system.Volume) (err error) {
				for i := 0; i < len(sets) && !b.fail(err); i++ {
					err = step(sets[i], running)
				}
				return err
			}))
		}
		b.fail(v.use(func(running *system.Volume) (err error) {
			for i := 0; i < len(sets) && err == nil && b.Shim != shim.VM; i++ { // whose guest takes no further window
				err = sets[i].measureStorage(running)
			}
			return cmp.Or(err, running.Root.RemoveAll("sets"))
		}))
	}
	b.advise(classes)
}

// A fileSet is the files of one class under one scheme.
type fileSet struct {
	*bench
	class    *class
	scheme   fsproto.Scheme
	shuffled bool
	numbers  []fsproto.FileNumber
}

func (s *fileSet) row(what string) string {
	if s.shuffled {
		what += "-shuffled"
	}
	return fmt.Sprintf("integrity.%s.%s", what, s.class.name)
}

func (s *fileSet) directory() string { return "sets/" + s.row(s.scheme.String()) }

func (s *fileSet) countTagged() {
	needsTag, tagged := fs.NeedsTag(s.scheme), 0
	for _, content := range s.class.files {
		for part := range slices.Chunk(content, workload.PageSize) {
			var page [workload.PageSize]byte
			if copy(page[:], part); needsTag(&page) {
				tagged++
			}
		}
	}
	s.Add("integrity.tagged."+s.class.name, s.scheme.String(), "% of blocks", 100*float64(tagged)/float64(s.class.pages()))
}

// transfer opens each file, and times do on all its parts.
func (s *fileSet) transfer(running *system.Volume, what string, flag int, do func(file *client.File, part []byte, offset int64) error) error {
	s.announce("measuring " + s.row(what) + " under " + s.scheme.String())
	before, err := counters(running)
	began, step, random := time.Now(), 128<<10, rand.New(rand.NewPCG(1, 2))
	if s.shuffled {
		step = workload.PageSize
	}
	for i := 0; i < len(s.class.files) && err == nil; i++ {
		var file *client.File
		if file, err = running.Root.OpenFile(s.directory()+"/"+strconv.Itoa(i), flag, 0); err != nil {
			return err
		}
		parts := slices.Collect(slices.Chunk(s.class.files[i], step))
		order := random.Perm(len(parts))
		if !s.shuffled {
			slices.Sort(order)
		}
		for _, part := range order {
			err = cmp.Or(err, do(file, parts[part], int64(part*step)))
		}
		err = cmp.Or(err, file.Close())
	}
	err = cmp.Or(err, running.Root.Sync())
	elapsed, pages := time.Since(began), float64(s.class.pages())
	after, countErr := counters(running)
	s.Add(s.row(what), s.scheme.String(), report.Nanoseconds, float64(elapsed)/pages)
	s.Add(s.row("touched-"+what), s.scheme.String(), "B a block", (float64(after.Blocks-before.Blocks)/pages-1)*workload.PageSize)
	return cmp.Or(err, countErr)
}

func (s *fileSet) write(running *system.Volume) error {
	root := running.Root
	err := cmp.Or(root.MkdirAll(s.directory(), 0o755), root.SetIntegrity(s.directory(), s.scheme))
	for i := 0; i < len(s.class.files) && err == nil; i++ {
		err = root.WriteFile(s.directory()+"/"+strconv.Itoa(i), nil, 0o644)
	}
	if err := cmp.Or(err, root.Sync()); err != nil {
		return err
	}
	return s.transfer(running, "write", os.O_WRONLY, func(file *client.File, part []byte, offset int64) error {
		_, err := file.WriteAt(part, offset)
		return err
	})
}

func (s *fileSet) read(running *system.Volume) error {
	s.numbers = nil
	for i := range s.class.files { // which also fetches the directory and the inodes
		info, err := running.Root.Lstat(s.directory() + "/" + strconv.Itoa(i))
		if err != nil {
			return err
		}
		s.numbers = append(s.numbers, client.AttrOf(info).File)
	}
	buffer := make([]byte, 128<<10)
	return s.transfer(running, "read", os.O_RDONLY, func(file *client.File, part []byte, offset int64) error {
		if _, err := file.ReadAt(buffer[:len(part)], offset); err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		if !bytes.Equal(buffer[:len(part)], part) {
			return errors.New("a file has come back changed")
		}
		return nil
	})
}

// storedBytes counts the blocks that the block server has of a container, which must end by a position.
func storedBytes(blocks *ipc.Cap, window ipc.Window, container blockproto.Container, end blockproto.Position) (stored int64, err error) {
	var zeros [blockproto.BlockSize]byte
	for part := (blockproto.Extent{Container: container}); part.Start < end && err == nil; part.Start = part.End {
		part.End = min(part.Start+blockproto.BatchBlocks, end)
		err = blocks.Call(blockproto.OpRead, &blockproto.Extents{part}, nil)
		for block := range slices.Chunk(window[:(part.End-part.Start)*blockproto.BlockSize], blockproto.BlockSize) {
			if !bytes.Equal(block, zeros[:]) {
				stored += blockproto.BlockSize
			}
		}
	}
	return stored, err
}

func (s *fileSet) measureStorage(running *system.Volume) error {
	blocks, err := running.Grant("blocks", "", ipc.Read)
	if err != nil {
		return err
	}
	defer blocks.Close()
	window, memory, err := ipc.NewWindow(blockproto.WindowSize)
	if err != nil {
		return err
	}
	defer window.Close()
	if err := blocks.Call(blockproto.OpAttach, &memory, nil); err != nil {
		return err
	}
	extra, pages := map[bool]int64{}, map[bool]int{}
	for i, number := range s.numbers {
		content := s.class.files[i]
		maxNodes := blockproto.Position(pagesOf(content)/64 + 4)
		leaves, err := storedBytes(blocks, window, blockproto.Container(number), blockproto.Position(pagesOf(content))+maxNodes)
		nodes, nodesErr := storedBytes(blocks, window, blockproto.Container(number)+blockproto.NodeContainers, maxNodes)
		if err := cmp.Or(err, nodesErr); err != nil {
			return err
		}
		extra[len(content) >= largeFile] += leaves + nodes - int64(pagesOf(content))*workload.PageSize
		pages[len(content) >= largeFile] += pagesOf(content)
	}
	s.Add(s.row("stored"), s.scheme.String(), "B a block", float64(extra[true]+extra[false])/float64(pages[true]+pages[false]))
	if pages[true] > 0 {
		s.Add(s.row("stored-large"), s.scheme.String(), "B a block", float64(extra[true])/float64(pages[true]))
	}
	return nil
}

// advise judges the goal, and names the best scheme for each class as the paper's Table 7 does.
func (b *bench) advise(classes []*class) {
	for _, c := range classes {
		cost := func(what string, scheme fsproto.Scheme) report.Estimate {
			return b.cost("integrity."+what+"."+c.name, scheme.String())
		}
		best := func(what string) fsproto.Scheme {
			return slices.MinFunc(fsproto.Schemes(), func(x, y fsproto.Scheme) int { return cmp.Compare(cost(what, x).Value, cost(what, y).Value) })
		}
		if len(b.Only) == 0 && b.Shim != shim.VM {
			b.note(fmt.Sprintf("integrity: for the class %s, %v writes fastest, %v reads fastest, and %v stores least.", c.name, best("write"), best("read"), best("stored")))
		}
		for _, scheme := range []fsproto.Scheme{fsproto.Rand, fsproto.Comp} {
			for _, what := range []string{"stored-large", "stored-large-shuffled"} {
				if c.name == "text" || c.name == "executable" {
					b.atMost(0.1, fmt.Sprintf("integrity.%s.%s: %v / merkle", what, c.name, scheme), cost(what, scheme).Over(cost(what, fsproto.Merkle)))
				}
			}
		}
	}
}
