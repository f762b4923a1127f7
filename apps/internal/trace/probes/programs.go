package probes

import (
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// A goroutine may change threads whenever it waits. So a call is followed by its
// descriptor and a fault by its goroutine, and only the other two kinds by thread.

const (
	faultMessageSize = 32 // struct uffd_msg
	iovecsAt         = 16 // msg_iov in struct msghdr
)

// sysEnter gets (pt_regs, number). It begins a system call, and ends a served call.
func sysEnter(a *assembler) {
	a.begin()
	a.emit(asm.FnGetCurrentTask.Call())
	a.identify(done)
	a.savedRegister(a.firstArgument)
	a.argument(asm.R1, 1)
	a.emit(asm.StoreMem(asm.RFP, noteAt+noteArgument, asm.R0, asm.Word), asm.StoreMem(asm.RFP, noteAt+noteNumber, asm.R1, asm.Word))
	a.note(inSyscall)

	sending := a.newLabel()
	a.emit(asm.LoadMem(subject, asm.RFP, noteAt+noteArgument, asm.Word))
	a.argument(asm.R0, 1)
	a.emit(asm.JEq.Imm(asm.R0, unix.SYS_SENDMSG, sending), asm.JNE.Imm(asm.R0, unix.SYS_CLOSE, done))
	a.drop(serverEnd) // the number may come back as a client's end
	a.drop(received)
	a.emit(asm.Ja.Label(done))

	a.place(sending)
	endCall(a)
}

// endCall counts a message that is sent on the subject, if that is a server's end.
//
// Both ends send and receive by turns, so order cannot tell them apart. The first byte can:
// it is 0 in a reply that reports success, and never in a request.
func endCall(a *assembler) {
	unclear, reply := a.newLabel(), a.newLabel()
	a.savedRegister(a.secondArgument)
	a.read(asm.FnProbeReadUser, asm.R0, iovecsAt, asm.DWord, unclear)
	a.read(asm.FnProbeReadUser, asm.R0, 0, asm.DWord, unclear)
	a.read(asm.FnProbeReadUser, asm.R0, 0, asm.Byte, unclear)
	a.emit(asm.JNE.Imm(asm.R0, 0, unclear))
	a.note(serverEnd)
	a.emit(asm.Ja.Label(reply))
	a.place(unclear)
	a.find(serverEnd, done)
	a.place(reply)
	a.settle(received, Call)
}

// sysExit gets (pt_regs, result). It ends a system call. One that delivered a message
// may begin a served call, or begin or end a fault; one that failed with EAGAIN does neither.
func sysExit(a *assembler) {
	a.begin()
	a.emit(asm.FnGetCurrentTask.Call())
	a.identify(done)
	a.settle(inSyscall, Syscall)

	receiving := a.newLabel()
	a.argument(asm.R1, 1)
	a.emit(asm.JSLE.Imm(asm.R1, 0, done), asm.LoadMem(asm.R0, asm.RFP, noteAt+noteNumber, asm.Word),
		asm.JEq.Imm(asm.R0, unix.SYS_RECVMSG, receiving),
		asm.JNE.Imm(asm.R0, unix.SYS_READ, done), asm.JNE.Imm(asm.R1, faultMessageSize, done))
	mappersGoroutine(a)
	a.note(tookFault)
	a.emit(asm.Ja.Label(done))

	a.place(receiving)
	a.emit(asm.LoadMem(subject, asm.RFP, noteAt+noteArgument, asm.Word))
	a.note(received)
	mappersGoroutine(a)
	a.settle(tookFault, Fault)
}

// mappersGoroutine makes the goroutine the subject, or ends the program outside a region mapper.
func mappersGoroutine(a *assembler) {
	a.emit(asm.LoadMem(asm.R0, process, isMapperAt, asm.DWord), asm.JEq.Imm(asm.R0, 0, done))
	a.savedRegister(a.goroutine)
	a.emit(asm.Mov.Reg(subject, asm.R0))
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
	a.settle(switchedOut, OffCPU)
}
