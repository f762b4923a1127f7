package storage

import "sync"

// writeBuffers holds files in memory until their one sync, for storage on which a file cannot grow.
type writeBuffers struct {
	mu       sync.RWMutex
	contents map[string][]byte
}

func (d *writeBuffers) begin(name string, store func(content []byte) error) Writer {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.contents == nil {
		d.contents = map[string][]byte{}
	}
	d.contents[name] = nil
	return &bufferedFile{in: d, name: name, store: store}
}

func (d *writeBuffers) readBuffered(name string, out []byte, offset int64) (n int, isBuffered bool) {
	d.mu.RLock()
	content, isBuffered := d.contents[name]
	d.mu.RUnlock()
	return copy(out, content[min(offset, int64(len(content))):]), isBuffered
}

type bufferedFile struct {
	in      *writeBuffers
	name    string
	content []byte
	store   func([]byte) error
}

func (d *bufferedFile) Append(data []byte) (int, error) {
	d.content = append(d.content, data...)
	d.in.mu.Lock()
	defer d.in.mu.Unlock()
	d.in.contents[d.name] = d.content
	return len(data), nil
}

func (d *bufferedFile) Sync() error { return d.store(d.content) }

func (d *bufferedFile) Close() {
	d.in.mu.Lock()
	defer d.in.mu.Unlock()
	delete(d.in.contents, d.name)
}
