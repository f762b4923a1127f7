package tests

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-tpm/tpm2"
	"github.com/google/go-tpm/tpm2/transport"

	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// adoptsAsTold follows the remedies for a refused volume, and those that adopting names.
func (m *message) adoptsAsTold() {
	m.user.t.Helper()
	m.follow("ls STORE --accept-stale")
	m.user.meets(0, m.take("adopt"), "Adopted").follow("check")
	m.retry()
}

func TestTheRemediesForARefusedVolumeWorkOnEachKindOfStore(t *testing.T) {
	t.Parallel()
	// Each returns a volume, and a function that copies its store and returns one that puts the copy back.
	inDirectory := func(f *fixture) (*fixture, func() func()) {
		return f, func() func() {
			kept := f.path("kept")
			run(f.t, 0, exec.Command("cp", "-a", "--sparse=always", f.Store, kept))
			return func() { check(f.t, errors.Join(os.RemoveAll(f.Store), os.Rename(kept, f.Store))) }
		}
	}
	for kind, begin := range map[string]func(*testing.T) (*fixture, func() func()){
		"directory": func(t *testing.T) (*fixture, func() func()) { return inDirectory(newFixture(t)) },
		"tpm":       func(t *testing.T) (*fixture, func() func()) { return inDirectory(onTPM(t).fixture) },
		"image": func(t *testing.T) (*fixture, func() func()) {
			f := newVMFixture(t)
			f.tfs(0, "init", "STORE", "--shim=vm", "--recovery-out=key")
			return inDirectory(f)
		},
		"bucket": func(t *testing.T) (*fixture, func() func()) {
			service := fakes3.Start(t)
			return onS3(t, service.URL), func() func() {
				kept := snapshot{}
				for name := range service.Sizes() {
					kept[name] = service.Get(name)
				}
				return func() {
					for name := range service.Sizes() {
						service.Put(name, nil)
					}
					for name, content := range kept {
						service.Put(name, content)
					}
				}
			}
		},
	} {
		if kind == "image" && !rig.Thorough() { // each command boots a VM
			continue
		}
		t.Run(kind, func(t *testing.T) {
			t.Parallel()
			f, keep := begin(t)
			u := newUser(f, withKey)
			if kind == "tpm" {
				u.unlocks = nil
			}
			putBack := keep()
			u.does(0, "mkdir STORE newer")
			putBack()
			u.meets(5, "mkdir STORE new", "rolled back").adoptsAsTold()
			check(t, os.RemoveAll(f.path("state")))
			if kind == "tpm" {
				u.unlocks = []string{"--no-passphrase"}
			}
			u.meets(5, "ls STORE", "no anchor").adoptsAsTold()
		})
	}
}

func TestTheRemediesForAVolumeInTheWrongPlaceWork(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	u := newUser(f, withKey)
	u.values["URL"] = f.newServer().url
	u.does(0, "backup push STORE URL")

	check(t, os.RemoveAll(f.Store))
	missing := u.meets(1, "ls STORE", "no such store").follow("backup restore")
	missing.retry()
	check(t, errors.Join(os.RemoveAll(f.Store), os.Mkdir(f.Store, 0o700)))
	u.meets(1, "ls STORE", "the directory is empty").follow("backup restore").retry()
	first := takeSnapshot(f.Store)
	check(t, os.RemoveAll(f.Store))
	newUser(f).meets(1, "backup list STORE "+u.values["URL"], "no such store").retryWith("--recovery-file")
	missing.follow("init")

	first.restore(t, f.Store)
	u.meets(5, "mkdir STORE new", "swapped").adoptsAsTold()

	f.Store = f.path("fresh")
	check(t, os.Mkdir(f.Store, 0o700))
	empty := newUser(f).meets(1, "ls STORE", "holds no volume")
	u.does(0, empty.take("share")+" --help")
	empty.follow("init").retry()
}

