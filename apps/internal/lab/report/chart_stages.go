package report

// stageChart stacks the stages of one operation, in a bar for each subject.
func stageChart(group []Breakdown, colours *palette) chart {
	// A remainder can come out negative. It has no width, but the sheet shows it.
	high := 0.0
	for _, b := range group {
		width := 0.0
		for _, part := range b.Parts {
			width += max(part.Nanoseconds, 0)
		}
		high = max(high, width)
	}
	c := barChart(group[0].Name, linearAxis("mean time", Nanoseconds, high), len(group))
	c.Sheet = stageSheet(group)
	for _, stage := range stageNames(group) {
		c.Legend = append(c.Legend, key{Pen: colours.stage(stage), Name: stage})
	}
	for i, b := range group {
		top, height := c.addLane(i, len(group), b.Subject+": "+Nanoseconds.format(b.total()))
		start := 0.0
		for _, part := range b.Parts {
			tip := part.Stage + ": " + Nanoseconds.format(part.Nanoseconds)
			c.Bars = append(c.Bars, bar{colours.stage(part.Stage), c.X.at(start), top, c.X.at(part.Nanoseconds), height, tip})
			start += max(part.Nanoseconds, 0)
		}
	}
	return c
}
