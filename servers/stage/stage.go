// Package stage times the stages of page faults and opens, and logs single calls for a tracer.
//
// The timers lie in one window that the trusted tasks of a system share with whoever booted it. The tasks only add to
// the window, and no result depends on what they read there, so they need not trust each other's writes. While the
// timers are off, each costs two loads. The trusted servers link this package. Of this module, it may import only ipc.
//
// Unsupported: This package can be imported only because the servers and the tracer under apps share it. Its recorded
// names keep working, but new programs should use 'tfs trace' instead.
package stage

// A Stage is one part of the work. The time of a stage that lies inside another, as noted below, counts for both.
type Stage int

// The stages.
const (
	Fault      Stage = iota // provider or region mapper: from taking a fault to its end
	Evict                   // provider, inside Fault: making room among the mapped pages
	Map                     // provider, inside Fault: installing pages in the app
	Operation               // fs server: one operation on the cache, with all that it brings in
	Walk                    // inside Operation: names, inodes and the path to the parent
	Buffer                  // inside Operation: taking blocks into the cache, and others out
	StoreRead               // fs server: a call to the block server
	Open                    // fs server: decrypting and authenticating blocks
	Seal                    // fs server: encrypting a batch
	StoreWrite              // fs server: handing a batch or a commit to the block server

	// Count is the number of stages.
	Count
)

// A Moment is a reading of the monotonic clock, or 0 while the timers are off.
type Moment int64
