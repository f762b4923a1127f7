package transfer

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

const allFields = fsproto.SetPermissions | fsproto.SetUID | fsproto.SetGID | fsproto.SetAccessed | fsproto.SetModified

// PutOptions says how to store files.
type PutOptions struct {
	Observer
	Plaintext bool
	Scheme    fsproto.Scheme // of the files, and for the directories to pass on
	Store     string         // the volume's own store, which is never copied into itself
}

type hostInode struct{ device, number uint64 }

type putter struct {
	copier
	root      *client.Dir
	plaintext bool
	scheme    fsproto.Scheme
	store     hostInode
	linked    map[hostInode]string // the first name of each file that has several
}

func newPutter(root *client.Dir, options PutOptions) *putter {
	p := &putter{copier: newCopier(options.Observer), root: root, plaintext: options.Plaintext, scheme: options.Scheme, linked: map[hostInode]string{}}
	var store unix.Stat_t
	if unix.Stat(options.Store, &store) == nil {
		p.store = hostInode{store.Dev, store.Ino}
	}
	return p
}

// Put makes to, an absolute path in the volume, a copy of the file or tree from.
func Put(root *client.Dir, from, to string, options PutOptions) (Totals, error) {
	p := newPutter(root, options)
	err := p.put(localAt(from), entry{root, to, to})
	return p.Totals, err
}

// PutStream makes to a file that holds what from yields.
func PutStream(root *client.Dir, from io.Reader, to string, options PutOptions) (Totals, error) {
	p := newPutter(root, options)
	err := p.settle(to, p.publish(entry{root, to, to}, func(file *client.File) error {
		_, err := p.stream(file, from)
		return err
	}))
	return p.Totals, err
}

func (p *putter) put(from local, to entry) error {
	stat, err := from.stat()
	if err != nil {
		return p.settle(from.path, err)
	}
	return p.settle(from.path+" to "+to.path, p.copy(from, to, &stat))
}

func (p *putter) copy(from local, to entry, stat *unix.Stat_t) error {
	identity := hostInode{stat.Dev, stat.Ino}
	if first, seen := p.linked[identity]; seen {
		if err := p.link(first, to); !errors.Is(err, syscall.EPERM) { // a share has no hard links, and gets a copy
			return err
		}
	}
	attr := attrOf(stat)
	var err error
	attr.HasXattrs = true
	switch kindOf(stat) {
	case fsproto.KindRegular:
		attr.HasXattrs, err = p.regular(from, to, stat)
	case fsproto.KindDirectory:
		if identity == p.store {
			return errors.New("this is the volume's own store")
		}
		attr.HasXattrs, err = p.directory(from, to)
	default:
		err = p.special(from, to, stat)
	}
	if err == nil && kindOf(stat) != fsproto.KindRegular {
		err = to.dir.SetAttr(to.name, allFields, attr)
	}
	if err != nil {
		return err
	}
	if stat.Nlink > 1 && kindOf(stat) != fsproto.KindDirectory {
		p.linked[identity] = to.path
	}
	if !attr.HasXattrs {
		return nil
	}
	return p.xattrs(from, to)
}

func (p *putter) link(first string, to entry) error {
	return replacing(entry{p.root, to.path, to.path}, func(name string) error { return errors.Unwrap(p.root.Link(first, name)) })
}

func (p *putter) xattrs(from local, to entry) error {
	xattrs, err := from.xattrs(p.buffer)
	for _, xattr := range xattrs {
		err := to.dir.SetXattr(to.name, xattr.Name, xattr.Value)
		if errors.Is(err, syscall.EOPNOTSUPP) { // a share keeps only the user's own
			continue
		}
		if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EMSGSIZE) { // this file's limit, so the copy can go on
			return fmt.Errorf("extended attribute %s: %v", xattr.Name, Cause(err)) //nolint:errorlint
		}
		if err != nil {
			return err
		}
	}
	return err
}

// publish gives a new file its name only once write has filled it.
func (p *putter) publish(to entry, write func(*client.File) error) error {
	directory, _ := path.Split(to.name)
	flags := os.O_WRONLY | client.Unnamed | client.Integrity(p.scheme)
	if p.plaintext {
		flags |= client.Plaintext
	}
	file, err := to.dir.OpenFile(directory+".", flags, 0o644)
	if err != nil {
		return err
	}
	if err = write(file); err == nil {
		err = file.Publish(to.dir, to.name)
	}
	if closeErr := file.Close(); err == nil {
		return closeErr
	}
	if errors.Is(err, syscall.EINVAL) && !validName(path.Base(to.name)) {
		return syscall.EISDIR
	}
	return err
}

