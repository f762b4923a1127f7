package tests

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/tests/fakes3"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

// roundSize is a prime whose square is at least the number of commands.
const roundSize = 5

// coveringRounds returns rounds in which any two of n commands meet, and each meets itself.
// The lines of an affine plane do that with 200 commands, where the pairs alone take 650.
func coveringRounds(n int) (rounds [][]int) {
	for slope := range roundSize + 1 {
		for intercept := range roundSize {
			var round []int
			for x := range roundSize {
				point := x*roundSize + (slope*x+intercept)%roundSize
				if slope == roundSize { // the vertical lines
					point = intercept*roundSize + x
				}
				if point < n {
					round = append(round, point)
				}
			}
			rounds = append(rounds, round)
		}
	}
	for i := range n {
		rounds = append(rounds, []int{i, i})
	}
	return rounds
}

func everyPair(n int) (rounds [][]int) {
	for i := range n {
		for j := range i + 1 {
			rounds = append(rounds, []int{i, j})
		}
	}
	return rounds
}

// A contest is one store, and the commands that meet on it. Each is a line of words, of which those in capitals are replaced.
type contest struct {
	t     *testing.T
	owner *fixture
	lines []string
	// command makes a line's command, and prepare makes the store ready for a round's lines.
	command func(words []string) *exec.Cmd
	prepare func(lines []string)
	words   map[string]string

	leaving, arriving *mounting // for 'unmount' and for 'mount'
	neverSucceed      []string
	succeeded         map[string]bool
	acknowledged      []string // directories
	serial            int
}

func newContest(t *testing.T, owner *fixture, lines ...string) *contest {
	needFUSE(t)
	tree := snapshot{"note": []byte("a note"), "moved/file": []byte("moved")}
	for i := range 6 {
		tree[fmt.Sprintf("removed/%d/file", i)] = model.Content(uint64(i), 3*blockSize)
	}
	tree.restore(t, owner.path("tree"))
	c := &contest{t: t, owner: owner, lines: lines, succeeded: map[string]bool{}, neverSucceed: []string{"init"}, prepare: func([]string) {}}
	c.leaving, c.arriving = owner.mountPoint("leaving"), owner.mountPoint("arriving")
	c.words = map[string]string{"LEAVING": c.leaving.point, "ARRIVING": c.arriving.point, "TREE": owner.path("tree")}
	return c
}

// commandFor also returns what NEW stands for.
func (c *contest) commandFor(line string) (command *exec.Cmd, name string) {
	c.serial++
	words := strings.Fields(line)
	c.words["NEW"] = fmt.Sprint("new-", c.serial)
	for i, word := range words {
		if replacement, has := c.words[word]; has {
			words[i] = replacement
		}
	}
	command = c.command(words)
	command.Env = append(command.Env, "PATH="+rig.Binaries+":"+os.Getenv("PATH"))
	return command, c.words["NEW"]
}

func (c *contest) run(line string) string {
	c.t.Helper()
	command, _ := c.commandFor(line)
	ended := outcomeOf(command)
	if ended.code != 0 {
		c.t.Fatal(ended)
	}
	return ended.output
}

func hasPrefix(lines []string, prefixes ...string) bool {
	return slices.ContainsFunc(lines, func(line string) bool {
		return slices.ContainsFunc(prefixes, func(prefix string) bool { return strings.HasPrefix(line, prefix) })
	})
}

// round starts each of the lines after its delay, and puts back what they have used up.
func (c *contest) round(lines []string, delay func() time.Duration) {
	c.prepare(lines)
	if hasPrefix(lines, "unmount") {
		c.run("mount STORE LEAVING")
	}
	var all sync.WaitGroup
	outcomes, names := make([]outcome, len(lines)), make([]string, len(lines))
	for i, line := range lines {
		command, name := c.commandFor(line)
		wait := delay()
		names[i] = name
		all.Go(func() {
			time.Sleep(wait)
			outcomes[i] = outcomeOf(command)
		})
	}
	all.Wait()
	for i, line := range lines {
		if ended := outcomes[i].wantNoAlarm(c.t); ended.code != 0 && ended.code != 1 {
			c.t.Errorf("among %q, %v", lines, ended)
		}
		if c.succeeded[line] = c.succeeded[line] || outcomes[i].code == 0; outcomes[i].code == 0 && strings.HasPrefix(line, "mkdir") {
			c.acknowledged = append(c.acknowledged, names[i])
		}
	}
	for _, m := range []*mounting{c.arriving, c.leaving} {
		if m.isMounted() {
			if ended := outcomeOf(m.command("unmount", m.point)); ended.code != 0 || m.isMounted() {
				c.t.Fatalf("after %q, %s is still mounted: %v", lines, m.point, ended)
			}
		}
	}
	if slices.ContainsFunc(lines, func(line string) bool { return strings.Contains(line, "rm ") || strings.Contains(line, "mv ") }) {
		c.run("put STORE TREE /")
	}
}

