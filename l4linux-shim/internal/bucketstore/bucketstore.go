// Package bucketstore puts a store of segments into a bucket, and lets a staged store replace it.
//
// Nobody trusts it. It may import other packages of l4linux-shim, and links the client of S3 through package bucket.
package bucketstore

import (
	"crypto/rand"
	"log"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/bucket"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/format1"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/machineid"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/objectstore"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/segments"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/staging"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/storage"
	"github.com/trustedfs/trustedfs/l4linux-shim/storedir"
)

const stagingPrefix = staging.Name + "/"

// Config describes the store under a bucket's prefix.
func Config(b *bucket.Bucket, machine machineid.ID) segments.Config {
	return segments.Config{Storage: storage.InBucket(b), Format1: format1.InBucket(b), Machine: machine}
}

// Staged describes the store that a restore is fetching into the bucket.
func Staged(b *bucket.Bucket, machine machineid.ID) segments.Config {
	config := Config(b.Under(stagingPrefix), machine)
	config.Replaces = storage.InBucket(b)
	return config
}

func names(b *bucket.Bucket, prefix string, isWanted func(string) bool) (found []string, err error) {
	err = b.List(prefix, true, func(name string, _ int64) {
		if isWanted(name) {
			found = append(found, name)
		}
	})
	return found, err
}

// DiscardStaged removes what a restore has left.
func DiscardStaged(b *bucket.Bucket) error {
	staged, err := names(b, stagingPrefix, func(string) bool { return true })
	if err != nil {
		return err
	}
	return b.Remove(staged)
}

func copyAll(b *bucket.Bucket, fromPrefix, toPrefix string, names []string) error {
	var copying errgroup.Group
	copying.SetLimit(objectstore.Parallel)
	for _, name := range names {
		copying.Go(func() error { return b.Copy(fromPrefix+name, toPrefix+name) })
	}
	return copying.Wait()
}

// keepOldStore copies the old store under a new prefix, and removes its segments. The key slots stay in place, so that an
// interrupted restore can be run again.
func keepOldStore(b *bucket.Bucket) error {
	old, err := names(b, "", func(name string) bool {
		owns, _ := storedir.Owns(name)
		return owns || name == "head" || strings.HasPrefix(name, "data/")
	})
	if err != nil || len(old) == 0 {
		return err
	}
	prefix := staging.ReplacedPrefix + strings.ToLower(rand.Text()[:8]) + "/"
	if err := copyAll(b, "", prefix, old); err != nil {
		return err
	}
	log.Printf("what the bucket held before could not be read, and is kept under %s, for you to remove", prefix)
	var obsolete []string
	for _, name := range old {
		if strings.HasSuffix(name, ".seg") {
			obsolete = append(obsolete, name)
		}
	}
	return b.Remove(obsolete)
}

// Promote replaces the bucket's store by the staged store.
func Promote(b *bucket.Bucket, keepsOld bool) error {
	if keepsOld {
		if err := keepOldStore(b); err != nil {
			return err
		}
	}
	return segments.Promote(Staged(b, 0), Config(b, 0), func(names []string) error { return copyAll(b, stagingPrefix, "", names) })
}
