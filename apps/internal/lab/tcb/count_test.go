package tcb

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/trustedfs/trustedfs"
	"github.com/trustedfs/trustedfs/tests/expect"
)

func TestOnlyCodeIsMeasured(t *testing.T) {
	measured, err := measureFile("a.go", []byte(`// Package a.
package a

/* Two
   lines. */
const text = `+"`\n// no comment\n\n`"+`

func inAssembly()

func f(a, b bool) { // a remark
	if a && b {
		go func() { for range 3 {} }()
	}
}

var g = func() {}
`))
	expect.NoError(t, err)
	if want := (Measure{Lines: 11, Functions: 2, SumComplexity: 5, MaxComplexity: 4}); measured.Measure != want {
		t.Errorf("got %+v, want %+v", measured.Measure, want)
	}
}

func TestNewFilesLandInAPart(t *testing.T) {
	for name, want := range map[string]string{
		"ipc/ring/ring.go": "ipc", "servers/backup/internal/x/x.go": "backup", "servers/x.go": "servers",
		"servers/fs/internal/core/deep/x.go": "fs-core", "servers/fs/internal/core/replay_links.go": "journal",
		"servers/fs/internal/x/x.go": "fs-x", "servers/fs/x.go": "fs-other", "kernel/control/x.go": "kernel",
		"l4linux-shim/internal/blockserver/journal.go": "l4linux-shim",
	} {
		if got := partOf(name); got != want {
			t.Errorf("%s is in %s, want %s", name, got, want)
		}
	}
}

func TestABinaryIsCountedOnlyByItsOwnSource(t *testing.T) {
	t.Setenv("CGO_ENABLED", "0")
	const program, edited = module + "/rm/cmd/tfs-rm", "ipc/server.go"
	binaries := t.TempDir()
	expect.NoError(t, exec.Command("go", "build", "-trimpath", "-ldflags=-w", "-o", binaries, program).Run())
	expect.NoError(t, WriteInventory(func(args ...string) *exec.Cmd { return exec.Command("go", args...) }, []string{filepath.Join(binaries, "tfs-rm")}, binaries, binaries))
	known := newInventory()
	expect.NoError(t, known.read(binaries))
	b, err := readBinary(filepath.Join(binaries, "tfs-rm"))
	expect.NoError(t, err)

	counted, err := count(b, newSource(trustedfs.Source), known)
	expect.NoError(t, err)
	listed, err := exec.Command("go", "list", "-deps", program).Output()
	expect.NoError(t, err)
	got, want := slices.Concat(counted.Own.Packages, counted.Libraries.Packages, counted.Runtime.Packages), strings.Fields(string(listed))
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		t.Errorf("counted %v\ngo lists %v", got, want)
	}
	for _, code := range []Code{counted.Own, counted.Libraries, counted.Runtime} {
		if len(code.Uncounted) > 0 || code.Lines == 0 || code.MeanComplexity < 1 {
			t.Errorf("%+v", code)
		}
	}
	if counted.Stale != "" {
		t.Errorf("a fresh binary is stale: %s", counted.Stale)
	}

	original, err := fs.ReadFile(trustedfs.Source, edited)
	expect.NoError(t, err)
	for name, test := range map[string]struct {
		content string
		known   *inventory
	}{
		"a line moved, and no inventory": {"\n" + string(original), &inventory{}},
		"a function added at the end":    {string(original) + "func added() {}\n", known},
	} {
		tree := fstest.MapFS{}
		for name := range counted.files {
			content, err := fs.ReadFile(trustedfs.Source, name)
			expect.NoError(t, err)
			tree[name] = &fstest.MapFile{Data: content}
		}
		tree[edited].Data = []byte(test.content)
		other, err := count(b, newSource(tree), test.known)
		expect.NoError(t, err)
		if other.Stale == "" {
			t.Errorf("%s: the other source passes for the binary's", name)
		}
	}

	bare, err := count(b, newSource(trustedfs.Source), &inventory{})
	expect.NoError(t, err)
	if bare.Own.Lines != counted.Own.Lines || bare.Runtime.Measure != nil || bare.Libraries.size() != "unknown" {
		t.Errorf("with no inventory: %+v", bare)
	}
	if _, err := readBinary(os.DevNull); err == nil {
		t.Error("a device passes for a program")
	}
}
