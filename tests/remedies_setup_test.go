package tests

import (
	"bytes"
	"crypto/ed25519"
	"crypto/sha256"
	byteorder "encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"

	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestTheRemediesForATPMUnderTheLinkedPlacementWork(t *testing.T) {
	t.Parallel()
	u := newUser(onTPM(t).fixture)
	refused := u.meets(3, "cat STORE note --placement linked", "use --placement split")
	refused.retryWith("--recovery-file")
	u.does(0, strings.Replace(refused.command, "linked", "split", 1))
}

// aptWithKernel makes a directory into a mirror whose cloud kernel is the given one, and writes apt.conf for it.
const aptWithKernel = `set -e
cd "$0"
version=${1##*/vmlinuz-}
mkdir -p kernel/DEBIAN kernel/boot lists/partial
ln -s "$1" kernel/boot/
printf 'Package: linux-image-%s\nVersion: 1\nArchitecture: all\nMaintainer: none\nDescription: none\n' "$version" >kernel/DEBIAN/control
dpkg-deb -b kernel kernel.deb
{
	cat kernel/DEBIAN/control
	printf 'Filename: ./kernel.deb\nSize: %s\nSHA256: %s\n\n' "$(wc -c <kernel.deb)" "$(sha256sum kernel.deb | cut -c-64)"
	printf 'Package: linux-image-cloud-amd64\nVersion: 1\nArchitecture: all\nDepends: linux-image-%s\n' "$version"
} >Packages
echo "deb [trusted=yes] copy:$0 ./" >sources.list
: >status
for setting in Etc::SourceList=sources.list Etc::SourceParts=none Etc::Parts=none State::Lists=lists State::status=status Cache=.; do
	echo "Dir::${setting%=*} \"$0/${setting#*=}\";"
done >apt.conf
apt-get update -qq -o APT::Sandbox::User="$(id -un)"
`

func TestTheRemediesForAHostThatLacksWhatTheVMNeedsWork(t *testing.T) {
	t.Parallel()
	needPrograms(t, "apt-get", "dpkg-deb", "make")
	f, mirror := newVMFixture(t), t.TempDir()
	f.Kernel, f.env = "", []string{"XDG_CACHE_HOME=" + f.path("cache"), "APT_CONFIG=" + mirror + "/apt.conf"}
	hiding := func(want int, directories string, args ...string) string {
		script := `hide=$(for d in ` + directories + `; do [ ! -d $d ] || echo "mount -t tmpfs none $d;"; done); eval "$hide"; exec "$0" "$@"`
		stdout, stderr := run(t, want, inOwnNamespaces(f.command(args...), script))
		return stdout + stderr
	}
	lacking := hiding(1, "/boot /usr/sbin /usr/bin", "init", "STORE", "--shim=vm")
	for _, program := range []string{"qemu-system-x86_64", "mke2fs"} {
		owners, _ := run(t, 0, exec.Command("dpkg", "--search", "*bin/"+program))
		name, _, _ := strings.Cut(owners, ":")
		wantText(t, lacking, fmt.Sprintf("needs %s; on Debian, install %s", program, name))
	}
	wantText(t, lacking, "'make vm-kernel'", "--kernel")
	if named := hiding(0, "/boot", "doctor", "--kernel", rig.Kernel); strings.Contains(named, "needs a kernel") {
		t.Error(named)
	}
	for _, command := range []*exec.Cmd{exec.Command("sh", "-c", aptWithKernel, mirror, rig.Kernel), exec.Command("make", "-C", rig.Checkout(), "vm-kernel")} {
		command.Env = append(os.Environ(), f.env...)
		run(t, 0, command)
	}
	if !rig.Thorough() { // it boots a VM
		wantText(t, hiding(0, "/boot", "doctor"), rig.Kernel)
		return
	}
	hiding(0, "/boot", "init", "STORE", "--shim=vm")
}

func TestTheRemedyForAnUnfinishedEncryptionAfterARevocationWorks(t *testing.T) {
	t.Parallel()
	service := fakes3.Start(t)
	owning := newShareOwnerOnS3(t, service)
	const size = 1 << 20
	owning.put(0, "file", string(model.Content(1, size)))
	revoked, owner := owning.invite("/", "--read"), owning.user()
	owner.values["PUBFILE"] = revoked.path("id.pub")
	var isRevoked atomic.Bool
	service.Inject(func(w http.ResponseWriter, r *http.Request, serve http.Handler) {
		if r.Method == http.MethodPut && isRevoked.Load() {
			fakes3.Refuse(w, http.StatusForbidden, "QuotaExceeded")
			return
		}
		isRevoked.CompareAndSwap(false, r.Method == http.MethodPut && strings.HasSuffix(r.URL.Path, "/head"))
		serve.ServeHTTP(w, r)
	})
	unfinished := owner.meets(1, "share revoke STORE / PUBFILE", "not all files are encrypted again")
	service.Inject(nil)
	revoked.share(3, "ls")
	refresh := unfinished.take("share refresh")
	for _, wantsMore := range []bool{true, false} {
		before := service.Received.Load()
		if owner.does(0, refresh); service.Received.Load()-before > size != wantsMore {
			t.Errorf("the refresh has stored %d bytes", service.Received.Load()-before)
		}
	}
}

// postdateHead leaves a share, and its owner's memory of it, as a clock that is a day ahead would have.
func (p person) postdateHead() {
	const timeAt = len("tfs-share") + 3 + 1 + ed25519.PublicKeySize // while the sequence is small
	name, seen := filepath.Join(p.Store, "owner/head"), must(filepath.Glob(filepath.Join(p.State, "shares/*.seen")))[0]
	head, id := must(os.ReadFile(name)), must(hex.DecodeString(strings.TrimSuffix(filepath.Base(seen), ".seen")))
	hashOf := func(head []byte) []byte {
		hash := sha256.Sum256(head)
		return hex.AppendEncode(nil, hash[:16])
	}
	later := bytes.Clone(head[:len(head)-ed25519.SignatureSize])
	byteorder.PutUvarint(later[timeAt:], uint64(time.Now().Add(24*time.Hour).UnixNano()))
	key := must(ssh.ParseRawPrivateKey(p.Share.KeyFile)).(*ed25519.PrivateKey)
	later = append(later, ed25519.Sign(*key, slices.Concat([]byte("trustedfs/1 share head\x00"), id, later))...)
	memory := bytes.Replace(must(os.ReadFile(seen)), hashOf(head), hashOf(later), 1)
	check(p.t, errors.Join(os.WriteFile(name, later, 0o600), os.WriteFile(seen, memory, 0o600)))
}

func TestTheRemediesForAShareThatWasSignedInTheFutureWork(t *testing.T) {
	t.Parallel()
	owning := newShareOwner(t)
	reader := owning.invite("/", "--read").user()
	owning.postdateHead()
	reader.meets(5, "share ls STORE", "in the future").follow("share ls").followAs(owning.user(), "share refresh").retry()
}
