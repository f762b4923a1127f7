package tcb

import (
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/tests/expect"
)

func TestTrustedLinesCountEachLineOnceOrFail(t *testing.T) {
	t.Setenv("CGO_ENABLED", "0")
	binaries := t.TempDir()
	build := exec.Command("go", "build", "-trimpath", "-ldflags=-w", "-o", binaries,
		"./kernel/cmd/...", "./servers/sealed/cmd/...", "./servers/fused/cmd/...", "./rm/cmd/...", "./apps/cmd/"+DefaultProgram)
	build.Dir = "../../../.."
	expect.NoError(t, build.Run())
	counter := NewCounter(binaries)
	size, err := counter.Size(system.Fused) // the block server is missing, and not needed
	expect.NoError(t, err)
	lines, withKeys := size.TrustedLines, size.KeyLines
	tasks, name, err := BuiltIn(binaries, system.Fused, nil, filepath.Join(binaries, DefaultProgram))
	expect.NoError(t, err)
	report, _, err := counter.analyseStatically(tasks, name)
	expect.NoError(t, err)
	want := 0
	for _, part := range report.Parts {
		want += part.Lines
	}
	app := report.Tasks[len(report.Tasks)-1].Code
	for name, f := range app.files {
		if filepath.Dir(name) == "apps/cmd/"+DefaultProgram {
			want -= f.Lines
		}
	}
	if lines != want || withKeys == 0 || withKeys >= lines {
		t.Errorf("%d trusted lines, want %d; %d with the keys", lines, want, withKeys)
	}

	expect.NoError(t, os.Remove(filepath.Join(binaries, "tfs-rm")))
	if size, err := counter.Size(system.Fused); err == nil {
		t.Errorf("%+v, although a trusted binary is missing", size)
	}
}