func TestTheRemediesForKeySlotsWork(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	u := newUser(f, withKey)
	u.values["URL"] = f.newServer().url
	older := f.keySlots()
	for _, met := range []struct {
		who         *user
		code        int
		line, cause string
	}{
		{newUser(f), 4, "ls STORE", "key slots were altered"},
		{u, 4, "key list STORE", "key slots were altered"},
		{u, 4, "backup push STORE URL", "key slots were altered"},
		{u, 1, "key passwd STORE --new-passfile FILE", "no usable key slot"},
	} {
		f.setKeySlots([]byte("damaged"))
		m := met.who.meets(met.code, met.line, met.cause)
		u.does(0, m.take("key add")+" --new-passfile FILE") // in place of the terminal
		m.retry()
	}
	u.meets(1, "key remove STORE nonsense", "no key slot").follow("key list")

	f.setKeySlots(older)
	refused := newUser(f).meets(5, "ls STORE", "key slots are older").follow("ls")
	refused.user.meets(0, refused.take("adopt"), "may work again").follow("check", "key list")
	refused.retry()
}

func TestTheRemedyForAJournalThatCannotBeReplayedWorks(t *testing.T) {
	t.Parallel()
	f, files := newFixture(t), map[string][]byte{"d/first": nil}
	for _, name := range strings.Fields("a b c e f g") { // so that the repair loses few of the files
		files[name] = []byte(name)
	}
	f.write(files)
	volume := f.open()
	container := f.container(volume.Root, "d")
	check(t, errors.Join(volume.Root.WriteFile("d/second", nil, 0o644), volume.Root.SyncAnchored()))
	kill(t, volume, "fs")
	_ = volume.Close()
	container.flipAll()
	crashed := f.copyDisk()

	u := newUser(f, withKey)
	refused := u.meets(4, "ls STORE", "cannot be replayed")
	u.does(0, refused.take("check --repair")+" STORE")
	refused.retry()
	f.putBack(crashed)
	adopted := u.meets(0, "adopt STORE", "could not be replayed")
	verify := adopted.take("check STORE")
	adopted.follow("check STORE --repair")
	u.does(0, verify)
}

func TestTheRemediesForATPMThatIsLostWork(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := onTPM(t) // with no passphrase, so leaving the TPM needs a new one
	u, start := newUser(f.fixture), f.copyDisk()
	u.values["PATH"], f.TPM = f.tpm.Socket, ""
	adoptWithoutTPM := func(line, cause string) *message {
		f.putBack(start)
		lost := u.meets(3, line, cause)
		lost.retryWith("--tpm")
		return u.meets(0, lost.take("adopt"), "now a plain file")
	}
	adopted := adoptWithoutTPM("ls STORE", "this machine has none")
	u.does(0, adopted.take("check")+" --recovery-file F")
	refused := u.meets(1, "key reseal STORE --recovery-file F --anchor file", "no key slot would be left")
	u.does(0, adopted.take("key reseal STORE --recovery-file F --anchor file")+" --new-passfile FILE") // in place of the terminal
	u.does(0, "cat STORE note --passfile FILE")

	again := adoptWithoutTPM("ls STORE --recovery-file F", "bound to a TPM")
	u.does(0, again.take("check")+" --recovery-file F")
	unsealed := f.copyDisk()
	u.does(0, refused.take("key reseal")+" --recovery-file F --new-passfile FILE")
	f.putBack(unsealed)
	wantSame(t, again.take("key reseal STORE --recovery-file F --anchor file"), "key reseal STORE --recovery-file F --anchor file --new-passphrase")
	wantSame(t, again.take("key reseal"), adopted.left[0])
	adopted.follow("key reseal")
	f.TPM = f.tpm.Socket
	f.opens()
	u.does(0, refused.take("key add")+" --new-passfile FILE")
	refused.retry()
}

