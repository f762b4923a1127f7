package view

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"

	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
	"github.com/trustedfs/trustedfs/servers/internal/volume"
	"github.com/trustedfs/trustedfs/servers/share/shareproto"
	"github.com/trustedfs/trustedfs/tests/expect"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// Every file has the same size. Its first half is written once and says which file it is, and its second which version.
const (
	fileFormat    = "file %03d "
	versionFormat = "version %03d"
	versionOffset = len("file 000 ")
)

// A history is what several writers do to copies of a share that are only now and then in step.
type history struct {
	*rand.Rand
	t       *testing.T
	writers []*user
	moves   bool
	wanted  map[string]bool // by content: nobody who has seen it has overwritten or removed it
	handles map[*user][]volume.Place
	number  int // of the step
	// resting takes no steps and gets no deliveries, unless it is nil.
	resting   *user
	rewritten uint64
}

func (h *history) logf(u *user, format, name string) {
	h.t.Logf("%d: writer %d "+format, h.number, u.slot, name)
}

func (h *history) step() {
	active := slices.DeleteFunc(slices.Clone(h.writers), func(u *user) bool { return u == h.resting })
	u := active[h.IntN(len(active))]
	expect.NoError(h.t, u.Admit()) // after a failed commit, the next change would merge and commit first
	tree := u.wholeTree()
	existing := slices.Sorted(maps.Keys(tree))
	old := func() string { return existing[h.IntN(len(existing))] }
	fresh := func() string { return path.Join(old(), string(rune('a'+h.IntN(3)))) }
	switch name, choice := []func() string{old, fresh}[h.IntN(2)](), h.IntN(30); {
	case choice < 6:
		h.put(u, name, tree[name])
	case choice < 9:
		if u.mkdir(name) == nil {
			h.logf(u, "makes %s", name)
		}
	case choice < 10:
		for _, below := range slices.Backward(existing) {
			if isAtOrBelow(below, name) {
				h.unlink(u, below, tree[below], func() error { return u.Remove(place(below)) })
			}
		}
	case choice < 13 && h.moves:
		if from := old(); from != name {
			h.unlink(u, name+" for "+from, tree[name], func() error { return u.Rename(place(from), place(name), fsproto.Replace) })
		}
	case choice < 16 && h.moves:
		if a, b := old(), old(); u.Rename(place(a), place(b), fsproto.Exchange) == nil {
			h.logf(u, "swaps %s", a+" and "+b)
		}
	case choice < 16:
	case choice < 19:
		h.hold(u, old())
	case choice < 21:
		h.writeOpen(u, tree)
	case choice < 25:
		h.merge(u, "commits", u.Sync)
	case choice < 29:
		h.deliver(u, active[h.IntN(len(active))])
	default:
		h.logf(u, "%s", "restarts")
		expect.NoError(h.t, u.Close())
		h.handles[u.reopen()] = nil
	}
}

func (h *history) put(u *user, name, before string) {
	content := fmt.Sprintf(fileFormat+versionFormat, h.number, h.number)
	if len(before) > versionOffset {
		content = before[:versionOffset] + content[versionOffset:]
	}
	if u.put(name, content) == nil {
		h.logf(u, "writes %s", name+": "+content)
		h.wanted[before], h.wanted[content] = false, true
	}
}

// unlink runs what takes a file's name away, and closes the handles that this has left without one.
func (h *history) unlink(u *user, what, content string, run func() error) {
	named := slices.DeleteFunc(slices.Clone(h.handles[u]), func(open volume.Place) bool { return !u.show(open).isNamed })
	if run() != nil {
		return
	}
	h.logf(u, "removes %s", what)
	h.wanted[content] = false
	for _, open := range named {
		if !u.show(open).isNamed {
			h.release(u, slices.IndexFunc(h.handles[u], func(other volume.Place) bool { return other.Base == open.Base }))
		}
	}
}

func (h *history) release(u *user, i int) {
	u.Release(h.handles[u][i].Base)
	h.handles[u] = slices.Delete(h.handles[u], i, i+1)
}

func (h *history) hold(u *user, name string) {
	if _, err := u.Stat(place(name)); err != nil && errors.Is(err, u.moves.failure) {
		return
	}
	if len(h.handles[u]) == 6 {
		h.release(u, 0)
	}
	h.logf(u, "opens %s", name)
	h.handles[u] = append(h.handles[u], u.hold(name))
}

