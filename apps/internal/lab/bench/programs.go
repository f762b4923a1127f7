package bench

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/lab/workload"
)

// mountWorkloads are the rows that a mount's goals are about.
var mountWorkloads = []string{
	"mount.write", "mount.read", "mount.overwrite", "mount.random-read", "mount.random-write", "mount.sync-write",
	"mount.untar", "mount.list", "mount.read-all", "mount.read-parallel", "mount.git", "mount.sqlite", "mount.remove",
}

// A programRunner runs programs in a directory. Its function around mounts the directory afresh, and returns how long
// saving took.
type programRunner struct {
	*bench
	in     directory
	around func(func() error) (time.Duration, error)
}

type effect bool

const (
	reads  effect = false
	writes effect = true
)

func (s programRunner) step(row string, does effect, do func() error) {
	s.timeOnce(row, s.in.label, func() (took time.Duration, err error) {
		saving, err := s.around(func() (err error) {
			took, err = elapsed(do)
			return err
		})
		if does == writes {
			took += saving
		}
		return took, err
	})
}

func (s programRunner) untimed(do func() error) {
	if !s.fail(nil) && s.wants(s.in.label) {
		s.fail(errorOf(s.around(do)))
	}
}

func (s programRunner) stream(row string, name workload.Name) {
	s.untimed(func() error {
		var whole float64
		strides := s.run(s.in, workload.Job{Name: name, Size: s.streamedMiB() * pagesPerMiB}).Samples
		for _, stride := range strides {
			whole += stride
		}
		s.AddRates(row, s.in.label, len(strides)*workload.Stride, whole)
		return nil
	})
}

func (b *bench) streamedMiB() int { return b.sized(16, 256) }

func (s programRunner) has(program, row string) bool {
	_, err := exec.LookPath(program)
	if err != nil {
		s.note(fmt.Sprintf("%s is not installed, and %s needs it.", program, row))
	}
	return err == nil
}

// shell times a script, if its first word is installed. The user's settings do not reach it.
func (s programRunner) shell(row string, does effect, script string) {
	if program, _, _ := strings.Cut(script, " "); !s.has(program, row) {
		return
	}
	s.step(row, does, func() error {
		command := s.command(s.in.path, "sh", "-ec", script)
		command.Env = []string{"PATH=" + os.Getenv("PATH"), "LC_ALL=C", "HOME=" + s.directory, "GIT_CONFIG_NOSYSTEM=1", "DIRECTORY=" + s.directory}
		return runCommand(command)
	})
}

// fio takes the program's own time, which leaves out its slow start.
func (s programRunner) fio(row string, operations int, pattern ...string) {
	if !s.has("fio", row) {
		return
	}
	s.timeOnce(row, s.in.label, func() (time.Duration, error) {
		var output bytes.Buffer
		command := s.command(s.in.path, "fio", append(pattern, "--name=job", "--filename="+workload.DataName, fmt.Sprintf("--size=%dm", s.streamedMiB()),
			"--bs=4k", "--ioengine=psync", fmt.Sprint("--number_ios=", operations), "--invalidate=0", "--output-format=json")...)
		command.Stdout = &output
		var reported struct {
			Jobs [1]struct {
				Read, Write struct {
					Milliseconds int64 `json:"runtime"`
				}
			}
		}
		_, err := s.around(func() error { return runCommand(command) })
		err = cmp.Or(err, json.Unmarshal(output.Bytes(), &reported))
		return time.Duration(reported.Jobs[0].Read.Milliseconds+reported.Jobs[0].Write.Milliseconds) * time.Millisecond, err
	})
}

func (s programRunner) all(t *tree, postMark workload.Job) {
	s.stream("mount.write", workload.WriteFile)
	s.stream("mount.read", workload.ReadFile)
	s.stream("mount.overwrite", workload.OverwriteFile)
	s.fio("mount.random-read", s.sized(200, 30_000), "--rw=randread")
	s.fio("mount.random-write", s.sized(200, 30_000), "--rw=randwrite", "--end_fsync=1")
	s.fio("mount.sync-write", s.sized(20, 3000), "--rw=randwrite", "--fdatasync=1")
	s.shell("mount.untar", writes, `tar -xf "$DIRECTORY/tree.tar"`)
	s.shell("mount.list", reads, "ls -lR "+treeName)
	// Into /dev/null, tar would read nothing.
	s.shell("mount.read-all", reads, fmt.Sprintf(`tar -cf - %s | wc -c | { read bytes; test "$bytes" -gt %d; }`, treeName, t.bytes))
	s.shell("mount.read-parallel", reads, fmt.Sprintf(`find %s -type f -print0 | xargs -0 -P4 -n%d cat | wc -c | { read bytes; test "$bytes" = %d; }`, treeName, s.sized(20, 200), t.bytes))
	s.shell("mount.git", writes, "git init -q .; git add "+treeName+"; git -c user.name=bench -c user.email=bench@example.org -c gc.auto=0 -c maintenance.auto=false commit -qm tree")
	s.shell("mount.sqlite", writes, "sqlite3 -bail rows.db <<end\ncreate table rows (text);\n"+strings.Repeat("insert into rows values (hex(randomblob(100)));\n", s.sized(10, 300))+"end")
	s.shell("mount.remove", writes, "rm -r "+treeName)
	s.step("mount.postmark", writes, func() error { return errorOf(s.in.run(postMark)) })
	s.untimed(func() error {
		return cmp.Or(os.RemoveAll(filepath.Join(s.in.path, ".git")), os.RemoveAll(filepath.Join(s.in.path, "rows.db")), os.Remove(filepath.Join(s.in.path, workload.DataName)))
	})
}
