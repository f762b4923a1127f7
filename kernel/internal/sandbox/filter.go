package sandbox

import (
	seccomp "github.com/elastic/go-seccomp-bpf"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/kernel/control"
)

func (r rule) group() seccomp.SyscallGroup {
	group := seccomp.SyscallGroup{Action: seccomp.ActionAllow}
	if r.when == nil {
		group.Names = r.names
	}
	for _, conditions := range r.when {
		group.NamesWithCondtions = append(group.NamesWithCondtions,
			seccomp.NameWithConditions{Name: r.names[0], Conditions: conditions})
	}
	return group
}

// compile turns rules into one filter.
//
// Each rule becomes a policy of its own, whose final refusal is cut off so that
// it falls through to the next. Within one policy the library does not reload
// the call's number after a failed condition, and so would match later rules
// against an argument that the task chooses.
func compile(rules []rule) ([]bpf.Instruction, error) {
	// C libraries fall back from clone3, whose flags a filter cannot see, only on ENOSYS.
	groups := []seccomp.SyscallGroup{{Names: []string{"clone3"}, Action: seccomp.ActionErrno | seccomp.Action(unix.ENOSYS)}}
	for _, r := range rules {
		groups = append(groups, r.group())
	}
	var program []bpf.Instruction
	for _, group := range groups {
		policy := seccomp.Policy{DefaultAction: seccomp.ActionErrno, Syscalls: []seccomp.SyscallGroup{group}}
		part, err := policy.Assemble()
		if err != nil {
			return nil, err
		}
		program = append(program[:max(len(program)-1, 0)], part...)
	}
	return program, nil
}

func installFilter(task *control.Task, execKey uint64) error {
	program, err := compile(rulesFor(task, execKey))
	if err != nil {
		return err
	}
	raw, err := bpf.Assemble(program)
	if err != nil {
		return err
	}
	filter := make([]unix.SockFilter, len(raw))
	for i, instruction := range raw {
		filter[i] = unix.SockFilter{Code: instruction.Op, Jt: instruction.Jt, Jf: instruction.Jf, K: instruction.K}
	}
	return setFilter(filter)
}