// writeOpen demands that the write shows in the tree, with the handle's own file, and changes no other version.
func (h *history) writeOpen(u *user, before map[string]string) {
	files := slices.DeleteFunc(slices.Clone(h.handles[u]), func(open volume.Place) bool { return u.show(open).isDirectory })
	if len(files) == 0 {
		return
	}
	open := files[h.IntN(len(files))]
	was, version := u.show(open), fmt.Sprintf(versionFormat, h.number)
	content := was.content[:versionOffset] + version
	h.logf(u, "writes through a handle: %s", content)
	expect.Must(u.Write(open, uint64(versionOffset), []byte(version)))
	after := u.wholeTree()
	if count(after, content) != 1 {
		h.t.Fatalf("%s is not once in %v", content, after)
	}
	for name, old := range before {
		if after[name] != old && (old != was.content || after[name] != content || !was.isNamed) {
			h.t.Fatalf("a write to %s has changed %s from %s to %s", was.content, name, old, after[name])
		}
	}
	h.wanted[was.content], h.wanted[content] = h.wanted[was.content] && !was.isNamed, true
}

func count(tree map[string]string, content string) (found int) {
	for _, other := range tree {
		if other == content {
			found++
		}
	}
	return found
}

// shown is what a handle or a path gives. A directory's content is its time of creation.
type shown struct {
	content              string
	isDirectory, isNamed bool
}

// revealUnsettled lets the oracle see what a failed merge keeps from the user.
func (u *user) revealUnsettled() (hide func()) {
	unsettled := u.moves.isUnresolved
	u.moves.isUnresolved = nil
	return func() { u.moves.isUnresolved = unsettled }
}

func (u *user) wholeTree() map[string]string {
	defer u.revealUnsettled()()
	return u.tree("/")
}

func (u *user) show(at volume.Place) shown {
	defer u.revealUnsettled()()
	at.Origin = 1 // as a mount, which may look at a removed directory
	attr := expect.Must(u.Stat(at))
	if attr.Mode.Kind() == fsproto.KindDirectory {
		return shown{fmt.Sprint(attr.Created), true, attr.Links > 0}
	}
	return shown{u.readOpen(at), false, attr.Links > 0}
}

func (u *user) showAll() map[string]string {
	tree := u.wholeTree()
	for name, content := range tree {
		if content == "/" {
			tree[name] = u.show(place(name)).content
		}
	}
	return tree
}

// hasCopiedDirectory holds after two writers have moved one at once. Which copy a handle belongs to is then open.
func hasCopiedDirectory(tree map[string]string) bool {
	for _, content := range tree {
		if !strings.HasPrefix(content, "file") && count(tree, content) > 1 {
			return true
		}
	}
	return false
}

// merge runs a commit or a refresh, now and then on a storage that fails. An open file must go on
// showing its version, and a handle must have a name if what it showed still has one.
func (h *history) merge(u *user, what string, run func() error) {
	h.logf(u, "%s", what)
	var before []shown
	for _, open := range h.handles[u] {
		before = append(before, u.show(open))
	}
	treeBefore, isResumed := u.showAll(), u.moves.merged != nil
	if h.IntN(4) == 0 {
		u.storage.failAt(h.IntN(10), 1+h.IntN(2)*100)
	}
	err := run()
	if err != nil && u.storage.fails == nil {
		h.t.Fatal(err)
	}
	if u.storage.fails = nil; err != nil {
		h.logf(u, "fails: %s", err.Error())
	}
	tree := u.showAll()
	for i, was := range before {
		is := u.show(h.handles[u][i])
		if !was.isDirectory && is.content != was.content {
			h.t.Fatalf("a handle of %s shows %s", was.content, is.content)
		}
		if _, refusal := u.Stat(h.handles[u][i]); err != nil && refusal == nil && is.content != was.content {
			h.t.Fatalf("after a failed merge, a handle of %s shows %s", was.content, is.content)
		}
		isAlone := count(treeBefore, was.content) == 1 && !hasCopiedDirectory(treeBefore) && !hasCopiedDirectory(tree)
		if err == nil && !isResumed && was.isNamed && isAlone && count(tree, was.content) > 0 && is != was {
			h.t.Fatalf("a handle of %v has become %v, from\n%v\nto\n%v", was, is, treeBefore, tree)
		}
	}
}

func (h *history) deliver(from, to *user) {
	h.merge(from, "refreshes", from.refresh)
	copyAreas(h.t, from, to)
	h.merge(to, fmt.Sprint("gets the copy of writer ", from.slot), to.refresh)
}

