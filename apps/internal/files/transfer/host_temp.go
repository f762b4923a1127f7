package transfer

import (
	"cmp"
	"crypto/rand"
	"errors"
	"path"
	"regexp"
	"time"

	"golang.org/x/sys/unix"
)

const (
	tempPrefix = ".tfs-"
	// tempGrace is how long a temporary file that cannot be locked counts as in use.
	tempGrace = time.Minute
)

var isTempName = regexp.MustCompile(`^\.tfs-[A-Z2-7]{26}$`).MatchString

// tempBeside returns a place in which a replacement is finished, so that a failure loses nothing.
func (p hostPlace) tempBeside() hostPlace {
	directory, _ := path.Split(p.name)
	p.name = directory + tempPrefix + rand.Text()
	return p
}

// A hostTempFile is locked for as long as its run lives.
type hostTempFile struct {
	descriptor
	at, target  hostPlace
	isPublished bool
}

func (p hostPlace) newTempFile(*metadata) (tempFile, error) {
	for {
		d := &hostTempFile{at: p.tempBeside(), target: p}
		fd, err := d.at.openDescriptor(unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL, 0o600)
		if d.descriptor = descriptor(fd); err != nil {
			return nil, err
		}
		var stat unix.Stat_t
		if unix.Flock(fd, unix.LOCK_EX) != nil || unix.Fstat(fd, &stat) != nil || stat.Nlink > 0 {
			return d, nil //nolint:nilerr // without locks, a temporary file is left alone while it is written to
		}
		d.descriptor.close() // another run has taken it for abandoned
	}
}

func (d *hostTempFile) publish(m *metadata) error {
	if err := d.flush(); err != nil {
		return err
	}
	incomplete := d.at.setMetadataOf(d.descriptor, m)
	err := unix.Renameat(d.at.dir, d.at.name, d.target.dir, d.target.name)
	d.isPublished = err == nil
	return cmp.Or(err, incomplete)
}

func (d *hostTempFile) close() {
	if !d.isPublished {
		_ = unix.Unlinkat(d.at.dir, d.at.name, 0) // or the next run does
	}
	d.descriptor.close()
}

// removeIfAbandoned removes the temporary file of a run that was killed. It ignores failures, since the copy does not
// depend on it.
func (p hostPlace) removeIfAbandoned() {
	found, err := p.stat()
	if err != nil {
		return
	}
	isAbandoned := time.Since(found.Changed.Time()) > tempGrace
	if found.isRegular() && found.Links == 1 {
		if fd, err := p.openDescriptor(unix.O_RDWR, 0); err == nil {
			defer descriptor(fd).close()
			err = unix.Flock(fd, unix.LOCK_EX|unix.LOCK_NB)
			isAbandoned = err == nil || isAbandoned && !errors.Is(err, unix.EWOULDBLOCK)
		}
	}
	if isAbandoned {
		_ = unix.Unlinkat(p.dir, p.name, 0)
	}
}

// removeAbandonedBeside removes the abandoned temporary files in the directory of a single file.
func (p hostPlace) removeAbandonedBeside() {
	parent, _ := path.Split(p.name)
	opened, err := p.at(parent+".").openDirectory(&info{}, false)
	if err != nil {
		return
	}
	defer opened.close()
	for name := range opened.names() {
		if isTempName(name) {
			opened.(*hostDirectory).at(name).removeIfAbandoned()
		}
	}
}
