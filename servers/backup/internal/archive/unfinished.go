package archive

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"hash/crc32"
	"io"
	"io/fs"
	"math"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/backup/internal/wire"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// An interrupted change set leaves its packs, and beside each pack a log of the changes that came with it. The
// connection that resumes the change set folds those logs into a partial index, which gets the serial number of the
// next pack.

const (
	// maxLog bounds the memory for the changes of one log.
	maxLog = 8 << 20
	// maxLogs is how many logs may gather before the same connection folds them, so that neither resuming nor
	// committing takes long.
	maxLogs = 256
	// checkedPacks is how many of the last packs on a disk are read again before a resumed change set builds on them. A
	// disk that was pulled out may have lost what it had reported as durable.
	checkedPacks = 64
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// A logHead comes before the changes.
type logHead struct {
	wire.Resumption
	packSum uint32
}

func (h *logHead) Wire(c *ipc.Codec) {
	h.Resumption.Wire(c)
	ipc.Number(c, &h.packSum)
}

// A changeLog holds the changes since the last save.
type changeLog struct {
	token   wire.Token // nil if the client cannot resume
	changes []byte
	packSum uint32
	unsaved uint64 // bytes of blocks

	foldedUpTo, savedUpTo uint32 // serial numbers
}

func appendMessage(to []byte, m ipc.Message) []byte {
	encoded := ipc.Marshal(m)
	return append(le.AppendUint32(to, uint32(len(encoded))), encoded...)
}

func cutMessage(from []byte, m ipc.Message) (rest []byte, isValid bool) {
	if len(from) < 4 || uint64(le.Uint32(from)) > uint64(len(from)-4) {
		return nil, false
	}
	end := 4 + int(le.Uint32(from))
	return from[end:], ipc.Unmarshal(from[4:end], m) == nil
}

func (l *changeLog) add(found *fsproto.Found) {
	if l.token != nil {
		l.changes = appendMessage(l.changes, found)
	}
}

// Reach records the client's token for all changes so far.
func (s *ChangeSet) Reach(token wire.Token) error {
	isLate := s.log.token == nil && (s.next.pack.serial > s.firstSerial || s.merges+len(s.added)+len(s.dropped) > 0)
	if len(token) == 0 || len(token) > wire.MaxLabel || isLate {
		return ipc.ErrProtocol
	}
	s.log.token = token
	return nil
}

// Save makes all changes so far durable, so that another connection can resume from the last token.
func (s *ChangeSet) Save() error {
	if s.pack == nil && len(s.log.changes) == 0 {
		return nil
	}
	if err := s.commitPack(); err != nil {
		return err
	}
	if s.log.token != nil {
		log := append(appendMessage(nil, &logHead{wire.Resumption{Start: s.start, Token: s.log.token}, s.log.packSum}), s.log.changes...)
		checksum := sha256.Sum256(log)
		if err := s.takeRoom(int(charged(int64(len(log) + len(checksum))))); err != nil {
			return err
		}
		if err := s.archive.write(s.next.pack.withSuffix(logSuffix), append(log, checksum[:]...)); err != nil {
			return err
		}
		s.log.changes, s.log.savedUpTo, s.log.unsaved = s.log.changes[:0], s.next.pack.serial+1, 0
	}
	if s.beginNextPack(); s.log.savedUpTo-s.log.foldedUpTo < s.maxLogs {
		return nil
	}
	return s.foldOwn()
}

// Unsaved returns the bytes of blocks that another connection would have to send again.
func (s *ChangeSet) Unsaved() uint64 { return s.log.unsaved }

// foldOwn makes a partial index the base.
func (s *ChangeSet) foldOwn() (err error) {
	name := s.next.pack.withSuffix(partialSuffix)
	if err := s.archive.writeIndex(name, wire.Summary{Label: s.log.token}, s.room, s.merge); err != nil {
		return err
	}
	s.dropBase()
	s.added, s.dropped = s.added[:0], s.dropped[:0]
	if s.base, err = s.archive.openIndex(name); err == nil {
		err = s.archive.remove(packID{s.start.Number, s.log.foldedUpTo}.withSuffix(partialSuffix))
	}
	for ; s.log.foldedUpTo < s.log.savedUpTo && err == nil; s.log.foldedUpTo++ {
		err = s.archive.remove(packID{s.start.Number, s.log.foldedUpTo}.withSuffix(logSuffix))
	}
	return err
}

// readLog returns the head and the changes of a pack's log.
func (a Archive) readLog(c *contents, id packID) (head logHead, changes []byte, err error) {
	name := id.withSuffix(logSuffix)
	object, err := a.open(name)
	if err != nil {
		return head, nil, err
	}
	if object.Size() < sha256.Size || object.Size() > 2*maxLog {
		return head, nil, damaged(name)
	}
	log := make([]byte, object.Size())
	if err := readFull(object, name, log, 0); err != nil {
		return head, nil, err
	}
	log, checksum := log[:len(log)-sha256.Size], log[len(log)-sha256.Size:]
	changes, isValid := cutMessage(log, &head)
	if !isValid || sha256.Sum256(log) != [sha256.Size]byte(checksum) || head.Number != id.number || id.number <= c.newest() {
		return head, nil, damaged(name)
	}
	return head, changes, nil
}

// unfinished returns the range of serial numbers whose logs follow each other. Unless the range begins at 0, a partial
// index comes before it.
func (c *contents) unfinished() (first packID, end uint32) {
	for _, saved := range []map[packID]bool{c.logs, c.partials} {
		for id := range saved {
			first.number = max(first.number, id.number)
		}
	}
	for id := range c.partials {
		if id.number == first.number {
			first.serial = max(first.serial, id.serial)
		}
	}
	if first.number <= c.newest() {
		return packID{}, 0
	}
	for end = first.serial; c.logs[packID{first.number, end}]; {
		end++
	}
	return first, end
}

func isLost(err error) bool {
	return errors.Is(err, ipc.ErrIntegrity) || errors.Is(err, fs.ErrNotExist)
}

// Pending returns the last token of an unfinished change set, or nil.
func (a Archive) Pending() (token wire.Token, err error) {
	c, err := a.listContents()
	switch first, end := c.unfinished(); {
	case err != nil || end == 0:
	case end > first.serial:
		var head logHead
		head, _, err = a.readLog(c, packID{first.number, end - 1})
		token = head.Token
	default:
		var partial *index
		if partial, err = a.openIndex(first.withSuffix(partialSuffix)); err == nil {
			token = partial.Label
		}
	}
	if isLost(err) {
		return nil, nil
	}
	return token, err
}

// ErrCannotResume says that the token does not match the saved changes. The next try can ask for the current token.
var ErrCannotResume = errors.New("the interrupted backup cannot be resumed from the saved position")

// Resume continues a change set from a token. It discards what was saved after the token.
func (a Archive) Resume(from wire.Resumption, quota Quota) (*ChangeSet, error) {
	c, err := a.sweep(all)
	if err != nil {
		return nil, err
	}
	folded, err := a.fold(c, from)
	if isLost(err) {
		return nil, errors.Join(ErrCannotResume, a.DiscardUnfinished())
	}
	if err != nil {
		return nil, err
	}
	if c, err = a.sweepFolded(folded); err != nil {
		return nil, err
	}
	s, err := a.newChangeSet(c, from.Start, quota)
	if err != nil {
		return nil, err
	}
	s.next.pack, s.firstSerial, s.log.foldedUpTo, s.log.savedUpTo = folded, folded.serial, folded.serial, folded.serial
	s.base, err = a.openIndex(folded.withSuffix(partialSuffix))
	return s, err
}

// fold returns the partial index for a token.
func (a Archive) fold(c *contents, from wire.Resumption) (folded packID, err error) {
	first, end := c.unfinished()
	s, err := a.newChangeSet(c, from.Start, Quota{Bytes: math.MaxUint64})
	switch {
	case err != nil:
	case first.number != from.Number:
		err = ErrCannotResume
	case first.serial > 0:
		if s.base, err = a.openIndex(first.withSuffix(partialSuffix)); err == nil && bytes.Equal(s.base.Label, from.Token) {
			return first, s.merge(func(r run) error { return c.holds(r) })
		}
	case from.Base != 0:
		s.base, err = a.openIndex(indexName(from.Base))
	}
	if err != nil {
		return first, err
	}
	defer s.dropBase()
	for s.next.pack = first; s.next.pack.serial < end; {
		head, err := s.replay(c)
		if err == nil && a.Reserve != "" && end-s.next.pack.serial <= checkedPacks && s.next.offset > 0 {
			err = a.checkPack(s.next.pack, head.packSum)
		}
		if s.beginNextPack(); err != nil {
			return first, err
		}
		if bytes.Equal(head.Token, from.Token) {
			return s.next.pack, a.writeIndex(s.next.pack.withSuffix(partialSuffix), wire.Summary{Label: head.Token}, math.MaxUint64, func(add func(run) error) error {
				return s.merge(func(r run) error { return errors.Join(c.holds(r), add(r)) })
			})
		}
	}
	return first, ErrCannotResume
}

// replay takes in the log of the next pack.
func (s *ChangeSet) replay(c *contents) (logHead, error) {
	head, changes, err := s.archive.readLog(c, s.next.pack)
	for isValid := head.Start == s.start; err == nil && len(changes) > 0; {
		var found fsproto.Found
		var isWhole bool
		changes, isWhole = cutMessage(changes, &found)
		size, invalid := wire.SizeOf(found.Blocks)
		if !isValid || !isWhole || invalid != nil || int(s.next.offset)+size/blockSize > packBlocks {
			return head, damaged(s.next.pack.withSuffix(logSuffix))
		}
		err = s.note(&found)
	}
	return head, err
}

func (a Archive) checkPack(id packID, sum uint32) error {
	pack, err := a.open(id.name())
	if err != nil {
		return err
	}
	hash := crc32.New(castagnoli)
	if _, err := io.CopyBuffer(hash, pack, make([]byte, wire.MaxBlockBytes)); err != nil || hash.Sum32() == sum {
		return err
	}
	return damaged(id.name())
}

// sweepFolded removes everything of an unfinished change set but one partial index and its packs.
func (a Archive) sweepFolded(folded packID) (*contents, error) {
	c, err := a.sweep(func(id packID) bool { return id.number == folded.number && id.serial < folded.serial })
	var superseded []string
	for id := range c.logs {
		superseded = append(superseded, id.withSuffix(logSuffix))
	}
	for id := range c.partials {
		if id != folded {
			superseded = append(superseded, id.withSuffix(partialSuffix))
		}
	}
	for _, name := range superseded {
		if delete(c.sizes, name); err == nil {
			err = a.remove(name)
		}
	}
	return c, err
}

// DiscardUnfinished removes what an unfinished change set has saved.
func (a Archive) DiscardUnfinished() error {
	_, err := a.sweep(none)
	return err
}