func TestTheRemediesForAMoveToATPMThatIsHalfDoneWork(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := besideTPM(t, rig.NewTPM(t)).create()
	u := newUser(f.fixture, withKey)
	for _, target := range []string{"file", "tpm"} {
		withMode(t, f.Store, 0o500, func() { u.does(1, "key reseal STORE --anchor tpm") }) // the anchor moves, and the slots cannot follow
		adopted := u.meets(0, "adopt STORE", "a passphrase alone opens").follow("check", "key reseal STORE --anchor "+target)
		adopted.take("key reseal") // the other turn follows it
		wantText(t, u.does(0, "key list STORE --json").text, `"anchor": "`+target+`"`)
	}
}

func wantSame(t testing.TB, got, want string) {
	t.Helper()
	if got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestTheRemediesForATPMThatRefusesWork(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := besideTPM(t, rig.NewTPM(t)).create()
	keyed := newUser(f.fixture, withKey)
	keyed.meets(2, "key reseal STORE", "not sealed").follow("key reseal").retry()
	newUser(f.fixture, "--no-passphrase").meets(3, "ls STORE", "give it with --passfile FILE, and leave out --no-passphrase")
	newUser(f.fixture).does(0, "key add STORE --unattended --passfile FILE")
	newUser(f.fixture).meets(3, "ls STORE --passfile note", "also opens with").retryWith("--no-passphrase")

	u := newUser(f.fixture, "--no-passphrase")
	u.does(0, "key reseal STORE --pcrs LIST")
	f.extendPCR(7)
	u.meets(3, "ls STORE", "PCR 7 differs").follow("key reseal").retry()

	old := f.copyDisk()
	u.does(0, "mkdir STORE newer")
	f.putBack(old)
	u.meets(5, "mkdir STORE new", "own state was rolled back").adoptsAsTold()

	wire, increments := f.tapped(), 0
	wire.set(func(code tpm2.TPMCC, _ bool, forward func() []byte) []byte {
		if code == tpm2.TPMCCNVIncrement {
			if increments++; increments > 2 { // the one at the end
				return failure(tpm2.TPMRCFailure)
			}
		}
		return forward()
	})
	lagging := u.meets(1, "mkdir STORE saved", "could not follow")
	wire.set(nil)
	lagging.follow("sync")

	f.tpm.Use(func(tpm transport.TPM) {
		must(tpm2.Clear{AuthHandle: tpm2.AuthHandle{Handle: tpm2.TPMRHLockout, Auth: tpm2.PasswordAuth(nil)}}.Execute(tpm))
	})
	cleared := u.meets(3, "ls STORE", "was cleared")
	wire.refuse(tpm2.TPMCCNVDefineSpace, tpm2.TPMRCNVSpace, -1)
	full := u.meets(1, cleared.take("adopt"), "no room")
	u.does(0, full.take("init")+" other --anchor file")
	u.does(0, full.take("adopt")+" STORE --recovery-file F --tpm none")
	wire.refuse(tpm2.TPMCCCreate, tpm2.TPMRCFailure, -1)
	unsealed := u.meets(1, full.command, "were not sealed")
	wire.set(nil)
	unsealed.follow("key reseal", "check")
	cleared.retry()

	f.setKeySlots(nil)
	keyed.meets(0, "key add STORE --new-passfile FILE", "boot PCRs").follow("key reseal")
}

func TestTheRemediesOfABackupServerWork(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	server, u := f.newServer(), newUser(f, withKey)
	u.values["URL"], u.values["DIR"] = server.url, server.dir
	admission := filepath.Join(server.dir, "allowed", f.backupID())
	check(t, os.Remove(admission))
	u.meets(3, "backup push STORE URL", "does not know this volume").follow("backup allow").retry()
	check(t, os.WriteFile(admission, []byte("damaged"), 0o600))
	u.meets(3, "backup list STORE URL", "is damaged").follow("backup allow").retry()
	u.meets(1, "backup restore STORE URL --checkpoint 9", "no checkpoint 9").follow("backup list")

	held := server.held()
	u.does(0, "backup push STORE URL")
	held.restore(t, server.volumes())
	u.meets(5, "backup list STORE URL", "has held").follow("backup restore", "backup push").retry()

	f.write(map[string][]byte{"file": model.Content(1, 64*blockSize)})
	held = server.held()
	u.does(0, "backup push STORE URL")
	for name := range server.held() {
		if _, isOld := held[name]; !isOld && strings.HasSuffix(name, ".pack") {
			check(t, os.Remove(filepath.Join(server.volumes(), name)))
		}
	}
	u.meets(4, "backup restore STORE URL", "damaged or missing").follow("backup push").retry()

	f.write(map[string][]byte{"altered": model.Content(2, 64*blockSize)})
	held = server.held()
	u.does(0, "backup push STORE URL")
	for name, content := range server.held() {
		if _, isOld := held[name]; !isOld && strings.HasSuffix(name, ".pack") {
			flipByte(t, filepath.Join(server.volumes(), name), int64(len(content)/2))
		}
	}
	u.values["PATH"] = "file"
	u.meets(4, "backup restore STORE URL", "nothing was replaced").follow("backup restore").retryWith("--path")

	held = server.held()
	u.does(0, "backup push STORE URL")
	for name := range server.held() {
		if _, isOld := held[name]; !isOld && strings.HasSuffix(name, ".index") {
			check(t, os.Truncate(filepath.Join(server.volumes(), name), 10))
		}
	}
	u.meets(4, "backup list STORE URL", "is damaged").follow("backup restore")
}

func TestAFullBackupServerNamesOnlyWhatItPermits(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	for _, flag := range []string{"--append-only=false", "--append-only"} {
		f := newFixture(t)
		server, u := f.newServer("--quota=700KiB", flag), newUser(f, withKey)
		u.values["URL"], u.values["DIR"] = server.url, server.dir
		f.write(map[string][]byte{"file": model.Content(1, 64*blockSize)})
		u.does(0, "backup push STORE URL --full")
		u.does(0, "backup push STORE URL --full")
		full := u.meets(1, "backup push STORE URL --full", "used up its space")
		if flag == "--append-only" {
			u.does(0, full.take("backup serve")+" --help")
		} else {
			full.follow("backup prune").retry()
			u.does(1, full.command)
		}
		full.follow("backup allow").retry()
	}
}

func TestTheRemediesBesideAMountWork(t *testing.T) {
	m := mounted(t)
	u := newUser(m.fixture, withKey)
	m.env = append(m.env, "PATH="+rig.Binaries+":"+os.Getenv("PATH"))
	u.values["URL"], u.values["POINT"], u.values["PATH"] = m.newServer().url, m.point, "/"
	u.does(0, "backup push STORE URL")
	u.meets(1, "backup restore STORE URL", "cannot be replaced").retryWith("--path")
	adopting, occupied := u.meets(1, "adopt STORE", "unmount it first"), u.meets(1, "mount STORE POINT", "already")
	second := m.mountPoint("second")
	second.mount()
	busy := u.meets(1, "unmount POINT", "works through it")
	wantText(t, u.does(0, busy.take("status")+" STORE").text, second.point)
	second.unmount()
	u.does(0, occupied.take("unmount")+" POINT")
	adopting.retry()
	m.mount("--no-sandbox")
	u.meets(1, "ls STORE", "needs that too").retryWith("--no-sandbox")
	m.unmount()

	older := takeSnapshot(m.Store)
	u.does(0, "mkdir STORE newer")
	older.restore(t, m.Store)
	u.meets(5, "mount STORE POINT", "rolled back").adoptsAsTold()
}

func TestACommandForTheOtherKindOfStoreNamesTheRightOne(t *testing.T) {
	t.Parallel()
	owner := newShareOwner(t)
	u := owner.user()
	for _, line := range []string{"ls STORE", "check STORE --repair", "adopt STORE", "key list STORE"} {
		u.meets(1, line, "holds a share").follow("share --help", "share ls")
	}
	owner.Store = owner.path("store")
	u.meets(1, "share adopt STORE", "holds a volume").follow("ls")

	owner.Store = owner.path("missing")
	u.meets(1, "share ls STORE", "no such store").follow("share init").retry()
	check(t, errors.Join(os.RemoveAll(owner.Store), os.Mkdir(owner.Store, 0o700)))
	u.meets(1, "share ls STORE", "not mounted") // and a share has no backup
	owner.Store = owner.t.TempDir()
	u.meets(1, "share ls STORE", "no share here").follow("share init").retry()
}

func TestTheRemediesForARefusedShareWork(t *testing.T) {
	t.Parallel()
	owning := newShareOwner(t)
	writing := owning.invite("/", "--write")
	owner, writer, reader := owning.user(), writing.user(), owning.invite("/", "--read").user()
	older := takeSnapshot(owning.Store)
	owner.does(0, "share mkdir STORE newer")
	reader.does(0, "share ls STORE")
	older.restore(t, owning.Store)
	reader.meets(5, "share ls STORE", "rolled back").follow("share ls", "share adopt").retry()
	owner.meets(5, "share mkdir STORE new", "rolled back").follow("share ls", "share adopt").retry()

	// Only the writer's area goes back, and the owner's head has seen the newer one.
	writer.does(0, "share mkdir STORE first")
	older = takeSnapshot(owning.Store + "/members")
	writer.does(0, "share mkdir STORE second")
	owner.does(0, "share refresh STORE")
	for name, content := range older { // the packs stay
		check(t, os.WriteFile(filepath.Join(owning.Store, "members", name), content, 0o600))
	}
	lagging := reader.meets(5, "share ls STORE", "rolled back in part").follow("share ls")
	warned := reader.meets(0, "share adopt STORE", "still refuse it").follow("share ls")
	wantSame(t, warned.take("share adopt"), lagging.left[0])
	lagging.followAs(writer, "share adopt").retry()

	owner.meets(5, "share mkdir -p STORE granted/below", "forked").follow("share ls", "share adopt").retry() // the owner has seen what was given up
	owner.values["READER"] = reader.path("id.pub")
	owner.does(0, "share grant STORE granted/below READER --read")
	held := writer.meets(1, "share mv STORE granted moved", "has or had grants")
	owner.does(0, held.take("share mv")+" STORE granted moved")
	owner.does(0, held.take("share rm")+" STORE -r moved")

	check(t, os.WriteFile(must(filepath.Glob(owning.Store + "/members/*/head"))[0], []byte("spoilt"), 0o600))
	owner.values["PUBFILE"] = writing.path("id.pub")
	owner.meets(4, "share revoke STORE / PUBFILE", "was altered").follow("share revoke")
	reader.does(0, "share ls STORE")

	reader.values["PUBFILE"], reader.values["OTHER"] = owning.path("id.pub"), writing.path("id.pub")
	reader.meets(5, "share ls STORE --owner OTHER", "belongs to").retryWith("--owner")
	check(t, os.RemoveAll(owning.Store))
	owner.does(0, "share init STORE")
	owner.does(0, "share grant STORE / READER --read")
	reader.meets(5, "share ls STORE", "swapped").follow("share adopt").retry()
}

func TestTheRemediesForAnExpiredShareWork(t *testing.T) {
	t.Parallel()
	owning := newShareOwner(t)
	owner, reader := owning.user(), owning.invite("/", "--read").user()
	owner.does(0, "share refresh STORE --max-age 1ns --skew 0s")
	expired := reader.meets(5, "share ls STORE", "expired").follow("share ls")
	// Under the terms that make it expire at once, no remedy could last.
	owner.does(0, expired.take("share refresh")+" --max-age 1h")
	expired.retry()

	owner.does(0, "share refresh STORE --max-age 1ns")
	check(t, os.RemoveAll(owning.path("state")))
	owner.does(5, "share refresh STORE")
	expired.followAs(owner, "share adopt")
	owner.does(0, "share refresh STORE --max-age 1h")
	expired.retry()
}
