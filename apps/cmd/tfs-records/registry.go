package main

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/trustedfs/trustedfs/servers/fs/client"
)

type record struct {
	ID    int    `json:"id"`
	Name  string `json:"name"`
	Born  string `json:"born"`
	Notes []note `json:"notes"`
}

type note struct {
	Time time.Time `json:"time"`
	Text string    `json:"text"`
}

func (r *record) addNote(text string) {
	r.Notes = append(r.Notes, note{time.Now().UTC().Truncate(time.Second), text})
}

// A registry keeps each record in a file of its own, NUMBER.json.
type registry struct{ directory *client.Dir }

func openRegistry() (registry, error) {
	grants := client.Grants()
	if len(grants) != 1 {
		return registry{}, fmt.Errorf("%w: exactly one directory must be granted; see 'tfs-records --help'", client.ErrDenied)
	}
	directory, err := client.Granted(grants[0])
	return registry{directory}, err
}

func fileName(id int) string { return strconv.Itoa(id) + ".json" }

func (r registry) ids() (ids []int, err error) {
	for entry, err := range r.directory.Entries() {
		if err != nil {
			return nil, err
		}
		if id, _ := strconv.Atoi(strings.TrimSuffix(entry.Name(), ".json")); id > 0 && entry.Name() == fileName(id) {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids, nil
}

func (r registry) load(id int) (*record, error) {
	encoded, err := r.directory.ReadFile(fileName(id))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("there is no record %d", id)
	}
	if err != nil {
		return nil, err
	}
	var loaded record
	if err := json.Unmarshal(encoded, &loaded); err != nil {
		return nil, fmt.Errorf("%s is not a record: %w", fileName(id), err)
	}
	loaded.ID = id
	return &loaded, nil
}

// all passes on the records that can be read, and then returns the first failure.
func (r registry) all(use func(*record)) error {
	ids, failure := r.ids()
	for _, id := range ids {
		loaded, err := r.load(id)
		if failure = cmp.Or(failure, err); err == nil {
			use(loaded)
		}
	}
	return failure
}

// save replaces a record atomically, and returns once that is durable.
func (r registry) save(saved *record) error {
	file, err := r.directory.OpenFile(".", os.O_WRONLY|client.Unnamed, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	if err := json.NewEncoder(file).Encode(saved); err != nil {
		return err
	}
	if err := file.Publish(r.directory, fileName(saved.ID)); err != nil {
		return err
	}
	return file.Sync()
}
