package tests

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// The files with this text are stored as plaintext, so that a test can find their blocks.
const transferredText = "transferred before the interruption"

// spoilTransferred lets only a transfer succeed that goes on where the frozen one has stopped.
func spoilTransferred(t testing.TB, directory string) {
	files, spoiled := takeSnapshot(directory), false
	for name, content := range files {
		spoiled = spoiled || bytes.Contains(content, []byte(transferredText))
		files[name] = bytes.ReplaceAll(content, []byte(transferredText), []byte(strings.ToUpper(transferredText)))
	}
	if files.restore(t, directory); !spoiled {
		t.Fatal("there is nothing to spoil in ", directory)
	}
}

// interruptUntil has the line fail a command at each step in turn, until the command has left what is wanted.
func (s *backupServer) interruptUntil(isLeft func() bool, verb string, flags ...string) {
	for cut := 1; !isLeft(); cut++ {
		l := newLine(s.owner.t, s.url, func(step int) bool { return step < cut })
		s.owner.tfs(1, append([]string{"backup", verb, "STORE", l.url}, flags...)...)
		<-l.done
		s.owner.checkpoints(s.url) // by when the server has saved what it had
	}
}

func (s specimen) keepTarget(sample string, server *backupServer) {
	server.kill()
	held := takeSnapshot(server.dir)
	delete(held, "lock")
	held.restore(server.owner.t, s.path(sample+"/target"))
}

func (s specimen) thawTarget(f *fixture, sample string) (target string) {
	takeSnapshot(s.path(sample+"/target")).restore(f.t, f.path("target"))
	return f.path("target")
}

func (f *fixture) targetRecord(target string) string {
	var identity backupproto.Key
	check(f.t, identity.UnmarshalText([]byte(must(os.ReadDir(target + "/volumes"))[0].Name())))
	return f.recordAt(string(identity[:])+target, ".target")
}

func holds(directory, pattern string) bool {
	return len(must(filepath.Glob(filepath.Join(directory, pattern)))) > 0
}

// freezePushing leaves a target with three checkpoints, of which two have times, and a fourth that was interrupted
// twice. The volume has a snapshot, so its checkpoints in the backup differ from those in the store.
func (s specimen) freezePushing(t *testing.T) {
	f := newFixture(t)
	change := func(name string, flag int, content string) {
		f.with(func(root *client.Dir) { check(t, writeAt(root, name, flag, 0, []byte(content))) })
	}
	change("first", 0, "in the snapshot")
	f.tfs(0, "snapshot", "create", "STORE", "kept")
	f.push(f.path("target"))
	s.keepRecord(t, "pushing", f.targetRecord(f.path("target")))
	server := f.serverAt(f.path("target"), "--keep=9", "--keep-daily=1")
	for _, name := range []string{"second", "third"} {
		change(name, 0, name)
		f.push(server.url)
	}
	s.write(t, "pushing/listing-3", f.listing())
	change("in the partial index", client.Plaintext, transferredText)
	server.interruptUntil(func() bool { return holds(server.volumes(), "*/4-0.log.new") }, "push")
	change("in the log", client.Plaintext, transferredText)
	change("last", 0, "the next push sends the last block again")
	f.tfs(0, "rm", "STORE", "second")
	server.interruptUntil(func() bool {
		return holds(server.volumes(), "*/4-[1-9]*.log.new") && holds(server.volumes(), "*/4-*.partial.new")
	}, "push")
	change("not sent", 0, "not sent")
	s.write(t, "pushing/listing-4", f.listing())
	s.keepTarget("pushing", server)
	s.keepVolume("pushing", f)
}

func TestAFrozenPushGoesOnWhereItWasInterrupted(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		f := s.thawSample(t, "pushing")
		target := s.thawTarget(f, "pushing")
		spoilTransferred(t, f.Store)
		if pushed := f.push(target); pushed.Checkpoint != 4 || pushed.Base != 3 || holds(target, "volumes/*/*.new") {
			t.Errorf("%+v", pushed)
		}
		for number := rig.Effort(4, 3); number <= 4; number++ {
			f.tfs(0, "backup", "restore", "STORE", target, fmt.Sprint("--checkpoint=", number))
			s.wantListing(f, fmt.Sprint("pushing/listing-", number))
		}
	})
}

