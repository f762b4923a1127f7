package storage

import "sync/atomic"

// A Counted storage counts its work, for benchmarks and for callers that wait for progress.
type Counted struct {
	Storage
	Syncs, Bytes atomic.Uint64
	Completed    atomic.Uint64 // appends and syncs that have succeeded
}

// Count wraps s in counters that begin at zero.
func Count(s Storage) *Counted { return &Counted{Storage: s} }

func (c *Counted) countSuccess(err error) error {
	if err == nil {
		c.Completed.Add(1)
	}
	return err
}

// Create implements [Storage].
func (c *Counted) Create(name string) (Writer, error) {
	file, err := c.Storage.Create(name)
	if err != nil {
		return nil, err
	}
	return countedWriter{file, c}, nil
}

type countedWriter struct {
	Writer
	counts *Counted
}

func (w countedWriter) Append(data []byte) (int, error) {
	n, err := w.Writer.Append(data)
	w.counts.Bytes.Add(uint64(n))
	return n, w.counts.countSuccess(err)
}

func (w countedWriter) Sync() error {
	w.counts.Syncs.Add(1)
	return w.counts.countSuccess(w.Writer.Sync())
}
