package tests

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/rig"
)

const sftpServer = "/usr/lib/openssh/sftp-server"

// A fileServer shows a fixture's store through sshfs, whose link is a pipe to a local sftp-server.
type fileServer struct {
	*mounting
	point  string
	client *exec.Cmd
}

// onFileServer returns a new volume on one, which is not mounted yet.
func onFileServer(t *testing.T) (*mounting, *fileServer) {
	needFUSE(t)
	needPrograms(t, "sshfs", "fusermount3")
	rig.Need(t, errorOf(os.Stat(sftpServer)) == nil, "openssh-sftp-server")
	f := newFixture(t)
	s := &fileServer{point: f.path("net")}
	check(t, errors.Join(os.Mkdir(s.point, 0o755), os.Mkdir(f.path("server"), 0o755), os.Rename(f.Store, f.path("server/store")),
		os.WriteFile(f.path("link"), fmt.Appendf(nil, "echo $$ >'%s'\nexec %s\n", f.path("link.pid"), sftpServer), 0o600)))
	t.Cleanup(s.remove) // after the volume's own unmounting
	f.Store, s.mounting = s.point+"/store", f.mountPoint("mount point")
	s.connect()
	return s.mounting, s
}

func (s *fileServer) connect() {
	s.client = exec.Command("sshfs", "-f", "-o", "reconnect,ssh_command=sh "+s.path("link"), "local:"+s.path("server"), s.point)
	s.client.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	check(s.t, s.client.Start())
	eventually(s.t, "sshfs", func() bool { return errorOf(os.Stat(s.Store)) == nil })
}

// remove takes the file system away as if its disk had been pulled.
func (s *fileServer) remove() {
	if s.client != nil {
		_ = syscall.Kill(s.linkPID(), syscall.SIGKILL) // it may be stopped, or gone
		_, _ = s.client.Process.Kill(), s.client.Wait()
		run(s.t, 0, exec.Command("fusermount3", "-uz", s.point))
		s.client = nil
	}
}

func (s *fileServer) linkPID() int {
	return must(strconv.Atoi(strings.TrimSpace(string(must(os.ReadFile(s.path("link.pid")))))))
}

// inBucket returns a new volume in one, which is not mounted yet.
func inBucket(t *testing.T) (*mounting, *fakes3.Service) {
	needFUSE(t)
	service := fakes3.Start(t)
	m := onS3(t, service.URL).mountPoint("mount point")
	t.Cleanup(func() { service.Inject(nil) })
	return m, service
}

const bucketsWords = "AccountSuspended"

// suspend has a service fail in a way that the block server does not wait out.
func suspend(service *fakes3.Service) {
	service.Inject(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		fakes3.Refuse(w, http.StatusForbidden, bucketsWords)
	})
}

// putBeforeOutage has a file acknowledged and never saved. Until it is closed, the service holds back
// the commits that would have the volume notice anything.
func (m *mounting) putBeforeOutage(service *fakes3.Service, name, content string) {
	m.t.Helper()
	must(os.ReadDir(m.point)) // so that nothing has to be read
	isClosed := make(chan struct{})
	defer close(isClosed)
	service.Inject(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		<-isClosed
		fakes3.Refuse(w, http.StatusForbidden, bucketsWords)
	})
	m.put(name, content)
}

// awaitHealth returns once the status shows that state, with these words in the cause.
func (m *mounting) awaitHealth(state, cause string) {
	m.t.Helper()
	eventually(m.t, "the volume to be "+state+": "+cause, func() bool {
		status := m.status()
		return status.Health.State == state && strings.Contains(status.Health.Cause, cause)
	})
}

func (m *mounting) mountLog() string { return string(must(os.ReadFile(m.status().Mounts[0].Log))) }

func syncFile(name string) error {
	file, err := os.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	return file.Sync()
}

// startBlocked returns a shell script's process once it waits inside the mount.
func (m *mounting) startBlocked(script string) *os.Process {
	command := exec.Command("sh", "-c", script)
	command.Dir = m.point
	check(m.t, command.Start())
	m.t.Cleanup(func() {
		_ = command.Process.Kill()
		go func() { _ = command.Wait() }() // in a test that has failed, only a later clean-up may let it go
	})
	eventually(m.t, script+" to block", func() bool {
		waitsIn, _ := os.ReadFile(fmt.Sprintf("/proc/%d/wchan", command.Process.Pid))
		return isDead(command.Process.Pid) || strings.HasPrefix(procStatus(command.Process.Pid)["State"], "D") || strings.Contains(string(waitsIn), "request_wait_answer")
	})
	return command.Process
}

// wantKillable kills processes that wait, and then waits for their ends.
func wantKillable(t testing.TB, processes ...*os.Process) {
	t.Helper()
	for _, process := range processes {
		if isDead(process.Pid) {
			t.Errorf("process %d has not waited", process.Pid)
		}
		check(t, process.Kill())
	}
	for _, process := range processes {
		line, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", process.Pid))
		eventually(t, fmt.Sprintf("%q to die", line), func() bool { return isDead(process.Pid) })
	}
}

// silence stops a task until resume is called, or the test ends. The supervisor may replace it meanwhile.
func (m *mounting) silence(task string) (resume func()) {
	process := must(os.FindProcess(m.status().pid(task)))
	check(m.t, process.Signal(syscall.SIGSTOP))
	resume = func() { _ = process.Signal(syscall.SIGCONT) }
	m.t.Cleanup(resume)
	return resume
}

// shownTree is what the mount says of its files, without reading them.
func (m *mounting) shownTree() string {
	stdout, _ := run(m.t, 0, exec.Command("sh", "-c", `cd "$0" && find . -type d -printf '%p\n' -o -printf '%p %s\n' | sort`, m.point))
	return stdout
}
