package protocol

import (
	"fmt"
	"iter"
	"math/bits"
)

// A binding says how a record stands to its value of the counter. Without a TPM it means nothing.
type binding uint8

const (
	tentative binding = iota
	confirmed
	ahead
	bindings
)

// A record is the content of an anchor file.
type record struct {
	commit  commitID // stands for its name
	lead    int8     // its count less the counter's value, so that the counter needs no bound
	binding binding
}

// outdated stands for every record that the counter has passed.
var outdated = record{lead: -1}

func (r record) afterIncrement() record {
	if r.lead <= 0 {
		return outdated
	}
	r.lead--
	return r
}

func (r record) String() string {
	if r == outdated {
		return "outdated"
	}
	return fmt.Sprintf("commit %d, counter+%d, %s", r.commit, r.lead, [...]string{"tentative", "confirmed", "ahead"}[r.binding])
}

type recordSet uint64

func recordSetOf(r record) recordSet {
	return 1 << ((int(r.lead+1)*maxCommits+int(r.commit))*int(bindings) + int(r.binding))
}

func (s recordSet) all() iter.Seq[record] {
	return func(yield func(record) bool) {
		for ; s != 0; s &= s - 1 {
			i := bits.TrailingZeros64(uint64(s))
			if !yield(record{commitID(i / int(bindings) % maxCommits), int8(i/int(bindings)/maxCommits) - 1, binding(i % int(bindings))}) {
				return
			}
		}
	}
}

// A directory is the state directory.
type directory struct {
	mayHold recordSet // after a power cut: the files since the last sync, or all that a thief has copied
	file    record
}

func (d *directory) replace(r record) { d.file, d.mayHold = r, d.mayHold|recordSetOf(r) }

func (w *world) syncDirectory(s *state) {
	if !w.hasThief {
		s.directory.mayHold = recordSetOf(s.directory.file)
	}
}

// incrementCounter lowers every record's lead.
func (s *state) incrementCounter() {
	before := s.directory.mayHold
	s.directory = directory{file: s.directory.file.afterIncrement()}
	for r := range before.all() {
		s.directory.mayHold |= recordSetOf(r.afterIncrement())
	}
	s.opening.sealed.record = s.opening.sealed.record.afterIncrement()
}
