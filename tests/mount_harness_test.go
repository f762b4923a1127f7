package tests

import (
	"bytes"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// A mounting is a fixture with a mount point, at which nothing is left mounted.
type mounting struct {
	*fixture
	point string
}

func needPrograms(t testing.TB, names ...string) {
	t.Helper()
	for _, name := range names {
		rig.Need(t, errorOf(exec.LookPath(name)) == nil, name)
	}
}

func needFUSE(t testing.TB) {
	rig.Need(t, unix.Access("/dev/fuse", unix.R_OK|unix.W_OK) == nil, "a usable /dev/fuse")
	if os.Geteuid() != 0 {
		needPrograms(t, "fusermount3")
	}
}

func newMounting(t testing.TB) *mounting {
	needFUSE(t)
	return newFixture(t).mountPoint("mount point")
}

func (f *fixture) mountPoint(name string) *mounting {
	m := &mounting{f, f.path(name)}
	check(f.t, os.Mkdir(m.point, 0o755))
	f.t.Cleanup(func() {
		if m.isMounted() && m.command("unmount", m.point, "--force").Run() != nil && m.isMounted() {
			m.umount("-l")
		}
	})
	return m
}

// mounted returns a new volume, mounted.
func mounted(t testing.TB, flags ...string) *mounting {
	m := newMounting(t)
	m.mount(flags...)
	return m
}

func (m *mounting) command(args ...string) *exec.Cmd {
	command := m.fixture.command(args...)
	command.Env = append(command.Env, "PATH="+rig.Binaries+":"+os.Getenv("PATH"))
	return command
}

func (m *mounting) mount(flags ...string) {
	m.t.Helper()
	run(m.t, 0, m.command(append([]string{"mount", "STORE", m.point}, flags...)...))
}

func (m *mounting) unmount() {
	m.t.Helper()
	run(m.t, 0, m.command("unmount", m.point))
}

func (m *mounting) remount(flags ...string) {
	m.t.Helper()
	m.unmount()
	m.mount(flags...)
}

// umount unmounts as another program would.
func (m *mounting) umount(flags ...string) {
	run(m.t, 0, exec.Command("umount", append(flags, m.point)...))
}

func (m *mounting) isMounted() bool {
	return bytes.Contains(must(os.ReadFile("/proc/self/mounts")), []byte(" "+strings.ReplaceAll(m.point, " ", `\040`)+" "))
}

func (m *mounting) in(name string) string { return filepath.Join(m.point, name) }

func (m *mounting) put(name, content string) {
	m.t.Helper()
	check(m.t, os.WriteFile(m.in(name), []byte(content), 0o644))
}

func (m *mounting) want(name, content string) {
	m.t.Helper()
	if got, err := os.ReadFile(m.in(name)); err != nil || string(got) != content {
		m.t.Errorf("the mount shows %q (%v) in %s, want %q", got, err, name, content)
	}
}

type mountStatus struct {
	InUse  bool `json:"in_use"`
	Health struct {
		State string `json:"state"`
		Cause string `json:"cause"`
	} `json:"health"`
	Tasks []struct {
		Name string `json:"name"`
		PID  int    `json:"pid"`
	} `json:"tasks"`
	Mounts []mountRecord `json:"mounts"`
}

type mountRecord struct {
	Log             string   `json:"log"`
	IntegrityErrors []string `json:"integrity_errors"`
	IsDetached      bool     `json:"detached"`
}

func (m *mounting) status() (status mountStatus) {
	output, _ := m.tfs(0, "status", "STORE", "--json")
	check(m.t, json.Unmarshal([]byte(output), &status))
	return status
}

func (s mountStatus) pid(name string) int {
	for _, task := range s.Tasks {
		if task.Name == name {
			return task.PID
		}
	}
	panic("no task " + name)
}

func (s mountStatus) wantGone(t testing.TB) {
	t.Helper()
	s.pid(system.FSTask)
	for _, task := range s.Tasks {
		if !isDead(task.PID) {
			t.Errorf("task %s is still there", task.Name)
		}
	}
}

// foreground returns a running mount command, and its tasks.
func (m *mounting) foreground() (*exec.Cmd, mountStatus) {
	command := m.command("mount", "STORE", m.point, "--foreground")
	command.Stderr = m.Stderr
	check(m.t, command.Start())
	m.t.Cleanup(func() { _ = command.Process.Kill() })
	eventually(m.t, "the mount", func() bool { return isDead(command.Process.Pid) || m.isMounted() && len(m.status().Tasks) == 6 })
	if isDead(command.Process.Pid) {
		m.t.Fatal(command.Wait(), m.log())
	}
	return command, m.status()
}
