package tests

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// withMode runs use while a file has another mode. That binds the tasks even under root, since they have no capabilities.
func withMode(t testing.TB, name string, mode os.FileMode, use func()) {
	before := must(os.Stat(name)).Mode()
	check(t, os.Chmod(name, mode))
	defer func() { check(t, os.Chmod(name, before)) }()
	use()
}

func TestNoNumberOfWritersThatCannotAnchorMakesAFork(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	f.SkipsMapping = true
	older := takeSnapshot(f.Store)
	f.write(map[string][]byte{"file": []byte("kept")})
	anchored := takeSnapshot(f.Store)
	withMode(t, f.State, 0o500, func() {
		modes := []sealedproto.Mode{sealedproto.ModeWrite, sealedproto.ModeRepair, sealedproto.ModeAdopt}
		for retry := range rig.Effort(132, 400) { // a checkpoint names 128 writers
			options := f.Options
			options.Mode = modes[retry%len(modes)]
			volume, err := openOnOneCPU(options)
			if err == nil { // an ordinary opening has nothing to anchor yet
				err = errors.Join(volume.Root.Mkdir(fmt.Sprint(retry), 0o755), volume.Close())
			}
			if err == nil || !strings.Contains(err.Error()+f.log(), syscall.EACCES.Error()) {
				t.Errorf("%s: %v", options.Mode, err)
			}
		}
	})
	if content, _ := f.tfs(0, "cat", "STORE", "file"); content != "kept" {
		t.Errorf("the file holds %q", content)
	}
	for _, stale := range []snapshot{older, anchored} {
		stale.restore(t, f.Store)
		wantError(t, f.tryOpen(sealedproto.ModeRead), ipc.ErrFreshness)
	}
}

// A localFailure runs a command while something on this machine is amiss, and puts that right.
type localFailure func(f *fixture, command *exec.Cmd) outcome

func withModes(mode os.FileMode, names func(f *fixture) []string) localFailure {
	return func(f *fixture, command *exec.Cmd) (ended outcome) {
		use := func() { ended = outcomeOf(command) }
		for _, name := range names(f) {
			inner := use
			use = func() { withMode(f.t, name, mode, inner) }
		}
		use()
		return ended
	}
}

// below lists the regular files or the directories at and below top.
func below(top string, kind fs.FileMode) (names []string) {
	must(0, filepath.WalkDir(top, func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type() == kind {
			names = append(names, name)
		}
		return err
	}))
	return names
}

func withStoreAway(leavesMountPoint bool) localFailure {
	return func(f *fixture, command *exec.Cmd) outcome {
		check(f.t, os.Rename(f.Store, f.Store+".away"))
		if leavesMountPoint {
			check(f.t, os.Mkdir(f.Store, 0o700))
		}
		ended := outcomeOf(command)
		if leavesMountPoint {
			check(f.t, os.Remove(f.Store)) // so nothing was written there
		}
		check(f.t, os.Rename(f.Store+".away", f.Store))
		if ended.code != 0 && !strings.Contains(ended.output, "not mounted") { // a list of backups needs no store
			f.t.Error("the disk is not named: ", ended)
		}
		return ended
	}
}

// withFullState puts the state directory on a file system with so many free pages.
func withFullState(pages int) localFailure {
	return func(_ *fixture, command *exec.Cmd) outcome {
		return outcomeOf(inOwnNamespaces(command, fmt.Sprintf(`mkdir -p full && mount -t tmpfs -o size=256k tmpfs full && cp -a state/trustedfs full || exit 9
			cat /dev/zero > full/filler 2> /dev/null; truncate -s -%d full/filler
			XDG_STATE_HOME=$PWD/full "$0" "$@"; code=$?
			cp -a full/trustedfs state || exit 9; exit $code`, pages*os.Getpagesize())))
	}
}

var localFailures = map[string]localFailure{
	"state read-only":      withModes(0o500, func(f *fixture) []string { return below(f.State, fs.ModeDir) }),
	"state unreadable":     withModes(0, func(f *fixture) []string { return slices.DeleteFunc(below(f.State, 0), isLockFile) }),
	"state full":           withFullState(0),
	"state nearly full":    withFullState(1),
	"store read-only":      withModes(0o500, func(f *fixture) []string { return append(below(f.Store, 0), below(f.Store, fs.ModeDir)...) }),
	"store closed":         withModes(0, func(f *fixture) []string { return []string{f.Store} }),
	"store's files closed": withModes(0, func(f *fixture) []string { return below(f.Store, 0) }),
	"store's folders closed": withModes(0, func(f *fixture) []string { // only a share has any below its top
		folders := below(f.Store, fs.ModeDir)
		return folders[min(1, len(folders)-1):][:1]
	}),
	"disk not mounted": withStoreAway(true),
	"store missing":    withStoreAway(false),
}

