package cli

import (
	"fmt"
	"os"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/health"
	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/apps/internal/common/text"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

const (
	// briefOutage is the longest outage that a command does not mention, such as the restart of a block server.
	briefOutage = time.Second
	// maxCauses bounds the reports of one outage, whose cause may read differently at each attempt.
	maxCauses = 16
)

func healthOf(h fsproto.Health) running.Health {
	described := running.Health{State: h.State.String()}
	if h.Cause != nil {
		described.Cause = h.Cause.Error()
	}
	return described
}

func describeHealth(h running.Health) string {
	switch h.State {
	case fsproto.Waiting.String():
		return "waiting for its store: " + text.Escape(plainStoreReport(h.Cause))
	case fsproto.Failed.String():
		return "failed: " + text.Escape(plainStoreReport(h.Cause))
	}
	return h.State
}

// watchHealth records each change of the volume's health for 'tfs status'. It also writes the change to a mount's log,
// or to standard error if log is nil.
func (s *session) watchHealth(log *os.File) error {
	reported, causes := healthOf(fsproto.Health{}), 0
	brief := briefOutage
	if log != nil {
		brief = 0
	}
	return health.Watch(s.Root.Capability(), brief, func(now fsproto.Health) {
		described := healthOf(now)
		if described.State != reported.State {
			causes = 0
		}
		if described == reported || causes == maxCauses {
			return
		}
		reported, causes = described, causes+1
		if log != nil {
			fmt.Fprintln(log, time.Now().UTC().Format(time.RFC3339), "health the volume is", describeHealth(described))
		} else {
			fmt.Fprintln(os.Stderr, "tfs: the volume is", describeHealth(described))
		}
		s.noteHealth(described)
	})
}

// noteHealth asks nothing of the fs server, since the command's capability may be waiting for the store.
func (s *session) noteHealth(now running.Health) {
	_ = s.amendRecord(func(described *running.System) { described.Health = now }) // the user has been told all the same
}
