package report

import (
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

func runOf(subject string, medians ...float64) *Report {
	r := new(Report)
	for _, median := range medians {
		r.Add("open.warm", subject, Nanoseconds, median)
	}
	return r
}

func TestTheIntervalIsStudents(t *testing.T) {
	const margin = 4.3027 * 10 / 1.7321 // two degrees of freedom, from a table
	if got := runOf("split", 90, 100, 110).Rows[0].Interval; math.Abs(got[0]-100+margin) > 0.01 || math.Abs(got[1]-100-margin) > 0.01 {
		t.Error(got)
	}
}

func TestNoiseAloneSeldomGetsAVerdict(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	verdicts := func(shift float64) map[Verdict]int {
		counts := map[Verdict]int{}
		for range 200 {
			var runs [2]*Report
			for side := range runs {
				medians := make([]float64, 6)
				for i := range medians {
					medians[i] = 100 + 5*random.NormFloat64() + shift*float64(side)
				}
				runs[side] = runOf("split", medians...)
			}
			counts[Compare([2]string{}, runs[0], runs[1]).Rows[0].Verdict]++
		}
		return counts
	}
	if same, slower := verdicts(0), verdicts(25); same[withinNoise] < 185 || slower["slower"] < 195 {
		t.Errorf("for equal runs %v, and for a slower one %v", same, slower)
	}
	if d := Compare([2]string{}, runOf("a", 1), runOf("b", 1000)).Rows[0]; d.Verdict != oneRepeat || d.Subject != "a → b" {
		t.Errorf("%+v", d)
	}
}

func TestAGoalWithinTheNoiseGetsNoVerdict(t *testing.T) {
	r, ratio := new(Report), runOf("", 95, 100, 105).Rows[0].Cost().Over(Exactly(100))
	for _, bound := range []float64{0.8, 0.95, 1.05, 1.2} {
		r.AddGoal(exact(bound), ratio, bound)
	}
	r.AddGoal("bytes", Exactly(3), 2)
	r.AddGoal("bytes", Exactly(1), 2)
	if !slices.EqualFunc(r.Goals, []Verdict{"missed", withinNoise, withinNoise, "met", "missed"}, func(g Goal, want Verdict) bool { return g.Verdict == want }) {
		t.Error(r.Goals)
	}
}

func TestEveryOutputSaysWhenAndHowItWasTaken(t *testing.T) {
	r := runOf("split", 1, 2)
	r.Run = Run{Date: time.Date(2030, 1, 2, 0, 0, 0, 0, time.UTC), Version: "9.8.7", Command: []string{"tfs", "bench", "open"}, Load: 3.25, BusyCPUs: 1.5}
	for i, output := range []string{written(t, r.WriteTable), written(t, r.WriteHTML), written(t, r.WriteBenchstat), written(t, r.WriteCSV)} {
		for _, want := range []string{"2030-01-02", "9.8.7", "tfs bench open", "3.25", "1.5", "busy"} {
			if !strings.Contains(output, want) {
				t.Errorf("format %d lacks %q", i, want)
			}
		}
	}
}

func TestTheSafestMustMeetTheBudgetBeyondTheNoise(t *testing.T) {
	r := new(Report)
	var all []Configuration
	add := func(name string, keyLines, tasks int, holdsKeys bool, medians ...float64) {
		all = append(all, Configuration{Trusted: Trusted{name, 2 * keyLines, keyLines}, ComponentLines: keyLines, Tasks: tasks, AppHoldsKeys: holdsKeys})
		for _, median := range medians {
			r.Add("fault.random", name, Nanoseconds, median)
		}
	}
	add("monolith", 5000, 1, true, 10, 10, 10)
	add("large", 9000, 3, false, 60, 61, 62)
	add("fewer tasks", 8000, 4, false, 40, 41, 42)
	add("<script>", 8000, 5, false, 45, 46, 47)
	add("noisy", 7000, 5, false, 30, 49, 70)
	add("cannot map", 6500, 5, false)
	add("slow", 6000, 5, false, 90, 91, 92)
	e := Explore(r, all, []Budget{{"fault.random", 50}})
	if e.Safest != "<script>" || !slices.Equal(e.Undecided, []string{"noisy"}) {
		t.Errorf("%q, and %q are undecided", e.Safest, e.Undecided)
	}
	for _, c := range e.Configurations {
		if (len(c.Front) == 0) != (c.Placement == "large" || c.Placement == "cannot map") {
			t.Errorf("%+v", c)
		}
	}
	if page := written(t, e.WriteHTML); strings.Contains(page, "<script") || strings.Count(page, "<circle") != 2*6 {
		t.Error(page)
	}
	if e := Explore(r, all, []Budget{{"fault.random", 5}}); e.Safest != "" || !strings.Contains(written(t, e.WriteTable), "None has") {
		t.Error(e.Safest)
	}
}

func TestNamesOfCloseDotsDoNotCollide(t *testing.T) {
	c := chart{Height: 300}
	c.nameDots([]dot{{X: 90, Y: 50, Radius: 6}, {X: 90, Y: 51, Radius: 6}, {X: 90.5, Y: 50, Radius: 6}}, []string{"split", "fused", "nizza"}, aroundDot)
	for i, a := range c.Labels {
		for _, b := range c.Labels[:i] {
			if a.Anchor == b.Anchor && math.Abs(a.Y-b.Y)*3 < lineHeight-0.1 {
				t.Errorf("%+v covers %+v", a, b)
			}
		}
	}
	if len(c.Labels) != 3 {
		t.Error(c.Labels)
	}
}
