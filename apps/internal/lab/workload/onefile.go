package workload

import (
	"cmp"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"

	"github.com/trustedfs/trustedfs/servers/fs/client"
)

// transfer is the size of one read or write, as cp and cat choose it.
const transfer = 128 << 10

// DataName is the one file, unless that is plaintext.
const DataName = "data"

func (r *run) dataName() string {
	if r.Plaintext {
		return "plaintext"
	}
	if r.Client > 0 {
		return fmt.Sprint(DataName, r.Client)
	}
	return DataName
}

// Each page of the file begins with its own number.
func checkPage(page []byte, number int) error {
	if got := binary.LittleEndian.Uint64(page); got != uint64(number) {
		return fmt.Errorf("page %d holds page %d", number, got)
	}
	return nil
}

func checkPages(data []byte, offset int) (err error) {
	for at := 0; at < len(data) && err == nil; at += PageSize {
		err = checkPage(data[at:], (offset+at)/PageSize)
	}
	return err
}

// eachTransfer takes a sample for each stride.
func (r *run) eachTransfer(do func(offset int) error) (err error) {
	for start := 0; start < r.Size*PageSize && err == nil; start += Stride {
		err = r.time(1, func() (err error) {
			for offset := start; offset < start+Stride && err == nil; offset += transfer {
				err = do(offset)
			}
			return err
		})
	}
	return err
}

func (r *run) writeFile() error {
	flag := os.O_WRONLY | os.O_CREATE | os.O_TRUNC
	if r.Name == OverwriteFile {
		flag = os.O_WRONLY
	}
	if r.Plaintext {
		flag |= client.Plaintext
	}
	file, err := r.files.OpenFile(r.dataName(), flag)
	if err != nil {
		return err
	}
	data := make([]byte, transfer)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // never fails
	return cmp.Or(r.eachTransfer(func(offset int) error {
		for at := 0; at < transfer; at += PageSize {
			binary.LittleEndian.PutUint64(data[at:], uint64((offset+at)/PageSize))
		}
		if _, err := file.Write(data); err != nil || offset+transfer < r.Size*PageSize {
			return err
		}
		return file.Sync()
	}), file.Close())
}

func (r *run) scatterWrites() error {
	file, err := r.files.OpenFile(r.dataName(), os.O_WRONLY)
	if err != nil {
		return err
	}
	page := make([]byte, PageSize)
	for i := 1; i <= r.Job.Samples && err == nil; i++ {
		number := rand.IntN(r.Size)
		binary.LittleEndian.PutUint64(page, uint64(number))
		if _, err = file.WriteAt(page, int64(number)*PageSize); err == nil && i%(1<<20/PageSize) == 0 {
			err = file.Sync()
		}
	}
	return cmp.Or(err, file.Close())
}

func (r *run) readFile() error {
	file, err := r.files.OpenFile(r.dataName(), os.O_RDONLY)
	if err != nil {
		return err
	}
	defer file.Close()
	data := make([]byte, transfer)
	return r.eachTransfer(func(offset int) error {
		_, err := file.ReadAt(data, int64(offset))
		return cmp.Or(err, checkPages(data, offset))
	})
}

func (r *run) removeFile() error { return r.files.Remove(r.dataName()) }

// syncOverwrite makes its own file, page by page: a page cache of large folios would write back more than was changed.
func (r *run) syncOverwrite() error {
	file, err := r.files.OpenFile("overwritten", os.O_WRONLY|os.O_CREATE)
	if err != nil {
		return err
	}
	defer file.Close()
	page := make([]byte, PageSize)
	info, err := file.Stat()
	for i := 0; err == nil && info.Size() == 0 && i < r.Size; i++ {
		_, err = file.Write(page)
	}
	for i := 0; i < WarmUp+r.Job.Samples && err == nil; i++ {
		if i == WarmUp {
			r.endWarmUp()
		}
		number := rand.IntN(r.Size)
		if r.Name == SyncAppend {
			number = max(int(info.Size()/PageSize), r.Size) + i
		}
		binary.LittleEndian.PutUint64(page, uint64(number))
		err = r.time(1, func() error {
			if _, err := file.WriteAt(page, int64(number)*PageSize); err != nil {
				return err
			}
			return file.Sync()
		})
	}
	return err
}

func (r *run) sequentialFault() error { return r.files.Map(r.dataName(), false, r.touchInOrder) }

func (r *run) touchInOrder(data []byte) error {
	return r.eachTransfer(func(offset int) error { return checkPages(data[offset:][:transfer], offset) })
}

func (r *run) randomFault() error { return r.files.Map(r.dataName(), true, r.touchAtRandom) }

// touchAtRandom touches only odd pages, once each, so that none was brought in by another's fault.
func (r *run) touchAtRandom(data []byte) error {
	for i, half := range pick(WarmUp+r.Job.Samples, r.Size/2) {
		if i == WarmUp {
			r.endWarmUp()
		}
		page := 2*half + 1
		if err := r.time(1, func() error { return checkPage(data[page*PageSize:], page) }); err != nil {
			return err
		}
	}
	return nil
}
