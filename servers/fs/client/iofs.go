package client

import "io/fs"

// FS returns d as a file system of package fs. It implements [fs.ReadDirFS],
// [fs.ReadFileFS], [fs.ReadLinkFS] and [fs.StatFS].
func (d *Dir) FS() fs.FS { return dirFS{d} }

type dirFS struct{ dir *Dir }

// checked calls do with a name that package fs allows.
func checked[T any](op, name string, do func(string) (T, error)) (result T, err error) {
	if !fs.ValidPath(name) {
		return result, pathError(op, name, fs.ErrInvalid)
	}
	return do(name)
}

func (f dirFS) Open(name string) (fs.File, error) {
	file, err := checked("open", name, f.dir.Open)
	if err != nil {
		return nil, err
	}
	return file, nil
}

func (f dirFS) ReadDir(name string) ([]fs.DirEntry, error) {
	return checked("readdir", name, f.dir.ReadDir)
}

func (f dirFS) ReadFile(name string) ([]byte, error) { return checked("open", name, f.dir.ReadFile) }
func (f dirFS) ReadLink(name string) (string, error) {
	return checked("readlink", name, f.dir.ReadLink)
}
func (f dirFS) Stat(name string) (fs.FileInfo, error)  { return checked("stat", name, f.dir.Stat) }
func (f dirFS) Lstat(name string) (fs.FileInfo, error) { return checked("lstat", name, f.dir.Lstat) }
