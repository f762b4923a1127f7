package tests

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/apps/fsck"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

type checkJSON struct {
	Damaged          []struct{ Path, Part, Cause string }
	Repairs          []struct{ Path, Outcome string }
	StructureChecked bool `json:"structure_checked"`
	Refused          bool
	Loss             struct {
		fsck.Loss
		FromBackup int `json:"from_backup"`
	}
}

func (f *fixture) checkAsJSON(want int, flags ...string) (report checkJSON, stderr string) {
	f.t.Helper()
	stdout, stderr := f.tfs(want, append([]string{"check", "STORE", "--json"}, flags...)...)
	check(f.t, json.Unmarshal([]byte(stdout), &report))
	return report, stderr
}

// damageFirstBlocks needs a volume that was closed in order.
func (f *fixture) damageFirstBlocks(names ...string) {
	var containers []container
	f.with(func(root *client.Dir) {
		for _, name := range names {
			containers = append(containers, f.container(root, name))
		}
	})
	for _, container := range containers {
		container.flip(0)
	}
}

// crashAfterWriting leaves a new file in the journal only, and returns the container of its directory.
func (f *fixture) crashAfterWriting(name, content string) container {
	volume := f.open()
	check(f.t, volume.Root.WriteFile(name, []byte(content), 0o644))
	check(f.t, volume.Root.SyncAnchored())
	directory := f.container(volume.Root, filepath.Dir(name))
	kill(f.t, volume, "fs")
	_ = volume.Close()
	return directory
}

func (f *fixture) wantUnchanged(before disk) {
	f.t.Helper()
	if after := f.copyDisk(); !after.store.equal(before.store) || !onlyAnchors(after.state).equal(onlyAnchors(before.state)) {
		f.t.Error("the store or the anchor has changed")
	}
}

// answerOnTerminal runs tfs on a pseudo-terminal on which one line is typed, and returns what that showed.
func (f *fixture) answerOnTerminal(want int, line string, args ...string) string {
	return f.answerEach(want, func(int) string { return line }, args...)
}

// answerEach types an answer to each question of a repair, the first of which has the number 0.
func (f *fixture) answerEach(want int, answer func(question int) string, args ...string) string {
	master := must(os.OpenFile("/dev/ptmx", os.O_RDWR, 0))
	defer master.Close()
	check(f.t, unix.IoctlSetPointerInt(int(master.Fd()), unix.TIOCSPTLCK, 0))
	terminal := must(os.OpenFile(fmt.Sprint("/dev/pts/", must(unix.IoctlGetInt(int(master.Fd()), unix.TIOCGPTN))), os.O_RDWR|unix.O_NOCTTY, 0))
	command := f.command(args...)
	command.Stdin, command.Stdout, command.Stderr = terminal, terminal, terminal
	check(f.t, command.Start())
	check(f.t, terminal.Close())
	var shown []byte
	for buffer, answered := make([]byte, 4096), 0; ; {
		n, err := master.Read(buffer)
		if err != nil { // EIO, once the terminal is closed everywhere
			break
		}
		if shown = append(shown, buffer[:n]...); bytes.Count(shown, []byte("Type yes")) > answered {
			must(master.WriteString(answer(answered)))
			answered++
		}
	}
	if _ = command.Wait(); command.ProcessState.ExitCode() != want {
		f.t.Fatalf("%q: %v\n%s", args, command.ProcessState, shown)
	}
	return string(shown)
}

func TestARepairGivesUpTheTopDirectoryOnlyWhenTold(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.SkipsMapping = true
	f.write(map[string][]byte{"tree/old": []byte("old")})
	f.crashAfterWriting("late", "late").flip(0)
	before := f.copyDisk()

	report, stderr := f.checkAsJSON(4, "--repair")
	wantText(t, stderr, "gives up no content of files", "give up the top directory", "--accept-major-loss")
	if want := (fsck.Loss{TotalFiles: 2, Directories: 1, TopDirectory: true, Nameless: 2, Records: 1}); !report.Refused || report.Loss.Loss != want || report.Repairs != nil {
		t.Errorf("%+v", report)
	}
	piped := f.command("check", "STORE", "--repair")
	piped.Stdin = strings.NewReader("yes\n")
	run(t, 4, piped)
	wantText(t, f.answerOnTerminal(4, "\n", "check", "STORE", "--repair"), "Type yes", "was not repaired")
	f.tfs(2, "check", "STORE", "--accept-major-loss")
	f.wantUnchanged(before)

	if shown := f.answerOnTerminal(0, "yes\n", "check", "STORE", "--repair"); strings.Count(shown, "A repair gives up") != 1 {
		t.Errorf("the terminal shows:\n%s", shown)
	}
	check(t, readBack(t, f.Options, map[string][]byte{"lost+found/#3/old": []byte("old"), "lost+found/#5": []byte("late")}))
}

