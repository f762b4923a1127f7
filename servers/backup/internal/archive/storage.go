package archive

import (
	"io"
	"path"

	"github.com/trustedfs/trustedfs/servers/objects"
)

// A Storage holds objects, as [objects.Store] does.
type Storage interface {
	List(directory string) ([]objects.Object, error)
	Open(name string) (*io.SectionReader, error)
	Create(name string) (objects.Draft, error)
	Remove(name string) error
}

func (a Archive) open(name string) (*io.SectionReader, error) {
	return a.Storage.Open(path.Join(a.Directory, name))
}

func (a Archive) create(name string) (objects.Draft, error) {
	return a.Storage.Create(path.Join(a.Directory, name))
}

func (a Archive) remove(name string) error { return a.Storage.Remove(path.Join(a.Directory, name)) }

func (a Archive) write(name string, content []byte) error {
	return writeObject(a.Storage, path.Join(a.Directory, name), content)
}

func writeObject(storage Storage, name string, content []byte) error {
	object, err := storage.Create(name)
	if err != nil {
		return err
	}
	defer object.Close()
	if _, err := object.Write(content); err != nil {
		return err
	}
	return object.Commit()
}