// play runs rounds. With a seed, the commands of each start at different times.
func (c *contest) play(rounds [][]int, seed uint64) {
	began := time.Now()
	c.run("put STORE TREE /")
	span, random := 2*time.Since(began), rand.New(rand.NewPCG(seed, 0)) // so the delays suit the machine and its load
	for _, round := range rounds {
		var lines []string
		for _, i := range round {
			lines = append(lines, c.lines[i])
		}
		c.round(lines, func() time.Duration { return time.Duration(float64(min(seed, 1)) * random.Float64() * float64(span)) })
	}
	listed := strings.Fields(c.run("ls STORE"))
	for _, name := range c.acknowledged {
		if !slices.Contains(listed, name) {
			c.t.Errorf("the directory %s was acknowledged and is gone", name)
		}
	}
	c.run("get STORE / NEW")
}

// playAll also shows that the commands have done their work, and not merely failed alike.
func (c *contest) playAll(rounds [][]int, seed uint64) {
	c.play(rounds, seed)
	for _, line := range c.lines {
		if !c.succeeded[line] && !hasPrefix([]string{line}, c.neverSucceed...) {
			c.t.Errorf("%q has never succeeded", line)
		}
	}
}

var volumeCommands = []string{
	"init PLAIN", "ls STORE -R", "cat STORE note", "get STORE / NEW", "put STORE TREE /",
	"rm -r STORE removed", "mv STORE moved NEW", "mkdir STORE NEW", "stat STORE note", "check STORE",
	"status STORE", "sync STORE", "adopt STORE", "run STORE --grant /:rw -- tfs-search note", "ls PLAIN",
	"key list STORE", "key add STORE --new-passfile=passphrase", "key passwd STORE SLOT --new-passfile=passphrase", "key remove STORE SLOT", "backup push STORE URL",
	"backup list STORE URL", "backup prune STORE URL --keep=2", "backup restore STORE URL --path=note", "mount STORE ARRIVING", "unmount LEAVING",
}

// volumeContest unlocks with the recovery key. PLAIN is the store with its first slot, which no round changes.
func volumeContest(t *testing.T, f *fixture) *contest {
	c := newContest(t, f, volumeCommands...)
	c.command = func(words []string) *exec.Cmd { return f.command(words...) }
	c.words["PLAIN"], c.words["URL"] = f.Store, f.newServer().url
	c.prepare = func(lines []string) {
		for hasPrefix(lines, "key add", "key passwd", "key remove") {
			var keys struct{ Slots []struct{ ID string } }
			check(t, json.Unmarshal([]byte(c.run("key list STORE --json")), &keys))
			switch c.words["SLOT"] = keys.Slots[len(keys.Slots)-1].ID; {
			case len(keys.Slots) == 1 && hasPrefix(lines, "key passwd", "key remove"):
				c.run("key add STORE --new-passfile=passphrase")
			case len(keys.Slots) > 6:
				c.run("key remove STORE SLOT")
			default:
				return
			}
		}
	}
	c.run("put STORE TREE /")
	c.run("backup push STORE URL")
	return c
}

var shareCommands = []string{
	"init STORE", "status STORE", "grant STORE /removed GUEST --write", "revoke STORE / GUEST", "refresh STORE",
	"adopt STORE", "put STORE TREE /", "get STORE / NEW", "cat STORE note", "ls STORE -R",
	"stat STORE note", "mkdir STORE NEW", "rm -r STORE removed/1", "mv STORE moved NEW", "mount STORE ARRIVING",
	"unmount LEAVING", "run STORE --grant /:ro -- tfs-search note", "writer put STORE TREE /", "writer rm -r STORE removed/2", "writer mv STORE moved NEW",
	"writer refresh STORE", "writer adopt STORE", "writer ls STORE -R", "reader get STORE / NEW", "reader status STORE",
}

// shareContest runs a line as the owner, unless it begins with another member, who has a machine of their own.
func shareContest(t *testing.T, owner person) *contest {
	c := newContest(t, owner.fixture, shareCommands...)
	members := map[string]person{"writer": owner.invite("/", "--write"), "reader": owner.invite("/", "--read")}
	c.words["GUEST"] = newPerson(t, owner.Store).path("id.pub")
	c.command = func(words []string) *exec.Cmd {
		who, isMember := members[words[0]]
		if isMember {
			words = words[1:]
		} else {
			who = owner
		}
		switch words[0] {
		case "unmount":
			return who.command(words...)
		case "run":
			return who.command(slices.Insert(words, 1, "--identity=id")...)
		}
		return who.command(slices.Insert(words, 0, "share", "--identity=id")...)
	}
	c.prepare = func(lines []string) {
		if hasPrefix(lines, "revoke") {
			c.run("grant STORE /note GUEST --read")
		}
	}
	return c
}

