package probes

import (
	"fmt"

	"github.com/cilium/ebpf/asm"

	"github.com/trustedfs/trustedfs/servers/stage"
)

// The registers that survive a call to a helper.
const (
	arguments = asm.R6 // a tracepoint's, eight bytes each, or a probed thread's registers
	process   = asm.R7 // its entry in the map of processes
	now       = asm.R8
	subject   = asm.R9 // the thread, call or address space that a note is about
)

// The stack. A key is a process id, a topic and a subject. A note is a time.
const (
	keySize, noteSize         = 16, 8
	keyAt, topicAt, subjectAt = -16, -12, -8
	noteAt                    = -24
	scratchAt                 = -32
)

// A topic is what a note remembers until a later event.
type topic int64

const (
	inSyscall   topic = iota // of a thread
	switchedOut              // of a thread
	underWay                 // of the pointer that a mark is given
)

const maxNamespaceLevel = 32 // MAX_PID_NS_LEVEL

// A label is a place in a program.
type label = string

const done label = "done"

// An assembler writes one program. Each step may overwrite R0 to R5.
type assembler struct {
	layout
	processes, notes int // the maps' descriptors

	code   asm.Instructions
	labels int
}

func (a *assembler) emit(code ...asm.Instruction) { a.code = append(a.code, code...) }

func (a *assembler) newLabel() label {
	a.labels++
	return fmt.Sprint("label", a.labels)
}

// place gives a label an instruction of its own, since one can bear only one.
func (a *assembler) place(l label) { a.emit(asm.Mov.Reg(arguments, arguments).WithSymbol(l)) }

func (a *assembler) begin() { a.emit(asm.Mov.Reg(arguments, asm.R1)) }

func (a *assembler) finish() asm.Instructions {
	return append(a.code, asm.Mov.Imm(asm.R0, 0).WithSymbol(done), asm.Return())
}

func (a *assembler) argument(to asm.Register, index int16) {
	a.emit(asm.LoadMem(to, arguments, 8*index, asm.DWord))
}

func (a *assembler) stackAddress(to asm.Register, at int32) {
	a.emit(asm.Mov.Reg(to, asm.RFP), asm.Add.Imm(to, at))
}

// read loads R0 from the address base+offset in the kernel, which can fail safely.
func (a *assembler) read(base asm.Register, offset int32, size asm.Size, failed label) {
	a.emit(asm.Mov.Reg(asm.R3, base), asm.Add.Imm(asm.R3, offset), asm.Mov.Imm(asm.R2, int32(size.Sizeof())))
	a.stackAddress(asm.R1, scratchAt)
	a.emit(asm.FnProbeReadKernel.Call(), asm.JNE.Imm(asm.R0, 0, failed), asm.LoadMem(asm.R0, asm.RFP, scratchAt, size))
}

// identify is the filter. Given a task_struct in R0, it sets process, now, the key's process
// id, and the thread as the subject. The helpers give ids only in the first PID namespace or
// in the task's own, so it looks for ours among all in which the process has an id.
func (a *assembler) identify(unwatched label) {
	const levelsLeft, upid = process, now
	next, found := a.newLabel(), a.newLabel()
	a.emit(asm.Mov.Reg(subject, asm.R0))
	a.read(subject, a.taskLeader, asm.DWord, unwatched)
	a.read(asm.R0, a.taskPID, asm.DWord, unwatched)
	a.emit(asm.Mov.Reg(upid, asm.R0), asm.Add.Imm(upid, a.pidNumbers))
	a.read(asm.R0, a.pidLevel, asm.Word, unwatched)
	a.emit(asm.JGT.Imm(asm.R0, maxNamespaceLevel, unwatched), asm.Mov.Reg(levelsLeft, asm.R0))

	a.place(next)
	a.read(upid, a.upidNamespace, asm.DWord, unwatched)
	a.read(asm.R0, a.namespaceInode, asm.Word, unwatched)
	a.emit(asm.JEq.Imm32(asm.R0, int32(a.namespace), found),
		asm.JLT.Imm(levelsLeft, 1, unwatched), asm.Sub.Imm(levelsLeft, 1), asm.Add.Imm(upid, a.upidSize), asm.Ja.Label(next))

	a.place(found)
	a.read(upid, a.upidNumber, asm.Word, unwatched)
	a.emit(asm.StoreMem(asm.RFP, keyAt, asm.R0, asm.Word), asm.LoadMapPtr(asm.R1, a.processes))
	a.stackAddress(asm.R2, keyAt)
	a.emit(asm.FnMapLookupElem.Call(), asm.JEq.Imm(asm.R0, 0, unwatched), asm.Mov.Reg(process, asm.R0))
	a.read(subject, a.taskThreadID, asm.Word, unwatched)
	a.emit(asm.Mov.Reg(subject, asm.R0), asm.FnKtimeGetNs.Call(), asm.Mov.Reg(now, asm.R0))
}

