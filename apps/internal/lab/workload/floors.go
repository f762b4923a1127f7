package workload

import (
	"cmp"
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/servers/dataspace/uffd"
)

// A floor is a baseline: the least time that this machine needs for an operation, with no sandbox and no checks. Each
// floor needs a process of its own. A floor that starts a second process shares one CPU with it.
const (
	BareSocket          Name = "bare-socket"
	BareRandomFault     Name = "bare-random-fault"     // the handler decrypts one page
	BareSequentialFault Name = "bare-sequential-fault" // it decrypts and fills 64 pages a fault
	BareCipher          Name = "bare-cipher"           // a sample for each Stride

	answerSocket Name = "answer-socket"
	answerFaults Name = "answer-faults" // Size pages a fault, from the address Samples on

	partnerFD = 3
)

// withSecondProcess runs work beside this program's second job, which inherits fd.
func withSecondProcess(partner Job, fd int, work func() error) error {
	argument, err := json.Marshal(partner)
	if err != nil {
		return err
	}
	if err := holdToFirstCPU(); err != nil { // also ties the partner's life to this thread
		return err
	}
	copied, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return err
	}
	inherited := os.NewFile(uintptr(copied), "partner")
	defer inherited.Close()
	command := exec.Command("/proc/self/exe", string(argument))
	command.ExtraFiles, command.Stderr = []*os.File{inherited}, os.Stderr
	command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := command.Start(); err != nil {
		return err
	}
	err = work()
	_ = command.Process.Kill()
	_ = command.Wait()
	return err
}

func (r *run) bareSocket() error {
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	message := make([]byte, 1)
	return withSecondProcess(Job{Name: answerSocket}, ends[1], func() error {
		_ = unix.Close(ends[1])
		return r.repeat(func() error {
			return cmp.Or(bare(unix.SYS_WRITE, ends[0], message), bare(unix.SYS_READ, ends[0], message))
		})
	})
}

func (r *run) answerSocket() (err error) {
	for message := make([]byte, 1); err == nil; {
		err = cmp.Or(bare(unix.SYS_READ, partnerFD, message), bare(unix.SYS_WRITE, partnerFD, message))
	}
	return err
}

func (r *run) bareRandomFault() error     { return r.bareFaults(1, r.touchAtRandom) }
func (r *run) bareSequentialFault() error { return r.bareFaults(64, r.touchInOrder) }

func (r *run) bareFaults(pagesEach int, touch func([]byte) error) error {
	memory, err := anonymous(r.Size)
	if err != nil {
		return err
	}
	faults, _, err := uffd.Open()
	if err != nil {
		return err
	}
	if err := errors.Join(faults.Register(uffd.RangeOf(memory), false), unix.SetNonblock(int(faults), false)); err != nil {
		return err
	}
	return withSecondProcess(Job{Name: answerFaults, Size: pagesEach, Samples: int(uffd.RangeOf(memory).Start)}, int(faults), func() error {
		_ = unix.Close(int(faults)) // if the handler dies, pages are zeros, which the check notices
		return touch(memory)
	})
}

func anonymous(pages int) ([]byte, error) {
	return unix.Mmap(-1, 0, pages*PageSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
}

func (r *run) answerFaults() error {
	open, err := pageOpener()
	pages, mapErr := anonymous(r.Size)
	err = cmp.Or(err, mapErr)
	for message := make([]byte, 32); err == nil; {
		err = bare(unix.SYS_READ, partnerFD, message)
		address := binary.NativeEndian.Uint64(message[16:]) &^ (PageSize - 1)
		for at := 0; at < len(pages) && err == nil; at += PageSize {
			err = open(pages[at:])
			binary.LittleEndian.PutUint64(pages[at:], (address-uint64(r.Job.Samples)+uint64(at))/PageSize)
		}
		if err == nil {
			_, err = uffd.FD(partnerFD).Copy(address, pages, 0)
		}
	}
	return err
}

// pageOpener returns a function that decrypts and authenticates one block into page.
func pageOpener() (func(page []byte) error, error) {
	block, err := aes.NewCipher(make([]byte, 32))
	if err != nil {
		return nil, err
	}
	aead, err := cipher.NewGCM(block)
	if err != nil {
		return nil, err
	}
	nonce := make([]byte, aead.NonceSize())
	sealed := aead.Seal(nil, nonce, make([]byte, PageSize), nil)
	return func(page []byte) error {
		_, err := aead.Open(page[:0], nonce, sealed, nil)
		return err
	}, nil
}

func (r *run) bareCipher() error {
	open, err := pageOpener()
	if err != nil {
		return err
	}
	page := make([]byte, PageSize)
	return r.eachTransfer(func(int) (err error) {
		for i := 0; i < transfer/PageSize && err == nil; i++ {
			err = open(page)
		}
		return err
	})
}
