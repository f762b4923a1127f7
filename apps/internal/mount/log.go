package mount

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"iter"
	"math"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/apps/internal/mount/gateway/gatewayproto"
)

const (
	// maxLog is the size beyond which a log is rotated. One old log is kept.
	maxLog = 512 << 10
	// logInterval is the time between two checks of the log's size.
	logInterval = time.Second
	// maxCauses bounds the memory of [Mount.logCause].
	maxCauses = 1000
)

// OpenLog opens the log of a mount point, which only its owner can read, and returns its size.
func (p Point) OpenLog(state string) (*os.File, int64, error) {
	log, err := os.OpenFile(filepath.Join(state, p.fileName("log")), os.O_RDWR|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return nil, 0, err
	}
	rotate(log, math.MaxInt64)
	size, err := log.Seek(0, io.SeekEnd)
	return log, size, err
}

func (m *Mount) logEvent(kind, message string) {
	fmt.Fprintln(m.Log, time.Now().UTC().Format(time.RFC3339), kind, message)
}

// logCause logs why the volume stays unlocked, once for each cause.
func (m *Mount) logCause(kind, message string) {
	m.noting.Lock()
	defer m.noting.Unlock()
	if len(m.loggedCauses) == maxCauses {
		clear(m.loggedCauses)
	}
	if !m.loggedCauses[message] {
		m.loggedCauses[message] = true
		m.logEvent(kind, message)
	}
}

// rotate empties a log that is too long, but keeps the integrity errors from the offset start on. It copies the log's end
// instead of renaming the file, because several tasks have the file open.
func rotate(log *os.File, start int64) (hasRotated bool) {
	info, err := log.Stat()
	if err != nil || info.Size() <= maxLog {
		return false
	}
	var kept []byte
	for line := range damageIn(log, start) {
		if len(kept)+len(line) < maxLog/2 {
			kept = append(append(kept, line...), '\n')
		}
	}
	end, _ := io.ReadAll(io.NewSectionReader(log, info.Size()-maxLog, 2*maxLog))
	_, end, _ = bytes.Cut(end, []byte("\n"))
	if log.Truncate(0) != nil {
		return false
	}
	// On a full disk, a short log matters more than these two writes.
	_, _ = log.Write(kept)
	_ = os.WriteFile(log.Name()+".old", end, 0o600)
	return true
}

// BoundLog rotates the log until the mount has ended. It calls onRotated after each rotation, from when on the log holds
// only this mount's lines.
func (m *Mount) BoundLog(start int64, onRotated func()) {
	for {
		select {
		case <-m.savingEnded:
			return
		case <-time.After(logInterval):
		}
		if rotate(m.Log, start) {
			start = 0
			onRotated()
		}
	}
}

func damageIn(log *os.File, start int64) iter.Seq[string] {
	return func(yield func(string) bool) {
		for lines := bufio.NewScanner(io.NewSectionReader(log, start, 16<<20)); lines.Scan(); {
			if words := strings.SplitN(lines.Text(), " ", 3); len(words) == 3 && words[1] == gatewayproto.DamageMark && !yield(lines.Text()) {
				return
			}
		}
	}
}

// IntegrityErrors returns the integrity errors that a mount has logged.
func IntegrityErrors(state string, m *running.Mount) []string {
	found := []string{}
	log, err := os.Open(filepath.Join(state, m.Log))
	if err != nil {
		return found
	}
	defer log.Close()
	for line := range damageIn(log, m.LogStart) {
		found = append(found, strings.SplitN(line, " ", 3)[2])
	}
	return found
}
