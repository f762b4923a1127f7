package bench

import (
	"bytes"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/trustedfs/trustedfs/apps/internal/common/sampletree"
	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
)

const largeFile = 1 << 20

// A class is real files of one kind, as in Oprea and Reiter's Table 2.
type class struct {
	name     string
	suffixes []string // none for executables
	files    [][]byte

	room map[bool]int // bytes still wanted, of large files and of small ones
}

func pagesOf(content []byte) int { return (len(content) + workload.PageSize - 1) / workload.PageSize }

func (c *class) pages() (pages int) {
	for _, content := range c.files {
		pages += pagesOf(content)
	}
	return pages
}

// findClasses takes the first files of each kind that the machine has, and leaves out a class that has none.
func (b *bench) findClasses() []*class {
	classes := []*class{
		{name: "text", suffixes: []string{".txt", ".tex", ".c", ".h", ".cpp", ".java", ".ps", ".go", ".py", ".pm", ".html"}},
		{name: "object", suffixes: []string{".a", ".o", ".so"}},
		{name: "executable"},
		{name: "image", suffixes: []string{".jpg", ".jpeg", ".png"}},
		{name: "compressed", suffixes: []string{".gz", ".xz", ".zst", ".bz2", ".zip", ".deb"}},
	}
	for _, c := range classes {
		c.room = map[bool]int{true: b.sized(2<<20, 48<<20), false: b.sized(128<<10, 8<<20)}
	}
	source, err := sampletree.Find(b.ctx, b.newDirectory("source"))
	b.fail(err)
	b.announce("looking for files")
	for _, top := range []string{source, "/usr/bin", "/usr/sbin", "/usr/lib", "/usr/share", "/usr/include", "/usr/local", "/opt"} {
		visits := b.sized(10_000, 200_000)
		_ = filepath.WalkDir(top, func(name string, entry fs.DirEntry, err error) error { // what cannot be read is left out
			if visits--; visits < 0 || b.fail(nil) || name == source && top != source {
				return fs.SkipDir
			}
			if err == nil && entry.Type().IsRegular() {
				offer(classes, name, entry)
			}
			return nil
		})
	}
	return slices.DeleteFunc(classes, func(c *class) bool { return len(c.files) == 0 })
}

func offer(classes []*class, name string, entry fs.DirEntry) {
	plain, _, isVersioned := strings.Cut(name, ".so.")
	if isVersioned {
		plain += ".so"
	}
	at := slices.IndexFunc(classes, func(c *class) bool {
		return slices.Contains(c.suffixes, filepath.Ext(plain)) || c.suffixes == nil && strings.HasSuffix(filepath.Dir(name), "bin") && isELF(name)
	})
	if at < 0 {
		return
	}
	info, err := entry.Info()
	if err != nil {
		return
	}
	isLarge := info.Size() >= largeFile
	if info.Size() == 0 || classes[at].room[isLarge] < int(info.Size()) {
		return
	}
	if content, err := os.ReadFile(name); err == nil && len(content) == int(info.Size()) {
		classes[at].files = append(classes[at].files, content)
		classes[at].room[isLarge] -= max(len(content), workload.PageSize)
	}
}

func isELF(name string) bool {
	file, err := os.Open(name)
	if err != nil {
		return false
	}
	defer file.Close()
	var magic [4]byte
	_, err = io.ReadFull(file, magic[:])
	return err == nil && bytes.Equal(magic[:], []byte("\x7fELF"))
}
