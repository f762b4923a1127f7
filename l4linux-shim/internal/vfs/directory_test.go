package vfs

import (
	"errors"
	"io"
	"os"
	"os/signal"
	"testing"

	"golang.org/x/sys/unix"
)

func TestInterruptedAndShortTransfersAreRetriedAndFailuresAreNot(t *testing.T) {
	for _, last := range []error{nil, unix.EIO} {
		var stored []byte
		calls := 0
		flaky := func(_ int, data []byte, offset int64) (int, error) {
			switch calls++; {
			case calls%2 == 1:
				return -1, unix.EINTR
			case offset != 100+int64(len(stored)):
				return -1, unix.EINVAL
			case len(data) <= 3 && last != nil:
				return -1, last
			}
			stored = append(stored, data[:min(len(data), 3)]...)
			return min(len(data), 3), nil
		}
		n, err := file{}.transfer(flaky, []byte("0123456789"), 100, io.ErrShortWrite)
		if want := map[error]string{nil: "0123456789", unix.EIO: "012345678"}[last]; !errors.Is(err, last) || n != len(want) || string(stored) != want {
			t.Errorf("%d bytes, %q, %v", n, stored, err)
		}
	}

	results := []error{unix.EINTR, unix.EINTR, unix.EIO, nil}
	if err := retry(func() (err error) {
		err, results = results[0], results[1:]
		return err
	}); !errors.Is(err, unix.EIO) {
		t.Error(err)
	}
}

func TestAFileIsOpenedOnceItsLeaseIsGivenBack(t *testing.T) {
	top, err := os.Open(t.TempDir())
	if err != nil {
		t.Fatal(err)
	}
	defer top.Close()
	leased, err := os.Create(top.Name() + "/leased")
	if err != nil {
		t.Fatal(err)
	}
	asked := make(chan os.Signal, 1)
	signal.Notify(asked, unix.SIGIO)
	defer signal.Stop(asked)
	if _, err := unix.FcntlInt(leased.Fd(), unix.F_SETLEASE, unix.F_WRLCK); err != nil {
		t.Fatal(err)
	}
	go func() {
		<-asked
		_ = leased.Close() // or the opening fails
	}()
	opened, err := Directory(top.Fd()).Open("leased", ReadOnly)
	if err != nil {
		t.Fatal(err)
	}
	defer opened.Close()
}
