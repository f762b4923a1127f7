package tests

import (
	byteorder "encoding/binary"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/apps/system"
	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/client"
	"github.com/trustedfs/trustedfs/tests/model"
	"github.com/trustedfs/trustedfs/tests/rig"
)

var soakFlag = flag.Duration("soak", 0, "run the mixed load for this long, and check that its use of resources stays level")

// A load is one client's. It outlives the systems that it runs on.
type load interface {
	// resume checks what a new system shows of it.
	resume(root *client.Dir) error
	step() error
}

// A modelLoad empties its directory now and then, so that the volume keeps its size.
type modelLoad struct {
	*model.Generator
	name      string
	root, dir *client.Dir
	state     *model.FS
	ops       []model.Op // since it was last empty; nil while it is being emptied
	synced    int
}

func (l *modelLoad) resume(root *client.Dir) (err error) {
	if l.root, l.dir = root, nil; l.ops == nil {
		return nil
	}
	if l.dir, err = root.OpenDir(l.name); err != nil {
		return err
	}
	found, err := model.Read(l.dir)
	l.state = model.New()
	for done := 0; err == nil; done++ {
		if done >= l.synced && slices.Equal(l.state.State(), found) {
			l.ops, l.synced = l.ops[:done], done
			return root.Sync()
		}
		if done == len(l.ops) {
			return fmt.Errorf("%s shows no state since its last Sync: %w", l.name, found.Diff(l.state.State()))
		}
		l.ops[done].Apply(l.state)
	}
	return err
}

func (l *modelLoad) step() error {
	if l.ops == nil {
		return l.empty()
	}
	if len(l.ops) >= 300 {
		found, err := model.Read(l.dir)
		if l.ops = nil; err == nil {
			err = errors.Join(found.Diff(l.state.State()), l.dir.Close())
		}
		return err
	}
	op := l.Next(l.state)
	l.ops = append(l.ops, op)
	err := op.Run(l.state, l.dir)
	if err == nil && op.IsSync {
		l.synced = len(l.ops)
	}
	return err
}

func (l *modelLoad) empty() (err error) {
	if err = errors.Join(l.root.RemoveAll(l.name), l.root.Mkdir(l.name, 0o755), l.root.Sync()); err == nil {
		l.dir, err = l.root.OpenDir(l.name)
	}
	if err == nil {
		l.state, l.ops, l.synced = model.New(), []model.Op{}, 0
	}
	return err
}

// A mappingLoad counts in each page of a file that is larger than the cache.
type mappingLoad struct {
	*rand.Rand
	file            *client.File
	mapping         *client.Mapping
	written, synced [1024]uint64
}

func (l *mappingLoad) resume(root *client.Dir) (err error) {
	l.file = must(root.OpenFile("mapped", os.O_RDWR|os.O_CREATE, 0o644))
	must(0, l.file.Truncate(int64(len(l.written))*blockSize))
	content := must(root.ReadFile("mapped"))
	for page := range l.written {
		count := byteorder.LittleEndian.Uint64(content[page*blockSize:])
		if count < l.synced[page] || count > l.written[page] {
			return fmt.Errorf("page %d has %d, which is not from %d to %d", page, count, l.synced[page], l.written[page])
		}
		l.written[page] = count
	}
	l.mapping, err = l.file.Map()
	return err
}

func (l *mappingLoad) step() error {
	page, found := l.IntN(len(l.written)), uint64(0)
	l.written[page]++
	err := l.mapping.Access(func(data []byte) {
		found = byteorder.LittleEndian.Uint64(data[page*blockSize:]) + 1
		byteorder.LittleEndian.PutUint64(data[page*blockSize:], found)
	})
	if err == nil && found != l.written[page] {
		return fmt.Errorf("%w: page %d has counted to %d, and not to %d", ipc.ErrIntegrity, page, found, l.written[page])
	}
	if err == nil && l.IntN(200) == 0 {
		if err = l.mapping.Sync(); err == nil {
			l.synced = l.written
		}
	}
	return err
}

type usage struct{ memory, descriptors, store int64 }

