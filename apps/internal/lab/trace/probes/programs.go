package probes

import "github.com/cilium/ebpf/asm"

// sysEnter begins a system call.
func sysEnter(a *assembler) {
	a.begin()
	a.emit(asm.FnGetCurrentTask.Call())
	a.identify(done)
	a.note(inSyscall)
}

// sysExit ends one.
func sysExit(a *assembler) {
	a.begin()
	a.emit(asm.FnGetCurrentTask.Call())
	a.identify(done)
	a.countElapsed(inSyscall, Syscall)
}

// schedSwitch gets (preempted, previous, next). It begins one thread's time off the CPU, and ends another's.
func schedSwitch(a *assembler) {
	a.begin()
	arriving := a.newLabel()
	a.argument(asm.R0, 1)
	a.identify(arriving)
	a.note(switchedOut)
	a.place(arriving)
	a.argument(asm.R0, 2)
	a.identify(done)
	a.countElapsed(switchedOut, OffCPU)
}
