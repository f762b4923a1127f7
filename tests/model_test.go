package tests

import (
	"fmt"
	"testing"
	"testing/fstest"

	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

func TestRandomOperationsAgreeWithTheModel(t *testing.T) {
	t.Parallel()
	for seed := range rig.Effort[uint64](1, 8) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			f := newFixture(t)
			f.Cache = 1 // the least there is: about two writes' worth
			m, generator := model.New(), model.NewGenerator(100+seed)
			for range 5 {
				f.with(func(root *client.Dir) {
					check(t, must(model.Read(root)).Diff(m.State()))
					for range rig.Effort(250, 600) {
						check(t, generator.Next(m).Run(m, root))
					}
					check(t, must(model.Read(root)).Diff(m.State()))
				})
			}
			f.tfs(0, "check", "STORE")
		})
	}
}

func TestClientIsAnFS(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.write(map[string][]byte{"a": []byte("text"), "d/empty": nil, "d/e/long": model.Content(1, 9000)})
	f.with(func(root *client.Dir) {
		check(t, root.Symlink("d/e/long", "link"))
		check(t, root.Mkdir("hollow", 0o700))
		check(t, fstest.TestFS(root.FS(), "a", "d/empty", "d/e/long", "link", "hollow"))
	})
}

func TestListingIsStableWhileTheDirectorySplits(t *testing.T) {
	t.Parallel()
	newFixture(t).with(func(root *client.Dir) {
		const original = 400
		name := func(kind string, i int) string { return fmt.Sprintf("%s%0200d", kind, i) }
		for i := range original {
			check(t, root.WriteFile(name("old", i), nil, 0o644))
		}
		seen, added := map[string]int{}, 0
		for entry, err := range root.Entries() {
			check(t, err)
			if seen[entry.Name()]++; entry.Name()[0] == 'o' {
				check(t, root.Remove(entry.Name()))
				for range 4 {
					added++
					check(t, root.WriteFile(name("new", added), nil, 0o644))
				}
			}
		}
		for listed, times := range seen {
			if times != 1 {
				t.Errorf("%s was listed %d times", listed, times)
			}
		}
		if left := len(must(root.ReadDir("."))); added != 4*original || left != added {
			t.Errorf("%d of %d old names were listed, and %d names are left", added/4, original, left)
		}
	})
}