// isLockFile spares those, so that a command gets as far as the anchor.
func isLockFile(name string) bool { return must(os.Stat(name)).Size() == 0 }

// retriable returns commands that succeed however often they are run.
func retriable(f *fixture) (commands [][]string) {
	const alwaysNew = "/proc/sys/kernel/random/uuid" // or putting it again would write nothing
	commands = [][]string{{"put", "STORE", alwaysNew, "note"}, {"cat", "STORE", "note"}, {"mkdir", "-p", "STORE", "new"}, {"status", "STORE"}, {"adopt", "STORE"}}
	if f.Share != nil {
		commands = append(commands, []string{"refresh", "STORE"}, []string{"grant", "STORE", "note", newPerson(f.t, "").path("id.pub"), "--read"})
		for i := range commands {
			commands[i] = append([]string{"share", "--identity=id"}, commands[i]...)
		}
	} else {
		url := f.newServer().url
		commands = append(commands, [][]string{
			{"check", "STORE"}, {"check", "STORE", "--repair"}, {"sync", "STORE"}, {"key", "list", "STORE"},
			{"key", "passwd", "STORE", "--new-passfile=passphrase"}, {"backup", "push", "STORE", url}, {"backup", "list", "STORE", url},
		}...)
	}
	f.tfs(0, commands[0]...)
	return commands
}

func onVolumeAndShare(t *testing.T, test func(t *testing.T, f *fixture, commands [][]string)) {
	t.Parallel()
	for kind, begin := range map[string]func(*testing.T) *fixture{
		"volume": func(t *testing.T) *fixture { return newFixture(t) },
		"share":  func(t *testing.T) *fixture { return newShareOwner(t).fixture },
	} {
		t.Run(kind, func(t *testing.T) {
			if kind == "share" {
				rig.Long(t)
			}
			t.Parallel()
			f := begin(t)
			test(t, f, retriable(f))
		})
	}
}

// sample returns all the commands in a thorough run, and otherwise some that the seed picks.
func sample(commands [][]string, usual int, seed uint64) [][]string {
	commands = slices.Clone(commands)
	rand.New(rand.NewPCG(seed, 0)).Shuffle(len(commands), func(i, j int) { commands[i], commands[j] = commands[j], commands[i] })
	return commands[:rig.Effort(usual, len(commands))]
}

func TestALocalFailureIsNoAlarmAndTheRetrySucceeds(t *testing.T) {
	onVolumeAndShare(t, func(t *testing.T, f *fixture, commands [][]string) {
		for seed, name := range slices.Sorted(maps.Keys(localFailures)) {
			if ended := localFailures[name](f, f.command(commands[0]...)).wantNoAlarm(t); ended.code != 1 {
				t.Errorf("%s, and %v", name, ended)
			}
			f.tfs(0, commands[0]...)
			for _, args := range sample(commands[1:], seed%2, uint64(seed)) {
				if ended := localFailures[name](f, f.command(args...)).wantNoAlarm(t); ended.code > 1 {
					t.Errorf("%s, and %v", name, ended)
				}
				f.tfs(0, args...)
			}
		}
	})
}

func TestTooFewDescriptorsAreNoAlarmAndTheRetrySucceeds(t *testing.T) {
	rig.Long(t)
	onVolumeAndShare(t, func(t *testing.T, f *fixture, commands [][]string) {
		for _, args := range append(commands[:1:1], sample(commands[1:], 0, 0)...) {
			const enough = 100
			limit := 6
			for ; limit < enough; limit += rig.Effort(3, 1) {
				command := f.command(args...)
				command.Path, command.Args = "/bin/sh", append([]string{"sh", "-c", fmt.Sprintf(`ulimit -n %d; exec "$0" "$@"`, limit)}, command.Args...)
				if outcomeOf(command).wantNoAlarm(t).code == 0 {
					break
				}
			}
			if limit == 6 || limit >= enough {
				t.Errorf("%q needs %d descriptors", args, limit)
			}
			f.tfs(0, args...)
		}
	})
}

