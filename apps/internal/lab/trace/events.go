package trace

import (
	"cmp"
	"fmt"
	"math/bits"
	"slices"
	"time"

	"github.com/trustedfs/trustedfs/apps/internal/common/running"
	"github.com/trustedfs/trustedfs/apps/internal/lab/spans"
	"github.com/trustedfs/trustedfs/servers/stage"
)

const (
	// maxKeptEvents bounds those that wait to be exported.
	maxKeptEvents = 1 << 19
	// maxOperations bounds what a task that writes nonsense can make a tracer hold.
	maxOperations = 1024
)

// An eventSource reads the logs of all systems and gateways.
type eventSource struct {
	kinds   stage.Kind
	readers map[logID]*spans.Reader

	operations map[operation]*stage.Histogram
	kept       []stage.Event // if hops are logged
	recorder   recorder
}

// A logID is a descriptor of a command.
type logID struct{ command, fd int }

type operation struct {
	kind  stage.Kind
	code  uint16
	where [16]byte
}

func newEventSource(o Options) *eventSource {
	s := &eventSource{kinds: stage.Served | stage.Requested, readers: map[logID]*spans.Reader{}, operations: map[operation]*stage.Histogram{}}
	if o.KeepsHops {
		s.kinds |= stage.Called | stage.Timed
	}
	if o.Records {
		s.kinds |= stage.Accessed
	}
	return s
}

func (s *eventSource) follow(systems []running.System) error {
	current := map[logID]bool{}
	for _, system := range systems {
		fds := []int{system.Events}
		if system.Mount != nil {
			fds = append(fds, system.Mount.Events)
		}
		for _, fd := range fds {
			id := logID{system.Command, fd}
			if current[id] = true; fd <= 0 || s.readers[id] != nil {
				continue
			}
			log, err := attach(system, fd, stage.AttachLog)
			if err == nil {
				s.readers[id] = spans.NewReader(log)
			} else if !isStopping(system) {
				return fmt.Errorf("the events of process %d: %w", system.Command, err)
			}
		}
	}
	for id, reader := range s.readers {
		if current[id] {
			reader.RunFor(lease, s.kinds)
		}
	}
	return nil
}

func (s *eventSource) drain() {
	for _, reader := range s.readers {
		reader.Drain(s.add)
	}
}

func (s *eventSource) add(e *stage.Event) {
	if e.Kind == stage.Accessed {
		s.recorder.add(stage.Access(e.Code), &e.Subject)
		return
	}
	if s.kinds&stage.Timed != 0 && len(s.kept) < maxKeptEvents {
		s.kept = append(s.kept, *e)
	}
	key := operation{e.Kind, e.Code, e.Where}
	if e.Kind != stage.Served && e.Kind != stage.Requested || s.operations[key] == nil && len(s.operations) == maxOperations {
		return
	}
	if s.operations[key] == nil {
		s.operations[key] = new(stage.Histogram)
	}
	s.operations[key].Total += time.Duration(e.Ended - e.Began)
	s.operations[key].Buckets[min(bits.Len64(uint64(e.Ended-e.Began)), stage.Buckets-1)]++
}

// rows come by component, and in each the operation that has taken longest in all comes first.
func (s *eventSource) rows() []Row {
	byName := map[[2]string]stage.Histogram{}
	for key, counted := range s.operations {
		component, name := nameOf(&stage.Event{Kind: key.kind, Code: key.code, Where: key.where})
		sum := byName[[2]string{component, name}]
		for i := range sum.Buckets {
			sum.Buckets[i] += counted.Buckets[i]
		}
		sum.Total += counted.Total
		byName[[2]string{component, name}] = sum
	}
	rows := []Row{}
	for names, counted := range byName {
		row := newRow(names[1], counted)
		row.Task = names[0]
		rows = append(rows, row)
	}
	slices.SortFunc(rows, func(a, b Row) int {
		return cmp.Or(cmp.Compare(a.Task, b.Task), cmp.Compare(b.Total, a.Total), cmp.Compare(a.Name, b.Name))
	})
	return rows
}

func (s *eventSource) lost() (events uint64) {
	for _, reader := range s.readers {
		events += reader.Lost
	}
	return events
}

func (s *eventSource) close() {
	for _, reader := range s.readers {
		reader.RunFor(0, 0)
	}
}
