package tests

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestRepairKeepsWhatIsIntactAndSaysWhatWasLost(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	content := model.Content(1, 300*blockSize-10)
	var inner, sub fsproto.FileNumber
	var damage map[container][]int64
	f.with(func(root *client.Dir) {
		check(t, root.WriteFile("torn", content, 0o644))
		check(t, root.MkdirAll("gone/sub", 0o755))
		check(t, root.WriteFile("gone/inner", []byte("inner"), 0o644))
		check(t, root.WriteFile("gone/sub/deep", []byte("deep"), 0o644))
		check(t, root.WriteFile("twice", []byte("twice"), 0o644))
		check(t, root.Link("twice", "gone/twice"))
		check(t, root.Symlink(strings.Repeat("t", 200), "link"))
		check(t, root.SetXattr("twice", "user.a", []byte("b")))
		inner, sub = client.AttrOf(must(root.Stat("gone/inner"))).File, client.AttrOf(must(root.Stat("gone/sub"))).File
		holder := container{f, f.container(root, "link").number + 1}
		// Leaves 2 and 3, the node above leaves 128 to 255, and the last leaf.
		damage = map[container][]int64{f.container(root, "torn"): {3, 4, 129, 303}, f.container(root, "gone"): {0}, f.container(root, "link"): {0}, holder: {0}}
	})
	for container, blocks := range damage {
		for _, block := range blocks {
			container.flip(block * blockSize)
		}
	}
	f.tfs(3, "check", "STORE", "--repair", "--read-only")
	stdout, _ := f.tfs(0, "check", "STORE", "--repair")
	want := []string{
		"(in all): lost 3 names, and the extended attributes of 1 file",
		"/gone: lost some of its names; what they named is kept under its number",
		"/link: removed, since the link's target was lost",
		fmt.Sprintf("/lost+found/#%d: kept here, since its name was lost", sub),
		fmt.Sprintf("/lost+found/#%d: kept here, since its name was lost", inner),
		"/torn: lost bytes 1224704 to 1228789, which now read as zeros",
		"/torn: lost bytes 524288 to 1048575, which now read as zeros",
		"/torn: lost bytes 8192 to 16383, which now read as zeros",
		"/twice: lost its extended attributes",
	}
	if got := slices.Sorted(strings.SplitSeq(strings.TrimSpace(stdout), "\n")); !slices.Equal(got, want) {
		t.Errorf("it says:\n%s", strings.Join(got, "\n"))
	}
	clear(content[2*blockSize : 4*blockSize])
	clear(content[128*blockSize : 256*blockSize])
	clear(content[299*blockSize:])
	check(t, readBack(t, f.Options, map[string][]byte{
		"torn": content, "twice": []byte("twice"), fmt.Sprintf("lost+found/#%d", inner): []byte("inner"), fmt.Sprintf("lost+found/#%d/deep", sub): []byte("deep"),
	}))
	if stdout, _ := f.tfs(0, "check", "STORE", "--repair"); stdout != "" {
		t.Errorf("a second repair says %s", stdout)
	}
	f.with(func(root *client.Dir) {
		must(model.Read(root)) // which checks the link counts
		wantError(t, root.Capability().Call(fsproto.OpRepairNames, nil, nil), ipc.ErrDenied)
	})
}

