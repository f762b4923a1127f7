package tests

import (
	"crypto/ed25519"
	"crypto/x509"
	"encoding/pem"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/tests/rig"
)

const ecdsaKey = "ecdsa-sha2-nistp256 AAAAE2VjZHNhLXNoYTItbmlzdHAyNTYAAAAIbmlzdHAyNTYAAABBBGsX0fLhLEJH+Lzm5WOkQPJ3A32BLeszoPShOUXYmMKWT+NC4v4af5uO5+tKfA+eFivOM1drMV7Oy7ZAaDe/UfU= old laptop\n"

func TestAListOfKeysTakesEffectInPartAndARevocationSaysWhoMayStayIn(t *testing.T) {
	t.Parallel()
	owner := newShareOwner(t)
	owner.write(map[string][]byte{"team/file": nil})
	first, second, stranger, above := newPerson(t, owner.Store), newPerson(t, owner.Store), newPerson(t, owner.Store), owner.invite("/", "--read")
	public := func(p person) string { return string(must(os.ReadFile(p.path("id.pub")))) }
	change := func(want int, verb string, lines ...string) string {
		t.Helper()
		check(t, os.WriteFile(owner.path("keys"), []byte(strings.Join(lines, "")), 0o600))
		_, stderr := owner.share(want, verb, append([]string{"team", "keys"}, map[string][]string{"grant": {"--read"}}[verb]...)...)
		return stderr
	}
	wantText(t, change(0, "grant", ecdsaKey, public(owner), public(first), public(first)), `keys:1: ecdsa-sha2-nistp256 "old laptop"`, "ssh-keygen -t ed25519", "keys:2")
	private := string(must(os.ReadFile(stranger.path("id"))))
	if stderr := change(1, "grant", private, public(second)); !strings.Contains(stderr, "private key") || strings.Contains(stderr, strings.Fields(private)[5]) {
		t.Error(stderr)
	}
	first.share(0, "ls", "team", "--owner", owner.path("id.pub"))

	wantText(t, change(1, "revoke", public(first), public(second)[:60]+"\n"), "keys:2: ssh-ed25519", "incomplete", second.key.Fingerprint().String()+" can still read /team")
	first.share(3, "ls")
	second.share(0, "ls", "team")
	wantText(t, change(1, "revoke", public(above), public(second)), `their grant at "/" covers`, "incomplete")
	second.share(3, "ls")
	wantText(t, change(1, "revoke", public(stranger), ecdsaKey), "nobody was revoked")
	change(2, "revoke", ecdsaKey)
	change(0, "grant", public(first))
	wantText(t, change(0, "revoke", ecdsaKey, public(stranger), public(first)), "no member can have such a key", "no grant at that path")
	first.share(3, "ls")
}

func TestAKeyThatAShareCannotOpenIsRefusedWithACommandThatWorks(t *testing.T) {
	t.Parallel()
	needPrograms(t, "ssh-keygen")
	owner := newPerson(t, filepath.Join(t.TempDir(), "share"))
	const key = "my 'key'"
	run(t, 0, exec.Command("ssh-keygen", "-q", "-t", "ed25519", "-a", "1", "-Z", "chacha20-poly1305@openssh.com", "-N", rig.Passphrase, "-f", owner.path(key)))
	_, stderr := owner.tfs(2, "share", "init", "STORE", "--identity", owner.path(key))
	wantText(t, stderr, "the cipher chacha20-poly1305@openssh.com")
	remedy := strings.TrimSpace(stderr[strings.Index(stderr, "ssh-keygen -p"):])
	run(t, 0, exec.Command("sh", "-c", remedy+` -a 1 -P "$0" -N "$0"`, rig.Passphrase))
	owner.tfs(0, "share", "init", "STORE", "--identity", key)
	check(t, os.WriteFile(owner.passfile, []byte("wrong"), 0o600))
	_, stderr = owner.tfs(3, "share", "ls", "STORE", "--identity", key)
	wantText(t, stderr, "not the identity's passphrase")
}

func TestAKeyInPKCS8OpensAShare(t *testing.T) {
	t.Parallel()
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	owner := personWith(t, filepath.Join(t.TempDir(), "share"), private)
	check(t, os.WriteFile(owner.path("id"), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: must(x509.MarshalPKCS8PrivateKey(private))}), 0o600))
	stdout, _ := owner.share(0, "init")
	wantText(t, stdout, owner.key.Fingerprint().String())
}
