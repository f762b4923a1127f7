package tcb

// EachFigure passes on the numbers of a report, which may have been read from JSON.
func (r *Report) EachFigure(use func(name, subject, unit string, value int)) {
	use("trusted", "own", "lines", r.TrustedLines)
	use("beside the keys", "own", "lines", r.KeyLines)
	for _, p := range r.Protections {
		for _, kind := range []struct {
			name string
			Code
		}{{"own", p.Own}, {"own, kept", Code{Measure: &Measure{Lines: p.Own.Kept.Lines}}}, {"libraries", p.Libraries}, {"Go", p.Runtime}, {"outside", p.Outside}} {
			if kind.Measure != nil {
				use(p.Name, kind.name, "lines", kind.Lines)
			}
		}
	}
	for _, task := range r.Tasks {
		if task != nil && task.Code != nil && task.Code.Own.Measure != nil {
			use("task", task.Name, "lines", task.Code.Own.Lines)
		}
	}
	for _, b := range r.Boundaries {
		if b.Calls != nil {
			use("boundary", b.From+" → "+b.To+" ("+b.Service+")", "calls", len(b.Calls))
		}
	}
	for _, part := range r.Parts {
		use("trusted part", part.Name, "lines", part.TrustedLines)
	}
}