func validName(name string) bool { return name != "/" && name != "." && name != ".." }

func (p *putter) attrOfRegular(stat *unix.Stat_t) fsproto.Attr {
	attr := attrOf(stat)
	attr.Plaintext, attr.Scheme = p.plaintext, p.scheme
	return attr
}

// fitsBuffer is false for a file with holes.
func (p *putter) fitsBuffer(stat *unix.Stat_t) bool {
	return stat.Size < int64(len(p.buffer)) && stat.Blocks*512 >= stat.Size
}

func (p *putter) countBytes(bytes int) {
	p.Bytes += int64(bytes)
	p.Progress(int64(bytes))
}

// regular reports whether the file may have extended attributes.
func (p *putter) regular(from local, to entry, stat *unix.Stat_t) (bool, error) {
	source, err := from.open(unix.O_RDONLY, 0)
	if err != nil {
		return false, err
	}
	defer source.Close()
	return mayHaveXattrs(int(source.Fd())), p.content(source, to, stat)
}

func (p *putter) content(source *os.File, to entry, stat *unix.Stat_t) error {
	if p.fitsBuffer(stat) && validName(path.Base(to.name)) {
		if content, isWhole := readWhole(int(source.Fd()), stat, p.buffer); isWhole {
			err := to.dir.Store(to.name, content, allFields, p.attrOfRegular(stat))
			if err == nil {
				p.countBytes(len(content))
			}
			return err
		}
	}
	return p.publish(to, func(file *client.File) error {
		before := p.Bytes
		size, err := p.sparse(file, source, extentsOf(source, stat))
		if err == nil && size != p.Bytes-before { // it has holes, perhaps one at the end
			err = file.Truncate(size)
		}
		if err != nil {
			return err
		}
		return file.SetAttr(allFields, attrOf(stat))
	})
}

func (p *putter) special(from local, to entry, stat *unix.Stat_t) (err error) {
	spec := fsproto.NewFile{Mode: fsproto.Mode(stat.Mode), Device: stat.Rdev}
	if kindOf(stat) == fsproto.KindSymlink {
		if spec.Target, err = from.readLink(); err != nil {
			return err
		}
	}
	return replacing(to, func(name string) error { return to.dir.Make(name, spec) })
}

// replacing has create make a file, in place of any that is in its way.
func replacing(to entry, create func(name string) error) error {
	if err := create(to.name); !errors.Is(err, fs.ErrExist) {
		return err
	}
	draft := draftName(to.name)
	if err := create(draft); err != nil {
		return err
	}
	err := errors.Unwrap(to.dir.Rename(draft, to.name))
	_ = to.dir.Remove(draft) // it is still there after a failure, or if both were links to one file
	return err
}

// makeDirectory opens one that is there already.
func makeDirectory(at entry, scheme fsproto.Scheme) (*client.Dir, error) {
	if err := at.dir.Mkdir(at.name, 0o700); errors.Is(err, fs.ErrExist) {
		if info, err := at.dir.Lstat(at.name); err == nil && !info.IsDir() {
			return nil, syscall.ENOTDIR
		}
	} else if err != nil {
		return nil, err
	}
	if scheme != fsproto.Inherit {
		if err := at.dir.SetIntegrity(at.name, scheme); err != nil {
			return nil, err
		}
	}
	return at.dir.OpenDir(at.name)
}

// directory reports whether it may have extended attributes.
func (p *putter) directory(from local, to entry) (bool, error) {
	source, err := from.open(unix.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return false, err
	}
	defer source.Close()
	return mayHaveXattrs(int(source.Fd())), p.children(source, from, to)
}

func (p *putter) children(source *os.File, from local, to entry) error {
	target, err := makeDirectory(to, p.scheme)
	if err != nil {
		return err
	}
	defer target.Close()
	for {
		names, err := source.Readdirnames(1024)
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err == nil {
			names, err = (&batch{putter: p, from: from, to: to, target: target}).putSmall(int(source.Fd()), names)
		}
		if err != nil {
			return err
		}
		for _, name := range names {
			if err := p.put(from.child(source, name), to.child(target, name)); err != nil {
				return err
			}
		}
	}
}
