package sealedproto

import (
	"crypto/hkdf"
	"crypto/sha256"
	"errors"
	"fmt"
	"runtime"

	"golang.org/x/sys/unix"
)

// A Secret is a volume's master secret, from which all its keys derive.
type Secret [32]byte

// NewSecret returns room for a Secret in memory that is never swapped out or dumped, and the function that wipes and
// frees that memory.
func NewSecret() (secret *Secret, free func(), err error) {
	page, err := unix.Mmap(-1, 0, len(secret), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil, nil, err
	}
	free = func() {
		clear(page)
		_ = unix.Munmap(page) // fails only for memory that is not mapped
	}
	if err := errors.Join(unix.Mlock(page), unix.Madvise(page, unix.MADV_DONTDUMP)); err != nil {
		free()
		return nil, nil, fmt.Errorf("locking a page for the master secret, which 'ulimit -l' must allow: %v", err) //nolint:errorlint // not the errno's usual meaning
	}
	return (*Secret)(page), free, nil
}

// Derive returns a key of 32 bytes for one purpose. docs/format.md lists the purposes.
func (s *Secret) Derive(purpose string, context []byte) []byte {
	// Go preempts a thread by a signal, for which Linux would save the registers, and the secret in them, to memory that is not locked.
	preemption, before := unix.Sigset_t{Val: [16]uint64{1 << (unix.SIGURG - 1)}}, unix.Sigset_t{}
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	_ = unix.PthreadSigmask(unix.SIG_BLOCK, &preemption, &before) // only a wrong argument fails
	defer func() { _ = unix.PthreadSigmask(unix.SIG_SETMASK, &before, nil) }()
	key, err := hkdf.Expand(sha256.New, s[:], "trustedfs/1 "+purpose+"\x00"+string(context), 32)
	if err != nil {
		panic(err) // only a wrong length fails
	}
	return key
}

// Volume returns the ID of the volume that has this secret.
func (s *Secret) Volume() VolumeID { return VolumeID(s.Derive("volume", nil)) }
