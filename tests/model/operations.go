package model

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"strings"
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// An Op changes what a volume shows in at most one atomic step.
type Op struct {
	Name   string
	IsSync bool
	model  func(*FS) error
	real   func(*client.Dir) error
}

// Apply applies op to the model alone, where it may well fail.
func (op Op) Apply(m *FS) { _ = op.model(m) }

// Do applies op to the volume alone.
func (op Op) Do(volume *client.Dir) error { return op.real(volume) }

// Run applies op to both, and fails if they answer differently.
func (op Op) Run(m *FS, volume *client.Dir) error {
	want := op.model(m)
	if got := op.real(volume); !errors.Is(got, want) {
		return fmt.Errorf("%s: the volume says %w, and the model %v", op.Name, got, want) //nolint:errorlint
	}
	return nil
}

// Try applies op to the volume, and to the model unless the volume fails with
// one of the errors given, which must then have changed nothing.
func (op Op) Try(m *FS, volume *client.Dir, allowed ...error) (applied bool, err error) {
	got := op.real(volume)
	for _, failure := range allowed {
		if errors.Is(got, failure) {
			return false, nil
		}
	}
	op.real = func(*client.Dir) error { return got }
	return true, op.Run(m, volume)
}

func withFile(d *client.Dir, name string, use func(*client.File) error) error {
	file, err := d.OpenFile(name, os.O_RDWR|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	return use(file)
}

func withRegular(name string, use func(*node)) func(*FS) error {
	return func(m *FS) error {
		n, err := m.regular(name)
		if err == nil {
			use(n)
		}
		return err
	}
}

func withNode(name string, use func(*node) error) func(*FS) error {
	return func(m *FS) error {
		if n := m.lookUp(name); n != nil {
			return use(n)
		}
		return syscall.ENOENT
	}
}

// Sync makes all earlier operations durable. It anchors them too, which leaves a crash the least room.
func Sync() Op {
	return Op{"sync", true, func(*FS) error { return nil }, (*client.Dir).SyncAnchored}
}

// Create makes an empty file.
func Create(name string, spec fsproto.NewFile) Op {
	spec.Mode = fsproto.KindRegular | 0o640
	return Op{Name: fmt.Sprint("create ", name, " ", spec.Scheme), model: func(m *FS) error { return m.create(name, newNode(0o640)) },
		real: func(d *client.Dir) error { return d.Make(name, spec) }}
}

// SetIntegrity sets what the files of a directory inherit, which the model does not show.
func SetIntegrity(name string, scheme fsproto.Scheme) Op {
	return Op{Name: fmt.Sprint("set ", name, " to ", scheme), model: func(*FS) error { return nil },
		real: func(d *client.Dir) error { return d.SetIntegrity(name, scheme) }}
}

// Mkdir makes a directory.
func Mkdir(name string) Op {
	return Op{Name: "mkdir " + name, model: func(m *FS) error { return m.create(name, newNode(fs.ModeDir|0o750)) },
		real: func(d *client.Dir) error { return d.Mkdir(name, 0o750) }}
}

// Symlink makes a symbolic link.
func Symlink(target, name string) Op {
	return Op{Name: "symlink " + name, real: func(d *client.Dir) error { return d.Symlink(target, name) },
		model: func(m *FS) error {
			link := newNode(fs.ModeSymlink | 0o777)
			link.target = target
			return m.create(name, link)
		}}
}

// Write writes at most a window's worth.
func Write(name string, offset int64, data []byte) Op {
	return Op{Name: fmt.Sprintf("write %s at %d, %d bytes", name, offset, len(data)),
		model: withRegular(name, func(n *node) { n.write(offset, data) }),
		real: func(d *client.Dir) error {
			return withFile(d, name, func(f *client.File) error {
				_, err := f.WriteAt(data, offset)
				return err
			})
		}}
}

// Replace fills an unnamed file, and then gives it a name in one step.
func Replace(name string, data []byte) Op {
	return Op{Name: fmt.Sprintf("replace %s by %d bytes", name, len(data)),
		model: func(m *FS) error {
			if old := m.lookUp(name); old != nil && old.mode.IsDir() {
				return syscall.EISDIR
			}
			n := newNode(0o600)
			n.write(0, data)
			m.set(name, n)
			return nil
		},
		real: func(d *client.Dir) error {
			file, err := d.OpenFile(".", os.O_WRONLY|client.Unnamed, 0o600)
			if err != nil {
				return err
			}
			defer file.Close()
			if _, err := file.Write(data); err != nil {
				return err
			}
			return file.Publish(d, name)
		}}
}

// Truncate sets a file's size.
func Truncate(name string, size int64) Op {
	return Op{Name: fmt.Sprintf("truncate %s to %d", name, size), model: withRegular(name, func(n *node) { n.truncate(size) }),
		real: func(d *client.Dir) error {
			return withFile(d, name, func(f *client.File) error { return f.Truncate(size) })
		}}
}

// Patch sets a file's size and replaces some of its pages, in one step.
func Patch(name string, size int64, pages ...int64) Op {
	patch, content := fsproto.Patch{Size: uint64(size)}, []byte(nil)
	for _, page := range pages {
		length := min(pageSize, size-page*pageSize)
		patch.Runs = append(patch.Runs, fsproto.Run{Offset: uint64(page * pageSize), Length: uint64(length)})
		content = append(content, Content(uint64(size+page), int(length))...)
	}
	return Op{Name: fmt.Sprintf("patch pages %v of %s, which gets %d bytes", pages, name, size),
		model: withRegular(name, func(n *node) {
			n.truncate(size)
			for i, run := range patch.Runs {
				n.write(int64(run.Offset), content[i*pageSize:][:run.Length])
			}
		}),
		real: func(d *client.Dir) error {
			return withFile(d, name, func(f *client.File) error {
				info, err := f.Stat()
				if err != nil {
					return err
				}
				return f.Patch(fsproto.Patch{Changed: client.AttrOf(info).Changed, Size: patch.Size, Runs: patch.Runs}, content)
			})
		}}
}

// Punch makes a hole of whole pages, which is one step.
func Punch(name string, firstPage, pages int64) Op {
	punched := func(index int64, _ [pageSize]byte) bool { return index >= firstPage && index < firstPage+pages }
	return Op{Name: fmt.Sprintf("punch %d pages of %s from %d", pages, name, firstPage),
		model: withRegular(name, func(n *node) { maps.DeleteFunc(n.pages, punched) }),
		real: func(d *client.Dir) error {
			return withFile(d, name, func(f *client.File) error { return f.PunchHole(firstPage*pageSize, pages*pageSize) })
		}}
}

// Remove removes a name.
func Remove(name string) Op {
	return Op{Name: "remove " + name, model: func(m *FS) error { return m.remove(name) },
		real: func(d *client.Dir) error { return d.Remove(name) }}
}

// Rename moves a name.
func Rename(from, to string) Op {
	return Op{Name: "rename " + from + " " + to, model: func(m *FS) error { return m.rename(from, to) },
		real: func(d *client.Dir) error { return d.Rename(from, to) }}
}

// Exchange swaps two names.
func Exchange(a, b string) Op {
	return Op{Name: "exchange " + a + " " + b, model: func(m *FS) error { return m.exchange(a, b) },
		real: func(d *client.Dir) error { return d.Exchange(a, b) }}
}

// Link adds a name.
func Link(from, to string) Op {
	return Op{Name: "link " + from + " " + to, model: func(m *FS) error { return m.link(from, to) },
		real: func(d *client.Dir) error { return d.Link(from, to) }}
}

// SetXattr sets an extended attribute.
func SetXattr(name, attribute, value string) Op {
	return Op{Name: "setxattr " + name, real: func(d *client.Dir) error { return d.SetXattr(name, attribute, []byte(value)) },
		model: withNode(name, func(n *node) error {
			n.xattrs[attribute] = value
			return nil
		})}
}

func removeXattr(name, attribute string) Op {
	return Op{Name: "removexattr " + name, real: func(d *client.Dir) error { return d.RemoveXattr(name, attribute) },
		model: withNode(name, func(n *node) error {
			if _, set := n.xattrs[attribute]; !set {
				return syscall.ENODATA
			}
			delete(n.xattrs, attribute)
			return nil
		})}
}

func chmod(name string, perm fs.FileMode) Op {
	return Op{Name: "chmod " + name,
		real: func(d *client.Dir) error {
			return d.SetAttr(name, fsproto.SetPermissions, fsproto.Attr{Mode: fsproto.ModeOf(perm)})
		},
		model: withNode(name, func(n *node) error {
			n.mode = n.mode.Type() | perm
			return nil
		})}
}

// read checks a range, if remove is set after removing the open file.
func read(m *FS, name string, offset, length int64, remove bool) Op {
	var want []byte
	if n, err := m.regular(name); err == nil {
		want = n.read(offset, length)
	}
	op := Op{Name: fmt.Sprintf("read %s at %d, %d bytes, removed %v", name, offset, length, remove)}
	op.model = func(m *FS) error {
		if _, err := m.regular(name); err != nil || !remove {
			return err
		}
		return m.remove(name)
	}
	op.real = func(d *client.Dir) error {
		return withFile(d, name, func(f *client.File) error {
			if remove {
				if err := d.Remove(name); err != nil {
					return err
				}
			}
			got := make([]byte, length)
			n, err := f.ReadAt(got, offset)
			if err != nil && !errors.Is(err, io.EOF) {
				return map[bool]error{false: err, true: errors.New("an open file became unreadable")}[remove]
			}
			if !bytes.Equal(got[:n], want) {
				return errors.New("wrong data")
			}
			return nil
		})
	}
	return op
}

// A Generator draws operations that mostly succeed.
type Generator struct {
	*rand.Rand
	// MaxWrite bounds the length of a write.
	MaxWrite int
}

// NewGenerator returns a generator whose operations depend only on seed.
func NewGenerator(seed uint64) *Generator {
	return &Generator{rand.New(rand.NewPCG(seed, 0)), fsproto.WindowSize}
}

// offset lies near where a tree gains a level, or a container a segment.
func (g *Generator) offset() int64 {
	edges := []int64{0, 0, 0, 1, 1, 2, 40, 127, 128, 129, 256, 128 * 128, 260_096, 128 * 128 * 128, 128 * 128 * 128 * 128}
	at := edges[g.IntN(len(edges))] * pageSize
	if g.IntN(2) == 0 {
		at += g.Int64N(3*pageSize) - 2*pageSize
	}
	return max(at, 0)
}

func (g *Generator) length() int {
	return min([]int{1 + g.IntN(100), pageSize, 1 + g.IntN(5*pageSize), 1 + g.IntN(fsproto.WindowSize)}[g.IntN(4)], g.MaxWrite)
}

// Next returns an operation for the model as it is now.
func (g *Generator) Next(m *FS) Op {
	var directories, names []string
	m.walk(func(name string, n *node) {
		if n.mode.IsDir() && strings.Count(name, "/") < 5 {
			directories = append(directories, name)
		}
		if name != "." && len(name) < 2000 {
			names = append(names, name)
		}
	})
	// Long names, mostly in one directory, so that its buckets split.
	fresh := func() string {
		directory := directories[g.IntN(len(directories))*g.IntN(2)]
		return path.Join(directory, fmt.Sprintf("%0*d", []int{1, 250}[g.IntN(2)], g.IntN(60)))
	}
	old := fresh
	if len(names) > 0 && g.IntN(20) > 0 {
		old = func() string { return names[g.IntN(len(names))] }
	}
	either := []func() string{old, fresh}[g.IntN(2)]
	attribute := fmt.Sprint("user.", g.IntN(3))
	choices := []struct {
		weight int
		draw   func() Op
	}{
		{3, func() Op { return Create(fresh(), fsproto.NewFile{Plaintext: true}) }},
		{10, func() Op { return Create(fresh(), fsproto.NewFile{Scheme: fsproto.Scheme(g.IntN(4))}) }},
		{1, func() Op { return SetIntegrity(directories[g.IntN(len(directories))], fsproto.Schemes()[g.IntN(3)]) }},
		{3, func() Op { return Mkdir(fresh()) }},
		{2, func() Op { return Symlink(strings.Repeat("t", []int{1, 96, 97, 4095}[g.IntN(4)]), fresh()) }},
		{21, func() Op { return Write(old(), g.offset(), Content(g.Uint64(), g.length())) }},
		{3, func() Op { return Replace(either(), Content(g.Uint64(), g.length())) }},
		{10, func() Op { return Truncate(old(), g.offset()) }},
		{3, func() Op { return Punch(old(), g.offset()/pageSize, int64(1+g.length()/pageSize)) }},
		{12, func() Op { return read(m, old(), g.offset(), int64(g.length()), false) }},
		{2, func() Op { return read(m, old(), 0, int64(g.length()), true) }},
		{9, func() Op { return Remove(old()) }},
		{6, func() Op { return Rename(old(), either()) }},
		{2, func() Op { return Exchange(old(), old()) }},
		{3, func() Op { return Link(old(), fresh()) }},
		{3, func() Op { return SetXattr(old(), attribute, fmt.Sprintf("%0*d", g.IntN(3000), g.Int())) }},
		{2, func() Op { return removeXattr(old(), attribute) }},
		{2, func() Op { return chmod(old(), fs.FileMode(g.IntN(0o1000))) }},
		{3, Sync},
	}
	for at := g.IntN(100); ; choices = choices[1:] {
		if at -= choices[0].weight; at < 0 {
			return choices[0].draw()
		}
	}
}
