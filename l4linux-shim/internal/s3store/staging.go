package s3store

import (
	"errors"
	"fmt"
	"log"
	"math/rand/v2"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucket"
)

// beginStaging starts an empty store beside the present one, in an epoch above all that the bucket has seen.
func (s *Store) beginStaging() error {
	present, _, err := s.readHead(headName)
	if err != nil && !errors.Is(err, errDamaged) {
		return err
	}
	epoch := present.by.epoch
	if err := s.bucket.List("data/", true, func(name string, _ int64) {
		if id, isOurs := parseName(name); isOurs {
			epoch = max(epoch, id.epoch)
		}
	}); err != nil {
		return err
	}
	s.state, s.headTag, s.head.replaces = newState(), bucket.IfNew, present.by
	s.beginWriting(epoch+1, rand.Uint32()) //nolint:gosec // it need only differ
	return s.bucket.Remove([]string{stagedName})
}

// Promote makes the staged store the bucket's, in one step. The next writer sweeps the old one away, unless that is kept.
func Promote(b *bucket.Bucket, keepsOld bool) error {
	s := New(b, false)
	staged, stagedTag, err := s.readHead(stagedName)
	if err != nil {
		return err
	}
	present, tag, err := s.readHead(headName)
	if err != nil && !errors.Is(err, errDamaged) {
		return err
	}
	if stagedTag == bucket.IfNew || present.by != staged.replaces {
		return errors.New("another machine has written to the volume meanwhile")
	}
	if keepsOld && tag != bucket.IfNew {
		name := fmt.Sprintf(keptFormat, staged.by.epoch)
		old, err := b.Get(headName, 0, 0)
		if err == nil {
			_, err = b.Put(name, old.Data, bucket.Always)
		}
		if err != nil {
			return err
		}
		log.Printf("what the bucket held before could not be read, and is kept until you remove the object %s", name)
	}
	if _, err := b.Put(headName, encode(&staged), tag); err != nil {
		if now, _, _ := s.readHead(headName); now.by != staged.by {
			return err
		}
	}
	return b.Remove([]string{stagedName})
}
