// Package objectstore defines what a store needs of a bucket, and caches the objects that are read.
//
// Nobody trusts it. It may import no other package of TrustedFS and no client of S3, so that the block server of a directory
// links no such client.
package objectstore

import "errors"

// A Bucket is the objects under one prefix. It is safe for concurrent use.
type Bucket interface {
	// Get reads up to length bytes, or for 0 all. A missing object is ENOENT.
	Get(name string, offset, length int64) (Part, error)
	// Put returns the new ETag once the object is durable.
	Put(name string, content []byte, condition Condition) (Condition, error)
	// List calls use for each object under prefix. Unless isDeep is set, it leaves out the names that have a further slash.
	List(prefix string, isDeep bool, use func(name string, size int64)) error
	Remove(names []string) error
	// Progress counts the bytes of bodies that have passed in either direction.
	Progress() uint64
}

// Parallel is how many requests of one kind may be under way.
const Parallel = 8

// A Part is a range of an object.
type Part struct {
	Data []byte
	Size int64 // of the whole object
	Tag  Condition
}

// A Condition is the ETag that an object must have to be replaced, or [Always].
type Condition string

// Always lets a write replace any object.
const Always Condition = ""

// ErrChanged means that a condition does not hold. An earlier attempt of the same write may be the cause.
var ErrChanged = errors.New("the object has changed")
