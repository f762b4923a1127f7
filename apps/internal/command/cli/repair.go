package cli

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A repair says what became of one path.
type repair struct {
	exactPath
	Outcome string     `json:"outcome"`
	Zeroed  *byteRange `json:"zeroed,omitempty"`
}

type byteRange struct {
	Start int64 `json:"start"`
	End   int64 `json:"end"`
}

type repairer struct {
	repairs []repair
	backup  *repairSource // or nil
}

func (m *repairer) add(path, outcome string) {
	m.repairs = append(m.repairs, repair{exactPath: pathOf(path), Outcome: outcome})
}

// repairVolume repairs the damage that a check has found. The report then says what was done, and describes the
// repaired volume.
func (e *checkRun) repairVolume(backup *repairSource) error {
	s, tally, found, started := e.session, &e.tally, e.Damaged, time.Now()
	var names fsproto.Repairs
	if err := s.Root.Capability().Call(fsproto.OpRepairNames, nil, &names); err != nil {
		return err
	}
	m := repairer{backup: backup}
	defer func() { e.Repairs = m.repairs }()
	for _, d := range found {
		if outcome, known := map[part]string{
			partJournal:   d.Cause + ", so some changes since the last checkpoint may be lost",
			partStructure: "mended: " + d.Cause,
			partSnapshots: "lost some of its entries, and those snapshots with them",
			partInode:     "lost, with its inode",
			partEntries:   "lost some of its names; what they named is kept under its number",
			partXattrs:    "lost its extended attributes",
		}[d.Part]; known {
			m.add(d.Path, outcome)
		}
	}
	if names.LostNames+names.LostXattrs > 0 {
		m.add("(in all)", fmt.Sprintf("lost %s, and the extended attributes of %s", text.Count(names.LostNames, "name"), text.Count(names.LostXattrs, "file")))
	}
	if err := m.listRescued(s.Root, names, started); err != nil || len(found) == 0 && names.Rescued == 0 {
		return err
	}
	if backup != nil {
		backup.replaceChanged(&m, found, tally)
	}
	m.replaceFromSnapshots(s, found, tally)
	repaired := verify(s, tally, &m)
	e.Totals, e.Damaged = repaired.Totals, repaired.damaged
	repairsSoFar := len(m.repairs)
	if backup != nil {
		backup.restoreRemoved(&m, found, tally)
	}
	m.restoreMissingFromSnapshots(s, found, tally)
	if (backup != nil || len(m.repairs) > repairsSoFar) && tally.Worst == exit.Done {
		e.verifyRestored()
	}
	return nil
}

// verifyRestored reads the volume once more, since the pass that repairs has not read what came from a backup or a
// snapshot during and after that pass.
func (e *checkRun) verifyRestored() {
	again := verify(e.session, &e.tally, nil)
	e.Totals = again.Totals
	for _, d := range again.damaged {
		isKnown := slices.ContainsFunc(e.Damaged, func(known damage) bool { return known.Path == d.Path && known.Part == d.Part })
		if !isKnown && d.Part != partJournal { // the repair has given up those records, and has said so
			e.Damaged = append(e.Damaged, d)
		}
	}
}

func (m *repairer) listRescued(root *client.Dir, names fsproto.Repairs, since time.Time) error {
	if names.Rescued == 0 {
		return nil
	}
	entries, err := root.ReadDir(names.LostAndFound)
	for _, entry := range entries {
		info, err := entry.Info()
		if err != nil {
			return err
		}
		if entry.Name()[0] == '#' && !client.AttrOf(info).Changed.Time().Before(since) {
			m.add("/"+names.LostAndFound+"/"+entry.Name(), "kept here, since its name was lost")
		}
	}
	return err
}

func (m *repairer) removeLink(in *client.Dir, name, path string) error {
	err := in.Remove(name)
	if err == nil {
		m.add(path, "removed, since the link's target was lost")
	}
	return err
}

var errInconsistentStore = errors.New("the store gives different answers for one block")

// repairRange repairs the damaged range at offset, and returns the offset at which reading continues.
func (m *repairer) repairRange(file *client.File, number fsproto.FileNumber, path string, offset int64) (int64, error) {
	if m.backup.has(number) {
		return m.repairFromBackup(number, path, offset)
	}
	start, end, err := excise(file, offset)
	if err == nil {
		m.addZeroed(path, start, end)
	}
	return end, err
}

func excise(file *client.File, offset int64) (start, end int64, err error) {
	if start, end, err = file.Excise(offset); err == nil && start == end {
		err = errInconsistentStore
	}
	return start, end, err
}

// repairFromBackup never zeroes a range, because the loss estimate has counted the file as safe.
func (m *repairer) repairFromBackup(number fsproto.FileNumber, path string, offset int64) (int64, error) {
	var damaged fsproto.Range
	if err := m.backup.live.Capability().Call(fsproto.OpFindDamage, &fsproto.Cursor{File: number, Offset: uint64(offset)}, &damaged); err != nil {
		return 0, err
	}
	if damaged.Length == 0 || int64(damaged.Offset) > offset {
		return 0, errInconsistentStore
	}
	start := int64(damaged.Offset)
	fetched, end, err := m.backup.fetchRun(number, start, start+int64(damaged.Length))
	if err != nil {
		return 0, ipc.Explain(ipc.ErrIntegrity, fmt.Sprintf("left damaged, since the file cannot be read from %s (%v); a repair without --from gives up the damaged bytes",
			m.backup.source, text.Cause(err)))
	}
	defer fetched.Close()
	if err := m.backup.refill(path, number, fetched, start, end); err != nil {
		return 0, err
	}
	if len(m.repairs) == 0 || m.repairs[len(m.repairs)-1].Path != path {
		m.add(path, "mended from "+m.backup.source)
	}
	return end, nil
}

func (m *repairer) addZeroed(path string, start, end int64) {
	if last := len(m.repairs) - 1; last >= 0 && m.repairs[last].Path == path && m.repairs[last].Zeroed != nil && m.repairs[last].Zeroed.End == start {
		start, m.repairs = m.repairs[last].Zeroed.Start, m.repairs[:last]
	}
	m.repairs = append(m.repairs, repair{pathOf(path), fmt.Sprintf("lost bytes %d to %d, which now read as zeros", start, end-1), &byteRange{start, end}})
}
