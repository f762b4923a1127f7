package machinetest

import (
	"cmp"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/apps/machines"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/tests/expect"
)

// do runs commands that are separated by semicolons. "write" changes a file in place, and "save" replaces it.
func (m *machine) do(script string) (err error) {
	if m.Local == nil {
		_, err = m.reconcile(machines.FollowOnly)
	}
	for command := range strings.SplitSeq(script, ";") {
		if words := append(strings.Fields(command), "", "", ""); err == nil {
			err = m.doOne(words[0], words[1], words[2])
		}
	}
	if err != nil {
		return fmt.Errorf("%s: %w", script, err)
	}
	return m.Root.SyncAnchored()
}

func (m *machine) doOne(command, name, argument string) error {
	switch root := m.Root; command {
	case "write":
		return root.WriteFile(name, []byte(argument), 0o644)
	case "save":
		return root.Store(name, []byte(argument), 0, fsproto.Attr{})
	case "rm":
		return root.RemoveAll(name)
	case "mv":
		return root.Rename(name, argument)
	case "swap":
		return root.Exchange(name, argument)
	case "ln":
		return root.Link(name, argument)
	case "symlink":
		return root.Symlink(argument, name)
	case "mkdir":
		return root.Mkdir(name, 0o755)
	case "chmod":
		return root.Chmod(name, fs.FileMode(expect.Must(strconv.ParseUint(argument, 8, 32))))
	case "xattr":
		attribute, value, _ := strings.Cut(argument, "=")
		return root.SetXattr(name, attribute, []byte(value))
	case "snapshot":
		return m.takeSnapshot(name)
	}
	return nil
}

// listing shows what is unusual about each file: a mode, extended attributes, or an earlier name.
func (m *machine) listing() string {
	var words []string
	firstNames := map[fsproto.FileNumber]string{}
	expect.Must(0, fs.WalkDir(m.Root.FS(), ".", func(name string, _ fs.DirEntry, err error) error {
		info, word := expect.Must(m.Root.Lstat(name)), name
		switch first := firstNames[client.AttrOf(info).File]; {
		case name == ".":
			return err
		case first != "":
			words = append(words, name+"=="+first)
			return err
		case info.IsDir():
			word += "/"
		case info.Mode().IsRegular():
			word += "=" + string(expect.Must(m.Root.ReadFile(name)))
		default:
			word += "->" + expect.Must(m.Root.ReadLink(name))
		}
		if perm := info.Mode().Perm(); perm != 0o644 && perm != 0o755 && perm != 0o777 {
			word += fmt.Sprintf(",%o", perm)
		}
		for _, x := range expect.Must(m.Root.Xattrs(name)) {
			word += fmt.Sprintf(",%s=%s", x.Name, x.Value)
		}
		firstNames[client.AttrOf(info).File], words = name, append(words, word)
		return err
	}))
	return strings.NewReplacer(".conflict-0000000", ".c").Replace(strings.Join(words, " "))
}

func groupWith(t *testing.T, count int, script string) *group {
	g, err := newGroup(count, 1, func(first *machine) error { return first.do(script) })
	t.Cleanup(g.close)
	expect.NoError(t, err)
	return g
}

