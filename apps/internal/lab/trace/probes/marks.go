package probes

import (
	"debug/elf"
	"debug/gosym"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
)

// A mark is an empty function that a task calls as something begins or ends, with a pointer that tells such things apart.
type mark struct {
	function string // the end of its name
	kind     Kind
	ends     bool
}

var marks = []mark{
	{"/ipc.callBegins", Call, false}, {"/ipc.callEnds", Call, true},
	{"/rm/internal/mapper.faultBegins", Fault, false}, {"/rm/internal/mapper.faultEnds", Fault, true},
	{"/servers/dataspace/internal/provider.faultBegins", Fault, false}, {"/servers/dataspace/internal/provider.faultEnds", Fault, true},
}

func (m mark) write(a *assembler) {
	a.begin()
	a.emit(asm.FnGetCurrentTask.Call())
	a.identify(done)
	a.emit(asm.LoadMem(subject, arguments, a.goArgument, asm.DWord))
	if m.ends {
		a.countElapsed(underWay, m.kind)
	} else {
		a.note(underWay)
	}
}

// probeMarks puts a probe on each mark that a process has. An app need not be written in Go, and may have none.
func (p *Probes) probeMarks(pid int) (attached []io.Closer, err error) {
	path := fmt.Sprintf("/proc/%d/exe", pid)
	offsets, err := findMarks(path)
	if err != nil || len(offsets) == 0 {
		return nil, err
	}
	program, err := link.OpenExecutable(path)
	for i := 0; i < len(marks) && err == nil; i++ {
		if offset, found := offsets[marks[i]]; found {
			var probe link.Link
			if probe, err = program.Uprobe("", p.atMarks[i], &link.UprobeOptions{Address: offset, PID: pid}); err == nil {
				attached = append(attached, probe)
			}
		}
	}
	return attached, err
}

// findMarks returns offsets in the file. It reads Go's own table, which stripping leaves in.
func findMarks(path string) (map[mark]uint64, error) {
	file, err := elf.Open(path)
	if _, other := errors.AsType[*elf.FormatError](err); other {
		return nil, nil
	}
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, lines := file.Section(".text"), file.Section(".gopclntab")
	if text == nil || lines == nil {
		return nil, nil
	}
	data, err := lines.Data()
	if err != nil {
		return nil, err
	}
	table, err := gosym.NewTable(nil, gosym.NewLineTable(data, text.Addr))
	if err != nil {
		return nil, nil // an app's table may be anything
	}
	offsets := map[mark]uint64{}
	for _, function := range table.Funcs {
		for _, m := range marks {
			if strings.HasSuffix(function.Name, "/trustedfs"+m.function) {
				offsets[m] = function.Entry - text.Addr + text.Offset
			}
		}
	}
	return offsets, nil
}
