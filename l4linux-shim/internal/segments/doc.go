// Package segments keeps a volume's blocks and commits in files that have one writer and only grow. Two machines that write
// to copies of a store therefore leave two whole lines of commits, and never a mixture.
//
// Nobody trusts it. It keeps the promise of package blockproto on any [storage.Storage]. It may import ipc, blockproto,
// format1, index, machineid, service, storage and vfs, but no client of S3. docs/format.md defines the terms that it uses.
//
// A segment is a sequence of slots of one block each, and all slots look random to whoever lacks the layout key (cipher.go).
// A slot holds one of the volume's blocks, a page of the index, or part of a record. A record follows the slots that it
// describes, and may end in a commit (record.go). A commit is a transaction, which names its parent, or a checkpoint, which
// holds the root of the index and the table of all segments (table.go).
//
// A writer has two segments open and keeps them about equally long, so that their sizes tell nothing of their content
// (stream.go). A checkpoint ends both segments, and so begins the next generation. The checkpoint stores a second copy of
// the blocks that many files depend on, in another file than the first copy (indexing.go). It also moves the live blocks out
// of segments that are mostly garbage (clean.go). A segment is removed once every known machine has built on a checkpoint
// that marks the segment as dead (remove.go).
//
// A store of format 1 is a base that is only read (base.go), until a compaction has emptied it (compact.go).
//
// No file names the latest commit. An opening lists the files, and looks for commits in those files that the newest
// checkpoints do not account for (survey.go).
package segments
