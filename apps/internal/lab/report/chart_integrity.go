package report

import "strings"

const integrityPrefix = "integrity."

// integrityCharts has one for each measure, with a cluster of bars for each class of files.
func (r *Report) integrityCharts(colours *palette) (charts []chart) {
	var rows []Row
	for _, row := range r.Rows {
		if strings.HasPrefix(row.Name, integrityPrefix) {
			rows = append(rows, row)
		}
	}
	measure := func(row Row) string { return row.Name[:strings.LastIndexByte(row.Name, '.')] }
	for _, group := range byName(rows, measure) {
		high := 0.0
		for _, row := range group {
			high = max(high, row.Median)
		}
		classes := byName(group, func(row Row) string { return row.Name })
		c := barChart(measure(group[0]), linearAxis("less is better", group[0].Unit, high), len(classes))
		c.Height *= 2
		for lane, class := range classes {
			figures := make([]string, len(class))
			for i, row := range class {
				_, by := row.Unit.fit(high)
				figures[i] = row.Subject + " " + figure(row.Median/by)
			}
			top, height := c.addLane(lane, len(classes), strings.TrimPrefix(class[0].Name, c.Title+".")+": "+strings.Join(figures, ", "))
			height *= 1.4 / float64(len(class))
			for i, row := range class {
				c.Bars = append(c.Bars, bar{colours.subject(row.Subject), 0, top + float64(i)*height, c.X.at(row.Median), height, figures[i]})
			}
		}
		for _, row := range classes[0] {
			c.Legend = append(c.Legend, key{Pen: pen{Colour: colours.subject(row.Subject).Colour}, Name: row.Subject})
		}
		charts = append(charts, c)
	}
	return charts
}
