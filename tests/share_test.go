package tests

import (
	"bytes"
	"crypto/ed25519"
	"encoding/json"
	"encoding/pem"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/crypto/ssh"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// A person has a key and a state directory of their own. Their fixture's store is the share.
type person struct {
	*fixture
	key shareproto.PublicKey
}

func newPerson(t testing.TB, share string) person {
	_, private, err := ed25519.GenerateKey(nil)
	check(t, err)
	return personWith(t, share, private)
}

func personWith(t testing.TB, share string, private ed25519.PrivateKey) person {
	f, public := newFixture(t), ed25519.PublicKey(private[ed25519.SeedSize:])
	keyFile := pem.EncodeToMemory(must(ssh.MarshalPrivateKey(private, "")))
	check(t, errors.Join(os.WriteFile(f.path("id"), keyFile, 0o600), os.WriteFile(f.path("id.pub"), ssh.MarshalAuthorizedKey(must(ssh.NewPublicKey(public))), 0o600)))
	f.Store, f.Credential, f.Share = share, sealedproto.Credential{}, &system.Share{Identity: shareproto.Identity{KeyFile: keyFile}}
	return person{f, shareproto.PublicKey(public)}
}

func newShareOwner(t testing.TB) person {
	owner := newPerson(t, filepath.Join(t.TempDir(), "share"))
	owner.share(0, "init")
	return owner
}

func (p person) shareCommand(verb string, args ...string) *exec.Cmd {
	return p.command(append([]string{"share", verb, "STORE", "--identity", p.path("id")}, args...)...)
}

func (p person) share(want int, verb string, args ...string) (stdout, stderr string) {
	p.t.Helper()
	rig.OnOneCPU(func() { stdout, stderr = run(p.t, want, p.shareCommand(verb, args...)) })
	return stdout, stderr
}

func (p person) put(want int, name, content string) {
	p.t.Helper()
	command := p.shareCommand("put", "-", name)
	command.Stdin = strings.NewReader(content)
	run(p.t, want, command)
}

func (p person) wantShown(want string, verb string, args ...string) {
	p.t.Helper()
	if got, _ := p.share(0, verb, args...); got != want {
		p.t.Errorf("%s %q shows %q, want %q", verb, args, got, want)
	}
}

// invite returns a new person with a grant.
func (p person) invite(path, right string) person {
	other := newPerson(p.t, p.Store)
	other.env = p.env
	p.share(0, "grant", path, other.path("id.pub"), right)
	return other
}

func TestEachMemberOfAShareCanDoExactlyWhatWasGranted(t *testing.T) {
	t.Parallel()
	owner := newShareOwner(t)
	snapshot{"team/secret plan": []byte("secret content"), "team/d/notes": []byte("notes"), "private": []byte("private")}.restore(t, owner.path("tree"))
	check(t, errors.Join(os.Link(owner.path("tree/private"), owner.path("tree/again")), os.Symlink("private", owner.path("tree/link"))))
	owner.share(0, "put", "tree", "/")
	writer, reader, stranger := owner.invite("team", "--write"), owner.invite("/team/d/notes", "--read"), newPerson(t, owner.Store)
	for name, content := range takeSnapshot(owner.Store) {
		if bytes.Contains(append(content, name...), []byte("secret")) || bytes.Contains(content, []byte("team")) {
			t.Errorf("%s has a name or content in the clear", name)
		}
	}
	stranger.share(3, "ls")
	reader.share(5, "ls", "--owner", stranger.path("id.pub"))
	reader.wantShown("/:\nteam\n\n/team:\nd\n\n/team/d:\nnotes\n", "ls", "-R", "--owner", owner.path("id.pub"))
	reader.share(3, "cat", "team/secret plan", "team/missing", "private")
	reader.put(3, "team/d/notes", "changed")
	writer.share(3, "grant", "team", stranger.path("id.pub"), "--read")
	writer.put(3, "private", "changed")

	before := takeSnapshot(owner.Store + "/owner")
	writer.put(0, "team/draft", "saved by rename")
	writer.share(0, "mv", "team/draft", "team/d/notes")
	if !takeSnapshot(owner.Store + "/owner").equal(before) {
		t.Error("the writer has written outside their area")
	}
	owner.share(0, "mv", "team/d", "moved") // with its grant, and out of the writer's reach
	reader.wantShown("saved by rename", "cat", "moved/notes")
	writer.wantShown("/:\nteam\n\n/team:\nsecret plan\n", "ls", "-R")

	owner.share(1, "revoke", "team/secret plan", writer.path("id.pub"))
	older := takeSnapshot(owner.Store)
	owner.share(0, "revoke", "team", writer.path("id.pub"))
	writer.share(3, "cat", "team/secret plan")
	owner.share(0, "rm", "-r", "moved")
	reader.share(3, "ls")
	owner.share(0, "refresh", "--grace=0")
	for name := range takeSnapshot(owner.Store + "/members") {
		if strings.HasSuffix(name, ".pack") {
			t.Errorf("the revoked writer's %s is still there", name)
		}
	}
	owner.wantShown("secret contentprivateprivate", "cat", "team/secret plan", "again", "link")

	older.restore(t, owner.Store)
	_, stderr := reader.share(5, "ls")
	wantText(t, stderr, "rolled back", "tfs share adopt")
	reader.wantShown("saved by rename", "cat", "moved/notes", "--accept-stale")
}

func TestAReplacedOwnerAndAnExpiredTimeAreCaught(t *testing.T) {
	t.Parallel()
	owner := newShareOwner(t)
	reader := owner.invite("/", "--read")
	_, stderr := reader.share(0, "ls")
	wantText(t, stderr, "trusting "+owner.key.Fingerprint().String())
	owner.share(0, "refresh", "--max-age=1ms", "--skew=0")
	_, stderr = reader.share(5, "ls")
	wantText(t, stderr, "expired", "tfs share refresh")

	daemon := owner.shareCommand("refresh", "--daemon", "--every=50ms", "--max-age=1h")
	check(t, daemon.Start())
	var heads []string
	eventually(t, "the daemon to sign twice", func() bool {
		if head := string(must(os.ReadFile(owner.Store + "/owner/head"))); len(heads) == 0 || head != heads[len(heads)-1] {
			heads = append(heads, head)
		}
		return len(heads) > 2
	})
	owner.put(0, "file", "beside the daemon")
	check(t, daemon.Process.Signal(syscall.SIGTERM))
	_ = daemon.Wait()
	reader.wantShown("beside the daemon", "cat", "file")

	check(t, os.RemoveAll(owner.Store))
	usurper := newPerson(t, owner.Store)
	usurper.share(0, "init")
	usurper.share(0, "grant", "/", reader.path("id.pub"), "--read")
	_, stderr = reader.share(5, "ls")
	wantText(t, stderr, "swapped", usurper.key.Fingerprint().String())
	reader.share(5, "adopt")
	reader.share(0, "adopt", "--owner", usurper.path("id.pub"))
	reader.share(0, "ls")
}

func TestKeysFromSSHKeygenWorkWithAPassphrase(t *testing.T) {
	t.Parallel()
	needPrograms(t, "ssh-keygen")
	owner := newPerson(t, filepath.Join(t.TempDir(), "share"))
	check(t, os.Remove(owner.path("id")))
	run(t, 0, exec.Command("ssh-keygen", "-q", "-t", "ed25519", "-a", "1", "-N", rig.Passphrase, "-f", owner.path("id")))
	run(t, 0, exec.Command("ssh-keygen", "-q", "-t", "ecdsa", "-N", "", "-f", owner.path("other")))
	var status struct{ Owner string }
	stdout, _ := owner.share(0, "init", "--json")
	check(t, json.Unmarshal([]byte(stdout), &status))
	listed, _ := run(t, 0, exec.Command("ssh-keygen", "-lf", owner.path("id.pub")))
	wantText(t, listed, " "+status.Owner+" ")
	owner.share(1, "init")
	owner.share(2, "grant", "/", "other.pub", "--read")
	owner.share(2, "grant", "/", "id.pub")
	owner.tfs(2, "share", "ls", "STORE", "--identity", "other")
	check(t, os.WriteFile(owner.passfile, []byte("wrong"), 0o600))
	owner.share(3, "ls")
}

func TestRandomOperationsOnAShareAgreeWithTheModel(t *testing.T) {
	t.Parallel()
	owner := newShareOwner(t)
	m, generator := model.New(), model.NewGenerator(5)
	for range 4 {
		owner.with(func(root *client.Dir) {
			check(t, must(model.Read(root)).Diff(m.State()))
			for range rig.Effort(200, 500) {
				check(t, errorOf(generator.Next(m).Try(m, root, syscall.EPERM, syscall.EOPNOTSUPP))) // hard links, and schemes
			}
			check(t, must(model.Read(root)).Diff(m.State()))
		})
	}
	owner.share(0, "refresh", "--grace=0")
	owner.with(func(root *client.Dir) { check(t, must(model.Read(root)).Diff(m.State())) })
}

func TestAppsRunOnAShareAndCannotLeaveTheirGrant(t *testing.T) {
	t.Parallel()
	owner := newShareOwner(t)
	owner.write(map[string][]byte{"notes/list": []byte("bread\nmilk\n"), "records/.keep": nil})
	app := func(want int, grant string, program ...string) string {
		stdout, _ := owner.tfs(want, append([]string{"run", "STORE", "--identity=id", "--grant", grant, "--"}, program...)...)
		return stdout
	}
	wantText(t, app(0, "/notes:ro", "tfs-search", "mil."), "/notes/list:2:milk")
	app(0, "/records:rw", "tfs-records", "add", "patient-one")
	wantText(t, app(0, "/records:ro", "tfs-records", "export"), "patient-one")
	owner.with(func(root *client.Dir) {
		notes := must(root.Narrow("notes", client.ReadWrite))
		wantError(t, errorOf(notes.Stat("../records")), client.ErrDenied)
		wantError(t, errorOf(root.Capability().Derive(ipc.ReadWrite, shareproto.Selector)), syscall.EINVAL)
	})
	if tasks := owner.tcb("--share").Tasks; tasks[1].Name != "storage" || tasks[1].Trusted || tasks[4].Name != "share" || !tasks[4].Trusted {
		t.Errorf("%+v", tasks)
	}
}

func TestAMountedShareFollowsOtherWritersAndKeepsBothVersions(t *testing.T) {
	needFUSE(t)
	owner := newShareOwner(t)
	owner.write(map[string][]byte{"d/file": []byte("first"), "hidden": nil})
	writer := owner.invite("d", "--write")
	m := writer.mountPoint("mount point")
	writer.share(0, "mount", m.point, "--poll=50ms")
	shows := func(name, want string) {
		t.Helper()
		eventually(t, name+" to be "+want, func() bool {
			got, _ := os.ReadFile(m.in(name))
			return string(got) == want
		})
	}
	wantError(t, os.WriteFile(m.in("outside"), nil, 0o644), syscall.EACCES)
	check(t, errors.Join(os.WriteFile(m.in("d/.draft"), []byte("second"), 0o644), os.Rename(m.in("d/.draft"), m.in("d/file"))))
	open := must(os.OpenFile(m.in("d/file"), os.O_WRONLY, 0))
	check(t, open.Sync())
	owner.wantShown("second", "cat", "d/file")
	must(os.ReadDir(m.in("d")))

	owner.write(map[string][]byte{"d/file": []byte("the owner's"), "d/new": []byte("new")})
	shows("d/file", "the owner's")
	shows("d/new", "new")
	check(t, errors.Join(errorOf(open.WriteString("SECOND")), open.Sync(), open.Close()))
	others := must(filepath.Glob(m.in("d/file.conflict-*")))
	if len(others) != 1 {
		t.Fatal(others)
	}
	owner.wantShown("SECOND", "cat", "d/"+filepath.Base(others[0]))
	owner.share(0, "revoke", "/", writer.path("id.pub"))
	shows("d/file", "")
	writer.tfs(0, "unmount", m.point)
}

func TestOpenFilesAndDirectoriesOfAMountedShareFollowAnotherWritersSwap(t *testing.T) {
	needFUSE(t)
	owner := newShareOwner(t)
	owner.write(map[string][]byte{"blue/file": []byte("1111"), "green/file": []byte("2222")})
	writer := owner.invite("/", "--write")
	m := writer.mountPoint("mount point")
	writer.share(0, "mount", m.point, "--poll=50ms")
	file, directory := must(os.OpenFile(m.in("blue/file"), os.O_RDWR, 0)), must(os.OpenRoot(m.in("blue")))
	must(os.ReadFile(m.in("green/file")))
	must(file.WriteAt([]byte("a"), 0)) // which stays in the kernel's cache
	owner.with(func(root *client.Dir) {
		check(t, errors.Join(root.Rename("blue", "old"), root.Rename("green", "blue")))
	})
	eventually(t, "the swap to show", func() bool {
		got, _ := os.ReadFile(m.in("blue/file"))
		return string(got) == "2222"
	})
	check(t, errors.Join(errorOf(file.WriteAt([]byte("b"), 3)), file.Close(), directory.WriteFile("new", []byte("new"), 0o644), directory.Close()))
	writer.tfs(0, "unmount", m.point)
	owner.wantShown("/:\nblue\nold\n\n/blue:\nfile\n\n/old:\nfile\nnew\n", "ls", "-R")
	owner.wantShown("a11b2222", "cat", "old/file", "blue/file")
}

func TestAMountedShareWaitsForItsStorageAndLosesNothing(t *testing.T) {
	needFUSE(t)
	owner := newShareOwner(t)
	m, area := owner.mountPoint("mount point"), owner.Store+"/owner"
	owner.share(0, "mount", m.point, "--poll=1h")
	file := must(os.Create(m.in("file")))
	must(file.WriteString("accepted"))
	check(t, os.Rename(area, area+".away"))
	wantError(t, file.Sync(), syscall.EIO)
	_ = file.Close()
	wantError(t, os.Mkdir(m.in("refused"), 0o755), syscall.EIO)
	_, stderr := owner.tfs(4, "unmount", m.point)
	wantText(t, stderr, "stays mounted", "head is missing")

	check(t, errors.Join(os.Rename(area+".away", area), os.WriteFile(m.in("later"), []byte(" and later"), 0o644)))
	owner.tfs(0, "unmount", m.point)
	owner.wantShown("accepted and later", "cat", "file", "later")
}

func TestACommandRefusesToMoveATreeOfAShareTooDeep(t *testing.T) {
	t.Parallel()
	owner, deep := newShareOwner(t), strings.Repeat("a/", 130)
	owner.write(map[string][]byte{deep + "file": nil, "b/" + deep + "file": []byte("kept")})
	_, stderr := owner.share(1, "mv", "b", deep+"b")
	wantText(t, stderr, "at most 256 deep")
	owner.wantShown("kept", "cat", "b/"+deep+"file")
}

func TestAShareOnS3KeepsBothOfTwoConcurrentWrites(t *testing.T) {
	endpoint := fakes3.Start(t).URL
	setAWSVariables(t, endpoint)
	owner := newPerson(t, "s3://"+fakes3.Bucket+"/share")
	owner.env = awsVariables(endpoint)
	owner.share(0, "init")
	writer, large := owner.invite("/", "--write"), model.Content(1, 9<<20)
	first, second := owner.open(), writer.open()
	check(t, errors.Join(first.Root.WriteFile("file", large, 0o644), second.Root.WriteFile("file", []byte("small"), 0o644), first.Close(), second.Close()))
	wantText(t, writer.log(), `conflict: two writers have changed "/file" at once`)
	owner.share(0, "revoke", "/", writer.path("id.pub"))
	owner.share(0, "refresh", "--grace=0")
	owner.share(0, "get", "/", "out")
	out := takeSnapshot(owner.path("out"))
	for name, content := range out {
		if len(out) != 2 || name == "file" && string(content) != "small" || name != "file" && !bytes.Equal(content, large) {
			t.Errorf("%s of %d files has %d bytes", name, len(out), len(content))
		}
	}
}

func TestBenchMeasuresSharing(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	report, lines := newFixture(t).bench("share")
	wantText(t, lines, "share.create native ns", "share.read-1MiB private", "share.write-8KiB share", "share.moved", "share.revoke 1 of 1000")
	if len(report.Goals) != 4 {
		t.Error(report.Goals)
	}
}
