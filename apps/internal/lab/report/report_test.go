package report

import (
	"math"
	"slices"
	"testing"
)

// ramp returns 1 to n.
func ramp(n int) []float64 {
	samples := make([]float64, n)
	for i := range samples {
		samples[i] = float64(i + 1)
	}
	return samples
}

func TestPercentileIsTheNearestRank(t *testing.T) {
	for _, c := range []struct {
		n             int
		percent, want float64
	}{{1, 99, 1}, {4, 0, 1}, {4, 50, 2}, {5, 50, 3}, {10, 99, 10}, {100, 99, 99}, {100, 100, 100}} {
		if got := percentile(ramp(c.n), c.percent); got != c.want {
			t.Errorf("percentile %v of %d is %v, not %v", c.percent, c.n, got, c.want)
		}
	}
}

func TestRatesHaveASlowTail(t *testing.T) {
	var r Report
	r.AddRates("read", "split", 1000, append(slices.Repeat([]float64{1e3}, 9), 1e5)...)
	row := r.Find("read", "split")
	if row.Median != 1000 || row.P99 != 10 || math.Abs(row.Mean-1e7/109e3) > 1e-9 || row.SampleBytes != 1000 {
		t.Errorf("%+v", row)
	}
}

func TestRowsOfOneNameStayTogether(t *testing.T) {
	var r Report
	for _, subject := range []string{"x", "y", "x"} {
		r.Add("a", subject, Nanoseconds, 1, 2)
		r.Add("b", subject, Nanoseconds, 3)
		r.AddRates("empty", subject, 1)
	}
	var order []string
	for _, row := range r.Rows {
		order = append(order, row.Name+row.Subject)
	}
	if !slices.Equal(order, []string{"ax", "ay", "bx", "by"}) || r.Rows[0].Samples != 4 || len(r.Rows[0].Repeats) != 2 {
		t.Errorf("%+v", r.Rows)
	}
}
