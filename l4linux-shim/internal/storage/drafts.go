package storage

import "sync"

// drafts holds files in memory until their one sync, for storage on which a file cannot grow.
type drafts struct {
	mu       sync.RWMutex
	contents map[string][]byte
}

func (d *drafts) begin(name string, store func(content []byte) error) Writer {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.contents == nil {
		d.contents = map[string][]byte{}
	}
	d.contents[name] = nil
	return &draft{in: d, name: name, store: store}
}

func (d *drafts) readDraft(name string, out []byte, offset int64) (n int, isDraft bool) {
	d.mu.RLock()
	content, isDraft := d.contents[name]
	d.mu.RUnlock()
	return copy(out, content[min(offset, int64(len(content))):]), isDraft
}

type draft struct {
	in      *drafts
	name    string
	content []byte
	store   func([]byte) error
}

func (d *draft) Append(data []byte) (int, error) {
	d.content = append(d.content, data...)
	d.in.mu.Lock()
	defer d.in.mu.Unlock()
	d.in.contents[d.name] = d.content
	return len(data), nil
}

func (d *draft) Sync() error { return d.store(d.content) }

func (d *draft) Close() {
	d.in.mu.Lock()
	defer d.in.mu.Unlock()
	delete(d.in.contents, d.name)
}
