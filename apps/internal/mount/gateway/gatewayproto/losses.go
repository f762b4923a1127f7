package gatewayproto

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// Losses is what a mount has lost, and what it would lose if it ended now.
type Losses struct {
	Dropped Paths // of files whose pages the volume has refused
	Unsaved Paths // of files and directories that were changed in the mount since the last commit, as far as the kernel knows them
	// KeptSince is zero unless the gateway has write-back that the volume has not taken.
	KeptSince fsproto.Time

	// The mount's command fills in these fields.
	Health  fsproto.Health
	IsGuest bool
}

// Wire implements [ipc.Message].
func (l *Losses) Wire(c *ipc.Codec) {
	l.Dropped.wire(c)
	l.Unsaved.wire(c)
	l.KeptSince.Wire(c)
	l.Health.Wire(c)
	c.Bool(&l.IsGuest)
}

// Paths holds the first paths of a sorted list, and counts the others.
type Paths struct {
	first []string
	more  int
}

// ListPaths sorts paths, and keeps as many as fit in a message.
func ListPaths(paths []string) Paths {
	slices.Sort(paths)
	paths = slices.Compact(paths)
	kept := 0
	for bytes := 0; kept < len(paths) && kept < 100; kept++ {
		if bytes += len(paths[kept]); bytes > ipc.MaxMessage/4 {
			break
		}
	}
	return Paths{paths[:kept], len(paths) - kept}
}

func (p *Paths) wire(c *ipc.Codec) {
	c.Strings(&p.first)
	ipc.Number(c, &p.more)
}

func (p Paths) lines() string {
	var lines strings.Builder
	for _, path := range p.first {
		fmt.Fprintf(&lines, "\n    %s", text.Quote(path))
	}
	if p.more > 0 {
		fmt.Fprintf(&lines, "\n    and %d more", p.more)
	}
	return lines.String()
}

// DroppedErr returns an error that names the files whose write-back the volume has refused, or nil if there are none.
func (l *Losses) DroppedErr() error {
	if len(l.Dropped.first)+l.Dropped.more == 0 {
		return nil
	}
	return fmt.Errorf("some of what programs wrote to these files could not be stored, and is lost:%s\n"+
		"  Write them again from the start, or remove them", l.Dropped.lines())
}

// AtEndOfProgram returns an error that says which of a program's writes are lost, or nil. The failure is that of the last
// write-back, if any.
func (l *Losses) AtEndOfProgram(failure error, conflicts Paths) error {
	lost := l.DroppedErr()
	if len(conflicts.first)+conflicts.more > 0 {
		lost = JoinLines(lost, fmt.Errorf("another program or mount changed these files at the same time, and this program may have undone that:%s", conflicts.lines()))
	}
	if failure != nil {
		lost = JoinLines(fmt.Errorf("what the program wrote could not be saved: %w\n  %s", failure, l.changesSince(l.KeptSince.Time())), lost)
	}
	return lost
}

// GivenUp says what is lost by ending a mount that has failed to save.
func (l *Losses) GivenUp(point string, failure error) error {
	var what string
	since := l.Health.SavedAt.Time()
	switch kept := l.KeptSince.Time(); {
	case l.KeptSince != fsproto.Time{}:
		if l.Health.Unsaved == 0 || l.IsGuest || kept.Before(since) {
			since = kept
		}
		what = l.changesSince(since)
	case l.IsGuest:
		what = "The mount that it worked through still holds its changes."
	case l.Health.Unsaved == 0 && l.Health.State == fsproto.Failed:
		what = "No change was waiting to be saved, but the store may lack earlier ones."
	case l.Health.Unsaved == 0 && !l.Health.SavedAt.Time().Equal(time.Unix(0, 0)):
		what = "The store has all changes that the volume has accepted."
	case l.Health.Unsaved == 0:
		what = "All changes since the last commit are given up."
	default:
		what = l.changesSince(since)
	}
	return JoinLines(fmt.Errorf("%s is unmounted, although the volume could not be saved: %w\n  %s", point, failure, what), l.DroppedErr())
}

func (l *Losses) changesSince(moment time.Time) string {
	what := fmt.Sprintf("All changes since %s are given up.", moment.Local().Format(time.DateTime))
	if len(l.Unsaved.first) > 0 {
		what += " They are to these files, and to the names in these directories:" + l.Unsaved.lines()
	}
	return what
}

// JoinLines is [errors.Join] whose result prints as one message.
func JoinLines(first, second error) error {
	if first == nil || second == nil {
		return errors.Join(first, second)
	}
	return fmt.Errorf("%w\n  Also, %w", first, second)
}
