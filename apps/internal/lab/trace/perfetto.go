package trace

import (
	"encoding/json"
	"io"
	"slices"

	"github.com/trustedfs/trustedfs/apps/internal/lab/spans"
	"github.com/trustedfs/trustedfs/servers/stage"
)

// maxExported keeps the file small enough for a browser.
const maxExported = 10_000

// A traceEvent is one of the Trace Event Format, which Perfetto and Chromium read.
type traceEvent struct {
	Name     string            `json:"name"`
	Category string            `json:"cat,omitempty"`
	Phase    string            `json:"ph"`
	Time     float64           `json:"ts"` // in microseconds
	Duration float64           `json:"dur"`
	Process  int               `json:"pid"`
	Thread   int               `json:"tid"`
	Args     map[string]string `json:"args,omitempty"`
}

// categoryOf returns nothing unless an event is a fault or an open.
func categoryOf(e *stage.Event) string {
	switch component, name := nameOf(e); {
	case e.Kind == stage.Timed && stage.Stage(e.Code) == stage.Fault:
		return "fault"
	case e.Kind == stage.Served && component == "fs" && (name == "open" || name == "pin"),
		e.Kind == stage.Requested && slices.Contains([]string{"lookup", "open", "create"}, name):
		return "open"
	}
	return ""
}

// A track is a component's row of the picture. Events that overlap without nesting take further lanes of it.
type track struct {
	name  string
	lanes [][]stage.Moment // the ends of the events that are open in each
}

func (t *track) place(e *stage.Event) (lane int) {
	for ; ; lane++ {
		if lane == len(t.lanes) {
			t.lanes = append(t.lanes, nil)
		}
		open := slices.DeleteFunc(t.lanes[lane], func(end stage.Moment) bool { return end <= e.Began })
		if t.lanes[lane] = open; len(open) == 0 || open[len(open)-1] >= e.Ended {
			t.lanes[lane] = append(open, e.Ended)
			return lane
		}
	}
}

// WritePerfetto writes the first faults and opens, with all that has happened during each, and returns how many those are.
func (r *Report) WritePerfetto(out io.Writer) (operations int, err error) {
	events := spans.Sorted(r.events)
	exported, tracks := []traceEvent{}, []*track{}
	var category string
	var until stage.Moment
	for i := range events {
		e := &events[i]
		if begun := categoryOf(e); begun != "" && e.Ended > until && operations < maxExported {
			category, until, operations = begun, e.Ended, operations+1
		}
		if e.Ended > until {
			continue
		}
		component, name := nameOf(e)
		if e.Kind == stage.Called {
			name = calleeOf(events[i:])
		}
		at := slices.IndexFunc(tracks, func(t *track) bool { return t.name == component })
		if at < 0 {
			at, tracks = len(tracks), append(tracks, &track{name: component})
			exported = append(exported, traceEvent{Name: "process_name", Phase: "M", Process: at + 1, Args: map[string]string{"name": component}})
		}
		exported = append(exported, traceEvent{
			Name: name, Category: category, Phase: "X", Time: float64(e.Began-events[0].Began) / 1e3, Duration: float64(e.Ended-e.Began) / 1e3,
			Process: at + 1, Thread: 1000*(at+1) + tracks[at].place(e),
		})
	}
	return operations, json.NewEncoder(out).Encode(struct {
		Events []traceEvent `json:"traceEvents"`
		Unit   string       `json:"displayTimeUnit"`
	}{exported, "ns"})
}

// calleeOf names the first event, which is a call, after the server that has answered it.
func calleeOf(events []stage.Event) string {
	if served := spans.Answer(events); served != nil {
		component, _ := nameOf(served)
		return "call to " + component
	}
	return spans.CallToUntimed
}
