package system

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"time"

	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/l4linux-shim/storedir"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

// resolveStore returns the name by which a store is known, however it was reached.
func (h Host) resolveStore(location string) (written, resolved string, err error) {
	if shim.IsBucket(location) {
		resolved, err = shim.ResolveBucketWith(h.Binaries, location)
		return resolved, resolved, err
	}
	if written, err = filepath.Abs(location); err == nil {
		resolved, err = filepath.EvalSymlinks(written)
	}
	return written, resolved, err
}

// StoreUse says how the options use their store.
func (o *Options) StoreUse() shim.Store {
	if o.Share != nil && o.Shim == shim.AsFound {
		o.Shim = shim.Process
	}
	return shim.Store{
		Location: o.Store, Kind: o.Shim, Kernel: o.Kernel, Writable: o.Mode.Writes(), IsStaged: o.IsStaged,
		IsNew: o.Mode == sealedproto.ModeCreate, Timeout: cmp.Or(o.StoreTimeout, DefaultStoreTimeout),
	}
}

// adaptToStore puts in the block server that the store needs.
func (l *layout) adaptToStore(o *Options) error {
	use, task := o.StoreUse(), &l.tasks[0]
	if o.Share == nil {
		task = l.server("blocks")
	}
	switch kind, err := use.Detect(); {
	case err != nil:
		return err
	case kind == shim.Process && !shim.IsBucket(o.Store):
		if o.IsStaged {
			l.addArgs(task, "--staged")
		}
		return nil
	case len(task.Services()) > 1 || task.Name == l.host:
		return errors.New("a bucket or a VM needs a block server that is alone in its task, and this placement has none")
	}
	task.Binary = filepath.Join(o.Binaries, "tfs-block")
	return use.Adapt(&task.Task)
}

// storeTimeout allows for a VM, which boots at the first call and at each restart.
func (o *Options) storeTimeout() time.Duration {
	use := o.StoreUse()
	if kind, _ := use.Detect(); kind == shim.VM {
		return use.Timeout + shim.BootTime
	}
	return use.Timeout
}

// A Replacement replaces a store by another store that is staged inside it; see [Options.IsStaged].
type Replacement interface {
	Commit(keepsOld bool) error
	// Kept names the directories in which this replacement, or earlier ones, have left a store.
	Kept() []string
	Close() error
}

// A Resumable is a replacement that a later command can go on with.
type Resumable interface {
	Replacement
	// Suspend is Close that leaves what is staged.
	Suspend() error
}

// BeginReplacement makes room for a staged store.
func (o *Options) BeginReplacement() (Replacement, error) { return o.ResumeReplacement(false) }

// ResumeReplacement is [Options.BeginReplacement] that can keep what an earlier one has staged.
func (o *Options) ResumeReplacement(keepsStaged bool) (Resumable, error) {
	if p := (bucketReplacement{o}); shim.IsBucket(o.Store) && keepsStaged {
		return p, nil
	} else if shim.IsBucket(o.Store) {
		return p, p.discard(true)
	}
	if err := MakeDirectory(o.Store); err != nil {
		return nil, err
	}
	begin := storedir.Begin
	if keepsStaged {
		begin = storedir.Resume
	}
	replacement, err := begin(o.Store)
	if err != nil {
		return nil, err
	}
	return replacement, nil
}

// A bucketReplacement is the [Resumable] for a bucket.
type bucketReplacement struct{ options *Options }

func (p bucketReplacement) Commit(keepsOld bool) error {
	return p.run("replaced", p.options.StoreUse(), "--promote", fmt.Sprint("--keep-old=", keepsOld))
}

func (p bucketReplacement) discard(mayCreateBucket bool) error {
	use := p.options.StoreUse()
	use.IsNew = mayCreateBucket
	return p.run("cleared of a staged copy", use, "--discard-staged")
}

func (p bucketReplacement) run(aim string, use shim.Store, args ...string) error {
	task, err := use.Task("promotion", p.options.Binaries, args...)
	if err != nil {
		return err
	}
	running, err := p.options.Boot()
	if err != nil {
		return err
	}
	task.Provides = ""
	var ended control.Exit
	if err = running.Start(task); err == nil {
		ended, err = running.Wait(task.Name)
	}
	if err == nil && ended.Code() != 0 {
		err = errors.New("the bucket's store could not be " + aim)
	}
	return cmp.Or(err, running.Shutdown())
}

func (bucketReplacement) Suspend() error { return nil }
func (bucketReplacement) Kept() []string { return nil }
func (p bucketReplacement) Close() error { return p.discard(false) }
