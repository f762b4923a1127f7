package view

import (
	"cmp"
	"crypto/ed25519"
	"io"
	"log"
	"maps"
	"os"
	"path"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/objectdir"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/statedir"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/objects"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/share/internal/identity"
	"github.com/trustedfs/trustedfs/servers/share/internal/memory"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

func TestMain(m *testing.M) {
	log.SetOutput(io.Discard)
	os.Exit(m.Run())
}

// A faultyStorage asks fails, unless that is nil, before each read, write and removal, and again after a write.
type faultyStorage struct {
	*objects.Store
	fails func() bool
}

func (s *faultyStorage) fault() error {
	if s.fails != nil && s.fails() {
		return syscall.EIO
	}
	return nil
}

// failAt lets some steps pass, fails the next ones, and then works again.
func (s *faultyStorage) failAt(first, count int) {
	step := -1
	s.fails = func() bool {
		step++
		return first <= step && step-first < count
	}
}

func (s *faultyStorage) ReadSmall(name string) ([]byte, error) {
	if err := s.fault(); err != nil {
		return nil, err
	}
	return s.Store.ReadSmall(name)
}

func (s *faultyStorage) ReadAt(name string, out []byte, offset int64) (int, error) {
	if err := s.fault(); err != nil {
		return 0, err
	}
	return s.Store.ReadAt(name, out, offset)
}

func (s *faultyStorage) Write(name string, content []byte) error {
	if err := s.fault(); err != nil {
		return err
	}
	return cmp.Or(s.Store.Write(name, content), s.fault())
}

func (s *faultyStorage) Remove(name string) error {
	if err := s.fault(); err != nil {
		return err
	}
	return s.Store.Remove(name)
}

// A user has a key, a machine with a memory, and a directory in which the share lies for them.
type user struct {
	*Share
	t         *testing.T
	key       ed25519.PrivateKey
	directory string
	storage   *faultyStorage
	memory    memory.Memory
}

func openDirectory(t *testing.T, name string) ipc.FD {
	directory := expect.Must(os.Open(name))
	t.Cleanup(func() { _ = directory.Close() })
	return ipc.FD(directory.Fd())
}

func newUser(t *testing.T, directory string) *user {
	_, key, err := ed25519.GenerateKey(nil)
	expect.NoError(t, err)
	u := &user{t: t, key: key, directory: directory}
	near, far, err := ipc.Pair()
	expect.NoError(t, err)
	files, ended := openDirectory(t, directory), make(chan struct{})
	go func() {
		defer close(ended)
		objectdir.Serve(far, files)
	}()
	u.storage = &faultyStorage{Store: expect.Must(objects.Connect(expect.Must(ipc.Adopt(near))))}
	t.Cleanup(func() {
		u.storage.Close()
		<-ended
	})
	return u.onAnotherMachine()
}

func (u *user) onAnotherMachine() *user {
	other := *u
	other.Share, other.memory = nil, memory.Memory{Directory: statedir.Directory{FD: openDirectory(u.t, u.t.TempDir())}, Locations: []string{"share"}}
	return &other
}

func (u *user) try(mode sealedproto.Mode, ignored ...shareproto.PublicKey) (err error) {
	u.Share, err = Open(Config{
		Storage: u.storage, Memory: u.memory, Mode: mode, Key: u.key, Ignored: ignored, Terms: shareproto.Terms{MaxAge: time.Hour, Skew: time.Minute},
	})
	return err
}

func (u *user) reopen() *user {
	u.t.Helper()
	expect.NoError(u.t, u.try(sealedproto.ModeWrite))
	return u
}

func newOwner(t *testing.T) *user {
	owner := newUser(t, t.TempDir())
	expect.NoError(t, owner.try(sealedproto.ModeCreate))
	return owner.reopen()
}

func (u *user) at(inShare string, write bool) *shareproto.Change {
	return &shareproto.Change{Path: inShare, Keys: []shareproto.PublicKey{identity.Public(u.key)}, Write: write}
}

// invite returns a new member, who has the share open.
func (u *user) invite(inShare string, write bool) *user {
	member := newUser(u.t, u.directory)
	expect.NoError(u.t, u.Grant(member.at(inShare, write)))
	return member.reopen()
}

func place(inShare string) volume.Place {
	return volume.Place{Base: volume.RootDirectory, Path: inShare}
}

func (u *user) mkdir(inShare string) error {
	attr, err := u.Create(place(inShare), fsproto.NewFile{Mode: fsproto.KindDirectory | 0o755})
	u.Release(attr.File)
	return err
}

// put overwrites in place.
func (u *user) put(inShare, content string) error {
	attr, err := u.OpenFile(place(inShare), fsproto.OpenCreate|fsproto.OpenWrite, fsproto.NewFile{Mode: 0o644})
	if err != nil {
		return err
	}
	defer u.Release(attr.File)
	_, err = u.Write(volume.Place{Base: attr.File}, 0, []byte(content))
	return cmp.Or(err, u.Truncate(volume.Place{Base: attr.File}, uint64(len(content))))
}

// commit writes files, which are pairs of path and content, and their directories.
func (u *user) commit(files ...string) {
	u.t.Helper()
	for ; len(files) > 0; files = files[2:] {
		_ = u.mkdir(path.Dir(files[0])) // it may be there
		expect.NoError(u.t, u.put(files[0], files[1]))
	}
	expect.NoError(u.t, u.Sync())
}

func (u *user) get(inShare string) (string, error) {
	attr, err := u.OpenFile(place(inShare), 0, fsproto.NewFile{})
	if err != nil {
		return "", err
	}
	defer u.Release(attr.File)
	content := make([]byte, attr.Size)
	progress, err := u.Read(attr.File, 0, content)
	if err == nil && !progress.AtEnd {
		_, err = u.Read(attr.File, progress.Offset, content)
	}
	return string(content), err
}

// hold opens a file for writing, or a directory.
func (u *user) hold(inShare string) volume.Place {
	flags := fsproto.OpenWrite
	if expect.Must(u.Stat(place(inShare))).Mode.Kind() == fsproto.KindDirectory {
		flags = 0
	}
	return volume.Place{Base: expect.Must(u.OpenFile(place(inShare), flags, fsproto.NewFile{})).File}
}

func (u *user) readOpen(file volume.Place) string {
	content := make([]byte, expect.Must(u.Stat(file)).Size)
	expect.Must(u.Read(file.Base, 0, content))
	return string(content)
}

// move renames pairs of paths.
func (u *user) move(paths ...string) {
	u.t.Helper()
	for ; len(paths) > 0; paths = paths[2:] {
		expect.NoError(u.t, u.Rename(place(paths[0]), place(paths[1]), fsproto.Replace))
	}
}

// tree returns the content of each file at or below a path, and "/" for a directory.
func (u *user) tree(inShare string) map[string]string {
	attr, err := u.Stat(place(inShare))
	if err != nil {
		return nil
	}
	if attr.Mode.Kind() != fsproto.KindDirectory {
		return map[string]string{inShare: expect.Must(u.get(inShare))}
	}
	found := map[string]string{inShare: "/"}
	for page := (fsproto.Listing{}); page.Next != fsproto.EndOfDirectory; {
		page = expect.Must(u.ReadDir(place(inShare), page.Next))
		for _, entry := range page.Entries {
			maps.Copy(found, u.tree(path.Join(inShare, entry.Name)))
		}
	}
	return found
}

// area returns the host's directory of a user who has the share open.
func (u *user) area() string { return filepath.Join(u.directory, u.policy.Area(u.slot)) }

// keepHead returns a function that puts a user's present head back.
func (u *user) keepHead() (putBack func()) {
	name := filepath.Join(u.area(), "head")
	head := expect.Must(os.ReadFile(name))
	return func() { expect.NoError(u.t, os.WriteFile(name, head, 0o600)) }
}