// creationIsRedone checks what an 'init' that has failed leaves, and does what the message says. It reports whether there was one.
func (f *fixture) creationIsRedone(create ...string) (wasInterrupted bool) {
	f.t.Helper()
	listed := outcomeOf(f.command("ls", "STORE")).wantNoAlarm(f.t)
	if wasInterrupted = strings.Contains(listed.output, "empty the store and run 'tfs init STORE' again"); wasInterrupted {
		check(f.t, os.RemoveAll(f.Store))
	}
	if listed.code != 0 {
		f.tfs(0, create...)
	}
	return wasInterrupted
}

func TestACreationThatCannotAnchorLeavesTheStoreEmpty(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.Store = f.path("new")
	for _, name := range []string{"state read-only", "state full"} {
		localFailures[name](f, f.command("init", "STORE")).wantCode(t, 1)
		if left := takeSnapshot(f.Store); len(left) > 0 {
			t.Errorf("%s, and the store has %d files", name, len(left))
		}
	}
	f.tfs(0, "init", "STORE")
}

// hangUpAt loses the TPM from the start of one transaction on. It returns whether that has happened.
func (w *tap) hangUpAt(transaction int) (hasHappened func() bool) {
	w.set(func(_ tpm2.TPMCC, isFirst bool, forward func() []byte) []byte {
		if isFirst {
			transaction--
		}
		if transaction < 0 {
			return nil
		}
		return forward()
	})
	return func() bool {
		w.set(nil)
		return transaction < 0
	}
}

func TestATPMThatIsGoneForAMomentIsNoAlarm(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := onTPM(t)
	f.isKeyed = true
	commands := retriable(f.fixture)
	f.refuses(3, "name it with --tpm", "--tpm=none") // as when its driver is not loaded yet
	f.tpm.PowerOff()
	f.refuses(1, "the TPM")
	f.tpm.PowerOn()
	wire := f.tapped()
	for _, args := range append(commands[:1:1], sample(commands[1:], 0, 0)...) {
		for transaction := 0; ; transaction++ {
			wasGone := wire.hangUpAt(transaction)
			ended := outcomeOf(f.command(args...)).wantNoAlarm(t)
			if !wasGone() {
				ended.wantCode(t, 0)
				break
			}
			if rig.Thorough() || transaction%2 == 1 { // otherwise the next failure comes on top of this one
				f.tfs(0, commands[1]...)
			}
		}
	}
}

func TestACreationThatLosesItsTPMIsNoAlarm(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := besideTPM(t, rig.NewTPM(t))
	f.passfile = ""
	create, wire, interrupted := []string{"init", "STORE", "--anchor=tpm", "--no-passphrase"}, f.tapped(), 0
	f.tfs(0, create...) // binds the path to another volume
	for transaction := 0; ; transaction += rig.Effort(2, 1) {
		check(t, os.RemoveAll(f.Store))
		wasGone := wire.hangUpAt(transaction)
		if outcomeOf(f.command(create...)).wantNoAlarm(t); !wasGone() {
			break
		}
		if f.creationIsRedone(create...) {
			interrupted++
		}
		f.tpm.Use(func(tpm transport.TPM) { // a TPM has room for few counters
			must(tpm2.Clear{AuthHandle: tpm2.AuthHandle{Handle: tpm2.TPMRHLockout, Auth: tpm2.PasswordAuth(nil)}}.Execute(tpm))
		})
	}
	if interrupted == 0 {
		t.Error("no creation has lost its TPM between its first write and its anchor")
	}
}

func TestNoEarlierInterruptionAndNoOtherKindOfStoreExplainsAnAlarmAway(t *testing.T) {
	t.Parallel()
	owner := newShareOwner(t)
	f := owner.fixture
	share := takeSnapshot(f.Store)
	f.Store = f.path("store")
	older := takeSnapshot(f.Store)
	f.tfs(0, "mkdir", "STORE", "newer")
	newer := takeSnapshot(f.Store)

	mark := fmt.Sprintf("%s/%.16x.replacing", f.State, sha256.Sum256([]byte(f.Store))) // as a restore leaves it that has replaced nothing
	check(t, os.WriteFile(mark, nil, 0o600))
	f.tfs(0, "ls", "STORE")
	older.restore(t, f.Store)
	f.refuses(5, "rolled back")

	share.restore(t, f.Store)
	if _, stderr := f.tfs(4, "ls", "STORE"); strings.Contains(stderr, "tfs share") {
		t.Error("the store can send its user to a share: ", stderr)
	}
	newer.restore(t, f.Store)
	f.tfs(0, "ls", "STORE")
}