// Each file's content begins with its own name, so a rescued one can be told.
func TestAnyDamageCanBeRepairedWithoutWrongData(t *testing.T) {
	t.Parallel()
	f, files := newFixture(t), map[string][]byte{}
	f.SkipsMapping = true
	for i := range 150 {
		name := fmt.Sprintf("%d/%d/%0200d", i%2, i%3*(i%2), i)
		files[name] = append([]byte(name+"\n"), model.Content(uint64(i), i%4*3000)...)
	}
	f.write(files)
	whole, anchors := takeSnapshot(f.Store), takeSnapshot(f.State)
	containers := []container{f.inodeFile()}
	f.with(func(root *client.Dir) {
		for _, name := range slices.Concat(strings.Fields("0/0 1/0 1/1 1/2"), slices.Sorted(maps.Keys(files))) {
			containers = append(containers, f.container(root, name))
		}
	})
	for seed := range rig.Effort[uint64](2, 16) {
		whole.restore(t, f.Store)
		anchors.restore(t, f.State)
		random := model.NewGenerator(seed)
		for range 4 {
			victim := containers[random.IntN([]int{5, len(containers)}[random.IntN(2)])]
			stored := victim.positions()
			victim.flip(stored[random.IntN(len(stored))]*blockSize + int64(random.IntN(blockSize)))
		}
		if seed < 2 {
			f.inodeFile().flip(int64(seed)*blockSize + 1) // the top directory's inode; all inodes
		}
		var report struct{ Repairs []struct{ Path string } }
		stdout, _ := f.tfs(0, "check", "STORE", "--repair", "--json", "--accept-major-loss")
		check(t, json.Unmarshal([]byte(stdout), &report))
		f.tfs(0, "check", "STORE")
		f.with(func(root *client.Dir) {
			must(model.Read(root))
			for name, want := range files {
				got, err := root.ReadFile(name)
				mentioned := slices.ContainsFunc(report.Repairs, func(r struct{ Path string }) bool { return strings.HasPrefix("/"+name, r.Path) })
				if (err != nil || !bytes.Equal(got, want)) && !mentioned {
					t.Errorf("seed %d: %s is lost without a word", seed, name)
				}
			}
			check(t, fs.WalkDir(root.FS(), ".", func(name string, entry fs.DirEntry, err error) error {
				if err == nil && !entry.IsDir() {
					wantOwnBlocks(t, must(root.ReadFile(name)), files, name)
				}
				return err
			}))
			check(t, root.WriteFile("new", nil, 0o644))
			for _, entry := range must(root.ReadDir(".")) {
				check(t, root.RemoveAll(entry.Name()))
			}
		})
		if f.tfs(0, "compact", "STORE"); storedBytes(f.Store) > 160<<10 { // the inode file, twice
			t.Errorf("seed %d: the emptied store holds %d bytes", seed, storedBytes(f.Store))
		}
	}
}

// wantOwnBlocks accepts a file whose blocks are those of the original, or zeros.
func wantOwnBlocks(t *testing.T, got []byte, originals map[string][]byte, name string) {
	original := originals[name]
	if first, _, intact := bytes.Cut(got, []byte("\n")); original == nil && intact && got[0] != 0 {
		original = originals[string(first)]
	}
	for at := 0; at < len(got) && original != nil; at += blockSize {
		block := got[at:min(at+blockSize, len(got))]
		if len(got) != len(original) || !bytes.HasPrefix(original[at:], block) && len(bytes.Trim(block, "\x00")) > 0 {
			t.Errorf("%s: wrong data at %d", name, at)
		}
	}
}

func TestAJournalThatMeetsDamageIsRefusedUntilRepairedAndLosesNoIntactFile(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"d/old": []byte("old"), "log": []byte("log"), "d/removed": []byte("removed")})
	volume := f.open()
	root := volume.Root
	directory := f.container(root, "d")
	draft := must(root.OpenFile(".", os.O_WRONLY|client.Unnamed, 0o644))
	for _, err := range []error{
		root.WriteFile("d/new", []byte("new"), 0o644), errorOf(draft.Write([]byte("published"))), draft.Publish(root, "d/published"),
		root.Rename("log", "d/log"), root.WriteFile("log", nil, 0o644), root.Remove("log"), // must not take the first log
		root.Remove("d/removed"), root.WriteFile("later", []byte("later"), 0o644), root.SyncAnchored(),
	} {
		check(t, err)
	}
	kill(t, volume, "fs")
	_ = volume.Close()
	directory.flip(0)

	wantError(t, f.tryOpen(sealedproto.ModeRead), ipc.ErrIntegrity)
	_, stderr := f.tfs(4, "mkdir", "STORE", "x")
	wantText(t, stderr, "--repair")
	_, stderr = f.tfs(0, "ls", "STORE", "--accept-stale")
	wantText(t, stderr, "4 or more records")
	before := takeSnapshot(f.Store)
	server := f.newServer()
	if f.tfs(1, "check", "STORE", "--repair", "--from="+newLine(t, server.url, func(int) bool { return false }).url); !takeSnapshot(f.Store).equal(before) {
		t.Error("a repair without its backup has changed the store")
	}
	stdout, _ := f.tfs(0, "check", "STORE", "--repair")
	wantText(t, stdout, "(journal): 4 or more of its records could not be replayed")
	f.tfs(0, "get", "STORE", "/", "out")
	kept := fmt.Sprintf("%s", slices.SortedFunc(maps.Values(takeSnapshot(f.path("out"))), bytes.Compare))
	wantText(t, kept, "later log new old published]")
	must(os.Stat(f.path("out/later")))
}