func TestAFrozenTargetIsPrunedByItsTimes(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		f := s.thawSample(t, "pushing")
		server := &backupServer{owner: f, dir: s.thawTarget(f, "pushing"), flags: []string{"--keep-daily=1"}}
		t.Cleanup(server.kill)
		server.start()
		f.push(server.url)
		// The first has no time, and the third is of the second's day. Whether the third stays depends on today's date.
		if kept := f.checkpoints(server.url); kept[0].Checkpoint != 1 || kept[1].Checkpoint == 2 {
			t.Errorf("%+v", kept)
		}
	})
}

func TestAFrozenRecordOfATargetKeepsANewKeyFromHidingARollback(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		f := s.thawSample(t, "pushing")
		target := s.thawTarget(f, "pushing")
		s.thawRecord(t, "pushing", f.targetRecord(target))
		rewrite(t, target+"/key", func(seed []byte) []byte { return make([]byte, len(seed)) })
		check(t, os.Remove(must(filepath.Glob(target + "/volumes/*/3.index"))[0]))
		_, stderr := f.tfs(5, "backup", "restore", "STORE", target)
		wantText(t, stderr, "has held checkpoint 3")
	})
}

// freezeRestoring leaves a restore of the path "tree" that has stopped inside a large file, and then a whole restore that has committed a draft.
func (s specimen) freezeRestoring(t *testing.T) {
	f := newFixture(t)
	f.with(func(root *client.Dir) {
		check(t, errors.Join(root.Mkdir("tree", 0o755),
			writeAt(root, "tree/1 whole", client.Plaintext, 0, []byte(transferredText)),
			writeAt(root, "tree/2 large", client.Plaintext, 0, []byte(transferredText)), writeAt(root, "tree/2 large", 0, 1200, []byte("its end")),
			writeAt(root, "tree/3 absent", 0, 0, model.Text.Bytes(1, 100)),
			writeAt(root, "over one frame", client.Plaintext, 0, bytes.Repeat([]byte("filling\n"), 165_000))))
	})
	s.write(t, "restoring/listing", f.listing())
	server := f.newServer()
	f.push(server.url)
	f.tfs(0, "rm", "-r", "STORE", "tree", "over one frame")
	f.tfs(0, "compact", "STORE", "--grace=0")

	bookmark := f.recordAt(f.Store+"\x00/tree", ".bookmark")
	server.interruptUntil(func() bool {
		noted, _ := os.ReadFile(bookmark) // at first there is none
		return regexp.MustCompile(`files 1\noffset [1-9]`).Match(noted)
	}, "restore", "--path=tree")
	s.keepRecord(t, "restoring", bookmark)
	server.interruptUntil(func() bool { return len(segmentsOf(f.Store+"/.restoring")) > 0 }, "restore")
	s.keepRecord(t, "restoring", f.recordAt(f.Store, ".staged"))
	check(t, os.RemoveAll(server.dir+"/.reserves")) // "pushing" has a smaller one
	s.keepTarget("restoring", server)
	s.keepVolume("restoring", f)
}

func TestAFrozenRestoreGoesOnWhereItWasInterrupted(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		f := s.thawSample(t, "restoring")
		target := s.thawTarget(f, "restoring")
		spoilTransferred(t, target)
		s.thawRecord(t, "restoring", f.recordAt(f.Store, ".staged"))
		f.tfs(0, "backup", "restore", "STORE", target)
		s.wantListing(f, "restoring/listing")
	})
}

func TestAFrozenRestoreOfOnePathGoesOnWhereItWasInterrupted(t *testing.T) {
	forEachSinceFormat1(t, func(t *testing.T, s specimen) {
		f := s.thawSample(t, "restoring")
		target := s.thawTarget(f, "restoring")
		spoilTransferred(t, target)
		s.thawRecord(t, "restoring", f.recordAt(f.Store+"\x00/tree", ".bookmark"))
		f.tfs(0, "backup", "restore", "STORE", target, "--path=tree")
		// A copy has other file numbers and times.
		contents := func(listing string) string {
			return fmt.Sprint(regexp.MustCompile(`(?m)^"tree/.*"|size .*`).FindAllString(listing[strings.Index(listing, `"tree"`):], -1))
		}
		wantSame(t, contents(f.listing()), contents(string(s.read("restoring/listing"))))
	})
}

// The mark is an empty file, so its name is all that there is to keep.
func TestTheMarkOfAReplacementKeepsItsName(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	older := takeSnapshot(f.Store)
	f.tfs(0, "mkdir", "STORE", "newer")
	older.restore(t, f.Store)
	check(t, os.WriteFile(f.recordAt(f.Store, ".replacing"), nil, 0o600))
	f.refuses(1, "a restore of this store was interrupted")
}