func (f *fixture) usage(volume *system.Volume) (u usage) {
	pids := []int{volume.PID()}
	for _, task := range must(volume.Tasks()) {
		pids = append(pids, task.PID)
	}
	for _, pid := range pids {
		kibibytes, _ := strconv.ParseInt(strings.TrimSuffix(procStatus(pid)["VmRSS"], " kB"), 10, 64) // it may just be restarting
		open, _ := os.ReadDir(fmt.Sprintf("/proc/%d/fd", pid))                                        // only root sees a task's
		u.memory, u.descriptors = u.memory+kibibytes<<10, u.descriptors+int64(len(open))
	}
	u.store = spaceOf(f.Store)
	return u
}

func wantLevel(t *testing.T, what string, samples []usage, of func(usage) int64) {
	mean := func(part []usage) (sum int64) {
		for _, sample := range part {
			sum += of(sample)
		}
		return sum / int64(len(part))
	}
	quarter := len(samples) / 4
	early, late := mean(samples[quarter:2*quarter]), mean(samples[3*quarter:])
	if t.Logf("%s: %d in the second quarter, and %d in the last", what, early, late); late > early*5/4 {
		t.Error(what, " grows")
	}
}

// A soak is a mixed load on one volume.
type soak struct {
	*fixture
	loads        []load
	random       *rand.Rand
	steps, kills atomic.Int64
	samples      []usage
}

// run kills the block server again and again, and in the end the victim, if there is one.
func (s *soak) run(length time.Duration, victim string) {
	volume := s.open()
	var isEnding atomic.Bool
	var clients sync.WaitGroup
	for _, l := range s.loads {
		check(s.t, l.resume(must(volume.Dir("", ipc.ReadWrite))))
		clients.Go(func() {
			for err := error(nil); err == nil && !isEnding.Load() || err == nil && victim == "fs"; s.steps.Add(1) {
				if err = l.step(); err != nil && (!isEnding.Load() || victim == "" || errors.Is(err, ipc.ErrIntegrity)) {
					s.t.Error(err)
				}
			}
		})
	}
	for end := time.Now().Add(length); time.Now().Before(end) && !s.t.Failed(); s.kills.Add(1) {
		time.Sleep(200*time.Millisecond + time.Duration(s.random.Int64N(int64(min(length/4, 2*time.Second)))))
		s.samples = append(s.samples, s.usage(volume))
		kill(s.t, volume, "block")
	}
	if isEnding.Store(true); victim == "supervisor" {
		check(s.t, syscall.Kill(volume.PID(), syscall.SIGKILL))
	} else if victim != "" {
		kill(s.t, volume, victim)
	}
	clients.Wait()
	if err := volume.Close(); victim == "" {
		check(s.t, err)
	}
}

func TestAMixedLoadWithKillsAgreesWithTheModelAndStaysLevel(t *testing.T) {
	if *soakFlag == 0 {
		rig.Long(t)
	}
	t.Parallel()
	s := &soak{fixture: newFixture(t), random: rand.New(rand.NewPCG(1, 1)), loads: []load{&mappingLoad{Rand: rand.New(rand.NewPCG(2, 2))}}}
	s.Cache = 8 << 20
	for seed := range uint64(3) {
		s.loads = append(s.loads, &modelLoad{Generator: model.NewGenerator(seed), name: fmt.Sprint("client ", seed)})
	}
	half := max(*soakFlag/2, time.Second)
	s.run(half, "")
	oneLife, boots := len(s.samples), 0
	victims := []string{"fs", "dataspace", "rm", "sealed", "supervisor"}
	for end := time.Now().Add(half); (boots < len(victims) || time.Now().Before(end)) && !t.Failed(); boots++ {
		s.run(1+time.Duration(s.random.Int64N(int64(half/50))), victims[boots%len(victims)])
	}
	s.run(0, "")
	s.tfs(0, "check", "STORE")
	if t.Logf("%d operations, %d kills of the block server, and %d of other tasks", s.steps.Load(), s.kills.Load(), boots); *soakFlag > 0 {
		wantLevel(t, "memory", s.samples[:oneLife], func(u usage) int64 { return u.memory })
		wantLevel(t, "descriptors", s.samples[:oneLife], func(u usage) int64 { return u.descriptors })
		wantLevel(t, "the store", s.samples[:oneLife], func(u usage) int64 { return u.store })
		wantLevel(t, "the store across restarts", s.samples[oneLife:], func(u usage) int64 { return u.store })
	}
}
