package tests

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"os"
	"strings"
	"testing"
)

const interruptedCreation = "empty the store and run 'tfs init STORE' again"

// freezeCreating leaves what 'tfs init' has written before the first anchor.
func (s specimen) freezeCreating(t *testing.T) {
	f := newFixture(t)
	f.Credential.IsRecoveryKey = false // the new volume has its own
	for changes := 1; changes == 1 || !strings.Contains(outcomeOf(f.command("ls", "STORE")).output, interruptedCreation); changes++ {
		f.putBack(disk{})
		check(t, os.MkdirAll(f.State, 0o700))
		check(t, os.Mkdir(f.Store, 0o700))
		if !f.killAtChange(changes, f.command("init", "STORE")) {
			t.Fatal("no kill has come at the right moment")
		}
	}
	s.keep(t, "creating", f.copyDisk())
	s.keepRecord(t, "creating", f.recordAt(f.Store, ".creating"))
}

func TestAFrozenCreationThatWasInterruptedIsNoAlarm(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		f := newFixture(t)
		f.Credential.IsRecoveryKey = false
		takeSnapshot(s.path("creating/store")).restore(t, f.Store)
		check(t, os.RemoveAll(f.State))
		check(t, os.Mkdir(f.State, 0o700))
		s.thawRecord(t, "creating", f.recordAt(f.Store, ".creating"))
		f.refuses(1, interruptedCreation)
	})
}

// withApp copies the probe to "app", and returns the state directory's list of that path's builds.
func (f *fixture) withApp() (builds string) {
	check(f.t, os.WriteFile(f.path("app"), must(os.ReadFile(binary("probe"))), 0o755))
	return fmt.Sprintf("%s/%.8x.builds", f.State, sha256.Sum256([]byte(f.path("app"))))
}

// freezeSecret leaves a secret that an app has sealed for itself. The app is an altered copy, so that no later build is the same.
func (s specimen) freezeSecret(t *testing.T) {
	f := newFixture(t)
	builds := f.withApp()
	check(t, os.Remove(f.path("app")))
	alteredCopy(t, binary("probe"), f.path("app"))
	sealed, _ := f.tfs(0, "run", "STORE", "--secrets", "--", "./app", "seal", "hush", "")
	f.write(map[string][]byte{"token": must(hex.DecodeString(sealed))})
	s.keepVolume("secret", f)
	s.keepRecord(t, "secret", builds)
}

func TestAFrozenSecretIsCarriedOverFromItsRecordedBuild(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		f := s.thawSample(t, "secret")
		s.thawRecord(t, "secret", f.withApp())
		f.tfs(0, "secrets", "carry", "STORE", "./app", "/token")
		sealed, _ := f.tfs(0, "cat", "STORE", "/token")
		opened, _ := f.tfs(0, "run", "STORE", "--secrets", "--", "./app", "unseal", hex.EncodeToString([]byte(sealed)))
		wantText(t, opened, "hush 00000000")
	})
}
