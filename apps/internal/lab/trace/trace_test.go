package trace

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/servers/stage"
	"github.com/trustedfs/trustedfs/tests/expect"
)

func TestATableShowsPercentilesOutliersAndOnlyText(t *testing.T) {
	h := stage.Histogram{Total: 100 * 12 * time.Microsecond}
	h.Buckets[11], h.Buckets[21], h.Buckets[39] = 98, 1, 1
	row := newRow("call", h)
	row.Task, row.PID = "a\x1b[2J\tb", 7
	table := (&Report{Source: EBPF, Rows: []Row{row}}).Table()
	if want := `  "a\x1b[2J\tb" 7  100    12µs  <2.0µs  <2.1ms     █         ▁          ▁` + "\n"; !strings.HasSuffix(table, want) {
		t.Errorf("got\n%swant\n%s", table, want)
	}
}

func TestOnlyTheSupervisorsChildrenCountAsTasks(t *testing.T) {
	self, parent := os.Getpid(), os.Getppid()
	host := running.System{Command: parentOf(parent), Supervisor: parent, Tasks: []running.Task{
		{Name: "fs", PID: self}, {Name: "stranger", PID: 1}, {Name: "ended", PID: 1 << 30},
	}}
	guest := running.System{Command: 1<<30 + 1, Tasks: host.Tasks}
	want := []process{{"tfs", guest.Command}, {"tfs", host.Command}, {"supervisor", parent}, {"fs", self}}
	if got := processesOf([]running.System{guest, host}); !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func announce(t *testing.T, state string, system running.System) {
	var record running.Record
	expect.NoError(t, record.Announce(state, system))
	t.Cleanup(record.Withdraw)
}

func TestARecordWhoseProcessIsAnotherIsRefused(t *testing.T) {
	state, said := t.TempDir(), ""
	announce(t, state, running.System{Store: []byte("/store"), Command: 1 << 30})
	_, err := Run(t.Context(), Options{State: state, Store: "/store", Say: func(message string) { said += message }})
	if err == nil || !strings.Contains(err.Error(), "PID namespace") || !strings.Contains(said, "leaving out") {
		t.Errorf("got %v after %q", err, said)
	}
}

func TestStagesCountFromTheStartAndAreLeftOff(t *testing.T) {
	fd, err := stage.NewWindow()
	expect.NoError(t, err)
	defer fd.Close()
	own, err := fd.Dup()
	expect.NoError(t, err)
	timers, err := stage.Attach(own)
	expect.NoError(t, err)
	timers.Use()
	timers.RunFor(time.Hour)
	stage.Walk.End(stage.Begin())
	timers.RunFor(0)

	system := running.System{Store: []byte("/store"), Command: os.Getpid(), Timers: int(fd)}
	announce(t, t.TempDir(), system)
	var source stageSource
	expect.NoError(t, source.follow([]running.System{system}))
	stage.Seal.End(stage.Begin())
	source.close()
	if rows, _ := source.rows(); len(rows) != 1 || rows[0].Name != "seal" || rows[0].Count != 1 {
		t.Errorf("got %+v, want one seal", rows)
	}
	if stage.Begin() != 0 {
		t.Error("the timers are still on")
	}
}

func TestAScreenErasesExactlyWhatItDrew(t *testing.T) {
	file, err := os.Create(t.TempDir() + "/screen")
	expect.NoError(t, err)
	defer file.Close()
	screen, report := Screen{Terminal: file}, Report{Source: Stages}
	screen.Show(report)
	screen.Show(report)
	screen.Clear()
	screen.Clear()
	shown, err := os.ReadFile(file.Name())
	expect.NoError(t, err)
	if want := strings.Repeat("\x1b[?7l"+report.Table()+"\x1b[?7h\r\x1b[2A\x1b[J", 2); string(shown) != want {
		t.Errorf("got %q, want %q", shown, want)
	}
}