func TestARepairGivesUpMoreThanHalfOfTheFilesOnlyWhenTold(t *testing.T) {
	rig.Long(t)
	t.Parallel()
	f := newFixture(t)
	f.SkipsMapping = true
	server := f.newServer()
	files := map[string][]byte{"d/a": []byte("a"), "d/b": []byte("bb"), "d/c": []byte("ccc"), "d/long": model.Content(1, 3*blockSize)}
	f.write(files)
	f.push(server.url)
	older, inodes := f.copyDisk(), f.inodeFile()

	f.damageFirstBlocks("d/a", "d/b", "d/long")
	report, stderr := f.checkAsJSON(0, "--repair")
	wantText(t, stderr, "Damaged: /d/long\n", "at most 2 of 4 files, parts of 1 more, and 4.0 KiB")
	if want := (fsck.Loss{TotalFiles: 4, Files: 2, PartialFiles: 1, Bytes: 3 + blockSize}); report.Loss.Loss != want || report.Refused || !report.StructureChecked {
		t.Errorf("%+v", report)
	}

	newer := f.copyDisk()
	f.putBack(older)
	f.damageFirstBlocks("d/a", "d/b", "d/c")
	before := f.copyDisk()
	_, stderr = f.tfs(4, "check", "STORE", "--repair")
	wantText(t, stderr, "at most 3 of 4 files", "more than half of the files", "--accept-major-loss")
	f.wantUnchanged(before)
	if report, _ := f.checkAsJSON(0, "--repair", "--from="+server.url); report.Loss.Files != 0 || report.Loss.FromBackup != 3 {
		t.Errorf("with the backup: %+v", report)
	}
	check(t, readBack(t, f.Options, files))

	f.putBack(older)
	inodes.flip(0) // the top directory's, and all others
	_, stderr = f.tfs(4, "check", "STORE", "--repair", "--from="+server.url)
	wantText(t, stderr, "give up the top directory")
	f.tfs(0, "check", "STORE", "--repair", "--from="+server.url, "--accept-major-loss")
	check(t, readBack(t, f.Options, files))

	f.putBack(disk{before.store, newer.state}) // which is no case for a repair
	if _, stderr = f.tfs(5, "check", "STORE", "--repair"); strings.Contains(stderr, "--accept-major-loss") {
		t.Error(stderr)
	}
	f.putBack(before)
	f.tfs(0, "check", "STORE", "--repair", "--accept-major-loss")
	f.tfs(0, "check", "STORE")
}

func TestARepairGivesUpNothingThatFailsOnlyAfterItsLossWasAccepted(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.SkipsMapping = true
	large := model.Content(1, 4<<20) // the cache cannot hold it
	f.write(map[string][]byte{"a": {1}, "b": {2}, "c": {3}, "large": large})
	var container container
	f.with(func(root *client.Dir) { container = f.container(root, "large") })
	f.damageFirstBlocks("a", "b", "c")
	const leafOffset = 100 * blockSize
	shown := f.answerEach(1, func(question int) string { // one block more makes the repair ask again
		container.flip(leafOffset * int64(1+question))
		return "yes\n"
	}, "check", "STORE", "--repair", "--cache=1M")
	wantText(t, shown, "parts of 1 more", "different answers")
	container.flip(2 * leafOffset)
	f.with(func(root *client.Dir) {
		file := must(root.Open("large"))
		defer file.Close()
		rest := make([]byte, len(large)-leafOffset)
		if must(file.ReadAt(rest, leafOffset)); !bytes.Equal(rest, large[leafOffset:]) {
			t.Error("more was given up than was accepted")
		}
	})
}

func TestARepairChangesNothingIfItsReplayDiffersFromTheRehearsal(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.SkipsMapping = true
	f.write(map[string][]byte{"d/old": []byte("old")})
	volume := f.open()
	check(t, volume.Root.WriteFile("d/new", []byte("new"), 0o644))
	check(t, volume.Root.SyncAnchored())
	top, inodes := f.container(volume.Root, "."), f.inodeFile()
	kill(t, volume, "fs")
	_ = volume.Close()
	top.flip(0)
	before := f.copyDisk()
	shown := f.answerEach(1, func(question int) string {
		if question > 0 {
			return "no\n"
		}
		inodes.flip(0)
		return "yes\n"
	}, "check", "STORE", "--repair")
	wantText(t, shown, "different answers")
	inodes.flip(0)
	f.wantUnchanged(before)
}

