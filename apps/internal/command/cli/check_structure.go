package cli

import (
	"errors"
	"fmt"
	"os"
	"syscall"

	"github.com/trustedfs/trustedfs/apps/fsck"
	"github.com/trustedfs/trustedfs/apps/internal/common/exit"
)

// checkStructure adds the structure's problems to the report. It returns nil if the structure could not be read.
func (r *checkReport) checkStructure(s *session, tally *exit.Tally) *fsck.Structure {
	r.StructureChecked = false
	if tally.Worst != exit.Done { // the store has failed, and the failure has been reported
		return nil
	}
	structure, err := fsck.Read(s.Root.Capability())
	if errors.Is(err, fsck.ErrBusy) {
		fmt.Fprintf(os.Stderr, "tfs: warning: the structure was not checked: %v; check again when the volume is idle\n", fsck.ErrBusy)
		return nil
	}
	if s.IsGuest() && errors.Is(err, syscall.ENOSYS) {
		fmt.Fprintln(os.Stderr, "tfs: warning: the structure was not checked, since an earlier release serves the mount; unmount the volume and mount it again")
		return nil
	}
	if err != nil {
		tally.Add(fmt.Errorf("checking the structure: %w", err))
		return nil
	}
	for _, d := range r.Damaged {
		if d.Part == partJournal || d.Part != partKeySlots && !structure.IsComplete() { // any problem of the structure would only be a consequence of this damage
			return structure
		}
	}
	for _, problem := range structure.Problems() {
		r.Damaged = append(r.Damaged, damage{pathOf("(structure)"), partStructure, problem})
	}
	r.StructureChecked = structure.IsComplete()
	return structure
}
