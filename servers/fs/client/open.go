package client

import (
	"bytes"
	"cmp"
	"errors"
	"io/fs"
	"os"
	"path"
	"syscall"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// Flags for [Dir.OpenFile], beside those of package os and [syscall.O_NOFOLLOW].
const (
	// Plaintext creates a file whose content is protected from change but not encrypted.
	Plaintext = 1 << 29
	// Unnamed creates a file with no name in the named directory. It vanishes when
	// it is closed, or in a crash, unless [File.Publish] has named it.
	Unnamed = 1 << 30

	schemeShift, schemeMask = 25, 15
)

// Integrity returns the flag for [Dir.OpenFile] that gives a new file this scheme, and not its directory's.
func Integrity(scheme fsproto.Scheme) int { return int(min(scheme, schemeMask)) << schemeShift }

var openFlags = [...]struct {
	os   int
	wire fsproto.OpenFlags
}{
	{os.O_WRONLY | os.O_RDWR, fsproto.OpenWrite}, {os.O_APPEND, fsproto.OpenAppend}, {os.O_TRUNC, fsproto.OpenTruncate},
	{os.O_CREATE, fsproto.OpenCreate}, {os.O_EXCL, fsproto.OpenExclusive}, {Unnamed, fsproto.OpenUnnamed},
}

// Open opens a file or directory for reading.
func (d *Dir) Open(name string) (*File, error) { return d.OpenFile(name, os.O_RDONLY, 0) }

// Create creates or empties a file, and opens it for reading and writing.
func (d *Dir) Create(name string) (*File, error) {
	return d.OpenFile(name, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o644)
}

// OpenFile is like [os.OpenFile]. There is no umask.
func (d *Dir) OpenFile(name string, flag int, perm fs.FileMode) (*File, error) {
	scheme := fsproto.Scheme(flag >> schemeShift & schemeMask)
	return d.open(name, flag, fsproto.NewFile{Mode: fsproto.ModeOf(perm), Plaintext: flag&Plaintext != 0, Scheme: scheme})
}

func (d *Dir) open(name string, flag int, created fsproto.NewFile) (*File, error) {
	request := fsproto.OpenRequest{Place: d.place(name, flag&syscall.O_NOFOLLOW == 0), New: created}
	for _, f := range openFlags {
		if flag&f.os != 0 {
			request.Flags |= f.wire
		}
	}
	var opened fsproto.Opened
	if err := d.call("open", name, fsproto.OpOpen, &request, &opened); err != nil {
		return nil, err
	}
	file := &File{connection: d.connection, parent: d, handle: opened.Handle, name: name, flag: flag, sizeAtOpen: opened.Attr.Size}
	if opened.Attr.Mode.Kind() == fsproto.KindSymlink {
		return nil, errors.Join(pathError("open", name, syscall.ELOOP), file.Close())
	}
	return file, nil
}

// ReadFile returns the content of a file.
func (d *Dir) ReadFile(name string) ([]byte, error) {
	file, err := d.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	const trustedSize = 1 << 30 // a sparse file may claim far more than there is memory
	content := bytes.NewBuffer(make([]byte, 0, min(file.sizeAtOpen, trustedSize)))
	_, err = file.WriteTo(content)
	return content.Bytes(), err
}

// WriteFile creates or empties a file, and writes data to it.
func (d *Dir) WriteFile(name string, data []byte, perm fs.FileMode) error {
	file, err := d.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, perm)
	if err != nil {
		return err
	}
	if _, err := file.Write(data); err != nil {
		_ = file.Close()
		return err
	}
	return file.Close()
}

// Store makes name a regular file that holds data, whole or not at all, in place of any
// other file. It gets the selected fields of attr, and its Scheme and Plaintext. This is
// the fastest way to make a small file: data may have up to [fsproto.WindowSize] bytes.
func (d *Dir) Store(name string, data []byte, fields fsproto.Fields, attr fsproto.Attr) error {
	if err := d.storeAtOnce(name, data, fields, attr); !errors.Is(err, syscall.ENOSYS) {
		return err
	}
	// A minimal fs server lacks OpStore, so the steps are made one by one.
	directory, _ := path.Split(name)
	request := fsproto.OpenRequest{
		Place: d.place(directory+".", follow), Flags: fsproto.OpenUnnamed | fsproto.OpenWrite,
		New: fsproto.NewFile{Mode: 0o644, Plaintext: attr.Plaintext, Scheme: attr.Scheme},
	}
	var opened fsproto.Opened
	if err := d.call("store", name, fsproto.OpOpen, &request, &opened); err != nil {
		return err
	}
	file := &File{connection: d.connection, parent: d, handle: opened.Handle, name: name, flag: os.O_WRONLY}
	_, err := file.Write(data)
	if err == nil {
		err = file.SetAttr(fields, attr)
	}
	if err == nil {
		err = file.Publish(d, name)
	}
	return cmp.Or(err, file.Close())
}

func (d *Dir) storeAtOnce(name string, data []byte, fields fsproto.Fields, attr fsproto.Attr) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.openWindow(); err != nil {
		return pathError("store", name, err)
	}
	copy(d.window, data)
	request := fsproto.SetAttrRequest{Place: d.place(name, noFollow), Fields: fields, Attr: attr}
	return d.call("store", name, fsproto.OpStore, &fsproto.StoreRequest{SetAttrRequest: request, Length: uint64(len(data))}, nil)
}

// A SmallFile is the arguments of one [Dir.Store].
type SmallFile struct {
	Name string
	Data []byte
	Attr fsproto.Attr
}

// StoreMany is [Dir.Store] for one file after another, in few calls. It returns how many it has stored, and why the next has failed.
func (d *Dir) StoreMany(files []SmallFile, fields fsproto.Fields) (stored int, err error) {
	for stored < len(files) && err == nil {
		more := d.storeBatch(files[stored:], fields)
		if stored += more; more == 0 { // the batch has failed, or the server is of an earlier release
			if err = d.Store(files[stored].Name, files[stored].Data, fields, files[stored].Attr); err == nil {
				stored++
			}
		}
	}
	return stored, err
}

func (d *Dir) storeBatch(files []SmallFile, fields fsproto.Fields) int {
	const maxFiles = 64
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.openWindow() != nil {
		return 0
	}
	var requests fsproto.StoreRequests
	free := d.window
	for _, f := range files[:min(len(files), maxFiles)] {
		if len(f.Data) > len(free) || f.Name == "" {
			break
		}
		free = free[copy(free, f.Data):]
		request := fsproto.SetAttrRequest{Place: d.place(f.Name, noFollow), Fields: fields, Attr: f.Attr}
		requests = append(requests, fsproto.StoreRequest{SetAttrRequest: request, Length: uint64(len(f.Data))})
	}
	var stored fsproto.Progress
	if d.server.Call(fsproto.OpStoreMany, &requests, &stored) != nil {
		return 0
	}
	return int(min(stored.Offset, uint64(len(requests))))
}
