package workload

import (
	"bufio"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/trustedfs/trustedfs/ipc"
	"github.com/trustedfs/trustedfs/servers/fs/fsproto"
)

// A Verb is what a step does.
type Verb string

// The verbs. The first two say what exists before the others begin.
const (
	HasDirectory  Verb = "has-directory"
	HasFile       Verb = "has-file"
	MakeDirectory Verb = "mkdir"
	Create        Verb = "create"
	Open          Verb = "open"
	Stat          Verb = "stat"
	SetAttr       Verb = "setattr"
	Remove        Verb = "remove"
	Rename        Verb = "rename"
	List          Verb = "list"
	Read          Verb = "read"
	Write         Verb = "write"
	PageIn        Verb = "page-in"
	PageOut       Verb = "page-out"
	Truncate      Verb = "truncate"
	Sync          Verb = "sync"
)

// Verbs lists them.
var Verbs = []Verb{HasDirectory, HasFile, MakeDirectory, Create, Open, Stat, SetAttr, Remove, Rename, List, Read, Write, PageIn, PageOut, Truncate, Sync}

// A Step is one line of a recording. Files and directories are numbered from 1, in the order in which they were met.
type Step struct {
	Verb            Verb
	File, Directory uint32 // 0 for none
	Offset, Length  int64  // of a file that exists or is truncated, 0 and its size
}

// A Recording is what was done to a volume, without names, content and times.
type Recording []Step

const (
	recordingHeader = "trustedfs workload "
	recordingFormat = 1
	// MaxSteps bounds a recording.
	MaxSteps = 1 << 20
	// maxTransfer is the most that the fs server moves at once.
	maxTransfer = fsproto.WindowSize
)

// Write writes the text that [ReadRecording] reads.
func (r Recording) Write(out io.Writer) error {
	buffered := bufio.NewWriter(out)
	fmt.Fprintln(buffered, recordingHeader+strconv.Itoa(recordingFormat))
	for _, s := range r {
		fmt.Fprintln(buffered, s.Verb, s.File, s.Directory, s.Offset, s.Length)
	}
	return buffered.Flush()
}

// ReadRecording names the line of a mistake.
func ReadRecording(in io.Reader) (r Recording, err error) {
	lines := bufio.NewScanner(in)
	lines.Scan()
	written, isRecording := strings.CutPrefix(strings.TrimSpace(strings.TrimPrefix(lines.Text(), "\ufeff")), recordingHeader)
	switch format, err := strconv.ParseUint(written, 10, 8); {
	case !isRecording || err != nil:
		return nil, fmt.Errorf("this file is not a recording from 'tfs trace --record'")
	case format != recordingFormat:
		return nil, ipc.NewerFormat("the recording", uint8(format), recordingFormat)
	}
	for line := 2; lines.Scan(); line++ {
		if strings.TrimSpace(lines.Text()) == "" {
			continue
		}
		var s Step
		if _, err := fmt.Sscanln(lines.Text(), &s.Verb, &s.File, &s.Directory, &s.Offset, &s.Length); err != nil || !s.IsValid() {
			return nil, fmt.Errorf("line %d is no step such as 'read 3 0 4096 512'", line)
		}
		if r = append(r, s); len(r) > MaxSteps {
			return nil, fmt.Errorf("a recording can have %d steps", MaxSteps)
		}
	}
	return r, lines.Err()
}

// IsValid reports whether s can be replayed.
func (s Step) IsValid() bool {
	longest := int64(maxTransfer)
	if s.Verb == HasFile || s.Verb == Truncate {
		longest = fsproto.MaxFileSize
	}
	return slices.Contains(Verbs, s.Verb) && s.Offset >= 0 && s.Length >= 0 && s.Length <= longest && s.Offset <= fsproto.MaxFileSize-s.Length
}
