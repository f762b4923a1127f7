package storedir

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/staging"
)

const lockName = staging.Name + ".lock"

func isOwn(name string) bool {
	owns, _ := Owns(name)
	return owns || name == ImageName
}

// Check refuses a directory that holds other files and shows no sign of a store.
func Check(store string) error {
	entries, err := os.ReadDir(store)
	isStore, hasOthers := false, false
	for _, entry := range entries {
		name := entry.Name()
		isStore = isStore || name == KeysName || name == JournalName || name == ImageName || format2Name.MatchString(name)
		hasOthers = hasOthers || !isOwn(name) && !strings.HasPrefix(name, ".") && name != "lost+found"
	}
	if hasOthers && !isStore {
		return fmt.Errorf("%s is neither empty nor a store; nothing was changed", store)
	}
	return err
}

// A Replacement puts a staged store in the place of the present store.
type Replacement struct {
	root *os.Root
	lock *os.File
	old  string // the directory that holds the replaced files, once there is one
}

// lock opens and locks a file. On a store without locks, it only opens the file.
func lock(root *os.Root, name string, flags int, why string) (*os.File, error) {
	file, err := root.OpenFile(name, flags|unix.O_NONBLOCK, 0o600)
	for deadline := time.Now().Add(3 * time.Second); err == nil && errors.Is(unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK); {
		if time.Sleep(10 * time.Millisecond); time.Now().After(deadline) { // a command that was just killed has had time to die
			return nil, errors.Join(ipc.Explain(unix.EBUSY, why), file.Close())
		}
	}
	return file, err
}

// Begin makes an empty directory for the staged store, and keeps other replacements out.
func Begin(store string) (*Replacement, error) { return begin(store, false) }

// Resume is [Begin] that keeps what is staged.
func Resume(store string) (*Replacement, error) { return begin(store, true) }

func begin(store string, keepsStaged bool) (r *Replacement, err error) {
	r = &Replacement{}
	if r.root, err = os.OpenRoot(store); err != nil {
		return nil, err
	}
	if r.lock, err = lock(r.root, lockName, os.O_RDWR|os.O_CREATE, "another restore is under way"); err != nil {
		return nil, errors.Join(err, r.root.Close())
	}
	if info, err := r.root.Lstat(staging.Name); keepsStaged && err == nil && info.IsDir() {
		return r, nil
	}
	if err := cmp.Or(r.root.RemoveAll(staging.Name), r.root.Mkdir(staging.Name, 0o700)); err != nil {
		return nil, errors.Join(err, r.Close())
	}
	return r, nil
}

func (r *Replacement) names(directory string, wanted func(string) bool) ([]string, error) {
	listing, err := r.root.OpenFile(directory, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err != nil {
		return nil, err
	}
	defer listing.Close()
	names, err := listing.Readdirnames(0)
	return slices.DeleteFunc(names, func(name string) bool { return !wanted(name) }), err
}

// Commit moves the store's own files aside, and the staged files into their place. If Commit is interrupted, the store still
// has key slots, so the restore can be run again.
//
// Unless keepsOld is set, the old segments stay. The opening that adopts the new state gives them up for all machines.
func (r *Replacement) Commit(keepsOld bool) error {
	top, err := lock(r.root, ".", os.O_RDONLY, "the store is in use by another command")
	if err != nil {
		return err
	}
	defer top.Close()
	outgoing, err := r.names(".", isOwn)
	incoming, incomingErr := r.names(staging.Name, isOwn)
	if !keepsOld && !slices.Contains(incoming, ImageName) {
		outgoing = slices.DeleteFunc(outgoing, func(name string) bool { return strings.HasSuffix(name, segmentSuffix) })
	}
	if err = cmp.Or(err, incomingErr); err == nil && len(outgoing) > 0 {
		r.old = staging.ReplacedPrefix + strings.ToLower(rand.Text()[:8])
		err = r.root.Mkdir(r.old, 0o700)
	}
	move := func(names []string, from, to string, isDue func(string) bool) {
		for _, name := range names {
			if err == nil && isDue(name) {
				err = r.root.Rename(path.Join(from, name), path.Join(to, name))
			}
		}
	}
	slices.Sort(incoming)
	holdsSlots := func(name string) bool { return name == KeysName || strings.HasSuffix(name, slotsSuffix) }
	move(outgoing, ".", r.old, func(name string) bool { return !holdsSlots(name) })
	move(incoming, staging.Name, ".", func(name string) bool { return name != KeysName })
	move(outgoing, ".", r.old, holdsSlots)
	move(incoming, staging.Name, ".", func(name string) bool { return name == KeysName })
	if err == nil && !keepsOld && r.old != "" {
		err = cmp.Or(unix.Syncfs(int(top.Fd())), r.root.RemoveAll(r.old))
	}
	return cmp.Or(err, unix.Syncfs(int(top.Fd())))
}

// Kept lists the directories in which this replacement, or earlier ones, have left a store.
func (r *Replacement) Kept() []string {
	names, _ := r.names(".", func(name string) bool { return strings.HasPrefix(name, staging.ReplacedPrefix) }) // a directory that is not listed does no harm
	return names
}

// Close removes whatever is still staged.
func (r *Replacement) Close() error {
	return errors.Join(r.root.RemoveAll(staging.Name), r.Suspend())
}

// Suspend is [Replacement.Close] that leaves what is staged for [Resume].
func (r *Replacement) Suspend() error {
	return errors.Join(r.root.Remove(lockName), r.lock.Close(), r.root.Close())
}
