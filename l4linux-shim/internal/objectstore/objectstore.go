// Package objectstore is what a store needs of a bucket. It links no client of S3, so that the block server of a directory does not either.
//
// Nobody trusts it.
package objectstore

import "errors"

// A Bucket is the objects under one prefix. It is safe for concurrent use.
type Bucket interface {
	// Get reads up to length bytes, or for 0 all. A missing object is ENOENT.
	Get(name string, offset, length int64) (Part, error)
	// Put returns the new tag once the object is durable.
	Put(name string, content []byte, condition Condition) (Condition, error)
	// List leaves out the names with a slash unless it is deep.
	List(prefix string, isDeep bool, use func(name string, size int64)) error
	Remove(names []string) error
	// Progress counts the bytes of bodies that have passed in either direction.
	Progress() uint64
}

// Parallel is how many requests of one kind may be under way.
const Parallel = 8

// A Part is some of an object.
type Part struct {
	Data []byte
	Size int64 // of all of it
	Tag  Condition
}

// A Condition is the tag that an object must have to be replaced, or [Always].
type Condition string

// Always lets a write replace any object.
const Always Condition = ""

// ErrChanged means that a condition does not hold. An earlier attempt of the same write may be the cause.
var ErrChanged = errors.New("the object has changed")
