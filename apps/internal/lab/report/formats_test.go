package report

import (
	"errors"
	"io"
	"strings"
	"testing"
	"time"
)

func written(t *testing.T, write func(io.Writer) error) string {
	t.Helper()
	var out strings.Builder
	if err := write(&out); err != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestTable(t *testing.T) {
	r := Report{Machine: Machine{CPU: "cpu\x1b", CPUs: 2, Kernel: "6", Go: "go1", Sandboxed: true}}
	const machine = `2 x cpu\x1b, Linux 6, go1, cache 0 B, sandboxed` + "\n"
	if got := written(t, r.WriteTable); got != machine {
		t.Errorf("an empty report is %q", got)
	}
	r.Add("fault.random", "split", Nanoseconds, 12340)
	r.Add("fault.random", "native", Nanoseconds, 900)
	r.Add("put.tree", "cp", Nanoseconds, 2e9)
	r.AddBreakdown(Breakdown{Name: "open.cold", Subject: "linked", Parts: []Part{{"other", 1e3}}})
	r.AddBreakdown(Breakdown{Name: "open.cold", Subject: "split", Parts: []Part{{"other", 500}}})
	r.AddBreakdown(Breakdown{Name: "open.cold", Subject: "split", Parts: []Part{{"IPC", 4e3}, {"other", 1500}}})
	r.Goals = []Goal{{"call", 0.5, 1, false, true, "met"}, {"read", 0.2, 0.25, true, false, "missed"}}
	if strings.Contains(written(t, r.WriteTable)+written(t, r.WriteHTML), "Goals") {
		t.Error("the goals are shown unasked")
	}
	r.ShowsGoals = true
	r.Trusted, r.Machine.Peers, r.Notes = []Trusted{{"split", 7000, 5000}}, map[string]string{"cryfs": "0.11"}, []string{"warm\a"}
	const want = machine + `
name          subject  median  95%    p90    p99   mean  unit  samples  repeats
fault.random  split      12.3    -   12.3   12.3   12.3  µs          1        1
fault.random  native    0.900    -  0.900  0.900  0.900  µs          1        1
put.tree      cp         2.00    -   2.00   2.00   2.00  s           1        1

open.cold by stage (mean, µs)
stage  linked  split
IPC         -   2.00
other    1.00   1.00
total    1.00   3.00

Goals
goal  value  bound          result
call  0.500  at most 1      met
read  0.200  at least 0.25  MISSED

Trusted lines
placement  own lines  beside the keys
split           7000             5000

Peers
peer   version
cryfs  0.11

Notes
- warm\a
`
	if got := written(t, r.WriteTable); got != want {
		t.Error(got)
	}
}

func TestCSVHasNumbersAndNoFormulas(t *testing.T) {
	var r Report
	r.Add("=a", "@b,c", "+d", -1.5)
	r.AddRates("instant", "split", 1, 0)
	r.Run = Run{Date: time.Unix(0, 0).UTC(), Version: "1", Build: "ab", Command: []string{"=tfs"}, Load: 0.5}
	const run = ",1,,,1970-01-01T00:00:00Z,1,ab,'=tfs,0.5,0\n"
	const want = "name,subject,unit,median,p90,p99,mean,samples,repeats,interval_low,interval_high,date,version,build,command,load,busy_cpus\n" +
		"'=a,\"'@b,c\",'+d,-1.5,-1.5,-1.5,-1.5,1" + run + "instant,split,MB/s,,,,,1" + run
	if got := written(t, r.WriteCSV); got != want {
		t.Error(got)
	}
}

func TestBenchstatHasALineForEachRepeat(t *testing.T) {
	r := Report{Machine: Machine{CPU: "a\nb"}}
	r.Add("open.warm", "split", Nanoseconds, 9, 1, 2)
	r.Add("open.warm", "split", Nanoseconds, 3e9)
	r.AddRates("read", "a b/c", 1000, 1e3)
	r.Add("sync cost", "split", "B a Sync", 0.5)
	const want = "goos: linux\ncpu: a\\nb\n" +
		"BenchmarkOpen.warm/subject=split\t3\t2 ns/op\nBenchmarkOpen.warm/subject=split\t1\t3000000000 ns/op\n" +
		"BenchmarkRead/subject=a_b_c\t1\t1000 MB/s\nBenchmarkSync_cost/subject=split\t1\t0.5 B_a_Sync\n"
	if got := written(t, r.WriteBenchstat); got != want {
		t.Error(got)
	}
}

func TestWriteErrorsAreReturned(t *testing.T) {
	var r Report
	reader, closed := io.Pipe()
	reader.CloseWithError(io.ErrShortWrite)
	for i, write := range []func(io.Writer) error{r.WriteTable, r.WriteHTML, r.WriteCSV, r.WriteBenchstat} {
		if err := write(closed); !errors.Is(err, io.ErrShortWrite) {
			t.Errorf("format %d returns %v", i, err)
		}
	}
}
