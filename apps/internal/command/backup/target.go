package backup

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/trustedfs/trustedfs/l4linux-shim/shim"
	"github.com/trustedfs/trustedfs/servers/backup/backupproto"
)

// A Target is where backups are kept: on a server, or else in a directory or a bucket.
type Target struct {
	URL      backupproto.URL
	Location string
}

// addressLike matches what was more likely meant as a server than as a directory.
var addressLike = regexp.MustCompile(`^\s*([^/]*:|.*://)`)

// UnmarshalText implements [encoding.TextUnmarshaler].
func (t *Target) UnmarshalText(written []byte) error {
	switch location := string(written); {
	case shim.IsBucket(location) || location != "" && !addressLike.MatchString(location):
		t.Location = location
		return nil
	case strings.HasPrefix(strings.TrimSpace(location), "tfs://"):
		return t.URL.UnmarshalText(written)
	}
	return fmt.Errorf("%.120q is not tfs://KEY@HOST:PORT, as 'tfs backup serve' prints it, nor s3://BUCKET/PREFIX. If you mean a directory, put ./ before its name", written)
}

// IsLocal reports whether the command has to start a server of its own.
func (t Target) IsLocal() bool { return t.Location != "" }

func (t Target) isDirectory() bool { return t.IsLocal() && !shim.IsBucket(t.Location) }

func (t Target) String() string {
	if t.IsLocal() {
		return t.Location
	}
	return t.URL.String()
}

// noun is the name of the target in messages.
func (t Target) noun() string {
	if t.IsLocal() {
		return "the backup's target"
	}
	return "the backup server"
}

const targetRecordFormat = "trustedfs backup target 1\nkey %s\nmount point %q\n"

// A targetRecord describes the target to which this machine has last pushed at a location. No URL pins the key of a
// target without a server, and several disks may take turns at one location.
type targetRecord struct {
	key        backupproto.Key
	mountPoint string
}

func (c *Client) targetRecordFile() string {
	return filepath.Join(c.options.State, fmt.Sprintf("%.16x.target", sha256.Sum256(append(c.Identity[:], c.remote.Location...))))
}

// lastTargetRecord returns the zero value if there was none.
func (c *Client) lastTargetRecord() (last targetRecord) {
	written, _ := os.ReadFile(c.targetRecordFile()) // the receipts are what counts
	var key string
	if _, err := fmt.Sscanf(string(written), targetRecordFormat, &key, &last.mountPoint); err != nil || last.key.UnmarshalText([]byte(key)) != nil {
		return targetRecord{}
	}
	return last
}

func (c *Client) saveTargetRecord() error {
	now := targetRecord{key: c.remote.URL.Key}
	if c.remote.isDirectory() {
		now.mountPoint = mountPointOf(c.remote.Location)
	}
	if !c.remote.IsLocal() || now == c.lastTargetRecord() {
		return nil
	}
	return ReplaceFile(c.targetRecordFile(), fmt.Appendf(nil, targetRecordFormat, now.key, now.mountPoint))
}

// mountPointOf takes an absolute path, which need not exist.
func mountPointOf(path string) string {
	var own, above unix.Stat_t
	for ; path != "/"; path = filepath.Dir(path) {
		if unix.Stat(path, &own) == nil && unix.Stat(filepath.Dir(path), &above) == nil && own.Dev != above.Dev {
			break
		}
	}
	return path
}

// checkDirectory keeps a backup from going to the system's own disk when the one that was meant is not mounted.
func (c *Client) checkDirectory() error {
	location := c.remote.Location
	switch _, err := os.Stat(filepath.Join(location, "volumes")); {
	case err == nil:
		return nil
	case !errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("%s: %v", location, errors.Unwrap(err)) //nolint:errorlint // it is no file of the volume
	case c.remote.Access != Pushes:
		return fmt.Errorf("%s holds no backups.\n  If the directory lies on a disk that is not mounted, mount that disk", location)
	}
	if last := c.lastTargetRecord().mountPoint; last != "" && last != mountPointOf(location) && isBelow(last, mountPointOf(location)) {
		return fmt.Errorf("%s holds no backups, and no disk is mounted at %s, although one was mounted there for the last backup.\n"+
			"  Mount that disk. To keep backups there without the disk, create the directory %s", location, last, filepath.Join(location, "volumes"))
	}
	if _, err := os.Stat(filepath.Dir(location)); err != nil {
		return fmt.Errorf("%s does not exist, so %s cannot be created in it.\n  If the directory lies on a disk that is not mounted, mount that disk", filepath.Dir(location), filepath.Base(location))
	}
	return nil
}

func isBelow(path, directory string) bool {
	relative, err := filepath.Rel(directory, path)
	return err == nil && filepath.IsLocal(relative)
}
