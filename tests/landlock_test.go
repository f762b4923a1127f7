package tests

import (
	"fmt"
	"strings"
	"testing"

	landlock "github.com/landlock-lsm/go-landlock/landlock/syscall"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/kernel/control"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// A descriptor of a host directory leads past the task's empty root, and the filter lets a task that has a directory
// open files. So only Landlock can refuse. Its refusal is EACCES, whereas the filter's is EPERM.
func TestLandlockKeepsATaskOutOfAHostDirectoryWhoseDescriptorItHolds(t *testing.T) {
	t.Parallel()
	rig.Need(t, errorOf(landlock.LandlockGetABIVersion()) == nil, "Landlock")
	f := newFixture(t)
	console := f.console()
	volume := f.open()
	files := snapshot{"file": []byte("content"), "spare": []byte("content")}
	for _, abilities := range []control.Abilities{0, control.Network} { // a task with the network gets other rules
		for used, want := range map[string]error{"granted": nil, "leaked": unix.EACCES} {
			files.restore(t, f.path("granted"))
			files.restore(t, f.path("leaked"))
			task := probe(fmt.Sprint(used, abilities), "use-directory", used)
			task.Allow = abilities
			task.Directories = []control.Directory{{Name: "granted", Host: f.path("granted"), Writable: true}}
			task.Files = []control.File{{Name: "leaked", FD: ipc.FD(must(unix.Open(f.path("leaked"), unix.O_DIRECTORY|unix.O_CLOEXEC, 0)))}}
			must(volume.Run(task))
			for _, use := range strings.Fields("list read truncate create mkdir remove") {
				if got := console.line(); got != fmt.Sprintf("%s: %v", use, want) {
					t.Errorf("the %s directory, with the abilities %d: %s; want %v", used, abilities, got, want)
				}
			}
			if !takeSnapshot(f.path("leaked")).equal(files) {
				t.Error("the task has changed a directory that it was not granted")
			}
		}
	}
}
