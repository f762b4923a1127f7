package bench

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
	"github.com/trustedfs/trustedfs/apps/internal/mount"
)

// A mountable is a file system that is mounted afresh for each job.
type mountable struct {
	directory
	serve func() *exec.Cmd // stays in the foreground
	// savesNothing leaves out the time that its server takes to end.
	savesNothing bool
}

func (m *mountable) run(job workload.Job) (result workload.Result, err error) {
	_, err = m.whileMounted(func() (err error) {
		result, err = m.directory.run(job)
		return err
	})
	return result, err
}

func (m *mountable) isMounted() bool {
	var point, parent unix.Stat_t
	return unix.Stat(m.path, &point) == nil && unix.Stat(filepath.Dir(m.path), &parent) == nil && point.Dev != parent.Dev
}

// whileMounted returns how long it took to unmount and to make the store durable.
func (m *mountable) whileMounted(do func() error) (saving time.Duration, err error) {
	var log bytes.Buffer
	server := m.serve()
	server.Stdout, server.Stderr, server.Cancel = &log, &log, nil
	if err := server.Start(); err != nil {
		return 0, err
	}
	ended := make(chan error, 1)
	go func() { ended <- server.Wait() }()
	for !m.isMounted() {
		select {
		case err := <-ended:
			return 0, fmt.Errorf("%s did not mount (%v): %s", m.label, err, bytes.TrimSpace(log.Bytes())) //nolint:errorlint // it may be nil
		case <-time.After(2 * time.Millisecond):
		}
	}
	err = cmp.Or(m.sync(), do())
	began := time.Now()
	if busy := mount.Point(m.path).Detach(false); busy != nil {
		err = cmp.Or(err, busy, mount.Point(m.path).Detach(true), server.Process.Kill())
	}
	// A FUSE server ends only when no mount namespace holds a copy of its mount.
	giveUp := time.AfterFunc(time.Minute, func() { _ = server.Process.Kill() })
	failed := <-ended
	if !giveUp.Stop() {
		failed = errors.New("its server did not end within a minute of unmounting; another mount namespace may hold a copy of the mount")
	}
	if failed != nil {
		err = cmp.Or(err, fmt.Errorf("%s: %w: %s", m.label, failed, bytes.TrimSpace(log.Bytes())))
	}
	err = cmp.Or(err, m.sync())
	if m.savesNothing {
		return 0, err
	}
	return time.Since(began), err
}

func (m *mountable) sync() error { return workload.Directory(m.bench.directory).Sync() }

func (b *bench) canMount() bool {
	if b.traits.IsMinimal {
		b.note("Nothing was mounted, since a minimal fs server has no support for that.")
		return false
	}
	err := mount.Check()
	if err != nil {
		b.note("Nothing was mounted: " + err.Error() + ".")
	}
	return err == nil
}

// command returns a tfs command for the volume.
func (v *volume) command(args ...string) *exec.Cmd {
	args = append(args, "--recovery-file", v.keyFile(), "--placement", string(v.options.Placement), "--cache", fmt.Sprint(v.options.Cache))
	if v.options.NoSandbox {
		args = append(args, "--no-sandbox")
	}
	self, err := os.Executable()
	v.bench.fail(err)
	command := v.bench.command(v.home, self, args...)
	command.Env = append(command.Env, "XDG_STATE_HOME="+v.home)
	return command
}

func (v *volume) mountable() *mountable {
	point := v.bench.newHostDirectory(v.name())
	return &mountable{directory: point, serve: func() *exec.Cmd { return v.command("mount", "--foreground", v.options.Store, point.path) }}
}

func (b *bench) floor() *mountable {
	point, home := b.newHostDirectory("floor"), b.newDirectory("home")
	serve := func() *exec.Cmd {
		return b.command(home, filepath.Join(b.Host.Binaries, "tfs-floor"), "image", point.path)
	}
	return &mountable{directory: point, serve: serve, savesNothing: true}
}

// A peer is another encrypting file system, with its own defaults. Only deriving the key is
// made cheap, which is never timed. STORE and POINT in its commands stand for directories.
type peer struct {
	program                string
	version, create, mount string
	slow                   bool // too much so for a quick run
}

var knownPeers = []peer{
	{"gocryptfs", "-version", "-init -q -scryptn 10 STORE", "-fg -q STORE POINT", false},
	{"securefs", "version", "create --pbkdf pkcs5-pbkdf2-hmac-sha256 --rounds 1 STORE", "mount STORE POINT", false},
	{"cryfs", "--version", "", "-f STORE POINT", true},
}

// peers returns those that are installed.
func (b *bench) peers() (found []*mountable) {
	for _, p := range knownPeers {
		switch _, missing := exec.LookPath(p.program); {
		case !b.wants(p.program) || !b.canMount():
		case missing != nil:
			b.note(p.program + " is not installed.")
		case p.slow && b.Quick:
			b.note(p.program + " takes seconds to mount, and is left out of a quick run.")
		default:
			found = append(found, b.preparePeer(p))
		}
	}
	return found
}

func (b *bench) preparePeer(p peer) *mountable {
	store, home, point := b.newDirectory("store"), b.newDirectory("home"), b.newHostDirectory(p.program)
	command := func(written string) *exec.Cmd {
		args := strings.Fields(written)
		for i, arg := range args {
			args[i] = cmp.Or(map[string]string{"STORE": store, "POINT": point.path}[arg], arg)
		}
		command := b.command(home, p.program, args...)
		command.Stdin = strings.NewReader("a scratch passphrase\na scratch passphrase\n")
		command.Env = append(command.Env, "CRYFS_FRONTEND=noninteractive", "CRYFS_NO_UPDATE_CHECK=true", "CRYFS_LOCAL_STATE_DIR="+filepath.Join(home, "state"))
		return command
	}
	version, _ := command(p.version).Output() // creating tells whether it works
	b.Machine.Peers[p.program], _, _ = strings.Cut(strings.TrimSpace(string(version)), "\n")
	if p.create != "" {
		b.fail(runCommand(command(p.create)))
	}
	return &mountable{directory: point, serve: func() *exec.Cmd { return command(p.mount) }}
}

// others returns the native file system and the peers.
func (b *bench) others() []subject {
	subjects := []subject{b.newHostDirectory(native)}
	for _, p := range b.peers() {
		subjects = append(subjects, p)
	}
	return subjects
}