// repack has one writer make bundles, at any moment. Then the grace time passes, in which all get in step. The others go on
// apart, with files open and changes uncommitted, and meanwhile lose every object that this writer no longer needs.
func (h *history) repack(u *user) {
	owner := h.writers[0]
	h.logf(u, "%s", "repacks")
	h.collect(u, -1)
	for _, writer := range h.writers {
		expect.NoError(h.t, writer.Sync())
		deliver(h.t, writer, owner)
	}
	expect.NoError(h.t, owner.Refresh(shareproto.Terms{Skew: -1}))
	for _, writer := range h.writers {
		deliver(h.t, owner, writer)
		for i, open := range slices.Backward(h.handles[writer]) {
			if !writer.show(open).isNamed { // an old version lasts no longer than the grace time
				h.release(writer, i)
			}
		}
	}
	h.resting = u
	for range h.IntN(8) {
		h.number++
		h.step()
	}
	h.resting = nil
	h.collect(u, 0)
}

// collect runs in a process of its own, which now and then fails halfway, and must change nothing that its user sees.
func (h *history) collect(u *user, grace shareproto.Grace) {
	process := new(*u).reopen()
	expect.NoError(h.t, process.Refresh(shareproto.Terms{Skew: -1}))
	before := process.describe()
	if process.slack = 0; h.IntN(3) == 0 && h.rewritten > 0 {
		u.storage.failAt(h.IntN(40), 1000)
	}
	done, err := process.Collect(shareproto.Repacking{Grace: grace})
	if u.storage.fails == nil {
		expect.NoError(h.t, cmp.Or(err, done.Failure))
	}
	u.storage.fails, h.rewritten = nil, h.rewritten+done.Rewritten
	process.endWriting()
	if after := process.reopen().describe(); after != before {
		h.t.Fatalf("repacking has changed\n%s\nto\n%s", before, after)
	}
	for _, other := range h.writers {
		if other != u {
			mirrorPacks(h.t, u, other)
		}
	}
}

func newHistory(t *testing.T, seed uint64) *history {
	owner := newOwner(t)
	h := &history{
		Rand: rand.New(rand.NewPCG(seed, 0)), t: t, writers: []*user{owner, newUser(t, t.TempDir()), newUser(t, t.TempDir())},
		moves: seed%8 > 0, wanted: map[string]bool{}, handles: map[*user][]volume.Place{},
	}
	for _, directory := range []string{"/a", "/b", "/c", "/a/a", "/b/a", "/c/a"} { // alike, and all from one commit
		expect.NoError(t, owner.mkdir(directory))
		h.put(owner, directory+"/b", "")
		h.number++
	}
	for _, writer := range h.writers[1:] {
		expect.NoError(t, owner.Grant(writer.at("/", true)))
	}
	if seed%4 >= 2 {
		owner.invite("/a", false) // which makes it a zone
	}
	for _, writer := range h.writers[1:] {
		deliver(t, owner, writer)
	}
	return h
}

func runHistory(t *testing.T, seed uint64) {
	h := newHistory(t, seed)
	owner := h.writers[0]
	for last := []int{40, 80, 200}[seed%3]; h.number < last; h.number++ { // a long one removes much of what a fault could lose
		if h.step(); h.number > last/2 && h.rewritten == 0 {
			h.repack(owner)
		} else if h.IntN(60) == 0 {
			h.repack(h.writers[h.IntN(len(h.writers))])
		}
	}
	if h.rewritten == 0 {
		t.Error("nothing was repacked")
	}
	for _, writer := range h.writers {
		expect.NoError(t, writer.Sync())
		deliver(t, writer, owner)
	}
	trees := []map[string]string{owner.onAnotherMachine().reopen().tree("/")}
	for _, writer := range h.writers {
		deliver(t, owner, writer)
		trees = append(trees, writer.tree("/"))
	}
	expect.NoError(t, owner.Refresh(shareproto.Terms{Skew: -1}))
	final := owner.tree("/")
	for _, tree := range trees {
		for content, isWanted := range h.wanted {
			if isWanted && count(tree, content) == 0 {
				t.Fatalf("%s is lost from %v", content, tree)
			}
		}
	}
	for _, writer := range h.writers[1:] {
		deliver(t, owner, writer)
		if running, anew := writer.tree("/"), writer.onAnotherMachine().reopen().tree("/"); !maps.Equal(running, final) || !maps.Equal(anew, final) {
			t.Errorf("the owner has\n%v\na writer\n%v\nand a new reader\n%v", final, running, anew)
		}
	}
}

func TestWritersWhoWorkApartConvergeAndLoseNoVersion(t *testing.T) {
	for seed := range rig.Efforts[uint64](4, 12, 1000) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			t.Parallel()
			runHistory(t, seed)
		})
	}
}
