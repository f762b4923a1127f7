package workload

import (
	"archive/tar"
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
)

// The workloads of jVPFS. Each is one sample, and ends with all of it durable.

func (r *run) untar() error {
	archive := tar.NewReader(bufio.NewReaderSize(r.Input, transfer))
	var content bytes.Buffer
	return r.time(1, func() error {
		for {
			header, err := archive.Next()
			switch {
			case errors.Is(err, io.EOF):
				return r.files.Sync()
			case err != nil:
			case header.Typeflag == tar.TypeDir:
				err = r.files.Mkdir(header.Name, 0o755)
			default:
				content.Reset()
				if _, err = content.ReadFrom(archive); err == nil {
					err = r.writeWhole(header.Name, os.O_CREATE|os.O_EXCL, content.Bytes())
				}
			}
			if err != nil {
				return err
			}
		}
	})
}

// PostMark's default sizes of a file.
const (
	smallestMail = 500
	largestMail  = 10000
)

// A mailbox is the files of a PostMark run. The seed is fixed, so every subject gets the same.
type mailbox struct {
	*run
	random  *rand.Rand
	content []byte // what each file begins with
	read    bytes.Buffer
	mails   []mail
	made    int
}

type mail struct {
	name string
	size int
}

// postMark makes a pool of small files. Each transaction then reads or appends to one, and
// creates or removes one. At the end it removes them all.
func (r *run) postMark() error {
	source := rand.NewChaCha8([32]byte{})
	m := &mailbox{run: r, random: rand.New(source), content: make([]byte, largestMail)}
	_, _ = source.Read(m.content) // never fails
	return r.time(1, func() error {
		err := r.files.Mkdir("mail", 0o755)
		for i := 0; i < r.Size && err == nil; i++ {
			err = m.create()
		}
		for i := 0; i < r.Job.Samples && err == nil; i++ {
			if err = m.either(m.check, m.extend); err == nil {
				err = m.either(m.create, m.remove)
			}
		}
		for len(m.mails) > 0 && err == nil {
			err = m.remove()
		}
		if err != nil {
			return err
		}
		return cmp.Or(r.files.Remove("mail"), r.files.Sync())
	})
}

func (m *mailbox) either(a, b func() error) error {
	switch {
	case len(m.mails) == 0:
		return m.create()
	case m.random.IntN(2) == 0:
		return a()
	}
	return b()
}

func (m *mailbox) anyMail() *mail { return &m.mails[m.random.IntN(len(m.mails))] }

func (m *mailbox) create() error {
	m.made++
	made := mail{fmt.Sprint("mail/", m.made), smallestMail + m.random.IntN(largestMail-smallestMail)}
	m.mails = append(m.mails, made)
	return m.writeWhole(made.name, os.O_CREATE|os.O_EXCL, m.content[:made.size])
}

func (m *mailbox) remove() error {
	chosen, last := m.anyMail(), len(m.mails)-1
	name := chosen.name
	*chosen, m.mails = m.mails[last], m.mails[:last]
	return m.files.Remove(name)
}

func (m *mailbox) extend() error {
	chosen := m.anyMail()
	more := m.content[chosen.size:][:m.random.IntN(largestMail-chosen.size+1)]
	chosen.size += len(more)
	return m.writeWhole(chosen.name, os.O_APPEND, more)
}

func (m *mailbox) check() error {
	chosen := m.anyMail()
	file, err := m.files.OpenFile(chosen.name, os.O_RDONLY)
	if err != nil {
		return err
	}
	m.read.Reset()
	if _, err = m.read.ReadFrom(file); err == nil && !bytes.Equal(m.read.Bytes(), m.content[:chosen.size]) {
		err = fmt.Errorf("%s does not hold what was written", chosen.name)
	}
	return cmp.Or(err, file.Close())
}
