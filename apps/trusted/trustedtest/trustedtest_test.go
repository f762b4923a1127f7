package trustedtest_test

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"testing"

	"github.com/trustedfs/trustedfs/apps/trusted"
	"github.com/trustedfs/trustedfs/apps/trusted/trustedtest"
	"github.com/trustedfs/trustedfs/tests/expect"
)

func TestEachTestGetsAnEmptyDirectoryThatGrantedFinds(t *testing.T) {
	for _, path := range []string{"/notes/lists", "/notes", "notes/"} {
		t.Run(path, func(t *testing.T) {
			directory := trustedtest.Grant(t, path)
			if entries := expect.Must(fs.ReadDir(directory.FS(), ".")); len(entries) > 0 {
				t.Fatal(entries)
			}
			inner := "lists"
			if path == "/notes/lists" {
				inner = "."
			}
			if err := errors.Join(directory.MkdirAll(inner, 0o755), expect.Must(trusted.Granted("/notes/lists")).WriteFile("shopping", []byte("milk"), 0o644), directory.Sync()); err != nil {
				t.Fatal(err)
			}
			if content := expect.Must(directory.ReadFile(inner + "/shopping")); string(content) != "milk" {
				t.Errorf("it holds %q", content)
			}
		})
	}
	left := trusted.Grants()
	if _, err := trusted.Granted("/notes"); !errors.Is(err, trusted.ErrDenied) || len(left) > 0 {
		t.Errorf("grants have outlasted their tests: %q, %v", left, err)
	}
}

func TestAPathHasTheRightsOfTheNearestGrant(t *testing.T) {
	wide := trustedtest.GrantReadOnly(t, "/home")
	trustedtest.Grant(t, "/home/mail")
	if err := errors.Join(wide.Mkdir("mailbox", 0o755), wide.Symlink("..", "out"), expect.Must(trusted.Granted("/home/mail")).Mkdir("new", 0o755)); err != nil {
		t.Fatal(err)
	}
	if err := expect.Must(trusted.Granted("/home/mail/new")).WriteFile("letter", nil, 0o644); err != nil {
		t.Error(err)
	}
	if err := expect.Must(trusted.Granted("/home/mailbox")).WriteFile("letter", nil, 0o644); !errors.Is(err, fs.ErrPermission) {
		t.Errorf("writing inside a read-only grant: %v", err)
	}
	for path, want := range map[string]error{"/home/missing": fs.ErrNotExist, "/home/out": trusted.ErrDenied, "/home/..": trusted.ErrDenied, "/homes": trusted.ErrDenied} {
		if _, err := trusted.Granted(path); !errors.Is(err, want) {
			t.Errorf("%s: %v, want %v", path, err, want)
		}
	}
	if left := trusted.Grants(); !slices.Contains(left, "/home") || slices.Contains(left, "/home/mail") {
		t.Errorf("not yet taken: %q", left)
	}
}

func TestNothingIsLeftOpen(t *testing.T) {
	use := func() int {
		t.Run("one", func(t *testing.T) { expect.Must(trustedtest.Grant(t, "/unused").Stat(".")) })
		return len(expect.Must(os.ReadDir("/proc/self/fd")))
	}
	before, after := use(), 0
	for range 10 {
		after = use()
	}
	if after >= before+10 {
		t.Errorf("%d descriptors, after %d", after, before)
	}
}