func TestARepairCutsOffNothingThatItsBackupFailsToGive(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.SkipsMapping = true
	server := f.newServer()
	files := map[string][]byte{"large": model.Content(1, 1<<20)}
	f.write(files)
	f.push(server.url)
	flipByte(t, must(filepath.Glob(server.volumes() + "/*/*.pack"))[0], 512<<10)
	var container container
	f.with(func(root *client.Dir) { container = f.container(root, "large") })
	container.flipAll()
	stdout, stderr := f.tfs(4, "check", "STORE", "--repair", "--from="+server.url)
	wantText(t, stderr, "A repair gives up nothing.")
	wantText(t, stdout, "/large: ", "left damaged", "without --from")
	container.flipAll()
	check(t, readBack(t, f.Options, files))
}

func TestARepairRefillsAFileByWhicheverNameItMeetsFirst(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.SkipsMapping = true
	server := f.newServer()
	files := map[string][]byte{"file": []byte("content")}
	f.with(func(root *client.Dir) {
		check(t, root.Mkdir("lost+found", 0o700)) // a small directory is listed in the order of its making
		check(t, root.MkdirAll("gone/inner", 0o755))
		check(t, root.WriteFile("file", files["file"], 0o644))
		check(t, root.Link("file", "gone/inner/file"))
	})
	f.push(server.url)
	f.damageFirstBlocks("gone", "file")
	if report, _ := f.checkAsJSON(0, "--repair", "--from="+server.url); report.Loss.FromBackup != len(files) {
		t.Errorf("%+v", report)
	}
	check(t, readBack(t, f.Options, files))
}

// Adopting a store that has not arrived whole leaves a file that no directory names.
func TestACheckReportsFaultsOfTheStructureAndARepairMendsThem(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.SkipsMapping = true
	f.write(map[string][]byte{"d/old": []byte("old")})
	directory := f.crashAfterWriting("d/new", "new")
	directory.flip(0)
	f.tfs(0, "adopt", "STORE")
	directory.flip(0)

	const problem = "#5 is in use, and has no name"
	stdout, _ := f.tfs(4, "check", "STORE")
	wantText(t, stdout, "(structure): "+problem)
	if report, _ := f.checkAsJSON(4); fmt.Sprint(report.Damaged) != "[{(structure) structure "+problem+"}]" || !report.StructureChecked {
		t.Errorf("%+v", report)
	}
	stdout, _ = f.tfs(0, "check", "STORE", "--repair")
	wantText(t, stdout, "(structure): mended: "+problem, "/lost+found/#5")
	f.tfs(0, "check", "STORE")
	check(t, readBack(t, f.Options, map[string][]byte{"d/old": []byte("old"), "lost+found/#5": []byte("new")}))
}

func TestACheckBesideABusyMountRaisesNoAlarm(t *testing.T) {
	t.Parallel()
	m := mounted(t)
	var writers sync.WaitGroup
	var stop atomic.Bool
	var rounds atomic.Int64
	defer writers.Wait()
	defer stop.Store(true)
	for writer := range 2 {
		writers.Go(func() {
			for round := 0; !stop.Load(); round++ {
				directory, moved := m.in(fmt.Sprint(writer, "-", round%20)), m.in(fmt.Sprint(writer, "-moved-", round%20))
				file := filepath.Join(directory, "file")
				for _, err := range []error{
					os.Mkdir(directory, 0o755), os.WriteFile(file, make([]byte, 20_000), 0o644), os.Link(file, file+"2"),
					os.Truncate(file, 10), os.RemoveAll(moved), os.Rename(directory, moved),
				} {
					if err != nil {
						t.Error(err)
						stop.Store(true)
					}
				}
				rounds.Add(1)
			}
		})
	}
	eventually(t, "the writers", func() bool { return rounds.Load() > 40 || stop.Load() })
	for range 5 {
		if report, stderr := m.checkAsJSON(0); !report.StructureChecked {
			t.Error(stderr)
		}
	}
}

func TestARepairLetsAStoreGoOnThatLacksOnlyBlocksOfARemovedFile(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.SkipsMapping = true
	volume := f.open()
	before := takeSnapshot(f.Store)
	check(t, errors.Join(volume.Root.WriteFile("removed", model.Content(1, 3<<20), 0o644), volume.Root.Sync(), volume.Root.Remove("removed"), volume.Root.WriteFile("kept", nil, 0o644), volume.Root.SyncAnchored()))
	kill(t, volume, "fs")
	_ = volume.Close()
	crashed := f.copyDisk()
	for _, name := range segmentsOf(f.Store) {
		f.putBack(crashed)
		if check(t, os.Remove(name)); before[filepath.Base(name)] != nil || outcomeOf(f.command("stat", "STORE", "kept")).code != 0 {
			continue // it has held the commit itself
		}
		_, stderr := f.tfs(1, "mkdir", "STORE", "new", "--store-timeout=1s")
		wantText(t, stderr, "--repair")
		f.tfs(0, "check", "STORE", "--repair")
		f.tfs(0, "mkdir", "STORE", "new")
		f.tfs(0, "stat", "STORE", "kept")
		return
	}
	t.Error("no segment has held only blocks")
}
