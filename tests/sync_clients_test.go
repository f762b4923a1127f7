package tests

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestTwoMountsWorkThroughUnison(t *testing.T) {
	t.Parallel()
	needPrograms(t, "unison")
	first, second := twoMounts(t)
	var pause sync.Mutex
	var runs sync.WaitGroup
	ended := make(chan struct{})
	defer runs.Wait()
	defer close(ended)
	runs.Go(func() {
		for {
			unison := exec.Command("unison", first.Store, second.Store, "-batch", "-silent", "-log=false", "-confirmbigdel=false", "-ignore", "Name .reserve")
			unison.Env = []string{"UNISON=" + first.path("unison"), "HOME=" + first.dir}
			pause.Lock()
			_ = unison.Run() // it skips a file that is just growing, until the next run
			pause.Unlock()
			select {
			case <-ended:
				return
			case <-time.After(400 * time.Millisecond):
			}
		}
	})
	workThroughSyncClient(first, second, func(work func()) {
		pause.Lock()
		defer pause.Unlock()
		work()
	})
}

// syncthingConfig reaches nothing but its one peer on loopback.
const syncthingConfig = `<configuration version="36">
<folder id="store" path="%[1]s" type="sendreceive" rescanIntervalS="1" fsWatcherEnabled="false">
  <device id="%[2]s"/><device id="%[4]s"/><minDiskFree unit="%%">0</minDiskFree>
</folder>
<device id="%[2]s"><address>tcp://%[3]s</address></device>
<device id="%[4]s"><address>tcp://%[5]s</address></device>
<gui enabled="false"/>
<options>
  <listenAddress>tcp://%[3]s</listenAddress>
  <globalAnnounceEnabled>false</globalAnnounceEnabled><localAnnounceEnabled>false</localAnnounceEnabled>
  <relaysEnabled>false</relaysEnabled><natEnabled>false</natEnabled><stunKeepaliveStartS>0</stunKeepaliveStartS>
  <urAccepted>-1</urAccepted><crashReportingEnabled>false</crashReportingEnabled><autoUpgradeIntervalH>0</autoUpgradeIntervalH>
  <startBrowser>false</startBrowser><reconnectionIntervalS>5</reconnectionIntervalS><setLowPriority>false</setLowPriority>
</options>
</configuration>`

// A syncthing is one end.
type syncthing struct {
	*mounting
	id, address string
	process     *exec.Cmd
}

func (s *syncthing) program(args ...string) *exec.Cmd {
	command := exec.Command("syncthing", append(args, "--home="+s.path("syncthing"))...)
	command.Env = []string{"HOME=" + s.dir, "STNOUPGRADE=1", "STMONITORED=yes", "STHASHING=standard"} // the third starts no second process
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	return command
}

func newSyncthing(m *mounting) *syncthing {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	s := &syncthing{mounting: m, address: listener.Addr().String()}
	run(m.t, 0, s.program("generate", "--no-default-folder", "--skip-port-probing"))
	id, _ := run(m.t, 0, s.program("serve", "--device-id"))
	s.id = strings.TrimSpace(id)
	check(m.t, errors.Join(listener.Close(), os.Mkdir(filepath.Join(m.Store, ".stfolder"), 0o700), os.WriteFile(filepath.Join(m.Store, ".stignore"), []byte("/.reserve\n"), 0o600)))
	return s
}

func (s *syncthing) start(peer *syncthing) {
	check(s.t, os.WriteFile(s.path("syncthing/config.xml"), fmt.Appendf(nil, syncthingConfig, s.Store, s.id, s.address, peer.id, peer.address), 0o600))
	s.process = s.program("serve", "--no-browser", "--no-restart", "--no-upgrade")
	check(s.t, s.process.Start())
	s.t.Cleanup(func() {
		_ = s.process.Process.Kill()
		_ = s.process.Wait()
	})
}

func TestTwoMountsWorkThroughSyncthing(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	needPrograms(t, "syncthing")
	first, second := twoMounts(t)
	a, b := newSyncthing(first), newSyncthing(second)
	a.start(b)
	b.start(a)
	workThroughSyncClient(first, second, func(work func()) {
		check(t, b.process.Process.Signal(syscall.SIGSTOP))
		work()
		check(t, b.process.Process.Signal(syscall.SIGCONT))
	})
}
