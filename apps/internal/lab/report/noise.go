package report

import (
	"math"

	"github.com/aclements/go-moremath/stats"
)

const confidence = 0.95

// An Estimate is a figure and its noise. The samples of one repeat share its luck, so only whole repeats count as trials.
type Estimate struct {
	Value   float64
	Error   float64 // the standard error
	Freedom float64 // degrees; 0 if the noise is unknown
}

// Exactly returns a figure that was counted, and not timed.
func Exactly(value float64) Estimate { return Estimate{Value: value, Freedom: math.Inf(1)} }

func estimateOf(value float64, repeats []float64) Estimate {
	if len(repeats) < 2 {
		return Estimate{Value: value}
	}
	return Estimate{value, stats.StdDev(repeats) / math.Sqrt(float64(len(repeats))), float64(len(repeats) - 1)}
}

// Over returns the ratio of two independent figures.
func (e Estimate) Over(other Estimate) Estimate {
	ratio := e.Value / other.Value
	return Estimate{ratio, math.Hypot(e.Error, ratio*other.Error) / math.Abs(other.Value), min(e.Freedom, other.Freedom)}
}

// Minus returns their difference.
func (e Estimate) Minus(other Estimate) Estimate {
	return Estimate{e.Value - other.Value, math.Hypot(e.Error, other.Error), min(e.Freedom, other.Freedom)}
}

// GeometricMean returns the geometric mean of independent figures.
func GeometricMean(all []Estimate) Estimate {
	mean, share := Exactly(1), 1/float64(len(all))
	for _, e := range all {
		mean = Estimate{mean.Value * math.Pow(e.Value, share), math.Hypot(mean.Error, share*e.Error/e.Value), min(mean.Freedom, e.Freedom)}
	}
	mean.Error *= mean.Value
	return mean
}

// margin is half the confidence interval, by Student's t.
func (e Estimate) margin() float64 {
	switch {
	case e.Freedom == 0:
		return math.Inf(1)
	case e.Error == 0 || !finite(e.Error):
		return e.Error
	}
	return e.Error * stats.InvCDF(stats.TDist{V: e.Freedom})((1+confidence)/2)
}

// A Verdict says how a figure stands to another.
type Verdict string

// The verdicts for a comparison that shows no difference, or cannot be judged.
const (
	withinNoise Verdict = "within noise"
	oneRepeat   Verdict = "needs --repeat"
)

// against returns one of the two only if the whole confidence interval is on its side.
func (e Estimate) against(bound float64, atMost, above Verdict) Verdict {
	switch margin := e.margin(); {
	case e.Freedom == 0:
		return oneRepeat
	case e.Value+margin <= bound:
		return atMost
	case e.Value-margin > bound:
		return above
	}
	return withinNoise
}

// Estimate returns the row's median.
func (row *Row) Estimate() Estimate {
	if len(row.Medians) == 1 && row.Unit != Nanoseconds && row.Unit != Rate {
		return Exactly(row.Median)
	}
	return estimateOf(row.Median, row.Medians)
}

// Cost is the median, or for a rate the time of all its bytes.
func (row *Row) Cost() Estimate {
	if row.Unit != Rate {
		return row.Estimate()
	}
	return row.MeanCost()
}

// MeanCost is the mean, or for a rate the time of all its bytes.
func (row *Row) MeanCost() Estimate {
	cost := func(mean float64) float64 { return map[bool]float64{false: mean, true: 1 / mean}[row.Unit == Rate] }
	var costs []float64
	for _, samples := range row.Repeats {
		costs = append(costs, cost(summaryOf(row.Unit, samples).Mean))
	}
	return estimateOf(cost(row.Mean), costs)
}

// AddGoal adds one, or judges it anew after a further repeat. Of counted figures the worst stays.
func (r *Report) AddGoal(what string, e Estimate, bound float64) {
	goal := Goal{What: what, Value: e.Value, Bound: bound, Met: e.Value <= bound, Verdict: e.against(bound, "met", "missed")}
	for i, earlier := range r.Goals {
		if earlier.What == what {
			if !math.IsInf(e.Freedom, 1) || e.Value > earlier.Value {
				r.Goals[i] = goal
			}
			return
		}
	}
	r.Goals = append(r.Goals, goal)
}
