package core

import (
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/blockproto"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/fs/internal/crypt"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
)

const (
	// maxRecordBytes leaves room for a transaction's other fields, and the links of its last batch.
	maxRecordBytes = blockproto.MaxTransaction - 64<<10
	// paddedTo rounds a transaction's size, which would give away the lengths of names.
	paddedTo = 256
	endMark  = 0x80 // before the zeros
)

// A journal holds the records of the changes since the last commit. The volume's lock guards it.
type journal struct {
	start   int64 // the base of the records' relative times
	records [][]byte
	bytes   int
	// incomplete says that a change has no record, so only a checkpoint can save it.
	incomplete bool
}

// add records what a transaction on the cache has done.
func (j *journal) add(op *operation, now fsproto.Time, unrepeatable bool) {
	nanoseconds := now.Time().UnixNano()
	if len(j.records) == 0 {
		j.start = nanoseconds
	}
	op.time = nanoseconds - j.start
	j.incomplete = j.incomplete || op.kind == 0 || unrepeatable
	j.append(op)
	j.bound()
}

// addLinks records where the leaves of regular files were flushed to, in runs.
func (j *journal) addLinks(f *writeBatch) {
	run := operation{kind: opSetLinks}
	for i, b := range f.blocks {
		if !b.content || b.Level > 0 || b.data == nil {
			continue
		}
		repeats := len(run.links) > 0 && f.links[i] == run.links[len(run.links)-1]
		if len(run.links) > 0 && (b.File != run.at.Base || b.Index != run.end || !repeats && run.end > run.size+uint64(len(run.links))) {
			j.append(&run)
			run.links, repeats = nil, false
		}
		if len(run.links) == 0 {
			run.at.Base, run.size = b.File, b.Index
		}
		if run.end = b.Index + 1; !repeats {
			run.links = append(run.links, f.links[i])
		}
	}
	if len(run.links) > 0 {
		j.append(&run)
	}
}

func (j *journal) append(op *operation) {
	record := ipc.Marshal(op)
	j.records, j.bytes = append(j.records, record), j.bytes+len(record)+3 // and its length
}

// bound drops the records once no transaction can hold them. Only a checkpoint can then save the changes.
func (j *journal) bound() {
	if j.incomplete || j.bytes > maxRecordBytes {
		*j = journal{incomplete: true}
	}
}

// isLarge says that a commit should come before the records outgrow a transaction.
func (j *journal) isLarge() bool { return j.bytes > maxRecordBytes/2 }

// forget drops the first records, which were committed. More may have come since.
func (j *journal) forget(committed journal) {
	if !j.incomplete {
		j.records, j.bytes = append([][]byte(nil), j.records[len(committed.records):]...), j.bytes-committed.bytes
	}
}

// Wire implements [ipc.Message], with only the fields that the kind of operation uses.
func (op *operation) Wire(c *ipc.Codec) {
	ipc.Number(c, &op.kind)
	ipc.Number(c, &op.time)
	ipc.Number(c, &op.at.Base)
	c.String(&op.at.Path)
	switch op.kind {
	case opCreate, opCreateUnnamed:
		op.spec.Wire(c)
		ipc.Number(c, &op.file)
	case opLink, opRename:
		ipc.Number(c, &op.to.Base)
		c.String(&op.to.Path)
		ipc.Number(c, &op.onConflict)
		ipc.Number(c, &op.file)
		fallthrough
	case opRemove:
		ipc.Number(c, &op.victim)
		c.Bool(&op.keptOpen)
	case opSetAttr:
		ipc.Number(c, &op.fields)
		ipc.Number(c, &op.attr.Mode)
		ipc.Number(c, &op.attr.UID)
		ipc.Number(c, &op.attr.GID)
		op.attr.Accessed.Wire(c)
		if op.attr.Modified.Wire(c); op.fields&fsproto.SetChanged != 0 {
			op.attr.Changed.Wire(c)
		}
		if op.fields&fsproto.SetCreated != 0 {
			op.attr.Created.Wire(c)
		}
		if op.fields&fsproto.SetScheme != 0 {
			ipc.Number(c, &op.attr.Scheme)
		}
	case opSetXattr, opRemoveXattr:
		op.xattr.Wire(c)
	case opResize:
		ipc.Number(c, &op.size)
		c.Bool(&op.keepTimes)
	case opPunch:
		ipc.Number(c, &op.size)
		ipc.Number(c, &op.end)
	case opSetLinks:
		ipc.Number(c, &op.size)
		ipc.Number(c, &op.end)
		ipc.List(c, &op.links, func(link *crypt.Link, c *ipc.Codec) { c.Array(link[:]) })
	case opReclaim:
	}
}

// A transaction is the records between two commits. It is sealed as one, so it
// is replayed whole or not at all.
type transaction struct {
	state      sealedproto.State
	generation crypt.Generation
	journal
}

func (x *transaction) Wire(c *ipc.Codec) {
	x.state.Wire(c)
	ipc.Number(c, &x.generation)
	ipc.Number(c, &x.start)
	ipc.List(c, &x.records, func(record *[]byte, c *ipc.Codec) { c.Bytes(record) })
}

// sealTransaction encodes, pads and seals records as the next transaction. The caller must hold the flushing lock.
func (v *Volume) sealTransaction(records journal) ([]byte, crypt.Chain) {
	x := transaction{state: v.history.advance(len(records.records) > 0), generation: v.generation, journal: records}
	plain := append(ipc.Append(append(make([]byte, 0, records.bytes+2*paddedTo), formatVersion), &x), endMark)
	return v.keys.SealRecord(v.chain, append(plain, make([]byte, (paddedTo-len(plain)%paddedTo)%paddedTo)...))
}
