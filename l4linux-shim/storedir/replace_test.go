package storedir

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/staging"
	"github.com/trustedfs/trustedfs/tests/expect"
)

func staged(t *testing.T) (store string, r *Replacement) {
	store = t.TempDir()
	r = expect.Must(Begin(store))
	t.Cleanup(func() { expect.Must(0, r.Close()) })
	expect.Must(0, os.WriteFile(filepath.Join(store, staging.Name, "keys"), []byte("new"), 0o600))
	return store, r
}

func TestNothingThatIsPlantedLeadsOutOfTheStore(t *testing.T) {
	secret := filepath.Join(t.TempDir(), "keys")
	expect.Must(0, os.WriteFile(secret, []byte("secret"), 0o600))
	for _, plant := range []func(string) error{
		func(name string) error { return os.Symlink(secret, name) },
		func(name string) error { return unix.Mkfifo(name, 0o600) },
	} {
		store, r := staged(t)
		expect.Must(0, errors.Join(plant(filepath.Join(store, "keys")), r.Commit(true)))
		if old := expect.Must(os.Lstat(filepath.Join(store, r.Kept()[0], "keys"))); old.Mode().IsRegular() || string(expect.Must(os.ReadFile(filepath.Join(store, "keys")))) != "new" {
			t.Error("what was planted has been read")
		}
	}
	store, r := staged(t)
	expect.Must(0, errors.Join(os.RemoveAll(filepath.Join(store, staging.Name)), os.Symlink(filepath.Dir(secret), filepath.Join(store, staging.Name))))
	if r.Commit(true) == nil || string(expect.Must(os.ReadFile(secret))) != "secret" {
		t.Error("a file from outside has been moved in")
	}
}

func TestAStoreThatIsInUseIsNotReplaced(t *testing.T) {
	store, r := staged(t)
	reader := expect.Must(os.Open(store))
	defer reader.Close()
	expect.Must(0, unix.Flock(int(reader.Fd()), unix.LOCK_SH))
	if err := r.Commit(true); !errors.Is(err, unix.EBUSY) {
		t.Error(err)
	}
}

func TestAnImageReplacesAllOfAPlainStore(t *testing.T) {
	store, r := staged(t)
	expect.Must(0, errors.Join(os.Rename(filepath.Join(store, staging.Name, "keys"), filepath.Join(store, "keys")), os.Mkdir(filepath.Join(store, "000"), 0o700),
		os.WriteFile(filepath.Join(store, staging.Name, ImageName), nil, 0o600), r.Commit(false)))
	if left := expect.Must(filepath.Glob(store + "/[^.]*")); len(left) != 1 || len(r.Kept()) > 0 {
		t.Error(left, r.Kept())
	}
}
