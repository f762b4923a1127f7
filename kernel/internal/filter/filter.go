// Package filter turns lists of system calls into seccomp filters.
//
// Every sandbox depends on it. The rules come from trusted code, and the filtered process is hostile. It may import no
// other package of this module.
package filter

import (
	"fmt"
	"io"
	"syscall"

	seccomp "github.com/elastic/go-seccomp-bpf"
	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// A Rule allows system calls, outright or when all conditions of one set hold, or else refuses them.
// The first rule that matches a call decides.
type Rule struct {
	names   []string
	when    []seccomp.ArgumentConditions
	refusal syscall.Errno
}

// Always allows calls with any arguments.
func Always(names ...string) Rule { return Rule{names: names} }

// When allows a call if all the conditions hold.
func When(name string, conditions ...seccomp.Condition) Rule {
	return Rule{names: []string{name}, when: []seccomp.ArgumentConditions{conditions}}
}

// WhenOneOf allows a call if an argument has one of the values, in all its 64 bits.
func WhenOneOf(name string, argument uint32, values ...uint64) Rule {
	r := Rule{names: []string{name}}
	for _, value := range values {
		r.when = append(r.when, seccomp.ArgumentConditions{Is(argument, value)})
	}
	return r
}

// Refuse makes calls fail with an error other than the filter's default.
func Refuse(errno syscall.Errno, names ...string) Rule { return Rule{names: names, refusal: errno} }

// Is holds if an argument has that value.
func Is(argument uint32, value uint64) seccomp.Condition {
	return seccomp.Condition{Argument: argument, Operation: seccomp.Equal, Value: value}
}

// HasAny holds if an argument has one of the bits.
func HasAny(argument uint32, bits uint64) seccomp.Condition {
	return seccomp.Condition{Argument: argument, Operation: seccomp.BitsSet, Value: bits}
}

// HasNone holds if an argument has none of the bits.
func HasNone(argument uint32, bits uint64) seccomp.Condition {
	return seccomp.Condition{Argument: argument, Operation: seccomp.BitsNotSet, Value: bits}
}

func (r Rule) group() seccomp.SyscallGroup {
	group := seccomp.SyscallGroup{Action: seccomp.ActionAllow}
	if r.refusal != 0 {
		group.Action = seccomp.ActionErrno | seccomp.Action(r.refusal)
	}
	if r.when == nil {
		group.Names = r.names
	}
	for _, conditions := range r.when {
		group.NamesWithCondtions = append(group.NamesWithCondtions,
			seccomp.NameWithConditions{Name: r.names[0], Conditions: conditions})
	}
	return group
}

// Compile turns rules into one filter, under which all other calls fail with otherwise.
//
// Each rule becomes a policy of its own, whose final refusal is cut off so that
// it falls through to the next. Within one policy the library does not reload
// the call's number after a failed condition, and so would match later rules
// against an argument that the task chooses.
func Compile(rules []Rule, otherwise syscall.Errno) (program []bpf.Instruction, err error) {
	for _, r := range rules {
		policy := seccomp.Policy{DefaultAction: seccomp.ActionErrno, Syscalls: []seccomp.SyscallGroup{r.group()}}
		part, err := policy.Assemble()
		if err != nil {
			return nil, err
		}
		program = append(program, part[:len(part)-1]...)
	}
	return append(program, bpf.RetConstant{Val: uint32(seccomp.ActionErrno) | uint32(otherwise)}), nil
}

// Install applies the filter that [Compile] makes to the calling thread. The flags are those of seccomp(2).
func Install(rules []Rule, otherwise syscall.Errno, flags uintptr) error {
	program, err := Compile(rules, otherwise)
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
	return setFilter(filter, flags)
}

// Describe prints the calls that rules allow, as control.SystemCallsFlag says.
func Describe(rules []Rule, out io.Writer) {
	for _, r := range rules {
		for i := 0; r.refusal == 0 && i < len(r.names); i++ {
			fmt.Fprintln(out, r.names[i], r.when == nil)
		}
	}
}
