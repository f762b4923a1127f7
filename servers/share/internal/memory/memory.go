// Package memory keeps what this machine knows of shares: which share lies where, and the newest heads that the machine
// has seen.
//
// The freshness of a share rests on it, and it trusts the state directory. Of this module, it may import only ipc,
// servers/internal/statedir and the share's packages cover and records.
package memory

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/internal/statedir"
	"github.com/trustedfs/trustedfs/servers/share/internal/cover"
	"github.com/trustedfs/trustedfs/servers/share/internal/records"
)

const (
	pinFormat  = "trustedfs share location 1\nshare %x\n"
	seenHeader = "trustedfs share 1\n"
	markFormat = "%d %d %x\n"

	attemptFormat = "trustedfs share attempt 1\nepoch %d\nmembers %d\n"

	// lockTimeout lets another command finish a revocation.
	lockTimeout = 10 * time.Minute
)

// A Memory is for the share that is reached by some paths.
type Memory struct {
	Directory statedir.Directory
	Locations []string
}

// Pins returns the shares that were last opened at the locations.
func (m Memory) Pins() (pins []records.ShareID, err error) {
	for _, location := range m.Locations {
		text, err := m.Directory.ReadFile(statedir.NameFor(location))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		}
		if err != nil {
			return nil, err
		}
		var id []byte
		_, _ = fmt.Sscanf(text, pinFormat, &id) // a damaged record matches no share
		pins = append(pins, records.ShareID(append(id, make([]byte, len(records.ShareID{}))...)))
	}
	return pins, nil
}

// Pin records that the locations hold a share.
func (m Memory) Pin(share records.ShareID) (err error) {
	for i := 0; i < len(m.Locations) && err == nil; i++ {
		err = m.Directory.ReplaceFile(statedir.NameFor(m.Locations[i]), fmt.Sprintf(pinFormat, share[:]))
	}
	return err
}

// Marks holds the newest head of each writer.
type Marks map[cover.Slot]records.Mark

func seenName(share records.ShareID) string { return fmt.Sprintf("%x.seen", share[:]) }

// Seen returns the newest heads that this machine has seen. The result is empty for a share that was never opened here.
func (m Memory) Seen(share records.ShareID) (Marks, error) {
	text, err := m.Directory.ReadFile(seenName(share))
	if errors.Is(err, fs.ErrNotExist) {
		return Marks{}, nil
	}
	if err != nil {
		return nil, err
	}
	lines, isWhole := bytes.CutPrefix([]byte(text), []byte(seenHeader))
	marks := Marks{}
	for line := range bytes.Lines(lines) {
		var writer cover.Slot
		var mark records.Mark
		var hash []byte
		_, err := fmt.Sscanf(string(line), markFormat, &writer, &mark.Sequence, &hash)
		isWhole = isWhole && err == nil && copy(mark.Hash[:], hash) == len(mark.Hash)
		marks[writer] = mark
	}
	if !isWhole {
		return nil, fmt.Errorf("%w: this machine's record of the share, %s, is damaged", ipc.ErrFreshness, seenName(share))
	}
	return marks, nil
}

// Remember records each mark that is newer than the recorded one. With forget, marks replaces the whole record.
func (m Memory) Remember(share records.ShareID, marks Marks, forget bool) error {
	lock, err := m.Directory.Lock(fmt.Sprintf("%x.remembering", share[:]), true, lockTimeout)
	if err != nil {
		return err
	}
	defer lock.Close()
	newest, hasChanged := Marks{}, forget
	if !forget {
		if newest, err = m.Seen(share); err != nil {
			return err
		}
	}
	for writer, mark := range marks {
		if mark.Sequence > newest[writer].Sequence {
			newest[writer], hasChanged = mark, true
		}
	}
	if !hasChanged {
		return nil
	}
	text := []byte(seenHeader)
	for _, writer := range slices.Sorted(maps.Keys(newest)) {
		text = fmt.Appendf(text, markFormat, writer, newest[writer].Sequence, newest[writer].Hash)
	}
	return m.Directory.ReplaceFile(seenName(share), string(text))
}

// An Attempt is the last policy that the owner has begun to store. The storage may have that policy even if it reported
// a failure.
type Attempt struct {
	Epoch   records.Epoch
	Members int
}

func attemptName(share records.ShareID) string { return fmt.Sprintf("%x.attempt", share[:]) }

// LastAttempt returns the last attempt, or zeros if there was none on this machine.
func (m Memory) LastAttempt(share records.ShareID) (a Attempt, err error) {
	text, err := m.Directory.ReadFile(attemptName(share))
	if errors.Is(err, fs.ErrNotExist) {
		return a, nil
	}
	if _, damage := fmt.Sscanf(text, attemptFormat, &a.Epoch, &a.Members); err == nil && damage != nil {
		err = fmt.Errorf("this machine's record of the share, %s, is damaged", attemptName(share))
	}
	return a, err
}

// NoteAttempt replaces the record of the last attempt.
func (m Memory) NoteAttempt(share records.ShareID, a Attempt) error {
	return m.Directory.ReplaceFile(attemptName(share), fmt.Sprintf(attemptFormat, a.Epoch, a.Members))
}

// LockCommits lets one command at a time on this machine replace a head.
func (m Memory) LockCommits(share records.ShareID) (ipc.FD, error) {
	lock, err := m.Directory.Lock(fmt.Sprintf("%x.committing", share[:]), true, lockTimeout)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		err = ipc.Explain(syscall.EBUSY, "another command is still committing to the share")
	}
	return lock, err
}

// LockWriting takes a shared lock. Every command on this machine holds it while the command has stored packs that no
// head refers to yet.
func (m Memory) LockWriting(share records.ShareID) (ipc.FD, error) {
	return m.Directory.Lock(writingName(share), false, lockTimeout)
}

// ExcludeWriting takes that lock exclusively. It fails with EWOULDBLOCK unless all holders of [Memory.LockWriting]
// commit soon.
func (m Memory) ExcludeWriting(share records.ShareID) (ipc.FD, error) {
	return m.Directory.Lock(writingName(share), true, time.Second)
}

func writingName(share records.ShareID) string { return fmt.Sprintf("%x.writing", share[:]) }

// LockCollecting lets one command at a time on this machine remove objects.
func (m Memory) LockCollecting(share records.ShareID) (ipc.FD, error) {
	lock, err := m.Directory.Lock(fmt.Sprintf("%x.collecting", share[:]), true, lockTimeout)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		err = ipc.Explain(syscall.EBUSY, "another refresh is still at work on the share")
	}
	return lock, err
}
