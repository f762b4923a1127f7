package workload

import (
	"fmt"
	"io"
	"strconv"

	"github.com/trustedfs/trustedfs/servers/fs/client"
)

const (
	// inodesPerBlock is how many files prepareOpens makes for each that is opened,
	// so that no open finds its inode in a block that another has brought in.
	inodesPerBlock = 16
	batchSize      = 1000
	crowdName      = "crowd"
)

func openName(i int) string { return strconv.Itoa(i) + "/0" }

func (j Job) prepareOpens(in *client.Dir, _ *Samples) error {
	for i := range j.Size {
		if err := in.Mkdir(strconv.Itoa(i), 0o755); err != nil {
			return err
		}
		for k := range inodesPerBlock - 1 {
			if err := in.WriteFile(fmt.Sprintf("%d/%d", i, k), nil, 0o644); err != nil {
				return err
			}
		}
	}
	return nil
}

// TimeOpen adds the time of one open, without its close.
func TimeOpen[File io.Closer](samples *Samples, open func(string) (File, error), name string) error {
	var file File
	if err := samples.Time(1, func() (err error) {
		file, err = open(name)
		return err
	}); err != nil {
		return err
	}
	return file.Close()
}

func (j Job) coldOpen(in *client.Dir, samples *Samples) error {
	for _, i := range pick(j.Size, j.Size) {
		if err := TimeOpen(samples, in.Open, openName(i)); err != nil {
			return err
		}
	}
	return nil
}

func (j Job) warmOpen(in *client.Dir, samples *Samples) error {
	err := j.coldOpen(in, new(Samples))
	for err == nil && len(*samples) < j.Samples {
		err = j.coldOpen(in, samples)
	}
	return err
}

func crowdMember(i int) string { return fmt.Sprintf("%s/file-%07d", crowdName, i) }

// inBatches ends with a Sync, so that no work is left out.
func (j Job) inBatches(in *client.Dir, samples *Samples, do func(name string) error) (err error) {
	for first := 0; first < j.Size && err == nil; first += batchSize {
		err = samples.Time(batchSize, func() error {
			for i := first; i < first+batchSize; i++ {
				if err := do(crowdMember(i)); err != nil {
					return err
				}
			}
			if first+batchSize < j.Size {
				return nil
			}
			return in.Sync()
		})
	}
	return err
}

func (j Job) createFiles(in *client.Dir, samples *Samples) error {
	if err := in.Mkdir(crowdName, 0o755); err != nil {
		return err
	}
	return j.inBatches(in, samples, func(name string) error { return in.WriteFile(name, []byte(name), 0o644) })
}

func (j Job) removeFiles(in *client.Dir, samples *Samples) error {
	return j.inBatches(in, samples, in.Remove)
}

func (j Job) statFiles(in *client.Dir, samples *Samples) error {
	for _, i := range pick(j.Samples, j.Size) {
		name := crowdMember(i)
		if err := samples.Time(1, func() error {
			info, err := in.Stat(name)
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

func (j Job) listFiles(in *client.Dir, samples *Samples) error {
	crowd, err := in.Open(crowdName)
	if err != nil {
		return err
	}
	defer crowd.Close()
	for listed := 0; listed < j.Size && err == nil; listed += batchSize {
		err = samples.Time(batchSize, func() error {
			entries, err := crowd.ReadDir(batchSize)
			if err == nil && len(entries) != batchSize {
				err = fmt.Errorf("the listing ends after %d of %d files", listed+len(entries), j.Size)
			}
			return err
		})
	}
	return err
}
