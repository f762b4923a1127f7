package report

import (
	"bufio"
	"fmt"
	"io"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/trustedfs/trustedfs/apps/internal/common/text"
)

// WriteBenchstat writes Go's benchmark format. Each line is one repeat's median,
// because benchstat takes lines to be independent, and the samples of a repeat are not.
func (r *Report) WriteBenchstat(out io.Writer) error {
	buffered := bufio.NewWriter(out)
	// No more keys than these: benchstat compares no runs that differ in one.
	fmt.Fprintf(buffered, "goos: linux\ncpu: %s\n", text.Escape(r.Machine.CPU))
	for _, line := range r.Run.describe() {
		fmt.Fprintln(buffered, "#", text.Escape(line))
	}
	for _, row := range r.Rows {
		name, unit := benchmarkName(row), field(string(row.Unit))
		switch row.Unit {
		case Nanoseconds:
			unit = "ns/op"
		case "":
			unit = "count"
		}
		for _, samples := range row.Repeats {
			if repeat := summaryOf(row.Unit, samples); finite(repeat.Median) {
				fmt.Fprintf(buffered, "%s\t%d\t%s %s\n", name, repeat.Samples, exact(repeat.Median), unit)
			}
		}
	}
	return buffered.Flush()
}

func benchmarkName(row Row) string {
	keyless := strings.NewReplacer("/", "_", "=", "_")
	name := keyless.Replace(field(row.Name))
	first, size := utf8.DecodeRuneInString(name) // the format allows no lower case after "Benchmark"
	return "Benchmark" + string(unicode.ToUpper(first)) + name[size:] + "/subject=" + keyless.Replace(field(row.Subject))
}

// field makes one word of any text.
func field(raw string) string { return text.Escape(strings.Join(strings.Fields(raw), "_")) }