func TestWhatAMergeMakesOfTwoMachinesChanges(t *testing.T) {
	t.Parallel()
	long := strings.Repeat("é", 127)
	// The second machine writes later. Its conflict copies end in .c2.
	for _, c := range []struct{ name, base, first, second, want string }{
		{"different files", "write a 0; write b 0", "write a 1; write c 1", "write b 2; write d 2", "a=1 b=2 c=1 d=2"},
		{"one file", "write a 0", "write a 1", "write a 2", "a=2 a.c1=1"},
		{"one file, alike", "write a 0", "write a 1", "write a 1", "a=1"},
		{"one file, saved by editors", "write a 0", "save a 1", "save a 2", "a=2 a.c1=1"},
		{"one file, saved and written", "write a 0", "save a 1", "write a 2", "a=2 a.c1=1"},
		{"one new name", "", "write a 1", "write a 2", "a=2 a.c1=1"},
		{"one new name, alike", "", "write a 1; chmod a 600", "write a 1; xattr a k=v", "a=1,k=v"},
		{"a change and a removal", "write a 0; write b 0", "write a 1; rm b", "rm a; write b 2", "a=1 b=2"},
		{"two removals", "write a 0; write b 0; write c 0", "rm a; rm b", "rm b; rm c", ""},
		{"a change in a removed directory", "mkdir d; mkdir d/e; write d/e/a 0; write d/b 0", "write d/e/a 1", "rm d", "d/ d/e/ d/e/a=1"},
		{"a new file in a removed directory", "mkdir d; write d/b 0", "rm d", "write d/a 2", "d/ d/a=2"},
		{"a change and a move", "write a 0", "write a 1", "mv a b", "b=1"},
		{"changes in a moved directory", "mkdir d; write d/a 0; write d/b 0", "mv d e", "write d/a 2; save d/b 2; write d/c 2", "e/ e/a=2 e/b=2 e/c=2"},
		{"a move and a removal", "write a 0", "mv a b", "rm a", "b=0"},
		{"two moves of a file", "write a 0", "mv a b", "mv a c", "b=0 c==b"},
		{"two files moved to one name", "write a 0; write b 1", "mv a c", "mv b c", "c=1 c.c1=0"},
		{"an exchange and a change", "write a 0; write b 1", "swap a b", "write a 2", "a=1 b=2"},
		{"two directories of one name", "", "mkdir d; write d/a 1; write d/c 1", "mkdir d; write d/b 2; write d/c 2", "d/ d/a=1 d/b=2 d/c=2 d/c.c1=1"},
		{"two directories moved to one name", "mkdir d; mkdir e; write d/a 0; write e/b 0", "mv d f", "mv e f", "f/ f/a=0 f/b=0"},
		{"a directory and a file", "", "mkdir a; write a/b 1", "write a 2", "a/ a/b=1 a.c2=2"},
		{"hard links", "write a 0", "ln a b; write n 1; ln n o", "write a 2; ln a c", "a=2 b==a c==a n=1 o==n"},
		{"a conflict in a file with two names", "write a 0; ln a b", "write a 1", "write b 2; rm b", "a=2 a.c1=1"},
		{"attributes", "write a 0; xattr a j=0; mkdir d", "chmod a 600; xattr a k=1; chmod d 700", "write a 2; xattr a j=2; xattr d k=2", "a=2,600,j=2,k=1 d/,700,k=2"},
		{"one attribute", "write a 0", "chmod a 600; xattr a k=1", "chmod a 640; xattr a k=2", "a=0,640,k=2"},
		{"a mode, and an editor's new file", "write a 0; write b 0", "chmod a 600; save b 1", "save a 2; xattr b k=2", "a=2,600 b=1,k=2"},
		{"a long name", "", "write " + long + " 1", "write " + long + " 2", long[:236] + ".c1=1 " + long + "=2"},
		{"a mode, and an older file in its place", "write a 0; write b 1", "chmod a 600; rm b", "mv b a", "a=1 a.c1=0,600"},
		{"a mode, and a new directory in its place", "mkdir d; write d/a 0", "chmod d/a 600", "rm d; mkdir d; write d/a 2", "d/ d/a=2 d/a.c1=0,600"},
		{"a mode and a removal", "write a 0", "chmod a 600", "rm a", "a=0,600"},
		{"symbolic links", "symlink a 0", "rm a; symlink a 1; symlink b 1", "rm a; symlink a 2", "a->2 a.c1->1 b->1"},
	} {
		t.Run(c.name, func(t *testing.T) {
			t.Parallel()
			for first := range 3 { // the last stands for both at once
				g := groupWith(t, 2, c.base)
				expect.NoError(t, cmp.Or(g.machines[0].do(c.first), g.machines[1].do(c.second)))
				var told []machines.Conflict
				if g.deliver(all); first < len(g.machines) {
					told = expect.Must(g.machines[first].reconcile(machines.MergeIfSure)).Conflicts
				}
				told = append(told, expect.Must(g.converge())...)
				if got := g.machines[0].listing(); got != c.want || (len(told) > 0) != strings.Contains(got, ".c") {
					t.Errorf("with machine %d first: %q, for %q; told of %v", first+1, got, c.want, told)
				}
			}
		})
	}
}

func TestDirectoriesThatWereMovedIntoEachOtherBothStay(t *testing.T) {
	t.Parallel()
	g := groupWith(t, 2, "mkdir d; mkdir e; write d/a 0; write e/b 0")
	expect.NoError(t, cmp.Or(g.machines[0].do("mv d e/d"), g.machines[1].do("mv e d/e")))
	expect.Must(g.converge())
	if got := g.machines[0].listing(); got != "d/ d/a=0 d/e/ d/e/b=0" && got != "e/ e/b=0 e/d/ e/d/a=0" {
		t.Error(got)
	}
}

func TestAMachineThatGoesOnEditingBeforeItHearsOfAConflictMakesNoFurtherCopy(t *testing.T) {
	t.Parallel()
	for _, command := range []string{"write", "save"} {
		g := groupWith(t, 2, "write a 0")
		first, second := g.machines[0], g.machines[1]
		expect.NoError(t, cmp.Or(first.do(command+" a 1"), second.do(command+" a 2")))
		for _, content := range []string{"3", "4"} {
			g.deliver(all)
			expect.Must(second.reconcile(machines.MergeIfSure))
			expect.NoError(t, first.do(command+" a "+content))
		}
		g.deliver(all)
		expect.Must(second.reconcile(machines.MergeIfSure))
		if expect.Must(g.converge()); first.listing() != "a=2 a.c1=4" {
			t.Errorf("%s: %s", command, first.listing())
		}
	}
}