var contests = map[string]func(*testing.T) *contest{
	"directory": func(t *testing.T) *contest { return volumeContest(t, newFixture(t)) },
	"mounted": func(t *testing.T) *contest {
		c := volumeContest(t, mounted(t).fixture)
		c.neverSucceed = append(c.neverSucceed, "adopt")
		return c
	},
	"bucket": func(t *testing.T) *contest { return volumeContest(t, onS3(t, fakes3.Start(t).URL)) },
	"tpm": func(t *testing.T) *contest {
		f := onTPM(t)
		f.isKeyed = true
		return volumeContest(t, f.fixture)
	},
	"image": func(t *testing.T) *contest {
		f := newVMFixture(t)
		f.tfs(0, "init", "STORE", "--shim=vm", "--recovery-out=key")
		f.isKeyed = true
		return volumeContest(t, f)
	},
	"share": func(t *testing.T) *contest { return shareContest(t, newShareOwner(t)) },
	"share in a bucket": func(t *testing.T) *contest {
		return shareContest(t, newShareOwnerOnS3(t, fakes3.Start(t)))
	},
}

func TestTheRoundsCoverEveryPair(t *testing.T) {
	for _, n := range []int{len(volumeCommands), len(shareCommands)} {
		for _, pair := range everyPair(n) {
			if !slices.ContainsFunc(coveringRounds(n), func(round []int) bool {
				first := slices.Index(round, pair[0])
				return first >= 0 && slices.Contains(slices.Delete(round, first, first+1), pair[1])
			}) {
				t.Errorf("of %d commands, %v never meet", n, pair)
			}
		}
	}
}

// These tests mount, and often wait for a lock. They run beside each other and beside no others.
func TestNoTwoCommandsAtOnceRaiseAnAlarm(t *testing.T) {
	t.Run("at the same moment", func(t *testing.T) {
		t.Parallel()
		c, rounds := contests["directory"](t), coveringRounds(len(volumeCommands))
		if rig.Thorough() {
			c.playAll(rounds, 0)
		} else {
			c.play(rounds[:roundSize], 0) // each command is in one of these rounds
		}
	})
	for kind, begin := range contests {
		if kind == "image" && !rig.Thorough() || kind != "mounted" && !rig.IsLong() { // on an image, each command boots a VM
			continue
		}
		t.Run("staggered/"+kind, func(t *testing.T) {
			t.Parallel()
			c, seed := begin(t), uint64(len(kind))
			rounds := coveringRounds(len(c.lines))
			if kind == "image" {
				c.playAll(rounds, seed)
				return
			}
			if rig.Thorough() {
				c.play(rounds, 0)
				c.playAll(everyPair(len(c.lines)), seed)
				return
			}
			rounds = slices.DeleteFunc(rounds, func(round []int) bool { return len(round) < roundSize })
			rand.New(rand.NewPCG(seed, 1)).Shuffle(len(rounds), func(i, j int) { rounds[i], rounds[j] = rounds[j], rounds[i] })
			c.play(rounds[:1], seed)
		})
	}
}

func TestCommandsThatMeetTheCreationOfTheirStoreRaiseNoAlarm(t *testing.T) {
	t.Parallel()
	f := newPerson(t, "")
	f.Store = f.path("reused")
	for seed := range rig.Effort[uint64](2, 20) {
		random, created := rand.New(rand.NewPCG(seed, 0)), make(chan bool)
		check(t, os.RemoveAll(f.Store)) // from the second round on, the path is bound to what it held
		commands := []*exec.Cmd{f.command("init", "STORE"), f.command("mkdir", "STORE", "new"), f.command("ls", "STORE")}
		if seed%2 == 1 {
			commands = append(commands, f.command("init", "STORE"), f.shareCommand("init"), f.shareCommand("ls"))
		}
		for _, command := range commands {
			wait := time.Duration(random.IntN(300)) * time.Millisecond
			go func() {
				time.Sleep(wait)
				created <- outcomeOf(command).wantNoAlarm(t).code == 0 && slices.Contains(command.Args, "init")
			}()
		}
		creations := 0
		for range commands {
			if <-created {
				creations++
			}
		}
		if creations != 1 {
			t.Errorf("seed %d: %d commands have created the store", seed, creations)
		}
	}
}
