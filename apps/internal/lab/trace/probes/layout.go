package probes

import (
	"errors"
	"fmt"
	"runtime"

	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"
)

// A layout is where this kernel keeps what the programs read.
type layout struct {
	goArgument int16
	namespace  uint32 // the inode number of this process's PID namespace

	taskThreadID, taskLeader, taskPID int32 // in task_struct
	pidLevel, pidNumbers              int32 // in pid
	upidNumber, upidNamespace         int32 // in upid, of which pid has one for each level
	upidSize                          int32
	namespaceInode                    int32 // in pid_namespace
}

// goArgumentOf has the offset in pt_regs, whose beginning is part of the ABI, of a Go function's first argument.
var goArgumentOf = map[string]int16{"amd64": 10 * 8, "arm64": 0} // rax, x0

func readLayout() (layout, error) {
	known, ok := goArgumentOf[runtime.GOARCH]
	if !ok {
		return layout{}, fmt.Errorf("there are no programs for %s", runtime.GOARCH)
	}
	var namespace unix.Stat_t
	if err := unix.Stat("/proc/self/ns/pid", &namespace); err != nil {
		return layout{}, fmt.Errorf("finding the PID namespace: %w", err)
	}
	types, err := btf.LoadKernelSpec()
	if err != nil {
		return layout{}, err
	}
	find := func(name string) *btf.Struct {
		var found *btf.Struct
		if missing := types.TypeByName(name, &found); missing != nil {
			err = errors.Join(err, missing)
			return new(btf.Struct)
		}
		return found
	}
	at := func(in *btf.Struct, member string) int32 {
		offset, found := offsetOf(in.Members, member)
		if !found {
			err = errors.Join(err, fmt.Errorf("struct %s has no %s", in.Name, member))
		}
		return offset
	}
	task, pid, upid := find("task_struct"), find("pid"), find("upid")
	l := layout{
		goArgument: known, namespace: uint32(namespace.Ino),
		taskThreadID: at(task, "pid"), taskLeader: at(task, "group_leader"), taskPID: at(task, "thread_pid"),
		pidLevel: at(pid, "level"), pidNumbers: at(pid, "numbers"),
		upidNumber: at(upid, "nr"), upidNamespace: at(upid, "ns"), upidSize: int32(upid.Size),
		namespaceInode: at(find("pid_namespace"), "ns") + at(find("ns_common"), "inum"),
	}
	return l, err
}

// offsetOf also looks inside unnamed members, in which some kernels wrap most of a struct.
func offsetOf(members []btf.Member, name string) (int32, bool) {
	for _, member := range members {
		offset := int32(member.Offset.Bytes())
		if member.Name == name {
			return offset, true
		}
		if inner, isStruct := member.Type.(*btf.Struct); isStruct && member.Name == "" {
			if within, found := offsetOf(inner.Members, name); found {
				return offset + within, true
			}
		}
	}
	return 0, false
}
