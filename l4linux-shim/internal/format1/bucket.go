package format1

import (
	"cmp"
	"errors"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"syscall"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/objectstore"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
)

// Format 1 had further heads: stagedHeadName for a store that a restore was fetching, and names with keptHeadPrefix for stores
// that a restore had replaced.
const stagedHeadName, keptHeadPrefix = "head.restoring", "head.replaced-"

type objects struct {
	bucket objectstore.Bucket

	mu     sync.Mutex
	opened objectstore.Condition // the ETag of the head from which the base was read
}

// InBucket returns the store of format 1 under a bucket's prefix.
func InBucket(b objectstore.Bucket) Store { return &objects{bucket: b} }

func (*objects) Owns(file storage.File) bool {
	return file.Name == headName && file.Size != int64(len(head{}.marked())) || file.Name == stagedHeadName
}

func (o *objects) Progress() uint64 { return o.bucket.Progress() }

func (*objects) IsMark(name string) bool { return name == headName }

// A foundHead is the result of reading the head. It is empty if the bucket's head is missing or damaged.
type foundHead struct {
	head
	tag                 objectstore.Condition
	isMarked, isDamaged bool
}

func (o *objects) readHead() (found foundHead, err error) {
	object, err := o.bucket.Get(headName, 0, 0)
	if err != nil {
		return found, ignoreMissing(err)
	}
	if found.isMarked, err = decodeObject(object.Data, &found.head); errors.Is(err, errDamaged) {
		found, err = foundHead{isDamaged: true}, nil
	}
	found.tag = object.Tag
	return found, err
}

func (o *objects) Keys() (keys blockproto.Keys, isWhole bool, err error) {
	found, err := o.readHead()
	return blockproto.Keys{Slots: found.keys, HasCheckpoint: found.isDamaged || len(found.logs)+len(found.tail) > 0}, len(found.keys) > 0, err
}

var errFenced = ipc.Explain(syscall.ESTALE, "an earlier release has written to the volume meanwhile")

// Mark makes the only conditional write. Format 1 needed a service that honours conditions, so the write fences off its
// writers.
func (o *objects) Mark() error {
	found, err := o.readHead()
	if err != nil || found.isMarked {
		return err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if _, err = o.bucket.Put(headName, found.marked(), cmp.Or(o.opened, found.tag)); !errors.Is(err, objectstore.ErrChanged) {
		return err
	}
	if found, err = o.readHead(); err != nil || found.isMarked { // the write has succeeded, and only its answer was lost
		return err
	}
	return errFenced
}

func (o *objects) Open() (Base, error) {
	for {
		found, err := o.readHead()
		if err != nil {
			return nil, err
		}
		o.mu.Lock()
		isAgain := o.opened == found.tag
		o.opened = found.tag
		o.mu.Unlock()
		base, err := readPacks(o, found.head)
		if errors.Is(err, fs.ErrNotExist) && !isAgain { // an earlier release may just have collected a log
			continue
		}
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, errDamaged) {
			return readPacks(o, head{})
		}
		return base, err
	}
}

// RemoveAll spares the objects of a store that a restore has set aside. Their epochs are below the one in the name of that
// store's head.
func (o *objects) RemoveAll() error {
	var obsolete []string
	var keptBelow string
	err := o.bucket.List("", true, func(name string, _ int64) {
		if _, isOurs := parseObjectID(name); isOurs || name == stagedHeadName {
			obsolete = append(obsolete, name)
		} else if epoch, isKept := strings.CutPrefix(name, keptHeadPrefix); isKept {
			keptBelow = max(keptBelow, dataPrefix+epoch)
		}
	})
	if err == nil {
		err = o.bucket.Remove(slices.DeleteFunc(obsolete, func(name string) bool { return name < keptBelow }))
	}
	if err == nil {
		_, err = o.bucket.Put(headName, head{}.marked(), objectstore.Always)
	}
	return err
}
