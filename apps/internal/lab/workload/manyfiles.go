package workload

import (
	"fmt"
	"os"
	"strconv"
)

const (
	// inodesPerBlock is how many files prepareOpens makes for each that is opened,
	// so that no open finds its inode in a block that another has brought in.
	inodesPerBlock     = 16
	manyFilesDirectory = "crowd"
)

// prepareOpens makes only the file that is opened where inodes do not share blocks of ours.
func (r *run) prepareOpens() error {
	files := 1
	if _, ours := r.files.(Volume); ours {
		files = inodesPerBlock - 1
	}
	for i := range r.Size {
		err := r.files.Mkdir(strconv.Itoa(i), 0o755)
		for k := 0; k < files && err == nil; k++ {
			err = r.writeWhole(fmt.Sprintf("%d/%d", i, k), os.O_CREATE, nil)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// openAll times each open without its close.
func (r *run) openAll() (err error) {
	for _, i := range pick(r.Size, r.Size) {
		var file File
		name := strconv.Itoa(i) + "/0"
		if err := r.time(1, func() (err error) {
			file, err = r.files.OpenFile(name, os.O_RDONLY)
			return err
		}); err != nil {
			return err
		}
		if err := file.Close(); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) coldOpen() error {
	r.endWarmUp()
	return r.openAll()
}

func (r *run) warmOpen() error {
	err := r.openAll()
	for r.endWarmUp(); err == nil && len(r.Result.Samples) < r.Job.Samples; {
		err = r.openAll()
	}
	return err
}

func numberedFile(i int) string { return fmt.Sprintf("%s/file-%07d", manyFilesDirectory, i) }

func (r *run) inBatches(do func(name string) error) (err error) {
	for first := 0; first < r.Size && err == nil; first += Batch {
		err = r.time(Batch, func() (err error) {
			for i := first; i < first+Batch && err == nil; i++ {
				err = do(numberedFile(i))
			}
			return err
		})
	}
	return err
}

func (r *run) createFiles() error {
	if err := r.files.Mkdir(manyFilesDirectory, 0o755); err != nil {
		return err
	}
	return r.inBatches(func(name string) error { return r.writeWhole(name, os.O_CREATE, []byte(name)) })
}

func (r *run) removeFiles() error { return r.inBatches(r.files.Remove) }

func (r *run) statFiles() error {
	for _, i := range pick(r.Job.Samples, r.Size) {
		name := numberedFile(i)
		if err := r.time(1, func() error {
			info, err := r.files.Stat(name)
			if err == nil && info.Size() != int64(len(name)) {
				err = fmt.Errorf("%s has %d bytes", name, info.Size())
			}
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) listFiles() error {
	directory, err := r.files.OpenFile(manyFilesDirectory, os.O_RDONLY)
	if err != nil {
		return err
	}
	defer directory.Close()
	for listed := 0; listed < r.Size && err == nil; listed += Batch {
		err = r.time(Batch, func() error {
			entries, err := directory.ReadDir(Batch)
			if err == nil && len(entries) != Batch {
				err = fmt.Errorf("the listing ends after %d of %d files", listed+len(entries), r.Size)
			}
			return err
		})
	}
	return err
}