// address prepares a call on the subject's note.
func (a *assembler) address(t topic) {
	a.emit(asm.StoreImm(asm.RFP, topicAt, int64(t), asm.Word), asm.StoreMem(asm.RFP, subjectAt, subject, asm.DWord),
		asm.LoadMapPtr(asm.R1, a.notes))
	a.stackAddress(asm.R2, keyAt)
}

// note stores the present time.
func (a *assembler) note(t topic) {
	a.address(t)
	a.stackAddress(asm.R3, noteAt)
	a.emit(asm.StoreMem(asm.RFP, noteAt, now, asm.DWord), asm.Mov.Imm(asm.R4, 0), asm.FnMapUpdateElem.Call())
}

// find points R0 at a note.
func (a *assembler) find(t topic, missing label) {
	a.address(t)
	a.emit(asm.FnMapLookupElem.Call(), asm.JEq.Imm(asm.R0, 0, missing))
}

func (a *assembler) drop(t topic) {
	a.address(t)
	a.emit(asm.FnMapDeleteElem.Call())
}

// countElapsed moves a note to the stack, and counts the time since it was made. Without one, the program ends.
func (a *assembler) countElapsed(t topic, k Kind) {
	a.find(t, done)
	a.emit(asm.LoadMem(asm.R1, asm.R0, 0, asm.DWord), asm.StoreMem(asm.RFP, noteAt, asm.R1, asm.DWord))
	a.drop(t)
	const elapsed, bucket, histogram = asm.R1, asm.R2, asm.R3
	a.emit(asm.LoadMem(asm.R0, asm.RFP, noteAt, asm.DWord), asm.Mov.Reg(elapsed, now), asm.Sub.Reg(elapsed, asm.R0),
		asm.JSLT.Imm(elapsed, 0, done), // another CPU has just renewed the note
		asm.Mov.Reg(histogram, process), asm.Add.Imm(histogram, int32(k)*histogramSize),
		asm.StoreXAdd(histogram, elapsed, asm.DWord))

	// The bucket is the number of bits, as in package stage. Without branches, the verifier has one path to follow.
	a.emit(asm.Mov.Imm(bucket, 0))
	for exponent := int32(5); exponent >= 0; exponent-- {
		a.emit(asm.Mov.Reg(asm.R0, elapsed), asm.RSh.Imm(asm.R0, 1<<exponent),
			asm.Neg.Imm(asm.R0, 0), asm.RSh.Imm(asm.R0, 63), asm.LSh.Imm(asm.R0, exponent), // 2^exponent if any bit was left
			asm.RSh.Reg(elapsed, asm.R0), asm.Add.Reg(bucket, asm.R0))
	}
	inRange := a.newLabel()
	a.emit(asm.Add.Reg(bucket, elapsed), asm.JLT.Imm(bucket, stage.Buckets, inRange), asm.Mov.Imm(bucket, stage.Buckets-1))
	a.place(inRange)
	a.emit(asm.LSh.Imm(bucket, 3), asm.Add.Reg(histogram, bucket), asm.Add.Imm(histogram, bucketsAt),
		asm.Mov.Imm(asm.R0, 1), asm.StoreXAdd(histogram, asm.R0, asm.DWord))
}
