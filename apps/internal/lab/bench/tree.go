package bench

import (
	"archive/tar"
	"bufio"
	"cmp"
	"io/fs"
	"os"
	"path"
	"path/filepath"

	"github.com/trustedfs/trustedfs/apps/internal/common/sampletree"
)

const treeName = "tree"

// A tree is a real source tree as a tar archive, under the one directory treeName.
type tree struct {
	archive *os.File
	files   int
	bytes   int64
}

// newTree takes the directories and plain files, up to a limit. The caller closes the archive.
func (b *bench) newTree(limit int) (t tree) {
	source, err := sampletree.Find(b.ctx, b.newDirectory("source"))
	if b.fail(err) {
		return t
	}
	if t.archive, err = os.Create(filepath.Join(b.directory, "tree.tar")); b.fail(err) {
		return t
	}
	buffered := bufio.NewWriter(t.archive)
	out := tar.NewWriter(buffered)
	b.fail(cmp.Or(fs.WalkDir(os.DirFS(source), ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case t.files == limit:
			return fs.SkipAll
		case !entry.IsDir() && !entry.Type().IsRegular():
			return nil
		}
		return t.add(out, source, name, entry)
	}), out.Close(), buffered.Flush()))
	return t
}

func (t *tree) add(out *tar.Writer, source, name string, entry fs.DirEntry) error {
	info, err := entry.Info()
	if err != nil {
		return err
	}
	header := &tar.Header{Typeflag: tar.TypeDir, Name: path.Join(treeName, name), Mode: 0o755, ModTime: info.ModTime(), Uid: os.Getuid(), Gid: os.Getgid()}
	if entry.IsDir() {
		return out.WriteHeader(header)
	}
	content, err := os.ReadFile(filepath.Join(source, name))
	header.Typeflag, header.Mode, header.Size = tar.TypeReg, 0o644, int64(len(content))
	t.files, t.bytes = t.files+1, t.bytes+header.Size
	if err := cmp.Or(err, out.WriteHeader(header)); err != nil {
		return err
	}
	_, err = out.Write(content)
	return err
}
