package volumetest

import (
	"bytes"
	"encoding/gob"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/l4linux-shim/internal/testing/simfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/internal/vfs"
	"github.com/trustedfs/trustedfs/l4linux-shim/storedir"
	"github.com/trustedfs/trustedfs/servers/sealed/sealedproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

var imagesFlag = flag.String("images", "testdata/*.gob", "the stores of format 1 to upgrade")

// An image is a store that format 1's block server left at a crash, in the middle of one of [shortWorkloads].
type image struct {
	Anchor sealedproto.State
	Files  map[string]map[int64][]byte // by name and offset, since they have holes
}

func (m image) thaw() *simfs.FS {
	files := simfs.New()
	for name, blocks := range m.Files {
		directories := []string{"."}
		for _, step := range strings.Split(name, "/")[:strings.Count(name, "/")] {
			directories = append(directories, path.Join(directories[len(directories)-1], step))
			_ = files.Mkdir(directories[len(directories)-1]) // it may exist
		}
		file := expect.Must(files.Open(name, vfs.CreateNew))
		for offset, block := range blocks {
			expect.Must(file.WriteAt(block, offset))
		}
		expect.Must(0, file.Sync())
		for _, directory := range directories {
			expect.Must(0, files.SyncDir(directory))
		}
	}
	return files
}

func forEachImage(t *testing.T, test func(*testing.T, image)) {
	names := expect.Must(filepath.Glob(*imagesFlag))
	if len(names) == 0 {
		t.Fatal("there are no images")
	}
	for _, name := range names {
		t.Run(filepath.Base(name), func(t *testing.T) {
			var m image
			expect.NoError(t, gob.NewDecoder(bytes.NewReader(expect.Must(os.ReadFile(name)))).Decode(&m))
			test(t, m)
		})
	}
}

func TestReadingFormat1ChangesNothing(t *testing.T) {
	forEachImage(t, func(t *testing.T, m image) {
		files := m.thaw()
		files.Before = func(call simfs.Call) error {
			if call.Changes && !strings.HasPrefix(call.Op, "sync") {
				t.Error(call)
			}
			return nil
		}
		volume := mustOpen(t, files, rig.NewAnchor(m.Anchor), sealedproto.ModeWrite)
		expect.Must(model.Read(volume.Root))
		expect.NoError(t, volume.Close())
	})
}

// upgradeSteps change a volume that they know nothing of. The first file that they meet is cut, and the second removed.
func upgradeSteps(volume *rig.Local) []func() error {
	root := volume.Root
	steps := []func() error{func() error { return root.Mkdir("upgraded", 0o755) }, root.Sync}
	var regular []string
	for _, entry := range expect.Must(root.ReadDir(".")) {
		if entry.Type().IsRegular() {
			regular = append(regular, entry.Name())
		}
	}
	if len(regular) > 0 {
		steps = append(steps, func() error {
			file := expect.Must(root.OpenFile(regular[0], os.O_WRONLY, 0))
			return errors.Join(file.Truncate(expect.Must(file.Stat()).Size()*3/4), file.Close())
		})
	}
	if len(regular) > 1 {
		steps = append(steps, func() error { return root.Remove(regular[1]) })
	}
	return append(steps, root.Sync, func() error { return compact(volume) })
}

func TestEveryCrashOfAnUpgradeAndItsCompactionLeavesAWholeVolume(t *testing.T) {
	verified := 0
	forEachImage(t, func(t *testing.T, m image) {
		files, anchor, random := m.thaw(), rig.NewAnchor(m.Anchor), rand.New(rand.NewPCG(1, 3))
		volume := mustOpen(t, files, anchor, sealedproto.ModeWrite)
		states := []model.State{expect.Must(model.Read(volume.Root))}
		var crashes []crash
		files.Locked(func() {
			files.Before = func(call simfs.Call) error {
				if isContainer := strings.Contains(call.Name, "/") || call.Name == storedir.JournalName; isContainer && call.Op == "write" {
					t.Error("format 1 is written to: ", call)
				}
				for i := 0; call.Changes && i < rig.Effort(1, 8) && !testing.Short(); i++ {
					crashes = append(crashes, crash{files: files.PowerCut(random), anchor: anchor.State(), where: fmt.Sprint("before ", call)})
				}
				return nil
			}
		})
		for _, step := range upgradeSteps(volume) {
			expect.NoError(t, step())
			states = append(states, expect.Must(model.Read(volume.Root)))
		}
		expect.NoError(t, volume.Close())
		files.Before = nil
		for _, left := range append(crashes, crash{files: files, anchor: anchor.State(), where: "at the end"}) {
			left.allowed, verified = states, verified+1 // the anchor and the other crash tests see to it that none is too old
			if err := left.finishUpgrade(); err != nil {
				t.Fatal(left.where, ": ", err)
			}
		}
	})
	t.Log(verified, "crash states")
}

// finishUpgrade must leave nothing of format 1, and the same state.
func (c crash) finishUpgrade() error {
	anchor := rig.NewAnchor(c.anchor)
	volume, err := c.open(anchor, sealedproto.ModeWrite)
	if err != nil {
		return err
	}
	found, err := c.shown(volume)
	if err = errors.Join(err, compact(volume), volume.Close()); err != nil {
		return err
	}
	if left := slices.DeleteFunc(expect.Must(c.files.List(".")), func(name string) bool { return strings.Contains(name, "-") }); !slices.Equal(left, []string{storedir.KeysName}) {
		return fmt.Errorf("%q are left", left)
	}
	c.allowed = []model.State{found}
	return c.readOnly(anchor)
}
